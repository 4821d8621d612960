"""The drift and the noise to first order around given states, as dense matrices: `J = ∂b/∂x` and `a = ∂²H/∂θ²`."""

import torch
from torch import Tensor

from ldtorch.models.fingerprints import sample_points
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on, linearise, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.tuning import tuning

# Up to this many coordinates a dense Jacobian and its eigenvalues take a fraction of a second.
DENSE_SIZE = 512
# The error of one operation of linear algebra, and that of a model's own arithmetic, in units of rounding.
FEW_ROUNDINGS, MANY_ROUNDINGS = 10, 100
# Rows and columns are balanced to within this factor, in this many sweeps at most.
_BALANCED, _BALANCING_SWEEPS = 8.0, 40


def drift_jacobian(system: System, x: Tensor) -> tuple[Tensor, Tensor]:
    """The drift `(n, size)` and its Jacobian `(n, size, size)` at states `(n, size)`."""
    t = x.new_zeros(())
    if len(x) < system.size and len(x) * system.size**2 <= tuning(x.device).chunk:
        with autograd_on():  # for a few large states, one pass over copies beats a pass for each coordinate
            copies = x.detach()[:, None].repeat(1, system.size, 1).requires_grad_()
            drifts = system.drift(t, copies)
            return drifts[:, 0].detach(), pull_back(drifts.diagonal(0, 1, 2).sum(), [copies])[0]
    drift, (jacobian,) = linearise(lambda state: system.drift(t, state), x, outputs=system.size)
    return drift, jacobian


def growth(eigenvalues: Tensor, system: System) -> Tensor:
    """How fast the modes with these eigenvalues of the drift grow. A map's drift is its change over one step."""
    return (1 + eigenvalues).abs() - 1 if system.is_discrete else eigenvalues.real


def diffusion_matrix(system: System, x: Tensor, t: Tensor | None = None, momenta: Tensor | None = None) -> Tensor:
    """`a = ∂²H/∂θ²` at `θ = 0`, of shape `(n, size, size)`, at states `(n, size)`. It is `σσᵀ` for an SDE.

    Given `momenta` `(k, size)`, it is only their products with that, `(n, k, size)`.
    """
    t = x.new_zeros(()) if t is None else t
    momenta = torch.eye(system.size, dtype=x.dtype, device=x.device) if momenta is None else momenta
    copies = x.detach().expand(len(momenta), -1, -1)
    units = momenta[:, None].expand_as(copies)
    if isinstance(system.noise, GaussianNoise):
        with torch.no_grad():
            return system.noise.push(t, copies, system.optimal_control(t, copies, units)).transpose(0, 1)
    with autograd_on():
        theta = torch.zeros_like(copies, requires_grad=True)
        (velocity,) = pull_back(system.hamiltonian(t, copies.clone(), theta).sum(), [theta], create_graph=True)
        return pull_back(velocity, [theta], units)[0].transpose(0, 1)


def noise_variances(system: System, x: Tensor) -> Tensor:
    """The diagonal of `diffusion_matrix`, `(n, size)`, or for a large state a rough estimate of its mean."""
    if system.size <= DENSE_SIZE or not isinstance(system.noise, GaussianNoise):
        return diffusion_matrix(system, x).diagonal(0, 1, 2)
    u = fixed_normals((system.controls,), x).expand(len(x), -1)
    return system.noise.push(x.new_zeros(()), x, u).square().mean(-1, keepdim=True).expand_as(x)


def balancing_units(matrices: Tensor) -> Tensor:
    """Units `(..., size)` in which each row of the `matrices` is about as large as its column (Osborne, 1960)."""
    sizes, units = matrices.abs().nan_to_num(0, 0, 0), torch.ones_like(matrices[..., 0])
    for _ in range(_BALANCING_SWEEPS):
        rows, columns = (sizes * units[..., None, :]).sum(-1) / units, (sizes / units[..., None]).sum(-2) * units
        ratio = torch.where((rows > 0) & (columns > 0), rows / columns, 1.0)
        uneven = (ratio > _BALANCED) | (ratio < 1 / _BALANCED)
        if not uneven.any():
            break
        units = units * torch.where(uneven, ratio**0.25, 1.0)
    return units


def in_units(matrices: Tensor, units: Tensor) -> Tensor:
    """Jacobians in the coordinates `x / units`."""
    return matrices * units[..., None, :] / units[..., None]


def moving_directions(system: System, *, noise: bool = True, near: Tensor | None = None) -> Tensor:
    """An orthonormal basis `(size, r)` of the directions in which the drift, or the `noise`, moves the state.

    What is orthogonal to it is conserved. It is the identity when nothing is. The model is sampled beside its
    start, and at the states `near`.
    """
    x = torch.cat([sample_points(system)[1], *([] if near is None else [near.detach()])])
    identity = torch.eye(system.size, dtype=x.dtype, device=x.device)
    threshold = MANY_ROUNDINGS * torch.finfo(x.dtype).eps
    first = drift_jacobian(system, x[:1])[1][0].nan_to_num(0, 0, 0)
    units = balancing_units(first)
    values = torch.linalg.svdvals(_unit(in_units(first, units), (1,)))
    if values[-1] > threshold * values[0]:  # the usual case, which one Jacobian settles
        return identity
    drift, jacobian = drift_jacobian(system, x)
    blocks = [drift[..., None], jacobian * units, *([diffusion_matrix(system, x)] if noise else [])]
    motions = torch.cat([_unit(block.nan_to_num(0, 0, 0), (1, 2)) for block in blocks], -1).transpose(0, 1).flatten(1)
    sizes = motions.norm(dim=1, keepdim=True)
    vectors, values, _ = torch.linalg.svd(_unit(motions, (1,)), full_matrices=False)
    rank = int((values > threshold * values[0]).sum())
    return identity if rank == system.size else torch.linalg.qr(sizes * vectors[:, :rank]).Q


def _unit(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    return values / torch.linalg.vector_norm(values, dim=axes, keepdim=True).clamp(min=torch.finfo(values.dtype).tiny)
