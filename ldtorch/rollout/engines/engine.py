"""What an engine does: run a stepper along a grid of times, differentiably, as a pure function."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ldtorch.numerics.rows import Array, Rows
from ldtorch.rollout.steppers.stepper import Stepper


@dataclass(frozen=True, eq=False)
class Warm(Rows):
    """Paths `(rows, steps + 1, width)` near the ones that are wanted, from which an engine may iterate."""

    path: Tensor

    def doubted(self) -> "Warm":
        """For a model that may have changed: only a guess, even for the same control."""
        return self


class Trace(NamedTuple):
    """The `states` of a run. An engine that iterates adds a `warm` start for the next, and which rows `settled`."""

    states: Tensor
    warm: Warm | None = None
    settled: Array = True


class Accuracy(NamedTuple):
    """For an engine that iterates: the relative error that gradients may have, and when to give up on a path."""

    tolerance: Array = 0.0
    iterations: int | None = None


EXACT = Accuracy()


class Engine(ABC):
    """Turns starts `(rows, width)` and pieces of control `(rows, steps, 2m)` into states `(rows, kept, width)`.

    The axis of rows may be left out. The grid `times` is shared, or has that axis too. `keep` lists, in rising order,
    the grid points that are wanted; None means all. A path that blows up comes back with non-finite entries.
    """

    name: str

    def __init__(self, stepper: Stepper, times: Tensor) -> None:
        self.stepper, self.times = stepper, times
        self.steps = times.shape[-1] - 1

    @abstractmethod
    def run(
        self,
        start: Tensor,
        pieces: Tensor,
        keep: Sequence[int] | None = None,
        warm: Warm | None = None,
        accuracy: Accuracy = EXACT,
        track_model: bool = False,
    ) -> Trace:
        """The states, twice differentiable in `start` and `pieces`.

        With `track_model` they are differentiable in the tensors inside the user's functions too.
        """

    @abstractmethod
    def momenta(
        self, start: Tensor, pieces: Tensor, last: Tensor, keep: Sequence[int] | None = None, warm: Warm | None = None
    ) -> Tensor:
        """The gradient of `last · y(T)` in the state at each kept point, with no graph."""
