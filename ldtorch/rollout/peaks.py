"""The greatest value of a function along a path, between the grid points too."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.rollout.steppers.pieces import control_at, locate, times_at, values_at
from ldtorch.rollout.steppers.stepper import Stepper

# The grid points may rank peaks of near-equal height wrongly, so a few are refined.
_CONTENDERS = 4
# Each zoom narrows the time eightfold, and the height's error is the square of what is left.
_ZOOMS, _ZOOM_POINTS = 4, 17


def state_at(stepper: Stepper, times: Tensor, states: Tensor, pieces: Tensor, moments: Tensor) -> Tensor:
    """The states `(..., n, width)` at `moments`, each by a shortened step, so to the full order of the scheme."""
    step, fraction = locate(times, moments)
    piece, fraction, t = values_at(pieces, step), fraction[..., None], times_at(times, step)
    shortened = torch.cat([control_at(piece, fraction / 2), piece.tensor_split(2, -1)[1] * fraction], -1)
    return stepper(t, moments - t, values_at(states, step), shortened)


def find_peak(
    height: Callable[[Tensor, Tensor], Tensor], stepper: Stepper, times: Tensor, states: Tensor, pieces: Tensor
) -> tuple[Tensor, Tensor]:
    """For each path, when `height(t, y)` is greatest, and the height then, differentiable at that fixed time.

    The height is NaN for a path that blows up.
    """
    if stepper.system.is_discrete:
        peak, step = (heights := height(times, states)).max(-1, keepdim=True)
        return times_at(times, step)[..., 0], peak[..., 0].where(heights.isfinite().all(-1), math.nan)
    with torch.no_grad():
        heights = height(times, states)
        is_finite, padded = heights.isfinite().all(-1), torch.nn.functional.pad(heights, (1, 1), value=-math.inf)
        is_peak = (heights >= padded[..., :-2]) & (heights >= padded[..., 2:])
        count = min(_CONTENDERS, max(1, int(is_peak.sum(-1).max())))
        tops = heights.masked_fill(~is_peak, -math.inf).topk(count).indices
        low, high = (times_at(times, (tops + side).clamp(0, times.shape[-1] - 1))[..., None] for side in (-1, 1))
        fractions = torch.linspace(0, 1, _ZOOM_POINTS, dtype=times.dtype, device=times.device)
        for _ in range(_ZOOMS):
            moments = torch.lerp(low, high, fractions)
            flat = moments.flatten(-2)
            heights = height(flat, state_at(stepper, times, states, pieces, flat))
            best = heights.reshape(moments.shape).argmax(-1, keepdim=True)
            low, high = (moments.gather(-1, (best + side).clamp(0, _ZOOM_POINTS - 1)) for side in (-1, 1))
        moment = flat.gather(-1, heights.argmax(-1, keepdim=True))
    peak = height(moment, state_at(stepper, times, states, pieces, moment))[..., 0]
    return moment[..., 0].where(is_finite, times[..., -1]), peak.where(is_finite, math.nan)
