"""The greatest value of a function along a path, between the grid points too."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.rollout.steppers.pieces import control_at, locate
from ldtorch.rollout.steppers.stepper import Stepper

# The grid points may rank peaks of near-equal height wrongly, so a few are refined.
_RIVALS = 4
# Each zoom narrows the time eightfold, and the height's error is the square of what is left.
_ZOOMS, _ZOOM_POINTS = 4, 17


def state_at(stepper: Stepper, times: Tensor, states: Tensor, pieces: Tensor, moments: Tensor) -> Tensor:
    """The states `(n, width)` at `moments`, each by a shortened step, so to the full order of the scheme."""
    step, fraction = locate(times, moments)
    piece, fraction = pieces[step], fraction[:, None]
    shortened = torch.cat([control_at(piece, fraction / 2), piece.tensor_split(2, -1)[1] * fraction], -1)
    return stepper(times[step], moments - times[step], states[step], shortened)


def find_peak(
    height: Callable[[Tensor, Tensor], Tensor], stepper: Stepper, times: Tensor, states: Tensor, pieces: Tensor
) -> tuple[Tensor, Tensor]:
    """The time at which `height(t, y)` is greatest, and the height then, differentiable at that fixed time."""
    with torch.no_grad():
        heights = height(times, states)
        if not torch.isfinite(heights).all():
            return times[-1], heights.new_full((), math.nan)
        padded = torch.nn.functional.pad(heights, (1, 1), value=-math.inf)
        is_peak = (heights >= padded[:-2]) & (heights >= padded[2:])
        rivals = heights.masked_fill(~is_peak, -math.inf).topk(min(_RIVALS, int(is_peak.sum()))).indices
        low, high = times[(rivals - 1).clamp(min=0)], times[(rivals + 1).clamp(max=len(times) - 1)]
        fractions = torch.linspace(0, 1, _ZOOM_POINTS, dtype=times.dtype, device=times.device)
        for _ in range(_ZOOMS):
            moments = torch.lerp(low[:, None], high[:, None], fractions)
            flat = moments.reshape(-1)
            heights = height(flat, state_at(stepper, times, states, pieces, flat)).view_as(moments)
            best = heights.argmax(1, keepdim=True)
            low = moments.gather(1, (best - 1).clamp(min=0))[:, 0]
            high = moments.gather(1, (best + 1).clamp(max=_ZOOM_POINTS - 1))[:, 0]
        moment = flat[heights.argmax()][None]
    return moment[0], height(moment, state_at(stepper, times, states, pieces, moment))[0]
