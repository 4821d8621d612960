"""The interface between a kind of model and everything that is asked of it."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ldtorch.binding.arguments import finite_tensor, placement
from ldtorch.errors import InputError
from ldtorch.models.ensemble import Ensemble, Members
from ldtorch.models.laws.law import Law
from ldtorch.models.stiff import Stiff
from ldtorch.numerics.draws import fixed_normals

# Models are told apart at these multiples of the start's size away from it, and at this many times.
_FAR_DISTANCES, _MOMENTS = (-4.0, -1.7, -0.6, 0.6, 1.7, 4.0), 64
# Their random inputs are told apart at draws up to this many times as wide as usual.
_FAR_INPUTS = 5.0


class System(ABC):
    """A model tied to a state's shape, dtype and device, with the user's functions probed and batched.

    All methods work on flat real vectors with any leading axes, which their arguments share: states `x` and
    momenta `theta` are `(..., size)`, controls `u` are `(..., controls)`, and the time `t` broadcasts to `(...)`.
    Inner products are plain sums, and the control is scaled so that its cost is close to `½‖u‖²`.
    """

    controls: int
    """The number of control coordinates at each time."""
    inputs: int = 0
    """The number of control coordinates that are paid once, before the path starts."""
    law: Law | None = None
    """The law of the `inputs`, if there are any."""
    time_dependent: bool = False
    vectorised: bool = True
    """False when a user's function runs one state at a time, so that wide batches gain nothing."""
    gaussian: bool = True
    """Whether the velocity is `drift + noise(u)`, linear in `u`, at a cost of exactly `½‖u‖²`."""
    additive: bool = False
    """Whether the noise is Gaussian and does not depend on the state."""
    volume: float | Tensor = 1.0
    """The weight of a coordinate in the user's inner product: the cell volume of a field."""
    jumps: Tensor | None = None
    """For a jump process, its changes ν `(controls, size)`. Its states then lie on a lattice."""
    max_events: int = 0
    """For a jump process, the most events that one simulated path may have."""
    control_labels: Tensor | None = None
    """Integers `(controls, n)` that name each control coordinate alike at every resolution, where there are several."""
    ensemble: Members | None = None
    """The states from which sampled paths begin, if there are several. `start` is then the first of them."""
    step: Callable[[float, Tensor, float, int], Tensor] | None = None
    """For a model that has no drift and takes its own steps: `(t, x, dt, seed) ↦ x` on states `(count, size)`."""
    longest_step: float | None = None
    """The longest `dt` that such a model allows, if it says."""

    def __init__(self, start: Tensor) -> None:
        self.shape = start.shape
        self.start = start.reshape(-1)
        self.size = len(self.start)

    @property
    def stiff(self) -> Stiff | None:
        """The linear part of the drift that must be stepped exponentially, if any, as the model's tensors now stand."""
        return None

    @abstractmethod
    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        """The noiseless velocity `b`."""

    @abstractmethod
    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The velocity under the control `u`."""

    @abstractmethod
    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """The `u` that maximises `θ·velocity − cost`: `σᵀθ` for Gaussian noise."""

    def noise(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """What the control adds to the drift: `σu` for Gaussian noise."""
        return self.velocity(t, x, u) - self.drift(t, x)

    def cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The running cost, of shape `(...)`."""
        return u.square().sum(-1) / 2

    def hamiltonian(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """`H(x, θ)`, of shape `(...)`."""
        u = self.optimal_control(t, x, theta)
        return (theta * self.velocity(t, x, u)).sum(-1) - self.cost(t, x, u)

    def rates(self, t: Tensor, x: Tensor) -> Tensor:
        """The rate of each of the `jumps`, `(..., controls)`. A model without jumps has none."""
        return x[..., :0]

    def admissible(self, t: Tensor, x: Tensor) -> Tensor:
        """Whether the model is defined at each state, `(...)`: a network is not where a rate is negative."""
        return torch.ones_like(x[..., 0], dtype=torch.bool)

    def require_admissible(self, t: Tensor, x: Tensor, theta: Tensor | None = None) -> None:  # noqa: B027
        """Raise an `InputError` if the model is not defined somewhere on a finished path."""

    def launch(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The first state `(..., size)` and its cost `(...)`, for `inputs` of shape `(..., inputs)`."""
        return self.start.expand(*inputs.shape[:-1], -1), inputs.new_zeros(inputs.shape[:-1])

    def launch_parameters(self, theta: Tensor) -> Tensor:
        """The first state `(..., size)` for flat parameters that were drawn from the `law`."""
        return theta

    def observed(self, x: Tensor) -> Tensor:
        """The coordinates of `x` that the user sees, still flat. A model may carry others after them."""
        return x

    def unpack(self, x: Tensor) -> Tensor:
        """States in the user's shape, `(..., *shape)`."""
        return self.observed(x).reshape(x.shape[:-1] + self.shape)

    def unpack_momentum(self, theta: Tensor) -> Tensor:
        """Momenta in the user's shape and inner product."""
        return self.unpack(theta / self.volume)

    def unpack_control(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """Controls as the user knows them, `(..., *control_shape)`."""
        return u

    def pack_control(self, t: Tensor, x: Tensor, control: Tensor) -> Tensor:
        """The inverse of `unpack_control`."""
        return control.reshape(*x.shape[:-1], self.controls)

    def pack_inputs(self, values: Tensor, name: str) -> Tensor:
        """A user's argument `name`, a guess of what is drawn once, as `inputs`."""
        if values.numel() != self.inputs:
            raise InputError(f"{name} has shape {tuple(values.shape)}, but the model has {self.inputs} random inputs.")
        return values.reshape(-1)

    def describe(self, inputs: Tensor, path: Tensor) -> dict[str, Tensor]:
        """What this kind of model adds to an instanton's fields. It may warn about the flat `path`."""
        return {}

    def regrid(self, states: Tensor) -> Tensor:
        """Rows `(n, *other_shape)` of states or momenta at this resolution. What does not fit comes back as it is."""
        return states

    def adopt_control(self, u: Tensor, labels: Tensor | None) -> Tensor:
        """Controls `(..., m)` with the `control_labels` of another resolution, as `(..., controls)` if they fit."""
        return u

    def state(self, value: Any, name: str) -> Tensor:
        """A user's argument `name`, which must have the shape of the start, as a flat state."""
        state = finite_tensor(value, name, self.start)
        if state.shape != self.shape and not state.numel() == self.size == 1:
            raise InputError(f"{name} has shape {tuple(state.shape)}, but a state has shape {tuple(self.shape)}.")
        return state.reshape(-1)

    def sample_points(self) -> tuple[Tensor, Tensor, Tensor]:
        """A few fixed times, states near the start, and controls, at which to tell one problem from another."""
        start = self.start.detach()
        draws = fixed_normals((3, 1 + self.size + self.controls), start).abs()
        t, offsets, u = draws.split([1, self.size, self.controls], -1)
        return t[:, 0], start + 0.1 * offsets * torch.where(start != 0, start.abs(), 1.0), u

    def fingerprint(self) -> list[Tensor]:
        """Values that change when the model or the start does, for a checkpoint's identity."""
        t, x, u = self.sample_points()
        with torch.no_grad():
            launched = self.launch(0.1 * fixed_normals((self.inputs,), x))
            return [*launched, self.drift(t, x), self.noise(t, x, u), self.cost(t, x, u), *self._far_speeds(t[0], u[0])]

    def _far_speeds(self, t: Tensor, u: Tensor) -> list[Tensor]:
        """Rare paths go far from the start, where two models may differ though they agree beside it."""
        start, speeds = self.start.detach(), []
        offset = fixed_normals(start.shape, start).abs().clamp(0.5, 1) * torch.where(start != 0, start.abs(), 1.0)
        for distance in _FAR_DISTANCES:
            with contextlib.suppress(Exception):  # a state this far may lie outside the functions' domain
                speeds.append(self.velocity(t, start + distance * offset, u).norm())
        return speeds

    def readings(self, t: Tensor, x: Tensor) -> list[Tensor]:
        """Values `(n, ...)` that change when the model does at the times `(n,)` and states `(n, size)` of paths."""
        u = fixed_normals((self.controls,), x).tanh().expand(len(x), -1)
        readings = [self.drift(t, x), self.noise(t, x, u), self.cost(t, x, u)]
        if self.inputs:
            reach = torch.linspace(0, _FAR_INPUTS, len(x), dtype=x.dtype, device=x.device)[:, None]
            with contextlib.suppress(Exception):  # such a draw may lie outside the functions' domain
                readings += self.launch(reach * fixed_normals((len(x), self.inputs), x))
        return readings

    def course(self, horizon: float) -> Tensor | None:
        """For a checkpoint's identity, how the velocity beside the start changes up to a finite `horizon`."""
        if not self.time_dependent or self.step is not None or horizon == math.inf:
            return None
        _, x, u = (value[:1].expand(_MOMENTS, *value.shape[1:]) for value in self.sample_points())
        with torch.no_grad():
            return self.velocity(torch.linspace(0, horizon, _MOMENTS, dtype=x.dtype, device=x.device), x, u).norm(dim=1)


Dynamics = System


class Model(ABC):
    """A kind of model as the user writes it. Every public call binds it once, to get its `System`."""

    evolves: bool = True
    """False for a model with no time in it, whose problems have neither a start nor a horizon."""

    def modules(self) -> list[nn.Module]:
        """The `nn.Module`s among the model's functions."""
        return []

    def at_noise(self, eps: Any) -> "Model":
        """The model for a call at the noise level `eps`, with any term of order ε in its drift. Most have none."""
        return self

    def bind(self, start: Any, *, differentiable: bool = True, modules: Iterable[nn.Module] = ()) -> System:
        """Convert `start` and probe the model there. Other `modules` of the call have a say in dtype and device."""
        from ldtorch.models.uncertain_start import RandomStart, bind_uncertain  # it builds on this module

        if start is None:
            raise InputError("start is missing. Give the state at time 0.")
        if isinstance(start, RandomStart):
            return bind_uncertain(self, start, differentiable, [*self.modules(), *modules])
        if isinstance(start, Ensemble):
            if differentiable:
                raise InputError(
                    "An Ensemble serves only for sampling without an instanton: ld.simulate, and ld.estimate by "
                    '"monte_carlo" or "splitting". For instantons give one state, or a normal distribution.'
                )
            members = Members(start, placement(start.states, [*self.modules(), *modules]))
            system = self.dynamics_at(members.first, differentiable)
            system.ensemble = members
            return system
        like = placement(start, [*self.modules(), *modules])
        return self.dynamics_at(finite_tensor(start, "start", like), differentiable)

    @abstractmethod
    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        """The dynamics for states like `start`, a finite tensor in the user's shape."""


def require_model(model: Any) -> Model:
    """The argument `model`, checked."""
    if not isinstance(model, Model):
        raise InputError(
            f"model must be an ldtorch model, not a {type(model).__name__}. Wrap a drift as ld.SDE(drift)."
        )
    return model
