"""How far a diffusion gets between two points of a time grid."""

from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.sampling.chain import Chain

# A function that is lower at the top than at this share of the way there has turned on the way.
_SHORT_OF_TOP = 0.9


def bridge_top(
    chain: Chain,
    function: Callable[[Tensor, Tensor], Tensor],
    t: Tensor,
    dt: float,
    ends: tuple[Tensor, Tensor],
    heights: tuple[Tensor, Tensor],
    exponentials: Tensor,
) -> Tensor:
    """A draw `(count,)` of the maximum of `function` over steps from `t`, given their `ends` and its `heights` there.

    The Brownian bridge is drawn for the state, along the direction in which the noise raises the function fastest. One
    for the function itself would be wrong by `O(√dt)` wherever that is curved.
    """
    (first, last), middle = heights, (ends[0] + ends[1]) / 2
    response = chain.response(function, t + dt / 2, dt, middle)
    deviation = response.norm(dim=-1)
    rise = (last - first).abs() / deviation
    overshoot = (exponentials / (rise + (rise.square() + 2 * exponentials).sqrt())).nan_to_num(0)
    push = ((chain.eps * dt) ** 0.5 * overshoot / deviation).nan_to_num(0, 0, 0)[:, None] * response
    is_later, move = last > first, chain.system.noise.push(t + dt / 2, middle, push)
    higher = torch.where(is_later[:, None], ends[1], ends[0])
    short, top = function(t + dt * is_later.to(t), torch.stack([higher + _SHORT_OF_TOP * move, higher + move]))[..., 0]
    highest = torch.maximum(first, last)
    return torch.where(top > short, torch.maximum(top, highest), highest + overshoot * deviation)
