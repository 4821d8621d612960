"""What an engine does: run a stepper along a grid of times, differentiably."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from ldtorch.rollout.steppers import Stepper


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

    def expect(self, times: Tensor, states: Tensor) -> None:  # noqa: B027 - most engines have no use for it
        """A hint: the next path will be near these `states`, given at other `times`."""

    def recall(self) -> Tensor | None:
        """The last path, if this engine holds one anyway."""
        return None

    def relax(self, tolerance: float) -> None:  # noqa: B027 - most engines are exact
        """A hint: gradients need no smaller relative error than this for now. Zero restores full accuracy."""
