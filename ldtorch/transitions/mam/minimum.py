"""The driver of the rounds: it reports progress, saves checkpoints, and says why a path has failed."""

from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.runtime.checkpoint import Checkpoint
from ldtorch.runtime.progress import Progress
from ldtorch.transitions.mam.action import Descent
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.refinement import CONVERGED, UNREACHABLE, Goal, Standing, one_round


class Unreachable(InputError):
    """No path leads from the start to the end."""


@dataclass
class Run:
    """The progress bar and the checkpoint of one call, and its count of iterations."""

    progress: Progress = field(default_factory=lambda: Progress("", progress=False))
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    iterations: int = 0

    def report(self, **figures: Any) -> None:
        self.iterations += 1
        self.progress.report(**figures)

    def minimise(self, goal: Goal, standing: Standing, *, saved: bool = False) -> Standing:
        """Run rounds until every path has stopped. With `saved`, resume from the checkpoint and write to it."""
        checkpoint = self.checkpoint if saved else Checkpoint()
        if stored := checkpoint.restore(standing.status.device):
            standing, self.iterations = Standing(Bundle(*stored["bundle"]), *stored["others"]), stored["iterations"]

        def state() -> dict[str, Any]:
            return {"bundle": _fields(standing.bundle), "others": _fields(standing)[1:], "iterations": self.iterations}

        def report(descent: Descent) -> None:
            self.report(action=descent.action, round=standing.rounds + 1, pieces=len(standing.bundle.owner))
            checkpoint.offer(state)

        while standing.running.any():
            standing = one_round(goal, standing, report)
            if self.checkpoint.trail is not None:
                bundle = standing.bundle
                middles = goal.lagrangian.frame.state(bundle.values[:, bundle.values.shape[1] // 2])
                self.checkpoint.visit(bundle.beginnings() + bundle.durations / 2, middles)
        checkpoint.write(state)
        return standing


def _fields(value: Any) -> list[Any]:
    return [getattr(value, item.name) for item in fields(value)]


def winners(standing: Standing, tries: int) -> Tensor:
    """The number of the best path among each `tries` in a row. One that failed wins only if it is clearly lower."""
    converged = standing.status == CONVERGED
    bound = torch.where(converged, standing.action, standing.action + standing.error).nan_to_num(torch.inf, torch.inf)
    bound = torch.where(standing.status == UNREACHABLE, torch.inf, bound).view(-1, tries)
    # Among equals, such as mirror images, the earliest is taken, so that rounding does not decide.
    margin = torch.where(converged, 2 * standing.error, 0.0).view(-1, tries)
    equal = bound - margin <= bound.amin(1, keepdim=True)
    preferred = equal.int() + (equal & converged.view(-1, tries))
    return preferred.argmax(1) + tries * torch.arange(len(bound), device=bound.device)


def failure(standing: Standing, number: int, rtol: float) -> str | None:
    """Why that path is not an answer, and what to try, or None if it is one."""
    action, error, status = float(standing.action[number]), float(standing.error[number]), int(standing.status[number])
    if status == CONVERGED:
        return None
    if not action < torch.inf:
        return "The model is not finite along the first path. Give a guess that stays where it is defined."
    if error <= rtol * action:
        return (
            f"The minimiser stalled at an action of {action:.7g} and could not confirm a minimum there. The model may "
            "have a kink on the route, or noise that vanishes on it. Loosen rtol, or give a guess."
        )
    return (
        f"The action reached {action:.7g} ± {error:.2g}, short of rtol={rtol:g}. The path may wind onto a limit cycle "
        "or a chaotic set, or the drift may not be smooth. Loosen rtol, give a guess, or use a finite horizon."
    )
