"""A bound model, which is all that solvers and samplers know of one:

dx/dt = flow.drift(t, x) + noise.push(t, x, u),    x(0), c = initial.launch(inputs),    S = c + ∫ noise.cost(t, x, u) dt
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.parts.flow import Flow
from ldtorch.models.parts.noise import Noise, Process
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import Start

Part = TypeVar("Part")


@dataclass(frozen=True, eq=False)
class System:
    """A model tied to a state's shape, dtype and device, with the user's functions probed and batched.

    It and its parts work on flat real vectors with any leading axes, which their arguments share: states `x` and
    momenta `theta` are `(..., size)`, controls `u` are `(..., controls)`, and the time `t` broadcasts to `(...)`.
    Inner products are plain sums. What a model can do is told by the types of its parts.
    """

    space: StateSpace
    flow: Flow
    noise: Noise
    initial: Start
    time_period: float | None = field(default=None, kw_only=True)
    """The time after which a model that depends on time repeats, if it does."""

    def __post_init__(self) -> None:
        if self._process is not None and self.flow is not self._process:
            raise InputError("A Process has a drift of its own. Give it as both the flow and the noise of a System.")

    @cached_property
    def _process(self) -> Process | None:  # a test for an abstract class is too slow for every step
        return self.noise if isinstance(self.noise, Process) else None

    def part(self, kind: type[Part]) -> Part:
        """The part of this `kind`, for a caller that knows there is one."""
        for part in (self.noise, self.flow, self.initial, self.space):
            if isinstance(part, kind):
                return part
        raise TypeError(f"This system has no {kind.__name__}.")

    def starting_at(self, point: Tensor) -> "System":
        """The same system, begun from the flat state `point`."""
        return replace(self, initial=Start(point))

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def controls(self) -> int:
        return self.noise.controls

    @property
    def start(self) -> Tensor:
        """The flat first state, or a typical one. All other tensors follow its dtype and device."""
        return self.initial.point

    @property
    def time_dependent(self) -> bool:
        return self.flow.time_dependent or self.noise.time_dependent

    @property
    def is_discrete(self) -> bool:
        return getattr(self.flow, "is_discrete", False)

    @property
    def vectorised(self) -> bool:
        return self.flow.vectorised and self.noise.vectorised

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        """The noiseless velocity `b`."""
        return self.flow.drift(t, x)

    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The velocity under the control `u`."""
        if self._process is not None:
            return self._process.velocity(t, x, u)
        return self.flow.drift(t, x) + self.noise.push(t, x, u)

    def cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The running cost, `(...)`."""
        return self.noise.cost(t, x, u)

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """The `u` that maximises `θ·velocity − cost`."""
        return self.noise.optimal_control(t, x, theta)

    def hamiltonian(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """That maximum, `H(x, θ)`, `(...)`."""
        if self._process is not None:
            return self._process.hamiltonian(t, x, theta)
        return (theta * self.flow.drift(t, x)).sum(-1) + self.noise.cumulant(t, x, theta)

    def describe(self, inputs: Tensor, path: Tensor) -> dict[str, Tensor]:
        """What the parts add to an instanton's fields. They may warn about the flat `path`."""
        return self.flow.describe(path) | self.initial.describe(inputs, path)
