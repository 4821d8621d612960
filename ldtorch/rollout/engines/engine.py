"""What an engine does: run a stepper along a grid of times, differentiably."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

from torch import Tensor

from ldtorch.rollout.steppers.stepper import Stepper


class Trace(Protocol):
    """What an engine remembers of a path."""

    @property
    def path(self) -> Tensor: ...


class Engine(ABC):
    """Turns a start `(width,)` and pieces of control `(steps, 2m)` into states on the grid `times`.

    `keep` lists, in rising order, the grid points whose rows are wanted; None means all. A path that blows up
    comes back with non-finite entries.
    """

    name: str

    def __init__(self, stepper: Stepper, times: Tensor) -> None:
        self.stepper, self.times = stepper, times
        self.steps = len(times) - 1

    @abstractmethod
    def states(
        self, start: Tensor, pieces: Tensor, keep: Sequence[int] | None = None, *, track_model: bool = False
    ) -> Tensor:
        """The states `(kept, width)`, twice differentiable in `start` and `pieces`.

        With `track_model` they are differentiable in the tensors inside the user's functions too.
        """

    @abstractmethod
    def momenta(self, start: Tensor, pieces: Tensor, last: Tensor, keep: Sequence[int] | None = None) -> Tensor:
        """The gradient of `last · y(T)` in the state at each grid point, `(kept, width)`, with no graph."""

    # The rest are hints for an engine that iterates from its last path. One that steps through time ignores them.

    settled: bool = True
    """Whether the last path met its tolerance. Only `relaxed` with a limit on iterations can leave it false."""
    trace: Trace | None = None
    """The last solution. Putting an earlier one back makes the next path start from that."""

    def expect(self, times: Tensor, states: Tensor) -> None:  # noqa: B027
        """The next path will be near these `states`, given at other `times`."""

    def forget(self) -> None:  # noqa: B027
        """The model may have changed, so the last path is only a guess even for the same control."""

    @contextmanager
    def relaxed(self, tolerance: float, iterations: int | None = None) -> Iterator[None]:
        """Within the context, allow gradients this relative error, and give up on a path after `iterations`."""
        yield
