"""Stochastic differential equations with Gaussian noise."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ldtorch.binding.arguments import finite_tensor, placement, to_tensor
from ldtorch.binding.batching import modules_of, takes_time
from ldtorch.binding.probes import probe
from ldtorch.errors import InputError
from ldtorch.models.mesh import Mesh
from ldtorch.models.model import Model, System


class SDE(Model):
    """`dX = b dt + √ε σ dW`, in Itô's sense.

    Args:
        drift: `b(x)` or `b(t, x)` for one state, as a function or an `nn.Module`. It returns the state's shape,
            as a tensor or a tuple.
        noise: σ, as a constant or a function like `drift`. A scalar or a vector gives each coordinate its own
            independent noise; a `d × m` matrix mixes `m` noises.
        linear: a `d × d` matrix `L`, dense or sparse, for a stiff part of the drift. Then `b = Lx + drift(x)`, `L`
            is stepped exactly, and `drift` may be left out.
        weights: the volume of each cell of a mesh. Independent noises are divided by its root, and momenta by it,
            so that answers converge as the mesh is refined. The columns of a noise matrix stay as they are.
        time_dependent: whether the functions take the time first. By default those with two required arguments do.
    """

    def __init__(
        self,
        drift: Callable[..., Any] | None = None,
        noise: Any = 1.0,
        *,
        linear: Any = None,
        weights: Any = None,
        time_dependent: bool | None = None,
    ) -> None:
        if drift is None and linear is None:
            raise InputError("drift is missing. Give a function of the state, a matrix as linear, or both.")
        self.drift = _no_drift if drift is None else drift
        self.noise, self.linear, self.weights = noise, linear, weights
        self.drift_takes_time = takes_time(self.drift, "drift", time_dependent)
        self.noise_takes_time = callable(noise) and takes_time(noise, "noise", time_dependent)
        self._noise_count: int | None = None
        if not callable(noise):
            constant = finite_tensor(noise, "noise", placement(noise))
            self._noise_count = constant.shape[-1] if constant.ndim in (1, 2) else None

    @classmethod
    def from_potential(
        cls, potential: Callable[..., Any], noise: Any = 2**0.5, *, time_dependent: bool | None = None
    ) -> Self:
        """The gradient system `b = −∇U` for a scalar `U(x)` or `U(t, x)`. With `σ = √2`, `exp(−U/ε)` is its law."""
        drift = _Downhill(potential)
        model = cls(drift, noise, time_dependent=time_dependent)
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
            batch_size: the batch size, for methods that accept only one.
            time_dependent: by default, whether the methods use `t` in any way.
        """
        from ldtorch.models.torchsde_adapter import TorchSDE  # it builds on this module

        return TorchSDE(sde, names, batch_size, time_dependent)

    def modules(self) -> list[nn.Module]:
        return modules_of(self.drift, self.noise)

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        system = Diffusion(self, start, differentiable)
        self._noise_count = system.controls
        if self.linear is None and self.weights is None:
            return system
        return Mesh(system, self.linear, self.weights, mixes=system.mixes, has_drift=self.drift is not _no_drift)

    def __repr__(self) -> str:
        count = self._noise_count
        if count is not None:
            noises = f"{count} noise{'s' * (count != 1)}"
        else:
            noises = "noises counted at first use" if callable(self.noise) else "one noise a coordinate"
        name = getattr(self.drift, "__name__", type(self.drift).__name__)
        if self.linear is not None:
            name = "linear" if self.drift is _no_drift else f"linear + {name}"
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

    def forward(self, *arguments: Tensor) -> Tensor:
        *time, x = arguments
        return -torch.func.grad(lambda state: self._energy(*time, state))(x)

    def _energy(self, *arguments: Tensor) -> Tensor:
        energy = self.potential(*arguments)
        if not (isinstance(energy, Tensor) and energy.numel() == 1):
            raise InputError("the potential must return a tensor of one number; sum it over the coordinates")
        return energy.sum()


class Diffusion(System):
    """The dynamics of an `SDE`."""

    def __init__(self, model: SDE, start: Tensor, differentiable: bool) -> None:
        super().__init__(start)
        if isinstance(model.drift, _Downhill):  # a gradient cut inside the potential would only zero the drift
            probe(model.drift.potential, "potential", start, time_dependent=model.drift_takes_time, warn=False)
        self._drift = probe(
            model.drift, "drift", start, time_dependent=model.drift_takes_time, differentiable=differentiable
        )
        if self._drift.shape != self.shape and not self._drift.shape.numel() == self.size == 1:
            raise InputError(
                f"drift returned shape {tuple(self._drift.shape)} for a state of shape {tuple(self.shape)}. "
                "Return one rate of change for each coordinate."
            )
        self.time_dependent = model.drift_takes_time or model.noise_takes_time
        self.vectorised = self._drift.vectorised
        self.additive = not callable(model.noise)
        self._sigma: Callable[[Tensor, Tensor], Tensor]
        if callable(model.noise):
            self._sigma = batched = probe(
                model.noise, "noise", start, time_dependent=model.noise_takes_time, differentiable=differentiable
            )
            self.vectorised &= batched.vectorised
            self._given_shape = batched.shape
        else:
            constant = to_tensor(model.noise, start)
            # A tensor that is being trained is read afresh, since the optimiser changes it between calls.
            self._sigma = lambda t, x: to_tensor(model.noise, start) if constant.requires_grad else constant
            self._given_shape = constant.shape
        self._sigma_shape = self._read_noise_shape(self._given_shape)
        self.mixes = len(self._sigma_shape) == 2
        self.controls = self._sigma_shape[1] if self.mixes else self.size

    def _read_noise_shape(self, given: torch.Size) -> tuple[int, ...]:
        if given in ((), (1,), self.shape):
            return (given.numel(),)
        if given[:-1] in (self.shape, (self.size,)) and given[-1] > 0:
            return (self.size, given[-1])
        raise InputError(
            f"noise has shape {tuple(given)} for a state of shape {tuple(self.shape)}. Give a scalar, one value for "
            f"each coordinate, or a matrix of {self.size} rows with one column for each noise."
        )

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        """σ as `(..., size, controls)` if it `mixes`, else its diagonal. A constant has no leading axes."""
        sigma = self._sigma(t, x)
        if self._given_shape == self._sigma_shape:
            return sigma
        return sigma.reshape(sigma.shape[: sigma.ndim - len(self._given_shape)] + self._sigma_shape)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        value = self._drift(t, x)
        return value if value.shape == x.shape else value.reshape(x.shape)

    def noise(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        sigma = self.sigma(t, x)
        return _apply(sigma, u) if self.mixes else sigma * u

    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.drift(t, x) + self.noise(t, x, u)

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        sigma = self.sigma(t, x)
        return _apply(sigma.mT, theta) if self.mixes else sigma * theta

    def hamiltonian(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return (theta * self.drift(t, x)).sum(-1) + self.optimal_control(t, x, theta).square().sum(-1) / 2

    def unpack_control(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u if self.mixes else self.unpack(u)


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return vector @ matrix.T if matrix.ndim == 2 else (matrix * vector[..., None, :]).sum(-1)
