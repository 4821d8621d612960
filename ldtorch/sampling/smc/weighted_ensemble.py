"""The weighted ensemble (Huber and Kim, 1996): every order of magnitude of a score's tail gets as many particles.

A group's weight is laid out by falling score, behind the weight that has arrived. It is cut into strata of equal length
in its logarithm, and each stratum passes whole to one particle drawn from it. That is unbiased and keeps the total, and
it depends on the order of the scores alone.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ldtorch.numerics.repeatable import running_sum
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.streams import Stream

# The strata reach only as deep as leaves this many of them to each factor e, and never to where float64 ends.
_LEAST_DENSITY, _DEEPEST = 4, 600


def split_and_merge(
    particles: Particles, scores: Tensor, members: int, arrived: Tensor, stream: Stream
) -> tuple[Particles, float]:
    """`members` particles again in each group that has any, and how crowded their parents were.

    That is the mean square of the expected offspring, which is 1 if no selection was needed.
    """
    numbers = torch.arange(len(arrived) + 1, device=scores.device)
    edges = torch.searchsorted(particles.origins, members * numbers)  # it needs no order within a group
    live = edges.diff().nonzero()[:, 0]
    is_filled = torch.arange(members, device=live.device) < edges.diff()[live, None]

    def laid_out(values: Tensor, missing: float) -> Tensor:
        is_full = len(values) == is_filled.numel()
        table = values if is_full else values.new_full(is_filled.shape, missing).masked_scatter_(is_filled, values)
        return table.view(-1, members)

    order = _falling_order(laid_out(scores.nan_to_num(torch.finfo(scores.dtype).min), -math.inf))
    tails = running_sum(laid_out(particles.log_weights.exp(), 0.0).gather(1, order), 1)
    deepest = tails[:, -1:] * math.exp(-min(members / _LEAST_DENSITY, _DEEPEST))
    floor = torch.maximum(arrived[live, None], tails[:, :1]).clamp(min=deepest)
    positions = (tails / floor).log1p_()
    length = positions[:, -1:] / members
    positions = torch.nn.functional.pad(positions / length, (1, 0))
    # One uniform share of every stratum's weight lies the same way into each, on the logarithmic scale.
    offsets = (stream.uniforms(len(live), 1, dtype=torch.float64) * length.expm1()).log1p() / length
    counts = (positions - offsets).ceil_().long().clamp_(0, members)
    counts[:, -1] = members
    picks = torch.repeat_interleave(counts.diff().flatten(), output_size=order.numel())
    parents = torch.minimum(order + edges[live, None], edges[live + 1, None] - 1).flatten().index_select(0, picks)
    strata = torch.arange(members, dtype=torch.float64, device=live.device)
    log_weights = torch.addcmul((floor * length.expm1()).log(), strata, length).flatten()
    return particles.take(parents, log_weights), float(positions.diff().square_().mean())


def _falling_order(scores: Tensor) -> Tensor:
    """Equal scores, as on a lattice, keep their order. Shuffling them would mix light particles with heavy ones."""
    if scores.device.type != "cpu":
        return scores.argsort(dim=1, descending=True, stable=True)
    keys = (-scores).numpy()
    sample = keys[0][np.isfinite(keys[0])]
    # NumPy's vectorised sort is several times as fast as a stable one.
    return torch.from_numpy(keys.argsort(1, kind="stable" if len(np.unique(sample)) < len(sample) else None))
