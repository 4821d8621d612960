"""Stochastic differential equations, `dX = b dt + √ε σ dW`, whose action is `½∫‖u‖² dt` with `dx/dt = b + σu`."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from ldtorch.binding.arguments import finite_tensor, placement, positive_number, to_tensor
from ldtorch.binding.batching import Batched, modules_of, takes_time
from ldtorch.binding.probes import probe
from ldtorch.binding.wrappers import Rewrite, TakesBatches, marked, rewritten
from ldtorch.errors import InputError
from ldtorch.models.mesh import on_mesh
from ldtorch.models.model import Model
from ldtorch.models.pairing import is_complex, numbers_of
from ldtorch.models.parts.flow import Drift, require_drift_shape
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import Start
from ldtorch.models.periods import read_period, read_wrap
from ldtorch.models.system import System


class SDE(Model):
    """`dX = b dt + √ε σ dW`.

    Args:
        drift: `b(x)` or `b(t, x)` for one state, as a function or an `nn.Module`. It returns the state's shape,
            as a tensor or a tuple.
        noise: σ, as a constant or a function like `drift`. A scalar or a vector gives each coordinate its own
            independent noise; a `d × m` matrix mixes `m` noises.
        linear: a `d × d` matrix `L`, dense or sparse, for a stiff part of the drift. Then `b = Lx + drift(x)`, `L`
            is stepped exactly, and `drift` may be left out.
        weights: the volume of each cell of a mesh. Independent noises are divided by its root, and momenta by it,
            so that answers converge as the mesh is refined. The columns of a noise matrix stay as they are.
        calculus: "ito" or "stratonovich". They have the same action. Calls that take an `eps` add to a Stratonovich
            drift the term `½ε Σₖ (σₖ·∇)σₖ`.
        wrap: `{coordinate: period}` for those that are angles, such as `{0: 2 * math.pi}`.
        time_period: the time after which the functions repeat. The attractors are then cycles.
        time_dependent: whether the functions take the time first. By default those with two required arguments do.
        batched: whether the functions take a leading axis of states, as `nn.GRU` does, and so need no `vmap`.
    """

    def __init__(
        self,
        drift: Callable[..., Any] | None = None,
        noise: Any = 1.0,
        *,
        linear: Any = None,
        weights: Any = None,
        calculus: str = "ito",
        wrap: Mapping[int, float] | None = None,
        time_period: float | None = None,
        time_dependent: bool | None = None,
        batched: bool = False,
    ) -> None:
        if calculus not in ("ito", "stratonovich"):
            raise InputError(f'calculus must be "ito" or "stratonovich", not {calculus!r:.60}.')
        self.calculus, self.wrap, self.time_period = calculus, read_wrap(wrap), read_period(time_period)
        self._eps = 0.0
        if drift is None and linear is None:
            raise InputError("drift is missing. Give a function of the state, a matrix as linear, or both.")
        self.drift = _no_drift if drift is None else marked(drift, batched)
        self.noise, self.linear, self.weights, self.batched = marked(noise, batched), linear, weights, batched
        self._has_drift = drift is not None
        self.drift_takes_time = takes_time(self.drift, "drift", time_dependent)
        self.noise_takes_time = callable(noise) and takes_time(noise, "noise", time_dependent)
        self._noise_count: int | None = None
        if not callable(noise):
            constant = finite_tensor(numbers_of(noise).abs() if is_complex(noise) else noise, "noise", placement(noise))
            self._noise_count = constant.shape[-1] if constant.ndim in (1, 2) else None

    @classmethod
    def from_potential(
        cls,
        potential: Callable[..., Any],
        noise: Any = 2**0.5,
        *,
        time_dependent: bool | None = None,
        batched: bool = False,
        **options: Any,
    ) -> Self:
        """The gradient system `b = −∇U` for a scalar `U(x)` or `U(t, x)`. With `σ = √2`, `exp(−U/ε)` is its law.

        The `options` are `calculus`, `wrap` and `time_period`.
        """
        model = cls(
            _Downhill(marked(potential, batched)), noise, time_dependent=time_dependent, batched=batched, **options
        )
        model.drift_takes_time = takes_time(potential, "potential", time_dependent)
        return model

    @staticmethod
    def from_torchsde(
        sde: Any, *, names: dict[str, str] | None = None, batch_size: int = 1, time_dependent: bool | None = None
    ) -> "SDE":
        """`dX = f dt + √ε g dW` for an object with torchsde's `f(t, y)`, `g(t, y)`, `noise_type` and `sde_type`.

        A state is one vector `(d,)`, and `eps=1` gives the process that torchsde integrates. A Stratonovich SDE has
        the action of the Itô one with the same `f` and `g`, as their drifts differ by a term of order ε. Calls that
        take an `eps` include that term.

        Args:
            names: other names of the methods, as in `torchsde.sdeint`: "drift", "diffusion", "drift_and_diffusion".
                Its other keys are accepted, and not needed.
            batch_size: the batch size, for methods that accept only one.
            time_dependent: by default, whether the methods use `t` in any way.
        """
        from ldtorch.models.torchsde_adapter import TorchSDE  # it builds on this module

        return TorchSDE(sde, names, batch_size, time_dependent)

    def modules(self) -> list[nn.Module]:
        return modules_of(self.drift, self.noise)

    def at_noise(self, eps: Any) -> Model:
        if self.calculus == "ito" or not callable(self.noise):
            return self
        if torch.as_tensor(eps, device="cpu").numel() != 1:
            raise InputError("The drift of a Stratonovich SDE depends on eps, so give one value of eps at a time.")
        model = copy.copy(self)
        model._eps = positive_number(eps, "eps")
        return model

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        slope = self.drift.function if isinstance(self.drift, TakesBatches) else self.drift
        if isinstance(slope, _Downhill):  # a gradient cut inside the potential would only zero the drift
            probe(slope.potential, "potential", start, time_dependent=self.drift_takes_time, warn=False)
        drift = probe(self.drift, "drift", start, time_dependent=self.drift_takes_time, differentiable=differentiable)
        require_drift_shape(drift, start)
        noise = Diffusion(self.noise, start, self.noise_takes_time, differentiable)
        self._noise_count = noise.controls
        flow = Drift(drift)
        if self._eps:
            volumes = 1 if self.weights is None or noise.mixes else to_tensor(self.weights, start).flatten()
            flow = _Induced(drift, noise, self._eps / volumes)
        system = System(StateSpace(start), flow, noise, Start(start))
        if self.linear is None and self.weights is None:
            return system
        return on_mesh(system, self.linear, self.weights, mixes=noise.mixes, has_drift=self._has_drift)

    def __repr__(self) -> str:
        count = self._noise_count
        if count is not None:
            noises = f"{count} noise{'s' * (count != 1)}"
        else:
            noises = "noises counted at first use" if callable(self.noise) else "one noise a coordinate"
        name = getattr(self.drift, "__name__", type(self.drift).__name__)
        if self.linear is not None:
            name = f"linear + {name}" if self._has_drift else "linear"
        return f"SDE(drift={name}, {noises}{', time-dependent' * (self.drift_takes_time or self.noise_takes_time)})"


def _no_drift(x: Tensor) -> Tensor:
    return torch.zeros_like(x)


class _Downhill(nn.Module):
    """`−∇U`. It is a module so that a learned potential keeps its parameters in sight."""

    def __init__(self, potential: Callable[..., Any]) -> None:
        super().__init__()
        self.potential = potential
        self.owners = nn.ModuleList(modules_of(potential))
        self.__name__ = f"−∇{getattr(potential, '__name__', type(potential).__name__)}"

    def rewritten(self, rewrite: Rewrite) -> "_Downhill":
        return _Downhill(rewritten(self.potential, rewrite))

    def forward(self, *arguments: Tensor) -> Tensor:
        *time, x = arguments
        return -torch.func.grad(lambda state: self._energy(*time, state))(x)

    def _energy(self, *arguments: Tensor) -> Tensor:
        energy = self.potential(*arguments)
        count = len(arguments[-1]) if isinstance(self.potential, TakesBatches) else 1
        if not (isinstance(energy, Tensor) and energy.numel() == count):
            raise InputError("the potential must return a tensor of one number; sum it over the coordinates")
        return energy.sum()


class Diffusion(GaussianNoise):
    """The noise of an `SDE`, from the user's `sigma`: a matrix if it `mixes` the noises, and otherwise a diagonal."""

    def __init__(self, sigma: Any, start: Tensor, timed: bool, differentiable: bool) -> None:
        self.time_dependent, self.additive, self._state_shape = timed, not callable(sigma), start.shape
        self._sigma: Callable[[Tensor, Tensor], Tensor]
        if callable(sigma):
            self._sigma = batched = probe(sigma, "noise", start, time_dependent=timed, differentiable=differentiable)
            self.vectorised, self._given_shape = batched.vectorised, batched.shape
        else:
            constant = to_tensor(sigma, start)
            # A tensor that is being trained is read afresh, since the optimiser changes it between calls.
            self._sigma = lambda t, x: to_tensor(sigma, start) if constant.requires_grad else constant
            self._given_shape = constant.shape
        self._shape = _noise_shape(self._given_shape, start.shape)
        self.mixes = len(self._shape) == 2
        super().__init__(self._shape[1] if self.mixes else start.numel())

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        """σ as `(..., size, controls)` if it `mixes`, else its diagonal. A constant has no leading axes."""
        sigma = self._sigma(t, x)
        if self._given_shape == self._shape:
            return sigma
        return sigma.reshape(sigma.shape[: sigma.ndim - len(self._given_shape)] + self._shape)

    def push(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        sigma = self.sigma(t, x)
        return _apply(sigma, u) if self.mixes else sigma * u

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        sigma = self.sigma(t, x)
        return _apply(sigma.mT, theta) if self.mixes else sigma * theta

    def unpack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u if self.mixes else u.reshape(u.shape[:-1] + self._state_shape)


class _Induced(Drift):
    """The Itô drift of a Stratonovich SDE, `b + ½ε Σₖ (σₖ·∇)σₖ`."""

    def __init__(self, drift: Batched, noise: Diffusion, eps: Tensor | float) -> None:
        super().__init__(drift)
        self.noise, self.eps = noise, eps
        self.time_dependent |= noise.time_dependent
        self.vectorised &= noise.vectorised

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        count = self.noise.controls
        copies = x.expand(count, *x.shape).clone()
        units = torch.eye(count, dtype=x.dtype, device=x.device).view(count, *[1] * (x.ndim - 1), count)
        column = partial(self.noise.push, t, u=units.expand(*copies.shape[:-1], -1))
        columns, pull = torch.func.vjp(column, copies)[:2]
        (slopes,) = torch.func.vjp(pull, columns)[1]((columns,))  # reverse mode twice, which every layer supports
        return super().drift(t, x) + self.eps / 2 * slopes.sum(0)


def _noise_shape(given: torch.Size, state: torch.Size) -> tuple[int, ...]:
    """The shape in which a noise of the `given` one acts on flat states."""
    if given in ((), (1,), state):
        return (given.numel(),)
    if given[:-1] in (state, (state.numel(),)) and given[-1] > 0:
        return (state.numel(), given[-1])
    raise InputError(
        f"noise has shape {tuple(given)} for a state of shape {tuple(state)}. Give a scalar, one value for each "
        f"coordinate, or a matrix of {state.numel()} rows with one column for each noise."
    )


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return vector @ matrix.T if matrix.ndim == 2 else (matrix * vector[..., None, :]).sum(-1)
