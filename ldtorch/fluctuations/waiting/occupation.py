"""The share of its time that a process spends in each well: the stationary law of the chain of Eyring–Kramers rates."""

from functools import partial

import torch
from torch import Tensor

from ldtorch.fluctuations.contribution import Contribution, doubts_of, total
from ldtorch.fluctuations.waiting.hopping import Climb, curve_of
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.transitions.paths.saddle_graph import SaddleGraph


def occupations(graph: SaddleGraph, climb: Climb, eps: Tensor) -> list[Contribution]:
    """The share of each of the graph's attractors at the levels `eps`. They must all lead to each other."""
    wells, pairs, terms = graph.attractors, [], []
    for link in graph.links:
        beyond = [fall.target for fall in graph.links if fall.source == link.target and fall.target != link.source]
        if link.cost and link.source in wells and beyond:
            pairs.append((wells.index(link.source), wells.index(beyond[0])))
            terms.append(total([channel.rate(eps) for channel in climb(curve_of(graph, link))]))
    rates, errors = torch.stack([term.log_value for term in terms]), torch.stack([term.error for term in terms])

    def share(well: int, log_rates: Tensor) -> Tensor:
        return _stationary(pairs, log_rates, len(wells))[well]

    slopes = [gradient(partial(share, well), rates).abs() for well in range(len(wells))]
    return [Contribution(share(n, rates), (slope * errors).sum(0), doubts_of(terms)) for n, slope in enumerate(slopes)]


def _stationary(pairs: list[tuple[int, int]], log_rates: Tensor, count: int) -> Tensor:
    """The log of the stationary law, by taking out one state after another (Grassmann, Taksar and Heyman, 1985)."""
    rates: dict[tuple[int, int], Tensor] = {}

    def add(pair: tuple[int, int], rate: Tensor) -> None:
        rates[pair] = rates[pair].logaddexp(rate) if pair in rates else rate

    for pair, rate in zip(pairs, log_rates, strict=True):
        add(pair, rate)
    for last in reversed(range(1, count)):
        onward = {j: rates[last, j] for j in range(last) if (last, j) in rates}
        leaving = torch.stack(list(onward.values())).logsumexp(0)
        for i in (i for i in range(last) if (i, last) in rates):
            rates[i, last] = rates[i, last] - leaving
            for j, rate in onward.items():
                add((i, j), rates[i, last] + rate)
    logs = [0 * log_rates[0]]
    for j in range(1, count):
        logs.append(torch.stack([logs[i] + rates[i, j] for i in range(j) if (i, j) in rates]).logsumexp(0))
    return torch.stack(logs).log_softmax(0)
