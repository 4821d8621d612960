"""What a checkpoint holds of a solve."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.losses import Sample
from ldtorch.runtime.checkpoint import Checkpoint

Entries = list[tuple[Tensor, str] | None]

# The time slices of each path that a checkpoint's trail is shown.
_SLICES = 64


class Journal:
    """Where each descent of a call ended. The solver is deterministic, so a resumed call replays it at little cost.

    The `entries` are all of the checkpoint's `state`, unless that is given.
    """

    def __init__(
        self,
        checkpoint: Checkpoint | None = None,
        entries: Entries | None = None,
        state: Callable[[], Any] | None = None,
    ) -> None:
        self.checkpoint, self.position = checkpoint or Checkpoint(), -1
        self.entries = [] if entries is None else entries
        self.state = state or (lambda: self.entries)

    def begin(self, like: Tensor) -> tuple[Tensor, str] | None:
        """Open the next descent. If an earlier run got here, return its last point and how it stood."""
        self.position += 1
        if self.position == len(self.entries):
            self.entries.append(None)
        entry = self.entries[self.position]
        return entry if entry is not None and entry[0].shape == like.shape else None

    def record(self, problem: ControlProblem, sample: Sample, status: str) -> None:
        """The descent has got to `sample`, and is "running", "finished" or "stalled"."""
        if self.checkpoint.writes and (trail := self.checkpoint.trail) is not None:
            self.entries[self.position] = (sample.x, status)
            trail.latest = partial(_path, problem, sample) if status == "running" else None
            if trail.latest is None:
                trail.visit(*_path(problem, sample))
        self.checkpoint.offer(self.state)


@torch.no_grad()
def _path(problem: ControlProblem, sample: Sample) -> tuple[Tensor, Tensor]:
    """Some times and flat states. An engine that leaves no trace has no memory that a rollout could disturb."""
    rows = list(range(problem.steps, -1, -1 - problem.steps // _SLICES))[::-1]
    states = problem.roll_out(sample.x, rows)[2] if sample.trace is None else sample.trace.path[rows]
    return problem.times[rows], states[:, : problem.system.size]
