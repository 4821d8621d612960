"""The reference engine: torchdiffeq steps through time, and backprop gives the adjoint."""

import math
from collections.abc import Sequence
from itertools import islice

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.rollout.engines.engine import EXACT, Accuracy, Engine, Trace, Warm
from ldtorch.rollout.steppers.stepper import Stepper

# torchdiffeq reads its clock after each of its steps, which on a GPU is a wait. So one of them is this many of ours.
_BLOCK = 64


class _Steps:
    """Blocks of one-step maps as the right-hand side `block(y) − y` of Euler's method with unit steps.

    Pieces come from one `unbind` and states are collected on the way: indexing the control by time, or asking
    `odeint` for every time, would make the backward pass quadratic in the number of steps.
    """

    def __init__(self, stepper: Stepper, times: Tensor, pieces: Tensor, keep: Sequence[int]) -> None:
        self.keep = set(keep)
        self.steps = enumerate(zip(stepper.along(times), pieces.unbind(), strict=True))
        self.kept: list[Tensor] = []

    def __call__(self, _: Tensor, first: Tensor) -> Tensor:
        y = first
        for index, (step, piece) in islice(self.steps, _BLOCK):
            if index in self.keep:
                self.kept.append(y)
            y = step(y, piece)
        return y - first


def march(stepper: Stepper, times: Tensor, start: Tensor, pieces: Tensor, keep: Sequence[int] | None) -> list[Tensor]:
    """The states at the grid points `keep`. Time is the first axis of `times` and `pieces`, and rows may follow."""
    from torchdiffeq import odeint  # it imports SciPy, which `import ldtorch` should not wait for

    count = len(times) - 1
    if count == 0:
        return [start]
    keep = range(count + 1) if keep is None else keep
    steps = _Steps(stepper, times, pieces, keep)
    blocks = math.ceil(count / _BLOCK)
    grid = torch.arange(blocks + 1, dtype=start.dtype, device=start.device)
    last = odeint(steps, start, grid[::blocks], method="euler", options={"grid_constructor": lambda *_: grid})[-1]
    return steps.kept + [last] * (count in steps.keep)


class SequentialEngine(Engine):
    """One step after another, for states of any size."""

    name = "torchdiffeq"

    def run(
        self,
        start: Tensor,
        pieces: Tensor,
        keep: Sequence[int] | None = None,
        warm: Warm | None = None,
        accuracy: Accuracy = EXACT,
        track_model: bool = False,
    ) -> Trace:
        return Trace(torch.stack(march(self.stepper, self.times.t(), start, pieces.movedim(-2, 0), keep), -2))

    def momenta(
        self, start: Tensor, pieces: Tensor, last: Tensor, keep: Sequence[int] | None = None, warm: Warm | None = None
    ) -> Tensor:
        with autograd_on():
            start, pieces = start.detach().requires_grad_(), pieces.detach().movedim(-2, 0)
            states = march(self.stepper, self.times.t(), start, pieces, None)
            return torch.stack(pull_back(states[-1], states if keep is None else [states[n] for n in keep], last), -2)
