"""The saddles around a stable point, as Kramers' problem (1940) sees them.

One coordinate grows under noise of its own, `dy = λ y dt + √(εa) dW`, and escapes with the chance `Φ(y √(2λ/εa))`.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.equilibria.linear import diffusion_matrix, drift_jacobian, moving_directions
from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.stability import spectrum, stationary_covariance
from ldtorch.fluctuations.expansion.hamilton import MATRIX_COPIES
from ldtorch.models.system import System
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.interpolation import PROBES
from ldtorch.runtime.memory import require_memory
from ldtorch.transitions.paths.basins import is_first

# Newton's method looks for saddles from these shares of the way along a ray.
_DEPTHS = (1.0, 0.75, 0.5, 0.25)
# A point this many deviations of the unstable coordinate from a saddle no longer feels it.
CLEAR = 2.0


@dataclass(frozen=True)
class Saddle:
    """Near `state`, `y = normal·(x − state)` obeys `dy = rate·y dt + √(ε·noise) dW`. The climb comes from `y < 0`."""

    state: Tensor
    rate: float
    normal: Tensor
    unstable: Tensor
    """The direction in which the flow leaves, with `normal·unstable = 1`."""
    covariance: Tensor
    """`a` at the saddle."""
    slowest: float
    """The least decay rate of the other directions, or infinity if there are none."""

    @property
    def noise(self) -> float:
        return float(self.normal @ self.covariance @ self.normal)

    def deviations(self, point: Tensor, eps: Tensor | float) -> Tensor:
        """How far `point` lies beyond the separatrix. A path from there escapes with the chance `Φ` of this."""
        return (point - self.state) @ self.normal * (2 * self.rate / (self.noise * eps)) ** 0.5

    def in_model(self, units: Tensor) -> "Saddle":
        """A saddle that was found in the coordinates `x / units`, in `x`."""
        state, normal, unstable = self.state * units, self.normal / units, self.unstable * units
        covariance = self.covariance * units.outer(units)
        return replace(self, state=state, normal=normal, unstable=unstable, covariance=covariance)


def saddle_at(system: System, state: Tensor, approach: Tensor) -> Saddle:
    """The fixed point `state`, of index 1, which is approached with the momentum `approach`."""
    needed = MATRIX_COPIES * state.nbytes * len(state)
    require_memory(needed, state.device, "The spectrum of the saddle", "Use fewer points.")
    jacobian = drift_jacobian(system, state[None])[1][0]
    rate, unstable = _leading(jacobian)
    normal = _leading(jacobian.T)[1]
    normal = normal if normal @ approach >= 0 else -normal
    modes = spectrum(system, state)
    decays = -modes.eigenvalues.real[modes.eigenvalues.real < -modes.margin]
    slowest = float(decays.min()) if len(decays) else torch.inf
    covariance = diffusion_matrix(system, state[None])[0]
    return Saddle(state, rate, normal, unstable / (normal @ unstable), covariance, slowest)


def rays_from(system: System, rest: Tensor, forces: Tensor) -> Tensor:
    """Directions `(n, size)` both ways from a stable point: its answers to `forces`, its softest axes, random ones."""
    variances, axes = torch.linalg.eigh(stationary_covariance(system, rest))
    spread, basis = (axes * variances.clamp(min=0).sqrt()).T, moving_directions(system)
    rays = torch.cat([forces @ spread.T @ spread, spread[-PROBES:], fixed_normals((PROBES, len(rest)), rest) @ spread])
    return torch.cat([rays, -rays]) @ basis @ basis.T


def saddles_towards(system: System, rest: Tensor, far: Tensor) -> list[Tensor]:
    """The fixed points of index 1 that Newton's method finds between `rest` and the states `far`, nearest first."""
    reach = (far - rest).norm(dim=1).min()
    roots, converged = polish(system, torch.cat([torch.lerp(rest, far, depth) for depth in _DEPTHS]), reach)
    # A root on an edge of the model's range must lie on it exactly.
    roots = roots.masked_fill(roots.abs() < torch.finfo(rest.dtype).eps * rest.abs(), 0)
    roots = roots[converged & system.flow.admissible(rest.new_zeros(()), roots)]
    roots = torch.cat([rest[None], roots[(roots - rest).norm(dim=1).argsort()]])
    return [root for root in roots[is_first((roots - rest).double() / reach)][1:] if spectrum(system, root).index == 1]


def _leading(matrix: Tensor) -> tuple[float, Tensor]:
    values, vectors = torch.linalg.eig(matrix)
    top = values.real.argmax()
    return float(values[top].real), vectors[:, top].real
