"""The φ-functions of exponential integrators, for numbers and for matrices, and the Gramian of a linear flow.

They obey `φ₀(z) = eᶻ` and `φₙ₊₁(z) = (φₙ(z) − 1/n!)/z` (Hochbruck and Ostermann, 2010).
"""

import math

import torch
from torch import Tensor

# Inside the unit disc the recurrence in 1/z cancels, and this many terms of the series reach rounding in float64.
_SERIES_TERMS = 18
# Matrices up to this size multiply faster elementwise than as a batch of tiny products.
_SMALL_MATRIX = 4


def phi_functions(z: Tensor, last: int) -> list[Tensor]:
    """`φ₀ = eᶻ` up to `φ_last`, where `φₙ(z) = Σ zʲ/(j + n)!`, elementwise and accurate at and near zero."""
    near = z.abs() < 1
    small, large = torch.where(near, z, 0), torch.where(near, 1, z)
    series = [torch.zeros_like(z)]
    for n in range(_SERIES_TERMS, 0, -1):
        series = [series[0] * small + 1 / math.factorial(n), *series[: last - 1]]
    phis, inverse = [z.exp()], 1 / large
    for n in range(last):
        phis.append(torch.where(near, series[n], (phis[-1] - 1 / math.factorial(n)) * inverse))
    return phis


def matrix_phi_functions(z: Tensor, last: int) -> list[Tensor]:
    """The same for matrices `(..., d, d)`, which may be singular or defective, by scaling and doubling."""
    small, halvings = _halved(z)
    identity = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    phis = [torch.zeros_like(z)]
    for n in range(_SERIES_TERMS, -1, -1):
        phis = [_product(phis[0], small) + identity / math.factorial(n), *phis[:last]]
    for done in range(int(halvings.max())):
        doubled = [
            (_product(phis[0], phi) + sum(phis[j] / math.factorial(n - j) for j in range(1, n + 1))) / 2**n
            for n, phi in enumerate(phis)
        ]
        phis = [torch.where(done < halvings, new, old) for new, old in zip(doubled, phis, strict=True)]
    return phis


def mean_gramian(z: Tensor, source: Tensor) -> Tensor:
    """`∫₀¹ e^{sz} source e^{szᴴ} ds` for matrices `(..., d, d)` and a Hermitian `source`."""
    small, halvings = _halved(2 * z)
    small = small / 2
    total = source
    for n in range(_SERIES_TERMS, 1, -1):
        moved = _product(small, total)
        total = source + (moved + moved.mH) / n
    (flow,) = matrix_phi_functions(small, 0)
    for done in range(int(halvings.max())):
        total = torch.where(done < halvings, (total + _product(_product(flow, total), flow.mH)) / 2, total)
        flow = torch.where(done < halvings, _product(flow, flow), flow)
    return total


def _halved(z: Tensor) -> tuple[Tensor, Tensor]:
    """Each matrix halved until its norm is at most one, and how often, `(..., 1, 1)`."""
    norm = z.detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
    halvings = norm.clamp(min=1).log2().ceil()
    return z * torch.exp2(-halvings), halvings


def _product(a: Tensor, b: Tensor) -> Tensor:
    if a.shape[-1] > _SMALL_MATRIX:
        return a @ b
    total = a[..., :1] * b[..., :1, :]
    for n in range(1, a.shape[-1]):
        total = torch.addcmul(total, a[..., n : n + 1], b[..., n : n + 1, :])
    return total
