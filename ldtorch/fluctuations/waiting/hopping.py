"""The wait for a state that lies several basins away, or whose start has several ways out.

At small noise the process is a Markov chain on the attractors, with one Eyring–Kramers rate for each climb to a saddle
(Freidlin and Wentzell, chapter 6). The mean times solve `Σⱼ kᵢⱼ (τᵢ − τⱼ) = 1`. A rough graph of the saddles tells
which climbs matter, and only those are solved in full.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.fluctuations.contribution import Contribution, Doubts, doubt, doubts_of, total
from ldtorch.fluctuations.reporting import NOTICEABLE, SAMPLE_INSTEAD
from ldtorch.fluctuations.waiting.channels import Channel
from ldtorch.models.system import System
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.linear.interpolation import with_ends
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.choice import frame_for
from ldtorch.transitions.mam.frame import SAME
from ldtorch.transitions.paths.basins import find_saddles, is_first
from ldtorch.transitions.paths.saddle_graph import ROUGH_RTOL, Link, SaddleGraph, saddle_graph
from ldtorch.transitions.paths.windings import copies_around
from ldtorch.transitions.result import Transition

# The search for other saddles is widened this often.
_WIDENINGS = 2
# A climb matters if the time's logarithm changes by this much for each e-fold of its rate.
_MATTERS = 1e-4
# The logarithm of a rough rate is off by about this much.
_ROUGH = 3.0
# At this share of the highest barrier, the noise is weak enough to show the exponent.
_VANISHING = 1e-5
_OTHER_SLIP = (
    "On a circle the wait ends at the first phase slip, and another slip is likelier than the one to end. To count "
    "turns and their direction, leave the angle out of wrap."
)

# The channels along a first path `(n, size)` from an attractor to a saddle.
Climb = Callable[[Tensor], list[Channel]]


@dataclass(frozen=True)
class Wait:
    """The `rate` that is one over the wait, its exponent `action`, and the `transitions` that set them."""

    rate: Contribution
    action: Tensor
    transitions: tuple[Transition, ...]
    saddles: Tensor | None = None
    """The flat saddles that are counted, if not just those of the `transitions`, of so many symmetric `copies`."""
    copies: int | None = None


@dataclass(frozen=True)
class BasinChain:
    """The `climbs` of a `graph`, each with the point that it leads to, or None if the flow beyond is lost."""

    graph: SaddleGraph
    climbs: list[Link]
    arrivals: list[int | None]
    end: int
    doubts: Doubts

    def rough_rates(self, eps: Tensor) -> Tensor:
        """The log of each climb's rate with no prefactor, `(climbs, levels)`."""
        return -eps.new_tensor([link.cost for link in self.climbs])[:, None] / eps

    def log_time(self, log_rates: Tensor, lost_arrives: bool = False) -> Tensor:
        """The log of the mean time to the end, by taking out one state after another, which needs no subtraction."""
        rates: dict[int, dict[int, Tensor]] = defaultdict(dict)
        for link, arrival, rate in zip(self.climbs, self.arrivals, log_rates, strict=True):
            _add(rates, link.source, self.end if arrival is None and lost_arrives else arrival, rate)
        waits = {state: log_rates.new_zeros(log_rates.shape[1]) for state in rates}
        for state in [state for state in rates if state]:
            onward = rates.pop(state)
            if not onward:  # a trap, which the check below finds if it can be entered
                continue
            leaving = torch.stack(list(onward.values())).logsumexp(0)
            for source in [source for source in rates if state in rates[source]]:
                share = rates[source].pop(state) - leaving
                waits[source] = waits[source].logaddexp(share + waits[state])
                for target, rate in onward.items():
                    _add(rates, source, target, share + rate)
        if rates[0].keys() != {self.end}:
            raise InputError(f"No chain of basins was found that is sure to lead from start to end. {SAMPLE_INSTEAD}")
        return waits[0] - rates[0][self.end]

    def sensitivities(self, log_rates: Tensor) -> Tensor:
        """By how much the time's logarithm falls for each e-fold of each rate."""
        return -gradient(self.log_time, log_rates.detach())

    def mattering(self, eps: Tensor) -> list[int]:
        """The climbs on which the time depends at some level of `eps`, or as the noise vanishes."""
        levels = torch.cat([eps, self.vanishing(eps)])
        return (self.sensitivities(self.rough_rates(levels)).abs().amax(1) > _MATTERS).nonzero()[:, 0].tolist()

    def vanishing(self, like: Tensor) -> Tensor:
        """A level of noise `(1,)` at which only the exponents count."""
        return like.new_tensor([_VANISHING * max(link.cost for link in self.climbs)])


def _add(rates: dict[int, dict[int, Tensor]], source: int, target: int | None, rate: Tensor) -> None:
    if target is not None and target != source:
        rates[source][target] = rates[source][target].logaddexp(rate) if target in rates[source] else rate


@torch.no_grad()
def chain_around(system: System, best: Transition, eps: Tensor) -> BasinChain | None:
    """The chain of basins about the `best` path, or None if it has one saddle and no other is found."""
    path, saddles = best.path.reshape(-1, system.size), best.saddles.reshape(-1, system.size)
    frame, arounds, chain, change = frame_for(system, path), [path], None, 0.0
    for _ in range(1 + _WIDENINGS):
        known, saddles = len(saddles), torch.cat([saddles, *(find_saddles(frame, each) for each in arounds)])
        saddles = copies_around(system, saddles, path[0])
        saddles = saddles[is_first(frame.reduce(saddles))]
        if len(saddles) <= (1 if chain is None else known):
            return chain
        chain, last = _chain(saddle_graph(system, path[0], saddles, Run(), path[-1:]), path[-1], eps), chain
        if last is not None:
            change = float((chain.log_time(chain.rough_rates(eps)) - last.log_time(last.rough_rates(eps))).abs().max())
        sources = sorted({chain.climbs[number].source for number in chain.mattering(eps)})
        around = torch.stack([chain.graph.state_of(source) for source in sources])
        # The last basin gets seeds of its own, or its far saddle may be missed and the landscape seem to end.
        last_basin = chain.graph.state_of(max(sources, key=chain.graph.cost_to))[None]
        arounds = [torch.cat([around, saddles])] if chain.graph.frame.is_partial else [around, last_basin]
        if sources == [0] or (last is not None and change < NOTICEABLE):
            return chain
    assert chain is not None
    message = (
        "There is always another saddle beyond the last, and the wait grows with each basin that is counted: it may be "
        "endless, as on a periodic landscape. ld.exit_time gives the time to leave a region."
    )
    return replace(chain, doubts=chain.doubts | {"endless": message})


def _originals(graph: SaddleGraph, last: int) -> dict[int | None, int]:
    """For each attractor, the one that stands for its copies whole turns away: the start, the end or the nearest."""
    states, space = graph.frame.state(graph.points), graph.frame.system.space
    order = [
        0,
        last,
        *sorted(graph.attractors, key=lambda number: float((graph.points[number] - graph.points[0]).norm())),
    ]

    def is_copy(number: int, other: int) -> bool:
        change = states[number] - states[other]
        return bool(graph.frame.reduce(change - space.turns(change)).norm() < SAME)

    if not space.wrap:
        return {}
    # A phase slip ends at any other copy of the start. On the way it matters which side a basin is on.
    if is_copy(last, 0):
        return {n: last for n in order[1:] if n and is_copy(n, 0)}
    return {n: next(k for k in order if is_copy(n, k)) for n in order}


def _chain(graph: SaddleGraph, end: Tensor, eps: Tensor) -> BasinChain:
    last, below = graph.number_of(end), defaultdict(set)
    for link in graph.links:
        if not link.cost:
            below[link.source].add(link.target)
    originals = _originals(graph, last)
    sources = {number for number in graph.chains if number != last and originals.get(number, number) == number}
    climbs = [link for link in graph.links if link.cost and link.source in sources]
    arrivals = [
        last if link.target == last else next(iter(below[link.target] - {link.source}), None) for link in climbs
    ]
    arrivals = [originals.get(arrival, arrival) for arrival in arrivals]
    slips = {n: graph.cost_to(n) for n in graph.chains if n in originals and 0 not in originals}
    is_other_slip = any(cost < (1 - 2 * ROUGH_RTOL) * slips.get(last, math.inf) for cost in slips.values())
    chain = BasinChain(graph, climbs, arrivals, last, doubt("slip", is_other_slip, _OTHER_SLIP))
    rates = chain.rough_rates(eps)
    if (chain.log_time(rates) - chain.log_time(rates, lost_arrives=True)).max() < NOTICEABLE:
        return chain
    message = (
        "The process also crosses another saddle, beyond which no other attractor was found. That way is not counted, "
        "and may be a trap. ld.exit_time counts every way out."
    )
    return replace(chain, doubts=chain.doubts | {"trap": message})


def curve_of(graph: SaddleGraph, link: Link) -> Tensor:
    return with_ends(graph.frame.state(link.curve), graph.state_of(link.source), graph.state_of(link.target))


def wait_along(chain: BasinChain, climb: Climb, eps: Tensor) -> Wait:
    """The wait along `chain` at the levels `eps` `(levels,)`, with each climb that matters solved by `climb`."""
    solved = {n: climb(curve_of(chain.graph, chain.climbs[n])) for n in chain.mattering(eps)}
    levels = torch.cat([eps, chain.vanishing(eps)])
    terms = {n: total([channel.rate(levels) for channel in channels]) for n, channels in solved.items()}
    typical = sum(channels[0].log_rate for channels in solved.values()) / len(solved)
    log_rates = chain.rough_rates(levels) + typical
    errors = torch.full_like(log_rates, _ROUGH)
    for n, term in terms.items():
        log_rates[n], errors[n] = term.log_value, term.error
    weights = chain.sensitivities(log_rates)
    doubts = chain.doubts | doubts_of(list(terms.values()))
    rate = Contribution(-chain.log_time(log_rates)[:-1], (weights.abs() * errors).sum(0)[:-1], doubts)
    action = torch.stack([float(weights[n, -1]) * channels[0].transition.action for n, channels in solved.items()])
    return Wait(rate, action.sum(), tuple(each.transition for channels in solved.values() for each in channels))
