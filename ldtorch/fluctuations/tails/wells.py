"""Whether the stationary tail of one well is that of the whole system.

Well `j` holds about `exp(−Wⱼ/ε)` of the stationary law (Freidlin and Wentzell, chapter 6). It matters if it holds much
of that, or if `Wⱼ` and its own action to the event add up to little more than the action from the start.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ldtorch.equilibria.stability import spectrum
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.fluctuations.contribution import Doubts, doubt
from ldtorch.fluctuations.expansion.gaussian import Expansion
from ldtorch.fluctuations.expansion.hamilton import MOST_STEPS
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.fluctuations.tails.minimisers import Finder
from ldtorch.fluctuations.waiting.domain import Domain
from ldtorch.instantons.multistart.search import Scope
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.solve import Item
from ldtorch.models.system import System
from ldtorch.numerics.linear.interpolation import few
from ldtorch.numerics.trees import least_in_tree
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.choice import frame_for
from ldtorch.transitions.mam.frame import SAME
from ldtorch.transitions.paths.basins import MOST_SADDLES, find_saddles, is_first
from ldtorch.transitions.paths.saddle_graph import SaddleGraph, saddle_graph

# Saddles are looked for about the instanton's path, stretched both ways by each of these factors.
_STRETCHES = (2.0, 12.0)
# A well that is this many ε dearer adds 2%, which leaves room for a prefactor.
_MARGIN = 4.0
# A map is iterated for so many of its slowest decay times.
_DECAYS = 20
_ONE_WELL = (
    "This is the tail within the well of start, not that of the whole system: {}. Take the tail from each attractor, "
    "and weigh them by the time spent in each, which ld.transition_time gives."
)


def expanded_in_well(finder: Finder, found: list[Instanton], level: Tensor) -> tuple[list[Instanton], list[Expansion]]:
    """The stationary instantons and their expansions, less those that wait in another well, whose tail they are."""
    kept, expansions = [], []
    for each in found:
        try:
            expansions.append(finder.expander.expand(finder.bound, each, level))
            kept.append(each)
        except (InputError, ConvergenceError) as error:
            with torch.no_grad():
                if finder.bound.system.is_discrete or Domain(finder.bound).is_in_basin(
                    each.path[-1].detach().flatten()
                ):
                    raise
            if each is found[0]:
                raise InputError(
                    "The event lies beyond a saddle, so its stationary tail belongs to another well. Start from that "
                    f"attractor, and weigh its tail by the time spent there, from ld.transition_time. {SAMPLE_INSTEAD}"
                ) from error
    return kept, expansions


@torch.no_grad()
def well_doubts(finder: Finder, events: Sequence[tuple[Tensor, Instanton]]) -> Doubts:
    """The doubt, if any, that other wells change the stationary tail at some level, which has that instanton."""
    system, farthest = finder.bound.system, max((each for _, each in events), key=lambda each: float(each.action))
    rest = system.start.detach()
    moves = few(farthest.path.reshape(-1, system.size).flip(0)) - rest
    if system.is_discrete:
        return doubt("wells", _has_another_well(system, moves), _ONE_WELL.format("the map has another attractor"))
    curves = [rest + stretch * torch.cat([0 * moves[:1], moves, -moves]) for stretch in _STRETCHES]
    curves = [curve[system.flow.admissible(rest.new_zeros(()), curve)] for curve in curves]
    frames = [frame_for(system, curve) for curve in curves]
    saddles = torch.cat([find_saddles(frame, curve) for frame, curve in zip(frames, curves, strict=True)])
    # Beyond a saddle on the edge of the model's range, such as extinction, there is no well.
    if len(saddles):
        saddles = saddles[system.flow.admissible(rest.new_zeros(()), saddles + SAME * (saddles - rest))]
    if not len(saddles):
        return {}
    graph = saddle_graph(system, rest, saddles[is_first(frames[0].reduce(saddles))][:MOST_SADDLES], Run())
    reason = _reason(finder, graph, events)
    return doubt("wells", bool(reason), _ONE_WELL.format(reason))


def _has_another_well(system: System, moves: Tensor) -> bool:
    """Whether a map leads any of these deviations, stretched both ways, to a finite state far from the start."""
    rest = system.start.detach()
    x = rest + torch.cat([sign * stretch * moves for stretch in (1.0, *_STRETCHES) for sign in (1, -1)])
    slowest = -float(spectrum(system, rest).rates.max())
    for _ in range(min(math.ceil(_DECAYS / slowest) + _DECAYS, MOST_STEPS)):
        x = x + system.drift(x.new_zeros(()), x)
    return bool(((x - rest).norm(dim=1).nan_to_num(0, 0) > moves.norm(dim=1).max() / 10).any())


def _reason(finder: Finder, graph: SaddleGraph, events: Sequence[tuple[Tensor, Instanton]]) -> str | None:
    """Why the other wells of the `graph` matter, if they do."""
    margin, wells = _MARGIN * finder.eps, graph.attractors
    weights = _weights(graph)
    for number, weight in zip(wells[1:], weights[1:], strict=True):
        state = graph.state_of(number)
        where = f"the attractor at {[float(f'{x:.3g}') for x in state.tolist()]}" if len(state) <= 6 else "another well"
        if not weight > margin:
            return f"{where} holds a share of the stationary law that is not small"
        if any(_reaches(finder, state, level, float(own.action) + margin - weight) for level, own in events):
            return f"the event is about as likely, or more, by way of {where}"
    below = {saddle: {link.target for link in graph.links if link.source == saddle} for saddle in graph.chains}
    costs = [graph.cost_to(saddle) for saddle in below if saddle not in wells and len(below[saddle]) < 2]
    # An open saddle that costs much more than the event still drains the well, but too slowly for anyone to mean that.
    if min(costs, default=math.inf) < max(float(own.action) for _, own in events) + margin:
        return "the process also leaves over a saddle, beyond which it comes to rest at no fixed point that was found"
    return None


def _weights(graph: SaddleGraph) -> list[float]:
    """`W` of each attractor, less that of the start. It is NaN if they do not all lead to each other."""
    wells = graph.attractors
    costs = [[math.inf] * len(wells) for _ in wells]
    for climb in graph.links:
        for fall in graph.links:
            if climb.source in wells and fall.source == climb.target and fall.target in wells:
                i, j = wells.index(climb.source), wells.index(fall.target)
                costs[i][j] = min(costs[i][j], climb.cost)
    trees = [least_in_tree(costs, root) for root in range(len(wells))]
    totals = [math.nan if tree is None else sum(costs[i][j] for i, j in tree) for tree in trees]
    return [total - totals[0] for total in totals]


def _reaches(finder: Finder, state: Tensor, level: Tensor, action: float) -> bool:
    """Whether the event costs less than `action` from the attractor `state`."""
    if action <= 0:
        return False
    level, value = level.detach().reshape(1), finder.bound.functional.at(state.new_zeros(()), state)
    if value >= level if finder.kind == "above" else value <= level:
        return True
    # Under a ceiling only rough descents are made, so none crawls towards a saddle on its way into the start's well.
    solver = finder.solver.but(scope=Scope(ceiling=(action, lambda _: True)))
    (outcome,) = solver.solve_all([Item(finder.kind, level, start=state)])
    found = outcome.instanton
    is_reached = found is not None and 0 < float(found.action) < action
    return is_reached or isinstance(outcome.error, InputError)
