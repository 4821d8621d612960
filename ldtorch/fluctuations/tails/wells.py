"""The wells over which a stationary tail must be summed, if that of the start is not enough.

Well `j` holds about `exp(−Wⱼ/ε)` of the stationary law (Freidlin and Wentzell, chapter 6). It matters if it holds much
of that, or if `Wⱼ` and its own action to the event add up to little more than the action from the start.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ldtorch.equilibria.stability import spectrum
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.fluctuations.contribution import Contribution, Doubts, doubt
from ldtorch.fluctuations.expansion.gaussian import Expansion
from ldtorch.fluctuations.expansion.hamilton import MOST_STEPS
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.fluctuations.tails.minimisers import Finder
from ldtorch.fluctuations.tails.sight import holds, way_out_of_well
from ldtorch.fluctuations.waiting.domain import Domain
from ldtorch.fluctuations.waiting.occupation import occupations
from ldtorch.fluctuations.waiting.transition_time import STARTS, climb_along
from ldtorch.instantons.multistart.search import Scope
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.solve import Item
from ldtorch.models.model import Model
from ldtorch.models.system import System
from ldtorch.numerics.linear.interpolation import few
from ldtorch.numerics.trees import least_in_tree
from ldtorch.runtime.run import Run
from ldtorch.transitions.find import find_transition
from ldtorch.transitions.mam.choice import frame_for
from ldtorch.transitions.mam.frame import CLOSE, SAME
from ldtorch.transitions.paths.basins import MOST_SADDLES, find_saddles, is_first
from ldtorch.transitions.paths.saddle_graph import SaddleGraph, saddle_graph

# Saddles are looked for about the instanton's path, stretched both ways by each of these factors.
_STRETCHES = (2.0, 12.0)
# A well that is this many ε dearer adds 2%, which leaves room for a prefactor.
MARGIN = 4.0
# A map is iterated for so many of its slowest decay times.
_DECAYS = 20
# At this share of the noise only the exponents count.
_VANISHING = 1e-9
BEYOND_SADDLE = (
    "The event lies beyond a saddle, so its stationary tail belongs to another well, and the wells could not be "
    f"weighed. Leave out starts=1 if you gave it, or start from that attractor. {SAMPLE_INSTEAD}"
)
_ONE_WELL = "This is the tail within the well of start, not that of the whole system: {}."


@dataclass(frozen=True)
class Well:
    """An attractor with its `share` of the stationary law at each ε, which is about `exp(−weight/ε)`."""

    state: Tensor
    share: Contribution
    weight: float


class BeyondSaddle(InputError):
    """The cheapest way to the event leaves the well."""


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
                raise BeyondSaddle(BEYOND_SADDLE) from error
    return kept, expansions


@torch.no_grad()
def wells_beyond(model: Model, finder: Finder, levels: Tensor, eps: Tensor) -> tuple[list[Well], Doubts]:
    """All wells, the start's first, if the event at one of the `levels` belongs to another. It takes no instanton."""
    if finder.bound.horizon < math.inf or finder.starts == 1:
        return [], {}
    ways = [way for level in levels.aminmax() if (way := way_out_of_well(finder, level.detach())) is not None]
    graph = _survey(finder.bound.system, torch.cat([few(way.flip(0)) for way in ways])) if ways else None
    if graph is None or len(graph.attractors) < 2:
        return [], {}
    return _weighed(model, finder, graph, eps, math.inf, "the event belongs to another well")


@torch.no_grad()
def wells_of(
    model: Model, finder: Finder, events: Sequence[tuple[Tensor, Instanton]], eps: Tensor
) -> tuple[list[Well], Doubts]:
    """Likewise, if others matter at one of the levels, which has that instanton. Or why they are in doubt."""
    system, farthest = finder.bound.system, max((each for _, each in events), key=lambda each: float(each.action))
    if finder.bound.horizon < math.inf or finder.starts == 1:
        return [], {}
    states, action = few(farthest.path.reshape(-1, system.size).flip(0)), float(farthest.action)
    if system.is_discrete:
        is_shared = _has_another_well(system, states - system.start)
        return [], doubt("wells", is_shared, _ONE_WELL.format("the map has another attractor"))
    if (graph := _survey(system, states)) is None:
        return [], {}
    if (reason := _reason(finder, graph, events)) is None:
        return [], _leak_doubts(graph, action + MARGIN * finder.eps)
    return _weighed(model, finder, graph, eps, action + MARGIN * finder.eps, reason)


def _survey(system: System, states: Tensor) -> SaddleGraph | None:
    """The graph of the saddles around the start, on the scale of the `states`."""
    rest, moves = system.start.detach(), states - system.start
    curves = [rest + stretch * torch.cat([0 * moves[:1], moves, -moves]) for stretch in _STRETCHES]
    curves = [curve[system.flow.admissible(rest.new_zeros(()), curve)] for curve in curves]
    frames = [frame_for(system, curve) for curve in curves]
    saddles = torch.cat([find_saddles(frame, curve) for frame, curve in zip(frames, curves, strict=True)])
    if not len(saddles := _inside_range(system, saddles)):
        return None
    return saddle_graph(system, rest, saddles[is_first(frames[0].reduce(saddles))][:MOST_SADDLES], Run())


def _weighed(
    model: Model, finder: Finder, graph: SaddleGraph, eps: Tensor, action: float, reason: str
) -> tuple[list[Well], Doubts]:
    """The wells of the `graph`, which matter for that `reason` to an event of about that `action`."""
    if any(map(math.isnan, _weights(graph))):
        return [], {"wells": _ONE_WELL.format(f"{reason}, and the wells were not all found to lead to each other")}
    if _goes_on(finder.bound.system, graph):
        return [], {"wells": _ONE_WELL.format(f"{reason}, and there are more wells beyond those that were found")}
    rtol, levels = finder.solver.rtol, torch.cat([eps.double(), _VANISHING * eps[:1].double()])
    solve = partial(find_transition, model, starts=STARTS, rtol=rtol, progress=False)
    try:
        shares = occupations(graph, partial(climb_along, solve, finder.bound.system, rtol), levels)
    except (InputError, ConvergenceError) as error:
        cause = str(error).removesuffix(SAMPLE_INSTEAD).strip(" .")
        return [], {"wells": _ONE_WELL.format(f"{reason}, and there are no rates to weigh the wells by. {cause}")}
    wells = [
        Well(
            graph.state_of(number),
            replace(share, log_value=share.log_value[:-1].to(eps), error=share.error[:-1].to(eps)),
            -float(share.log_value[-1] * levels[-1]),
        )
        for number, share in zip(graph.attractors, shares, strict=True)
    ]
    return wells, _leak_doubts(graph, action)


def _goes_on(system: System, graph: SaddleGraph) -> bool:
    """Whether a wider search finds a saddle that the `graph` lacks, as on a periodic landscape."""
    states = graph.frame.state(graph.points)
    around = torch.cat([states, torch.lerp(states.mean(0), states, _STRETCHES[0])])
    around = around[system.flow.admissible(states.new_zeros(()), around)]
    saddles = _inside_range(system, find_saddles(frame_for(system, around), around))
    return bool((torch.cdist(graph.frame.reduce(saddles), graph.points).amin(1) > CLOSE).any())


def _inside_range(system: System, saddles: Tensor) -> Tensor:
    """Beyond a saddle on the edge of the model's range, such as extinction, there is no well."""
    beyond = saddles + SAME * (saddles - system.start)
    return saddles[system.flow.admissible(beyond.new_zeros(()), beyond)] if len(saddles) else saddles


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
    margin, wells = MARGIN * finder.eps, graph.attractors
    weights = _weights(graph)
    for number, weight in zip(wells[1:], weights[1:], strict=True):
        state = graph.state_of(number)
        where = f"the attractor at {[float(f'{x:.3g}') for x in state.tolist()]}" if len(state) <= 6 else "another well"
        if not weight > margin:
            return f"{where} holds a share of the stationary law that is not small"
        if any(reaches(finder, state, level, float(own.action) + margin - weight) for level, own in events):
            return f"the event is about as likely, or more, by way of {where}"
    return None


def _leak_doubts(graph: SaddleGraph, action: float) -> Doubts:
    """An open saddle that costs much more than `action` still drains the wells, but too slowly to be meant."""
    below = {saddle: {link.target for link in graph.links if link.source == saddle} for saddle in graph.chains}
    costs = [graph.cost_to(saddle) for saddle in below if saddle not in graph.attractors and len(below[saddle]) < 2]
    reason = "the process also leaves over a saddle, beyond which it comes to rest at no fixed point that was found"
    return doubt("wells", min(costs, default=math.inf) < action, _ONE_WELL.format(reason))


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


def reaches(finder: Finder, state: Tensor, level: Tensor, action: float) -> bool:
    """Whether the event costs less than `action` from the attractor `state`."""
    if action <= 0:
        return False
    if holds(finder, state, level := level.detach().reshape(1)):
        return True
    # Under a ceiling only rough descents are made, so none crawls towards a saddle on its way into the start's well.
    solver = finder.solver.but(scope=Scope(ceiling=(action, lambda _: True)))
    (outcome,) = solver.solve_all([Item(finder.kind, level, start=state)])
    found = outcome.instanton
    is_reached = found is not None and 0 < float(found.action) < action
    return is_reached or isinstance(outcome.error, InputError)
