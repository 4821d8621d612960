"""The driver of the rounds: it reports progress, saves checkpoints, and says which start has won or why it failed."""

from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.refinement import CONVERGED, UNREACHABLE, PathIterate, PathProblem, one_round


class Unreachable(InputError):
    """No path leads from the start to the end."""


def minimise(problem: PathProblem, iterate: PathIterate, run: Run, *, resumable: bool = False) -> PathIterate:
    """Run rounds until every path has stopped. At most one minimisation of a run is `resumable` from its checkpoint."""
    if resumable and (stored := run.checkpoint.restore(iterate.status.device)):
        iterate = PathIterate(Bundle(*stored["bundle"]), *stored["others"])
        run.progress.iteration = stored["iterations"]

    def state() -> dict[str, Any]:
        return {"bundle": as_list(iterate.bundle), "others": as_list(iterate)[1:], "iterations": run.progress.iteration}

    def report(action: float) -> None:
        run.report(action=action, round=iterate.rounds + 1, pieces=len(iterate.bundle.owner))
        if resumable:
            run.checkpoint.offer(state)

    while iterate.running.any():
        iterate = one_round(problem, iterate, report)
        visit(run, problem, iterate.bundle)
    if resumable:
        run.checkpoint.write(state)
    return iterate


def visit(run: Run, problem: PathProblem, bundle: Bundle) -> None:
    """Have the checkpoint compare models along these paths."""
    if run.checkpoint.trail is not None:
        middles = problem.lagrangian.frame.state(bundle.values[:, bundle.values.shape[1] // 2])
        run.checkpoint.visit(bundle.beginnings() + bundle.durations / 2, middles)


def as_list(record: Bundle | PathIterate) -> list[Any]:
    """The fields of `record`, as a checkpoint holds them."""
    return [getattr(record, field.name) for field in fields(record)]


def best_starts(iterate: PathIterate, starts: int) -> Tensor:
    """The number of the best path among each `starts` in a row. One that failed wins only if it is clearly lower."""
    converged = iterate.status == CONVERGED
    bound = torch.where(converged, iterate.action, iterate.action + iterate.error).nan_to_num(torch.inf, torch.inf)
    bound = torch.where(iterate.status == UNREACHABLE, torch.inf, bound).view(-1, starts)
    # Among equals, such as mirror images, the earliest is taken, so that rounding does not decide.
    margin = torch.where(converged, 2 * iterate.error, 0.0).view(-1, starts)
    equal = bound - margin <= bound.amin(1, keepdim=True)
    preferred = equal.int() + (equal & converged.view(-1, starts))
    return preferred.argmax(1) + starts * torch.arange(len(bound), device=bound.device)


def failure(iterate: PathIterate, number: int, rtol: float) -> str | None:
    """Why that path is not an answer, and what to try, or None if it is one."""
    action, error = float(iterate.action[number]), float(iterate.error[number])
    if iterate.status[number] == CONVERGED:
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
