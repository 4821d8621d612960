"""The flow: how a state moves by itself, `dx/dt = b(t, x)`, or by steps that only the user's code can take."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.binding.batching import Batched
from ldtorch.errors import InputError
from ldtorch.models.stiff import Stiff

NO_GRADIENT = (
    "A Simulator has no drift or gradient, which this question needs. It works with ld.simulate, ld.scgf, "
    'ld.sample_exit_time, and ld.estimate by "monte_carlo", "splitting" or ld.Cloning(score=...). For instantons, '
    "write the model as an ld.SDE; a solver's own adjoint can serve as its gradient."
)


class Flow(ABC):
    """The noiseless motion of flat states, and the domain on which it is defined."""

    time_dependent: bool = False
    vectorised: bool = True
    """False when a user's function runs one state at a time, so that wide batches gain nothing."""
    longest_step: float | None = None
    """The longest `dt` that the flow allows, if it says."""
    is_discrete: bool = False
    """True for a map. Time then counts steps, and a velocity is the change over one."""
    limit: str | None = None
    """What a state that is not `admissible` has, for messages, if no path can be followed along that edge."""

    @abstractmethod
    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        """The velocity `b`."""

    @property
    def stiff(self) -> Stiff | None:
        """The linear part of the drift that must be stepped exponentially, if any, as the model's tensors now stand."""
        return None

    def admissible(self, t: Tensor, x: Tensor) -> Tensor:
        """Whether the model is defined at each state, `(...)`: a network is not where a rate is negative."""
        return torch.ones_like(x[..., 0], dtype=torch.bool)

    def require_admissible(self, t: Tensor, x: Tensor, theta: Tensor | None = None) -> None:  # noqa: B027
        """Raise an `InputError` if the model is not defined somewhere on a finished path."""

    def describe(self, path: Tensor) -> dict[str, Tensor]:
        """What this kind of flow adds to an instanton's fields. It may warn about the flat `path`."""
        return {}


class Drift(Flow):
    """The flow of a function `b(t, x)` of flat states with any leading axes, such as one that `probe` returns."""

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor], time_dependent: bool = False) -> None:
        self.function, self.time_dependent = function, time_dependent
        if isinstance(function, Batched):
            self.time_dependent, self.vectorised = function.time_dependent, function.vectorised

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        value = self.function(t, x)
        return value if value.shape == x.shape else value.reshape(x.shape)


class BlackBox(Flow):
    """A flow that has no drift and takes its own steps, noise included: `step(t, x, dt, seed)` on `(count, size)`."""

    vectorised = False

    def __init__(self, step: Callable[[float, Tensor, float, int], Tensor], longest_step: float | None = None) -> None:
        self.step, self.longest_step = step, longest_step

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        raise InputError(NO_GRADIENT)


def require_drift_shape(drift: Batched, state: Tensor, *, flat: bool = False) -> None:
    """Refuse a user's `drift` that is not shaped like the `state`. With `flat`, any shape will do for a vector."""
    is_free = state.numel() == 1 or (flat and state.ndim <= 1)
    if drift.shape != state.shape and not (is_free and drift.shape.numel() == state.numel()):
        raise InputError(
            f"drift returned shape {tuple(drift.shape)} for a state of shape {tuple(state.shape)}. "
            "Return one rate of change for each coordinate."
        )
