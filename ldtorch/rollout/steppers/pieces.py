"""The control between grid points: a straight line on each step.

A piece is `(..., 2m)`: the coefficients `(mean, slope)` of the first two Legendre polynomials, normalised so that
`∫‖p‖² dt = dt ‖piece‖²`. A constant piece would hold the action to second order; a straight one gives fourth.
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
    step = (torch.searchsorted(times, moments.contiguous(), right=True) - 1).clamp(0, len(times) - 2)
    return step, (moments - times[step]) / (times[step + 1] - times[step])


def resample(pieces: Tensor, times: Tensor, new_times: Tensor) -> Tensor:
    """The same control on another grid, and zero outside the old one. It is exact when the new grid refines the old."""
    values = []
    for gauss in _GAUSS:
        moments = torch.lerp(new_times[:-1], new_times[1:], gauss)
        step, fraction = locate(times, moments)
        inside = (moments >= times[0]) & (moments <= times[-1])
        values.append(control_at(pieces[step], fraction[:, None]) * inside[:, None])
    return torch.cat([values[0] + values[1], values[1] - values[0]], -1) / 2


def pieces_through(values: Tensor) -> Tensor:
    """The pieces `(steps, 2m)` that join control `values` `(steps + 1, m)` at the grid points."""
    return torch.cat([values[1:] + values[:-1], values.diff(dim=0) / _ROOT_THREE], -1) / 2


def interpolate(values: Tensor, times: Tensor, moments: Tensor) -> Tensor:
    """Rows `(len(times), n)` at other moments, by cubics through the four nearest, and held beyond the ends."""
    moments = moments.clamp(times[0], times[-1])
    count = min(4, len(times))
    first = (torch.searchsorted(times, moments.contiguous()) - 2).clamp(0, len(times) - count)
    stencil = first[:, None] + torch.arange(count, device=times.device)
    nodes, itself = times[stencil], torch.eye(count, dtype=torch.bool, device=times.device)
    ratios = (moments[:, None] - nodes)[:, None, :] / (nodes[:, :, None] - nodes[:, None, :]).masked_fill(itself, 1)
    return (ratios.masked_fill(itself, 1).prod(-1)[..., None] * values[stencil]).sum(1)
