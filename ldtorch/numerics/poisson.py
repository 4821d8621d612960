"""Poisson counts that are exact for any mean, on any device.

On CUDA, `torch.poisson` works in float32 and 32-bit counts: it loses means below 1e-6, is a normal above 4000, and
overflows at 2³².
"""

import math

import numpy as np
import torch
from torch import Tensor

# Up to this mean, the logarithms in NumPy's test of acceptance keep seven digits.
_MOST_FOR_NUMPY = 1e7
# From this mean on, rejection is valid, and quicker than adding up probabilities.
_LEAST_REJECTED = 10.0
# The probabilities that are added up between two looks at which draws are finished.
_TERMS = 4
# From this count on, Stirling's series is more accurate than a difference of large logarithms.
_STIRLING = 1000.0


def poisson(means: Tensor, generator: torch.Generator) -> Tensor:
    """One count for each of the non-negative `means`, in float64. A mean that is not finite comes back as it is."""
    means = means.detach().double()
    # One call to NumPy is up to fifty times as fast as the operations below, when the counts are few.
    if means.device.type == "cpu" and (means <= _MOST_FOR_NUMPY).all():
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        return torch.as_tensor(np.random.default_rng(seed).poisson(means.numpy()), device="cpu").double()
    return poisson_on_device(means, generator)


def poisson_on_device(means: Tensor, generator: torch.Generator) -> Tensor:
    """The same for float64 `means`, by tensor operations alone."""
    flat = means.flatten()
    counts = flat.clone()
    for draw, chosen in (
        (_by_inversion, (flat > 0) & (flat < _LEAST_REJECTED)),
        (_by_rejection, (flat >= _LEAST_REJECTED) & (flat < math.inf)),
    ):
        if len(rows := chosen.nonzero()[:, 0]):
            counts.index_copy_(0, rows, draw(flat.index_select(0, rows), generator))
    return counts.view(means.shape)


def _uniforms(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def _by_inversion(means: Tensor, generator: torch.Generator) -> Tensor:
    """The number of probabilities `P(0), P(1), …` that fit into a uniform number."""
    # The margin ends the count where rounding keeps the sum of all of them short of one.
    term, rest = (-means).exp_(), _uniforms(means, generator).mul_(1 - 2**-48)
    counts, rows, done = torch.zeros_like(means), torch.arange(len(means), device=means.device), 0
    rest -= term
    while len(going := (rest > 0).nonzero()[:, 0]):
        means, term, rest, rows = (column.index_select(0, going) for column in (means, term, rest, rows))
        reached, fits = torch.full_like(means, done), torch.empty_like(means)
        for _ in range(_TERMS):
            done += 1
            reached += torch.gt(rest, 0, out=fits)
            rest -= term.mul_(means).div_(done)
        counts.index_copy_(0, rows, reached)
    return counts


def _by_rejection(means: Tensor, generator: torch.Generator) -> Tensor:
    """Transformed rejection with a squeeze, PTRS (Hörmann, 1993), whose constants these are."""
    b = means.sqrt().mul_(2.53).add_(0.931)
    a = 0.02483 * b - 0.059
    u, v = _uniforms(means, generator).sub_(0.5), _uniforms(means, generator)
    margin = 0.5 - u.abs()
    counts = (2 * a / margin + b).mul_(u).add_(0.43).add_(means).floor_()
    if len(rows := ((margin < 0.07) | (v > 0.9277 - 3.6224 / (b - 2))).nonzero()[:, 0]):
        means, a, b, v, margin, tried = (column.index_select(0, rows) for column in (means, a, b, v, margin, counts))
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / margin.square() + b)
        is_accepted = (tried >= 0) & (height.log() <= _log_probability(tried, means))
        if len(again := (~is_accepted).nonzero()[:, 0]):
            counts.index_copy_(0, rows[again], _by_rejection(means[again], generator))
    return counts


def _log_probability(counts: Tensor, means: Tensor) -> Tensor:
    excess = counts - means
    stirling = excess - counts * (excess / means).log1p() - (2 * math.pi * counts).log() / 2 - 1 / (12 * counts)
    return torch.where(counts < _STIRLING, counts * means.log() - means - (counts + 1).lgamma(), stirling)
