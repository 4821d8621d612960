"""Splitting and merging weighted particles, so that every order of magnitude of a score's tail has as many."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ldtorch.numerics.repeatable import running_sum
from ldtorch.sampling.streams import Stream

# The strata reach only as deep as leaves this many of them to each factor e, and never to where float64 ends.
_LEAST_DENSITY, _DEEPEST = 4, 600


class Strata(NamedTuple):
    """The next generation of each group, `(groups, members)`."""

    parents: Tensor
    """The column of each particle's parent."""
    weights: Tensor
    crowding: Tensor
    """The mean square of the parents' expected offspring, which is 1 if no selection was needed."""


def _falling_order(scores: Tensor) -> Tensor:
    """Equal scores, as on a lattice, keep their order. Shuffling them would mix light particles with heavy ones."""
    if scores.device.type != "cpu":
        return scores.argsort(dim=1, descending=True, stable=True)
    keys = (-scores).numpy()
    sample = keys[0][np.isfinite(keys[0])]
    # NumPy's vectorised sort is several times as fast as a stable one.
    return torch.from_numpy(keys.argsort(1, kind="stable" if len(np.unique(sample)) < len(sample) else None))


def stratify(scores: Tensor, weights: Tensor, arrived: Tensor, stream: Stream) -> Strata:
    """Resample groups `(groups, members)` that have some weight, as a weighted ensemble (Huber and Kim, 1996).

    A group's weight is laid out by falling score, behind the weight `(groups, 1)` that has `arrived`. It is cut into
    strata of equal length in its logarithm, and each stratum passes whole to one particle drawn from it. That is
    unbiased and keeps the total, and it depends on the order of the scores alone.
    """
    groups, members = weights.shape
    order = _falling_order(scores)
    tails = running_sum(weights.gather(1, order), 1)
    total = tails[:, -1:]
    floor = torch.maximum(arrived, tails[:, :1]).clamp(min=total * math.exp(-min(members / _LEAST_DENSITY, _DEEPEST)))
    positions = (tails / floor).log1p_()
    length = positions[:, -1:] / members
    positions = torch.nn.functional.pad(positions / length, (1, 0))
    # One uniform share of every stratum's weight lies the same way into each, on the logarithmic scale.
    offsets = (stream.uniforms(groups, 1, dtype=torch.float64) * length.expm1()).log1p() / length
    counts = (positions - offsets).ceil_().long().clamp_(0, members)
    counts[:, -1] = members
    picks = torch.repeat_interleave(counts.diff().flatten(), output_size=groups * members)
    ranks = torch.arange(members, dtype=torch.float64, device=weights.device)
    shares = (ranks * length).exp_().mul_(floor * length.expm1())
    return Strata(order.flatten()[picks].view(groups, members), shares, positions.diff().square_().mean())
