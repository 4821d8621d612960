"""What a checkpoint holds of a call's instantons: where each descent has got to, by name, and finished items."""

from collections import Counter
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.losses import Iterates
from ldtorch.runtime.checkpoint import Checkpoint

Page = list[tuple[Tensor, str] | None]
"""For each descent from one start: its last control, and whether it is "running", "finished" or "stalled"."""

# The time slices of each path that a checkpoint's trail is shown.
_SLICES = 64
# A control that release 0.1.0 saved serves a descent that begins within this share of it.
_NEAR = 0.5


class Journal:
    """A resumed call takes up each descent where it ended, so it replays the rest of the solver at little cost."""

    def __init__(self, checkpoint: Checkpoint | None = None) -> None:
        self.checkpoint, self._asked = checkpoint or Checkpoint(), Counter[str]()
        self.state = _migrated(self.checkpoint.restore(self.checkpoint.ranks.device) or [])
        self.outcomes: dict[int, Any] = self.state["outcomes"]
        """The finished items of a batch by index: each instanton, and why it failed if it did."""

    def unique(self, index: int, question: str) -> str:
        """A name for a `question` that the item of this `index` may have asked before."""
        self._asked[name := f"{index}: {question}"] += 1
        return f"{name} #{self._asked[name]}"

    def page(self, question: str, start: str) -> Page:
        """The descents from one start."""
        pages = self.state["descents"]
        return pages.setdefault(question, {}).setdefault(start, []) if self.checkpoint.path else []

    def close(self, index: int) -> None:
        """Drop the descents of an item whose outcome is kept."""
        for name in [name for name in self.state["descents"] if name.startswith(f"{index}: ")]:
            del self.state["descents"][name]

    def nearest(self, x: Tensor) -> Tensor | None:
        """The control from release 0.1.0, which named none, that is nearest to `x`, if any is near."""
        distances = [
            (float((old - x).norm()), n) for n, old in enumerate(self.state["guesses"]) if old.shape == x.shape
        ]
        distance, number = min(distances, default=(None, 0))
        return None if distance is None or distance > _NEAR * x.norm() else self.state["guesses"][number]

    def visit(self, problem: ControlProblem, points: Iterates, is_final: bool) -> None:
        """Descents have got to `points`, and their pages say so. This is a point from which the call can resume."""
        if self.checkpoint.writes and (trail := self.checkpoint.trail) is not None:
            trail.latest = None if is_final else partial(_paths, problem, points)
            if is_final:
                trail.visit(*_paths(problem, points))
        self.offer()

    def offer(self) -> None:
        self.checkpoint.offer(lambda: self.state)

    def write(self) -> None:
        self.checkpoint.write(lambda: self.state)


def _migrated(state: Any) -> dict[str, Any]:
    """Release 0.1.0 kept a list of descents in their order, or for a batch one such list an item, beside outcomes."""
    if isinstance(state, list):
        state = {"outcomes": {}, "descents": {0: state}}
    if "guesses" in state:
        return state
    guesses = [entry[0] for entries in state["descents"].values() for entry in entries if entry is not None]
    outcomes = {index: outcome for index, outcome in state["outcomes"].items() if outcome is not None}
    return {"outcomes": outcomes, "descents": {}, "guesses": guesses}


@torch.no_grad()
def _paths(problem: ControlProblem, points: Iterates) -> tuple[Tensor, Tensor]:
    """Some times and flat states of all rows."""
    keep, warm = list(range(problem.steps, -1, -1 - problem.steps // _SLICES))[::-1], points.sample.warm
    states = problem.roll_out(points.x, keep).states if warm is None else warm.path[:, keep]
    return problem.times[..., keep].expand(states.shape[:2]).flatten(), states[..., : problem.system.size].flatten(0, 1)
