"""Piecewise cubics through values and slopes, and the Hermite–Simpson rule that rests on them."""

import torch
from torch import Tensor


def cubic(times: Tensor, values: Tensor, slopes: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The curve through `values` and `slopes` `(n, size)` at rising `times`, and its slope, at the times `wanted`."""
    index = (torch.searchsorted(times.contiguous(), wanted.contiguous(), right=True) - 1).clamp(0, len(times) - 2)
    h = (times[index + 1] - times[index])[..., None]
    s, first = (wanted - times[index])[..., None] / h, slopes[index]
    chord = (values[index + 1] - values[index]) / h
    square, cube = 3 * chord - 2 * first - slopes[index + 1], first + slopes[index + 1] - 2 * chord
    return values[index] + h * s * (first + s * (square + s * cube)), first + s * (2 * square + 3 * s * cube)


def interleave(ends: Tensor, middles: Tensor) -> Tensor:
    """The rows at the points of a grid, with those at its midpoints between them."""
    return torch.cat([torch.stack([ends[:-1], middles], 1).flatten(0, 1), ends[-1:]])


def simpson(ends: Tensor, middles: Tensor) -> Tensor:
    """The mean over each step."""
    return (ends[:-1] + 4 * middles + ends[1:]) / 6


def relations(dt: Tensor, jacobian: Tensor, middle: Tensor) -> tuple[Tensor, Tensor]:
    """The steps of `δż = M δz` as `before δz[n] + after δz[n+1] = 0`, for `M` at the points and at the midpoints."""
    h, one = dt[:, None, None], torch.eye(middle.shape[-1], dtype=middle.dtype, device=middle.device)
    first, last, middle = h / 6 * jacobian[:-1], h / 6 * jacobian[1:], h / 3 * middle
    return -one - first - middle - 1.5 * middle @ first, one - last - middle + 1.5 * middle @ last
