"""Selection in proportion to weight, in many groups at once, each of which may be spread over ranks."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.numerics.repeatable import running_sum
from ldtorch.runtime.ranks import Ranks
from ldtorch.sampling.streams import Stream, taken

Pointers = Callable[[Tensor], Tensor]
"""A scheme drops one pointer a particle on [0, 1). This counts those below given marks `(groups, n)`."""


def systematic(groups: int, members: int, stream: Stream) -> Pointers:
    """Evenly spaced pointers with one random offset."""
    offsets = stream.uniforms(groups, 1, dtype=torch.float64)
    return lambda marks: (marks * members - offsets).ceil().long().clamp(0, members)


def multinomial(groups: int, members: int, stream: Stream) -> Pointers:
    """Independent pointers."""
    pointers = stream.uniforms(groups, members, dtype=torch.float64).sort().values
    return lambda marks: torch.searchsorted(pointers, marks.contiguous())


SCHEMES = {"systematic": systematic, "multinomial": multinomial}


class Selection:
    """One resampling of the groups whose effective size is at most a `threshold` share of their members.

    `log_weights` `(groups, local)` are this rank's. The ranks tell each other only two sums for each group; with the
    `shared` stream each can then work out the offspring of its own particles, and how many every other rank has.
    """

    def __init__(self, log_weights: Tensor, threshold: float, scheme: str, shared: Stream, ranks: Ranks) -> None:
        self.ranks, (self.groups, self.local) = ranks, log_weights.shape
        members = self.local * ranks.size
        top = log_weights.amax(1, keepdim=True).nan_to_num(neginf=0.0)
        self.weights = (log_weights - top).exp_()
        sums = torch.stack([self.weights.sum(1), self.weights.square().sum(1)]).log()
        sums = ranks.stack(sums + top.T * top.new_tensor([[1.0], [2.0]]))
        total, squares = sums.logsumexp(0)
        self.due = ((2 * total - squares).exp() <= threshold * members * (1 + 1e-9))[:, None]
        """Which groups are resampled, `(groups, 1)`. One with no weight left is not."""
        self.log_mean = (total - math.log(members))[:, None]
        """The mean weight `(groups, 1)`, which every offspring gets."""
        self._masses, self._draw = (sums[:, 0] - total).exp().T, lambda: SCHEMES[scheme](self.groups, members, shared)

    def apply(self, rows: list[Tensor]) -> list[Tensor]:
        """The offspring's `rows`, from tensors with one row for each of this rank's particles, group after group."""
        below, rank = self._draw(), self.ranks.rank
        edges = torch.nn.functional.pad(running_sum(self._masses, 1), (1, 0))
        edges = (edges / edges[:, -1:]).nan_to_num()
        low, high = edges[:, rank, None], edges[:, rank + 1, None]
        shares = running_sum(self.weights, 1)
        shares = (shares / shares[:, -1:]).nan_to_num(1.0)
        marks = torch.where(shares < 1, torch.minimum(low + (high - low) * shares, high), high)
        offspring = torch.where(self.due, below(torch.cat([low, marks], 1)).diff(), 1)
        parents = torch.repeat_interleave(offspring.flatten())
        if self.ranks.size == 1:
            return [taken(tensor, parents) for tensor in rows]
        return self._balanced(rows, parents, torch.where(self.due, below(edges).diff(), self.local))

    def _balanced(self, rows: list[Tensor], parents: Tensor, quotas: Tensor) -> list[Tensor]:
        """Give every rank its share of each group again. Only the offspring beyond a rank's share travel."""
        rank, local = self.ranks.rank, self.local
        traffic, counts = transport_plan(quotas - local), quotas[:, rank]
        outgoing, incoming, firsts = traffic[:, rank], traffic[:, :, rank], counts.cumsum(0) - counts
        leaving = parents[_runs(firsts + local, outgoing.sum(1))][_rank_order(outgoing)]
        group_starts = local * torch.arange(self.groups, device=parents.device)
        vacancies = _runs(group_starts + counts, incoming.sum(1))[_rank_order(incoming)]
        widths = [tensor.shape[1:].numel() for tensor in rows]
        parts = [tensor[leaving].reshape(len(leaving), n).double() for tensor, n in zip(rows, widths, strict=True)]
        arrived = self.ranks.exchange(torch.cat(parts, 1), outgoing.sum(0).tolist(), incoming.sum(0).tolist())
        # A vacancy takes any row for now, which keeps this to one pass over the particles.
        places = (firsts[:, None] + torch.arange(local, device=parents.device)).flatten()
        staying = torch.cat([parents, parents.new_zeros(local)]).index_select(0, places)
        rows = [taken(tensor, staying) for tensor in rows]
        for tensor, part in zip(rows, arrived.split(widths, 1), strict=True):
            tensor[vacancies] = part.to(tensor).reshape(len(part), *tensor.shape[1:])
        return rows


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
