"""The control between grid points: a straight line on each step.

A piece is `(..., 2m)`: the coefficients `(mean, slope)` of the first two Legendre polynomials, normalised so that
`∫‖p‖² dt = dt ‖piece‖²`. A constant piece would hold the action to second order; a straight one gives fourth.
Grids `(..., steps + 1)` and pieces `(..., steps, 2m)` may have leading axes, and one grid may serve all rows.
"""

import torch
from torch import Tensor

SLOPE_SCALE = _ROOT_THREE = 3**0.5
# The Gauss points of a step, at which two values give the best straight line.
_GAUSS = (0.5 - 0.5 / _ROOT_THREE, 0.5 + 0.5 / _ROOT_THREE)


def control_at(piece: Tensor, fraction: float | Tensor) -> Tensor:
    """The control `(..., m)` at a `fraction` of the step."""
    mean, slope = piece.tensor_split(2, -1)
    return mean + _ROOT_THREE * (2 * fraction - 1) * slope


def controls_at(piece: Tensor, fractions: tuple[float, ...]) -> list[Tensor]:
    """The control at each of a step's stages."""
    mean, slope = piece.tensor_split(2, -1)
    return [torch.add(mean, slope, alpha=_ROOT_THREE * (2 * fraction - 1)) for fraction in fractions]


def locate(times: Tensor, moments: Tensor) -> tuple[Tensor, Tensor]:
    """The step that holds each moment, and the fraction of it that has passed."""
    step = (_search(times, moments, right=True) - 1).clamp(0, times.shape[-1] - 2)
    before = times_at(times, step)
    return step, (moments - before) / (times_at(times, step + 1) - before)


def times_at(times: Tensor, points: Tensor) -> Tensor:
    """The entries `(..., q)` of a grid, which is shared or has the leading axes of `points`."""
    return times[points] if times.ndim == 1 else times.gather(-1, points)


def values_at(values: Tensor, points: Tensor) -> Tensor:
    """The vectors `(..., q, n)` at some of the `points` of a grid, which are shared or have the leading axes too."""
    if points.ndim == 1:
        return values.index_select(-2, points)
    return values.gather(-2, points[..., None].expand(*values.shape[:-2], -1, values.shape[-1]))


def resample(pieces: Tensor, times: Tensor, new_times: Tensor) -> Tensor:
    """The same control on another grid, and zero outside the old one. It is exact when the new grid refines the old."""
    moments = torch.cat([torch.lerp(new_times[..., :-1], new_times[..., 1:], gauss) for gauss in _GAUSS], -1)
    step, fraction = locate(times, moments)
    inside = (moments >= times[..., :1]) & (moments <= times[..., -1:])
    early, late = (control_at(values_at(pieces, step), fraction[..., None]) * inside[..., None]).tensor_split(2, -2)
    return torch.cat([early + late, late - early], -1) / 2


def pieces_through(values: Tensor) -> Tensor:
    """The pieces `(steps, 2m)` that join control `values` `(steps + 1, m)` at the grid points."""
    return torch.cat([values[1:] + values[:-1], values.diff(dim=0) / _ROOT_THREE], -1) / 2


def interpolate(values: Tensor, times: Tensor, moments: Tensor) -> Tensor:
    """Vectors `(..., len(times), n)` at other moments, by cubics through the four nearest, and held beyond the ends."""
    moments = moments.clamp(times[..., :1], times[..., -1:])
    count = min(4, times.shape[-1])
    first = (_search(times, moments, right=False) - 2).clamp(0, times.shape[-1] - count)
    stencil = (first[..., None] + torch.arange(count, device=times.device)).flatten(-2)
    nodes = times_at(times, stencil).unflatten(-1, (-1, count))
    itself = torch.eye(count, dtype=torch.bool, device=times.device)
    gaps = (nodes[..., :, None] - nodes[..., None, :]).masked_fill(itself, 1)
    weights = ((moments[..., None] - nodes)[..., None, :] / gaps).masked_fill(itself, 1).prod(-1)
    return (weights[..., None] * values_at(values, stencil).unflatten(-2, weights.shape[-2:])).sum(-2)


def _search(times: Tensor, moments: Tensor, right: bool) -> Tensor:
    moments = moments if times.ndim == 1 else moments.expand(*times.shape[:-1], -1)
    return torch.searchsorted(times.contiguous(), moments.contiguous(), right=right)
