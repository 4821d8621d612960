"""The instanton as users get it."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from ldtorch.runtime.results import Result


@dataclass(frozen=True, eq=False, repr=False)
class RouteSearch(Result):
    """How thoroughly a result's routes were searched for.

    Attributes:
        starts: the number of descents, from rest, from guesses and from draws of the noise.
        minimisers: the distinct ones that they found and that count.
        unseen: the estimated chance that one more start finds a new one that counts: the share of the starts that
            were alone in finding theirs (Good, 1953). It is 1 when there was no search.
    """

    starts: int
    minimisers: int
    unseen: float

    headline: ClassVar = ("starts", "minimisers", "unseen")


@dataclass(frozen=True, eq=False, repr=False)
class Instanton(Result):
    """The most likely path to an event, whose probability is about `exp(−action/ε)`.

    Attributes:
        action: `S`, the cost of the control. It carries gradients to the model's tensors, `start` and the target.
        action_error: a bound on the error of `action`, from two resolutions and the gradient that was left.
        value: the observable `F` on the path, in the observable's shape.
        multiplier: `λ = dI/dz`, in the same shape.
        times: `(n,)`. For an infinite horizon they end at 0, and begin where the path leaves the start.
        path: `(n, *state)`.
        momentum: θ, like `path`.
        control: `(n, *noises)`: `p = σᵀθ`, or for other models their own kind of control.
        hamiltonian: `(n,)`, constant when nothing depends on time. For an integral it includes λ times the integrand.
        converged: whether the target is met, the gradient is small, the point is a minimum and `rtol` is reached.
        event_time: when the observable is read: the end, or the moment of an extreme.
        alternatives: other minimisers by rising action: those that tie with it, or with `starts` all found.
        iterations: the descent's iterations, over all grids.
        engine: the engine of the last grid.
        grid, pieces, inputs, control_labels: the solver's own time grid and control, for a later solve to start from.
        details: what the kind of model adds. Each entry is also an attribute.
        on_kink: whether it lies on a kink of the observable. `momentum` then mixes those of the sides that meet there.
        on_jump: whether that kink is a jump. `value` may then lie beyond the threshold.
        search: the `RouteSearch` on which it rests. It is None for an alternative, a failure or a result of 0.1.0.
    """

    action: Tensor
    action_error: Tensor
    value: Tensor
    multiplier: Tensor
    times: Tensor
    path: Tensor
    momentum: Tensor
    control: Tensor
    hamiltonian: Tensor
    converged: bool
    event_time: Tensor
    iterations: int
    engine: str
    grid: Tensor
    pieces: Tensor
    inputs: Tensor
    control_labels: Tensor | None
    alternatives: tuple["Instanton", ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    search: RouteSearch | None = None
    on_kink: bool = False
    on_jump: bool = False

    headline: ClassVar = ("action", "action_error", "value", "multiplier", "steps", "converged", "search")

    @property
    def steps(self) -> int:
        """The number of time steps up to the event."""
        return len(self.grid) - 1

    @property
    def minimisers(self) -> tuple["Instanton", ...]:
        """This instanton and its `alternatives`."""
        return (self, *self.alternatives)

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__["details"][name]
        except KeyError:
            raise AttributeError(f"This Instanton has no {name!r}.") from None

    def is_below(self, other: "Instanton") -> bool:
        """Whether this action is lower than the other's by clearly more than their errors."""
        return bool(self.action < other.action - 3 * (self.action_error + other.action_error))
