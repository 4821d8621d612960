"""Models given by their Hamiltonian alone.

The momentum θ is the control: `dx/dt = ∂H/∂θ`, at the cost `θ·∂H/∂θ − H`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ldtorch.binding.batching import modules_of, takes_time
from ldtorch.binding.probes import probe
from ldtorch.binding.wrappers import marked
from ldtorch.errors import InputError
from ldtorch.models.fingerprints import points_beside
from ldtorch.models.model import Model
from ldtorch.models.parts.noise import Process
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import Start
from ldtorch.models.periods import read_period
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.draws import fixed_normals

# Convexity is tried on this many rays from θ = 0, at this many points on each, out to this many standard deviations.
_RAYS, _RAY_POINTS, _RAY_LENGTH = 4, 48, 3.0
# A direction whose noise is below this share of that of its coordinates is taken to have none, and is not rescaled.
_SILENT = 1e-4


class Hamiltonian(Model):
    """A process known by `H(x, θ)`, the rate of growth of `ε log E exp(θ·ΔX/ε)` from the state `x`.

    It has instantons, transitions and prefactors, but cannot be simulated.

    Args:
        h: `H(x, theta)` or `H(t, x, theta)` for one state and a momentum of the same shape, as a function or an
            `nn.Module`. It returns one number, which is convex in `theta` and zero at `theta = 0`.
        time_period: the time after which the model repeats. The attractors are then cycles.
        time_dependent: whether `h` takes the time first. By default it does if it has three required arguments.
        batched: whether `h` takes a leading axis of states, as `nn.GRU` does, and so needs no `vmap`.
    """

    def __init__(
        self,
        h: Callable[..., Any],
        *,
        time_dependent: bool | None = None,
        batched: bool = False,
        time_period: float | None = None,
    ) -> None:
        self.time_period = read_period(time_period)
        self.h, self.batched = marked(h, batched), batched
        self.takes_time = takes_time(h, "h", time_dependent, arity=2)

    def modules(self) -> list[nn.Module]:
        return modules_of(self.h)

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        process = HamiltonianProcess(self, start)
        return System(StateSpace(start), process, process, Start(start))

    def __repr__(self) -> str:
        name = getattr(self.h, "__name__", type(self.h).__name__)
        return f"Hamiltonian(h={name}{', time-dependent' * self.takes_time})"


class HamiltonianProcess(Process):
    """A bound `Hamiltonian`. The control is the momentum, whitened by `∂²H/∂θ²` at the start."""

    def __init__(self, model: Hamiltonian, start: Tensor) -> None:
        super().__init__(start.numel())
        self.shape, self.size, self.time_dependent = start.shape, start.numel(), model.takes_time
        # Even the drift is a derivative of H, so a cut gradient is never acceptable.
        self._h = probe(model.h, "h", start, torch.zeros_like(start), time_dependent=model.takes_time)
        if self._h.shape.numel() != 1:
            raise InputError(f"h returned shape {tuple(self._h.shape)}. Return one number: sum over the coordinates.")
        if self._h.calls_autograd:
            raise InputError("h calls torch.autograd, so it cannot be differentiated in turn. Use torch.func.grad.")
        self.vectorised = self._h.vectorised
        with torch.no_grad():
            t, x, _ = points_beside(start.reshape(-1), self.controls)
            t, x = torch.cat([t.new_zeros(1), t]), torch.cat([start.reshape(1, -1), x])
            covariances = self._curvature(t, x, torch.zeros_like(x))
            if not torch.isfinite(covariances[0]).all():
                raise InputError(
                    "h has no finite second derivative in theta at theta = 0. Write it without roots or abs."
                )
            self._to_momentum = _whitening(covariances.nan_to_num(0, 0, 0).mean(0))
            self._to_control = torch.linalg.inv(self._to_momentum)
            self._require_zero_at_rest(t, x)
            self._require_convex_at(x[0])

    def hamiltonian(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self._h(t, x, theta).reshape(x.shape[:-1])

    def _slope_and_value(self, t: Tensor, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        def total(theta: Tensor) -> tuple[Tensor, Tensor]:
            value = self.hamiltonian(t, x, theta)
            return value.sum(), value

        return torch.func.grad(total, has_aux=True)(theta)

    def _curvature(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """`∂²H/∂θ²` at `(n, size)` states and momenta."""

        def slope(theta: Tensor) -> Tensor:
            return self._slope_and_value(t, x.expand_as(theta), theta)[0]

        return linearise(slope, theta, outputs=self.size)[1][0]

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._slope_and_value(t, x, torch.zeros_like(x))[0]

    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self._slope_and_value(t, x, u @ self._to_momentum)[0]

    def cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        theta = u @ self._to_momentum
        velocity, value = self._slope_and_value(t, x, theta)
        return (theta * velocity).sum(-1) - value

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return theta @ self._to_control

    def unpack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (u @ self._to_momentum).reshape(u.shape[:-1] + self.shape)

    def pack(self, t: Tensor, x: Tensor, control: Tensor) -> Tensor:
        return control.reshape(x.shape) @ self._to_control

    def _require_zero_at_rest(self, t: Tensor, x: Tensor) -> None:
        at_rest = self.hamiltonian(t, x, torch.zeros_like(x))
        # H is of order one at a whitened momentum, and rounding is relative to the terms that cancel in it.
        tilted = self.hamiltonian(t, x, self._to_momentum.sum(0).expand_as(x)).abs().nan_to_num(0, 0).clamp(max=1)
        terms = tilted + self._to_control.square().sum()
        wrong = at_rest.abs() > 100 * torch.finfo(x.dtype).eps * terms
        if wrong.any():
            raise InputError(
                f"h must be zero at theta = 0 for every state, but gave {float(at_rest[wrong][0]):.3g}. Subtract "
                "h(x, 0): a jump contributes rate * (exp(jump·theta) - 1)."
            )

    def _least_curvature(self, t: Tensor, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The greatest eigenvalue of the whitened `∂²H/∂θ²` in size, and whether the least is negative."""
        curvature = self._to_momentum @ self._curvature(t, x, theta) @ self._to_momentum.T
        eigenvalues = torch.linalg.eigvalsh(curvature.nan_to_num(0, 0, 0))
        size = eigenvalues.abs().amax(-1)
        return size, eigenvalues[:, 0] < -(torch.finfo(x.dtype).eps ** 0.5) * (1 + size)

    def _require_convex_at(self, x: Tensor) -> None:
        rays = torch.nn.functional.normalize(fixed_normals((_RAYS // 2, self.size), x), dim=-1)
        lengths = torch.linspace(0, _RAY_LENGTH, _RAY_POINTS, dtype=x.dtype, device=x.device)
        for ray in torch.cat([rays, -rays]) @ self._to_momentum:
            theta = lengths[:, None] * ray
            size, concave = self._least_curvature(x.new_zeros(()), x.expand_as(theta), theta)
            first = int(concave.int().argmax())
            # Jumps with exponential tails give H a pole, and what the formula does beyond that is of no account.
            if concave[first] and not (first > 0 and size[first - 1] > 10 * size[0] > 0):
                raise InputError(_not_convex(x, theta[first]))

    def admissible(self, t: Tensor, x: Tensor) -> Tensor:
        rows = x.reshape(-1, self.size)
        concave = self._least_curvature(t.expand(x.shape[:-1]).reshape(-1), rows, torch.zeros_like(rows))[1]
        return ~concave.reshape(x.shape[:-1])

    def require_admissible(self, t: Tensor, x: Tensor, theta: Tensor | None = None) -> None:
        t, x = t.expand(x.shape[:-1]).reshape(-1), x.detach().reshape(-1, self.size)
        theta = torch.zeros_like(x) if theta is None else theta.detach().reshape(x.shape)
        self._require_zero_at_rest(t, x)
        concave = self._least_curvature(t, x, theta)[1]
        if concave.any():
            raise InputError(_not_convex(x[concave][0], theta[concave][0]))


def _not_convex(x: Tensor, theta: Tensor) -> str:
    state, momentum = (", ".join(f"{value + 0:.4g}" for value in vector.tolist()) for vector in (x, theta))
    return (
        f"h is not convex in theta at x = ({state}), theta = ({momentum}), so no process has it as its Hamiltonian. "
        "Check the sign of the noise term, and that no rate is negative."
    )


def _whitening(covariance: Tensor) -> Tensor:
    """A matrix `W` with `W C Wᵀ = 1` on the directions that have noise, whatever the units of the coordinates."""
    variances = covariance.diagonal().abs()
    scale = torch.where(variances > 0, variances, 1.0).rsqrt()
    eigenvalues, vectors = torch.linalg.eigh(covariance * scale * scale[:, None])
    return (vectors * torch.where(eigenvalues > _SILENT, eigenvalues, 1.0).rsqrt()) @ vectors.T * scale
