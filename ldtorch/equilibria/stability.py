"""The eigenvalues of a fixed point, and the Gaussian fluctuations around a stable one.

Those have the covariance `εC`, where `JC + CJᵀ + a = 0` for the Jacobian `J` and the diffusion matrix `a`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.equilibria.linear import (
    DENSE_SIZE,
    FEW_ROUNDINGS,
    balancing_units,
    diffusion_matrix,
    drift_jacobian,
    growth,
    in_units,
    moving_directions,
)
from ldtorch.equilibria.matrix_free import Linearisation
from ldtorch.equilibria.surfaces import surface_of
from ldtorch.errors import InputError
from ldtorch.models.system import System
from ldtorch.numerics.draws import fixed_normals

# The sign iteration halves the logarithm of the stiffness at each step, and then converges quadratically.
_SIGN_ITERATIONS = 100


@dataclass(frozen=True)
class Spectrum:
    """The `eigenvalues` of the drift's Jacobian by falling real part, with those of conserved quantities left out.

    A real part within `margin` of zero is neutral. A large state has only the leading eigenvalues. Those of
    a map are its multipliers, by falling size.
    """

    eigenvalues: Tensor
    margin: float
    is_discrete: bool = False

    @property
    def rates(self) -> Tensor:
        """The rate at which each mode grows."""
        return self.eigenvalues.abs().log() if self.is_discrete else self.eigenvalues.real

    @property
    def index(self) -> int:
        """The number of unstable directions."""
        return int((self.rates > self.margin).sum())

    @property
    def stable(self) -> bool:
        """Whether every direction decays."""
        return bool((self.rates < -self.margin).all())


def tangent_basis(system: System, state: Tensor) -> Tensor:
    """Orthonormal columns along which the flat `state` can move without a change in what is conserved."""
    surface = surface_of(system)
    return moving_directions(system) if surface is None else surface.tangents(state.detach()[None])[0]


@torch.no_grad()
def spectrum(system: System, state: Tensor, basis: Tensor | None = None) -> Spectrum:
    """The spectrum at the fixed point `state` `(size,)`. `basis` is its `tangent_basis`, if at hand."""
    state, eps = state.detach(), torch.finfo(state.dtype).eps
    if system.size > DENSE_SIZE:
        values, margin = Linearisation(system, state, noise=True).leading_eigenvalues()
        return Spectrum(values + system.is_discrete, margin, system.is_discrete)
    basis = tangent_basis(system, state) if basis is None else basis
    scale = torch.maximum(state.abs(), system.start.detach().abs())
    beside = state + 0.1 * scale * fixed_normals(state.shape, state).abs()
    jacobian, other = basis.T @ drift_jacobian(system, torch.stack([state, beside]))[1] @ basis
    if not torch.isfinite(jacobian).all():
        raise InputError("The drift has no finite derivative at a fixed point. Smooth any root or abs in it there.")
    eigenvalues = torch.linalg.eigvals(jacobian)
    if not len(eigenvalues):
        return Spectrum(eigenvalues, 0.0)
    # A multiple root is found only to the square root of rounding, and its eigenvalue is no better.
    change = (other - jacobian).nan_to_num(0, 0, 0).abs()
    units = balancing_units(jacobian.abs() + change)
    bending = in_units(change, units).max().clamp(max=in_units(jacobian, units).abs().max() / eps**0.5)
    margin = FEW_ROUNDINGS * eps * eigenvalues.abs().max() + eps**0.5 * bending
    order = growth(eigenvalues, system).argsort(descending=True, stable=True)
    return Spectrum(eigenvalues[order] + system.is_discrete, float(margin), system.is_discrete)


def stationary_covariance(system: System, state: Tensor) -> Tensor:
    """The `C` `(size, size)` with `JC + CJᵀ + a = 0` at the stable point `state`: fluctuations have covariance `εC`.

    It vanishes along conserved quantities, and along directions that the noise does not reach.
    """
    basis, x = tangent_basis(system, state), state.detach()[None]
    jacobian = basis.T @ drift_jacobian(system, x)[1][0] @ basis
    noise = basis.T @ diffusion_matrix(system, x)[0] @ basis
    if not spectrum(system, state, basis).stable:
        raise InputError(
            "The state is not a stable fixed point, or is free to move along a symmetry, so there is no stationary law "
            "around it. Take one from ld.find_fixed_points whose `stable` is true and whose `neutral` is 0."
        )
    return basis @ solve_lyapunov(jacobian, noise) @ basis.T


def solve_lyapunov(matrix: Tensor, source: Tensor) -> Tensor:
    """The `C` with `AC + CAᵀ + source = 0` for a stable `A`, by Roberts' sign iteration, with no eigenvectors."""
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    units = balancing_units(matrix.detach()) if len(matrix) else identity.diagonal()
    matrix, source = in_units(matrix, units), source / units.outer(units)
    for _ in range(_SIGN_ITERATIONS):
        last = (matrix + identity).norm() <= torch.finfo(matrix.dtype).eps ** 0.5
        inverse = torch.linalg.inv(matrix)
        balance = (inverse.norm() / matrix.norm()).sqrt() if len(matrix) else 1.0
        source = (balance * source + inverse @ source @ inverse.T / balance) / 2
        matrix = (balance * matrix + inverse / balance) / 2
        if last:
            break
    return (source + source.T) / 4 * units.outer(units)
