"""Resampling in proportion to weight, in many groups at once, each of which may be spread over ranks."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.numerics.repeatable import running_sum
from ldtorch.runtime.ranks import Ranks
from ldtorch.sampling.layout import taken
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.streams import Stream
from ldtorch.tuning import tuning

Pointers = Callable[[Tensor], Tensor]
"""A scheme drops one pointer a particle on [0, 1). This counts those below given marks `(groups, n)`."""


def systematic(groups: int, members: int, stream: Stream) -> Pointers:
    """Evenly spaced pointers with one random offset."""
    offsets = stream.uniforms(groups, 1, dtype=torch.float64, common=True)
    return lambda marks: (marks * members - offsets).ceil().long().clamp(0, members)


def multinomial(groups: int, members: int, stream: Stream) -> Pointers:
    """Independent pointers."""
    pointers = stream.uniforms(groups, members, dtype=torch.float64, common=True).sort().values
    return lambda marks: torch.searchsorted(pointers, marks.contiguous())


SCHEMES = {"systematic": systematic, "multinomial": multinomial}


def resample(particles: Particles, members: int, threshold: float, scheme: str, stream: Stream) -> Particles:
    """Resample the groups whose effective size `(Σw)²/Σw²` is at most a `threshold` share of their `members`.

    Offspring get the mean weight of their group, and a group with no weight is left alone. The ranks tell each other
    only two sums for each group. From common random numbers each can then work out the offspring of its own particles,
    and how many every other rank has.
    """
    ranks, local = stream.ranks, members // stream.ranks.size
    log_weights = particles.log_weights.view(-1, local)
    top = log_weights.amax(1, keepdim=True).nan_to_num(neginf=0.0)
    weights = (log_weights - top).exp_()
    sums = torch.stack([weights.sum(1), weights.square().sum(1)]).log()
    sums = ranks.stack(sums + torch.cat([top.T, 2 * top.T]))
    total, squares = sums.logsumexp(0)
    due = ((2 * total - squares).exp() <= threshold * members * (1 + 1e-9))[:, None]
    if (ranks.size > 1 or not tuning(due.device).waits) and not due.any():
        return particles
    below = SCHEMES[scheme](len(due), members, stream)
    edges = torch.nn.functional.pad(running_sum((sums[:, 0] - total).exp().T, 1), (1, 0))
    edges = (edges / edges[:, -1:]).nan_to_num()
    low, high = edges[:, ranks.rank, None], edges[:, ranks.rank + 1, None]
    shares = running_sum(weights, 1)
    shares = (shares / shares[:, -1:]).nan_to_num(1.0)
    marks = torch.where(shares < 1, torch.minimum(low + (high - low) * shares, high), high)
    offspring = torch.where(due, below(torch.cat([low, marks], 1)).diff(), 1).flatten()
    parents = torch.repeat_interleave(offspring, output_size=len(offspring) if ranks.size == 1 else None)
    log_weights = torch.where(due, total[:, None] - math.log(members), log_weights).flatten()
    if ranks.size == 1:
        return particles.take(parents, log_weights)
    quotas = torch.where(due, below(edges).diff(), local)
    return particles.with_columns(_balanced(particles.columns(), parents, quotas, local, ranks), log_weights)


def _balanced(columns: list[Tensor], parents: Tensor, quotas: Tensor, local: int, ranks: Ranks) -> list[Tensor]:
    """The offspring's `columns`, `local` of each group on every rank again. Only those beyond a rank's share travel."""
    traffic, counts = transport_plan(quotas - local), quotas[:, ranks.rank]
    outgoing, incoming, firsts = traffic[:, ranks.rank], traffic[:, :, ranks.rank], counts.cumsum(0) - counts
    leaving = parents[_runs(firsts + local, outgoing.sum(1))][_rank_order(outgoing)]
    group_starts = local * torch.arange(len(quotas), device=parents.device)
    vacancies = _runs(group_starts + counts, incoming.sum(1))[_rank_order(incoming)]
    widths = [column.shape[1:].numel() for column in columns]
    parts = [column[leaving].reshape(len(leaving), n).double() for column, n in zip(columns, widths, strict=True)]
    arrived = ranks.exchange(torch.cat(parts, 1), outgoing.sum(0).tolist(), incoming.sum(0).tolist())
    # A vacancy takes any row for now, which keeps this to one pass over the particles.
    places = (firsts[:, None] + torch.arange(local, device=parents.device)).flatten()
    staying = torch.cat([parents, parents.new_zeros(local)]).index_select(0, places)
    columns = [taken(column, staying) for column in columns]
    for column, part in zip(columns, arrived.split(widths, 1), strict=True):
        column[vacancies] = part.to(column).reshape(len(part), *column.shape[1:])
    return columns


def _runs(firsts: Tensor, lengths: Tensor) -> Tensor:
    """`lengths[n]` consecutive indices from each `firsts[n]`, joined."""
    offsets = (firsts + lengths - lengths.cumsum(0)).repeat_interleave(lengths)
    return offsets + torch.arange(len(offsets), device=offsets.device)


def _rank_order(traffic: Tensor) -> Tensor:
    """What sorts travellers, listed group by group from their numbers `(groups, ranks)`, by the other rank."""
    return (torch.repeat_interleave(traffic.flatten()) % traffic.shape[1]).argsort(stable=True)


def transport_plan(excess: Tensor) -> Tensor:
    """How many particles go from each rank to each, `(groups, from, to)`, to level an `excess` `(groups, ranks)`."""
    surplus, deficit = excess.clamp(min=0), (-excess).clamp(min=0)
    sent, received = surplus.cumsum(1)[:, :, None], deficit.cumsum(1)[:, None]
    first = torch.maximum(sent - surplus[:, :, None], received - deficit[:, None])
    return (torch.minimum(sent, received) - first).clamp(min=0)
