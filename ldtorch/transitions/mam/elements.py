"""One piece of a path: a polynomial in time on [0, 1], known by its values at the Gauss–Lobatto points.

Integrals over it are Gauss–Legendre sums, `∫f ds ≈ Σ weights · f(nodes)`, as in a spectral element method.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

# The action converges with twice this order. Higher degrees save few points at six digits, and adapt less well.
DEGREE = 5


@dataclass(frozen=True)
class LagrangeBasis:
    """The Lagrange polynomials through `nodes` in [0, 1]. Column `j` of `monomials` holds the coefficients of one."""

    nodes: Tensor
    monomials: Tensor

    def values(self, fractions: Tensor) -> Tensor:
        """Each polynomial at `fractions`, of shape `(*fractions.shape, nodes)`."""
        return self._powers(fractions) @ self.monomials

    def slopes(self, fractions: Tensor) -> Tensor:
        """Their derivatives, likewise."""
        orders = torch.arange(1, len(self.nodes), device=fractions.device)
        return (2 * orders * self._powers(fractions)[..., :-1]) @ self.monomials[1:]

    def _powers(self, fractions: Tensor) -> Tensor:
        centred = (2 * fractions - 1)[..., None].expand(*fractions.shape, len(self.nodes) - 1)
        return torch.cat([torch.ones_like(centred[..., :1]), centred.cumprod(-1)], -1)


@dataclass(frozen=True)
class GaussRule:
    """Gauss quadrature on a piece.

    Attributes:
        path: the basis of the path.
        momentum: the basis through the Gauss points, at which the momentum is held.
        weights: the quadrature weights `(points,)`, which sum to one.
        values: the path's basis at the Gauss points, `(points, DEGREE + 1)`.
        slopes: its derivatives there.
        products: the weighted products slope·slope, slope·value, value·slope and value·value of each pair of basis
            functions, `((DEGREE + 1)², 4 · points)`, from which a piece's Hessian is one matrix product.
    """

    path: LagrangeBasis
    momentum: LagrangeBasis
    weights: Tensor
    values: Tensor
    slopes: Tensor
    products: Tensor


@cache
def gauss_rule(points: int, device: torch.device) -> GaussRule:
    """The rule with that many points, in float64."""
    with torch.inference_mode(False):
        nodes, weights = legendre.leggauss(points)
        lobatto = np.concatenate([[-1.0], legendre.Legendre.basis(DEGREE).deriv().roots().real, [1.0]])
        path, momentum = _basis(lobatto, device), _basis(nodes, device)
        shares = torch.from_numpy(weights / 2).to(device)
        values, slopes = path.values(momentum.nodes), path.slopes(momentum.nodes)
        pairs = [torch.einsum("q,qi,qj->ijq", shares, a, b) for a in (slopes, values) for b in (slopes, values)]
        return GaussRule(path, momentum, shares, values, slopes, torch.cat(pairs, -1).flatten(0, 1))


def _basis(nodes: np.ndarray, device: torch.device) -> LagrangeBasis:
    monomials = np.linalg.inv(np.vander(nodes, increasing=True))
    return LagrangeBasis(torch.from_numpy((nodes + 1) / 2).to(device), torch.from_numpy(monomials).to(device))
