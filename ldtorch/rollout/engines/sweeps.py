"""Passes over a range of steps, forwards and back: the pieces from which checkpointing builds a gradient."""

from abc import ABC, abstractmethod
from collections.abc import Container
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.rollout.engines.sequential import march
from ldtorch.rollout.steppers.stepper import Stepper


class WayBack(NamedTuple):
    """What all ranges of one backward pass share."""

    kicks: dict[int, Tensor]
    """The cotangent of the state at some grid points, which adds to the momentum there."""
    keep: Container[int]
    """The grid points whose momenta are wanted."""
    gradient: Tensor
    """The gradient in the pieces of control."""


class Sweep(ABC):
    """The steps of one rollout. Between steps it carries states and momenta in a form of its own choice.

    Time is the first axis of `times` and `pieces`. Rows may follow it, and then lead the states.
    """

    def __init__(self, stepper: Stepper, times: Tensor, pieces: Tensor) -> None:
        self.stepper, self.times, self.pieces = stepper, times, pieces

    def enter(self, rows: Tensor, *, dual: bool = False) -> Tensor:
        """States `(..., width)`, or with `dual` momenta, in the form that is carried."""
        return rows

    def leave(self, carried: Tensor, *, dual: bool = False) -> Tensor:
        """The inverse of `enter`."""
        return carried

    @abstractmethod
    def advance(self, steps: range, state: Tensor, keep: Container[int], record: bool) -> tuple[dict[int, Tensor], Any]:
        """The states after `steps` and at those of their ends that are in `keep`, and if asked a tape for `retreat`."""

    @abstractmethod
    def retreat(self, steps: range, tape: Any, momentum: Tensor, way: WayBack) -> dict[int, Tensor]:
        """The momenta before `steps` and at their beginnings that `way` keeps. It fills in their gradient."""


class AutogradSweep(Sweep):
    """torchdiffeq forwards and backprop back, for any stepper."""

    def advance(self, steps: range, state: Tensor, keep: Container[int], record: bool) -> tuple[dict[int, Tensor], Any]:
        times, pieces = self.times[steps.start : steps.stop + 1], self.pieces[steps.start : steps.stop]
        wanted = [n + 1 for n in steps if n + 1 in keep or n + 1 == steps.stop]
        if not record:
            states = march(self.stepper, times, state, pieces, [n - steps.start for n in wanted])
            return dict(zip(wanted, states, strict=True)), None
        with autograd_on():
            pieces = pieces.clone().requires_grad_()
            states = march(self.stepper, times, state.clone().requires_grad_(), pieces, None)
        return {n: states[n - steps.start].detach() for n in wanted}, (states, pieces)

    def retreat(self, steps: range, tape: Any, momentum: Tensor, way: WayBack) -> dict[int, Tensor]:
        states, pieces = tape
        wanted = [n for n in steps if n in way.keep or n == steps.start]
        pushes = {n: way.kicks[n] for n in steps if n in way.kicks} | {steps.stop: momentum}
        with autograd_on():
            total = torch.stack([(states[n - steps.start] * push.clone()).sum() for n, push in pushes.items()]).sum()
            by_pieces, *momenta = pull_back(total, [pieces, *(states[n - steps.start] for n in wanted)])
        way.gradient[steps.start : steps.stop] = by_pieces
        return dict(zip(wanted, momenta, strict=True))
