"""Between the public calls and the routes: reading ends that are cycles, and making a `Transition` of a way."""

import math
from typing import Any

import torch
from torch import Tensor

from ldtorch.equilibria.cycles.find import adopted
from ldtorch.equilibria.cycles.flows import spans_of
from ldtorch.equilibria.cycles.limit_sets import LimitSet
from ldtorch.equilibria.cycles.loops import Cycle
from ldtorch.equilibria.linear import drift_jacobian
from ldtorch.equilibria.search import FixedPoint, classified
from ldtorch.equilibria.surfaces import surface_of
from ldtorch.instantons.result import RouteSearch
from ldtorch.models.fingerprints import sample_points
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import with_gradient_of
from ldtorch.numerics.linear.hermite import cubic
from ldtorch.numerics.linear.interpolation import along, fractions
from ldtorch.runtime.run import Run
from ldtorch.transitions.cycles.legs import Leg
from ldtorch.transitions.cycles.routes import STARTS, Basin, Way
from ldtorch.transitions.mam.assembly import PathRows, transition_fields
from ldtorch.transitions.mam.choice import FEW_COORDINATES
from ldtorch.transitions.mam.envelope import needs_gradient
from ldtorch.transitions.paths.endpoints import resting_end
from ldtorch.transitions.result import Transition

# A whole round of a cycle, or a step of a descent, is shown by so many rows.
_ROUND_ROWS, _STEP_ROWS = 96, 4
# The paths to so many states are solved together.
_CHUNK = 256


def has_cycles(system: System, *places: Any) -> bool:
    """Whether an infinite horizon between the `places` that a user has given involves cycles for certain."""
    return bool(system.time_period) or any(isinstance(place, Cycle) for place in places)


def may_cycle(system: System) -> bool:
    """Whether the basin of a fixed point is worth searching for an unstable cycle. A gradient flow has none."""
    if not 1 < system.size <= FEW_COORDINATES or system.is_discrete or system.time_dependent or surface_of(system):
        return False
    jacobians = drift_jacobian(system, sample_points(system)[1])[1]
    return not torch.allclose(jacobians, jacobians.mT, rtol=torch.finfo(jacobians.dtype).eps ** 0.75, atol=0)


@torch.no_grad()
def read_end(source: LimitSet, end: Any, state: Tensor) -> LimitSet | Tensor:
    """The limit set that the user's `end` is, moved to begin at `state`, or else that flat state as one row."""
    system = source.system
    if isinstance(end, Cycle):
        return adopted(system, end, "end").moved(state - system.space.pack(end, "end"))
    rest = None if system.time_dependent else resting_end(system, source.samples[0], state)
    return state[None] if rest is None else LimitSet(system, classified(system, rest))


def way_over_cycle(system: System, found: Transition, rtol: float, run: Run) -> Way | None:
    """A better way than the one `found` from a fixed point, if that has left the basin by no saddle."""
    if not may_cycle(system) or found.saddle is not None or not found.fixed_points:
        return None
    if not found.fixed_points[0].stable or found.fixed_points[0].neutral:
        return None
    source, end = LimitSet(system, found.fixed_points[0]), found.path[-1].detach().flatten()
    (way,) = Basin(source, rtol, STARTS, run).ways(read_end(source, None, end), direct=False)
    is_better = way is not None and (not found.converged or way.action < found.action + found.action_error)
    return way if is_better else None


def quasipotential_of(basin: Basin, ends: Tensor, *, direct: bool = True) -> Tensor:
    """`V` at the flat `ends`: NaN where a way has failed. Unless `direct`, only ways over cycles count."""
    system, values = basin.source.system, list[Tensor]()
    for chunk in ends.split(_CHUNK):
        allowed = system.flow.admissible(ends.new_zeros(()), chunk)
        ways = iter(basin.ways(chunk[allowed].detach(), direct=direct) if allowed.any() else ())
        for end, is_allowed in zip(chunk, allowed.tolist(), strict=True):
            way = next(ways) if is_allowed else None
            if way is None or way.action == math.inf:
                values.append(end.new_tensor(math.nan if way is None and is_allowed and direct else math.inf))
            else:
                values.append(action_of_way(way, system, end) * (math.nan if way.failure else 1))
    return torch.stack(values)


def action_of_way(way: Way, system: System, end: Tensor) -> Tensor:
    """The action, with gradients to the model's tensors and to the flat `end` if autograd is on."""
    action = end.new_tensor(way.action)
    if way.failure or not needs_gradient(system, end):
        return action
    motion = end - end.detach()
    parts = [leg.surrogate(motion * (leg is way.stages[-1])) for leg in way.legs]
    return with_gradient_of(action, sum(parts, 0 * (motion.sum() + system.drift(end.new_zeros(()), end).sum())))


def as_transition(way: Way, system: System, end: Tensor, points: int | None, iterations: int) -> Transition:
    """The public result for a `way` to the flat `end`."""
    with torch.no_grad():
        rows = _rows(way)
        rows = rows if points is None else _thinned(rows, points)
        fields = transition_fields(system, rows, True)
    cycles = tuple(
        stage.found for stage in way.stages if isinstance(stage, LimitSet) and isinstance(stage.found, Cycle)
    )
    tried = [(leg, other) for leg in way.legs for other in (leg, *leg.others)]
    ties = sum(other.action <= leg.action + 2 * (leg.error + other.error) for leg, other in tried)
    search = RouteSearch(len(tried), 1, (ties == len(way.legs)) / len(tried)) if tried and not way.failure else None
    fields |= {
        "converged": not way.failure,
        "method": "mam",
        "iterations": iterations,
        "search": search,
        "cycles": cycles,
    }
    return Transition(action_of_way(way, system, end), end.new_tensor(way.error), **fields)


def _rows(way: Way) -> PathRows:
    """The stages end to end, with a ride on each cycle as far as the point at which the next stage leaves it."""
    limit = way.stages[0]
    assert isinstance(limit, LimitSet)
    system, parts, fixed = limit.system, list[list[Tensor]](), dict[int, FixedPoint]()
    for stage in way.stages:
        if isinstance(stage, LimitSet):
            limit = stage
            if isinstance(stage.found, FixedPoint):
                fixed[max(sum(len(part[0]) for part in parts) - 1, 0)] = stage.found
            continue
        if isinstance(stage, Leg):
            rows = stage.rows()
            t, x, v, theta = rows.times, rows.states, rows.velocities, rows.momenta
        else:
            steps, states = stage()
            t = torch.nn.functional.interpolate(
                steps[None, None], _STEP_ROWS * len(steps), mode="linear", align_corners=True
            )[0, 0]
            x = cubic(steps, states, system.drift(steps, states), t)[0] if len(steps) > 1 else states.expand(len(t), -1)
            v, theta = system.drift(t, x), torch.zeros_like(x)
        if parts:
            parts.append(_ride(limit, parts[-1][0][-1], parts[-1][1][-1], t[0], x[0]))
            t, x = t - t[0] + parts[-1][0][-1], x + system.space.turns(parts[-1][1][-1] - x[0])
        parts.append([each[bool(parts) :] for each in (t, x, v, theta)])
    if not parts:
        x, v = limit.motion(t := limit.period * fractions(_ROUND_ROWS, limit.marks))
        parts.append([t, x, v, 0 * x])
    t, x, v, theta = (torch.cat(column) for column in zip(*parts, strict=True))
    return PathRows(t, x, v, theta, fixed)


def _ride(limit: LimitSet, t: Tensor, x: Tensor, next_t: Tensor, next_x: Tensor) -> list[Tensor]:
    units = spans_of(limit.system, torch.cat([limit.samples, x[None], next_x[None]]))
    first, last = limit.nearest(torch.stack([t, next_t]), torch.stack([x, next_x]), units)[0]
    duration = (last - first) % limit.period if limit.period else 1 / limit.rates.abs().max()
    elapsed = duration * fractions(2 + math.ceil(_ROUND_ROWS * float(duration) / (limit.period or math.inf)), t)[1:]
    states, velocities = limit.motion(first + elapsed)
    return [t + elapsed, states + limit.system.space.turns(x - limit.at(first)), velocities, 0 * states]


def _thinned(rows: PathRows, count: int) -> PathRows:
    numbers = torch.arange(len(rows.times), device=rows.times.device).to(rows.times)
    wanted = numbers[-1] * fractions(count, numbers)
    t, x, v, theta = (
        along(each, numbers, wanted) for each in (rows.times[:, None], rows.states, rows.velocities, rows.momenta)
    )
    fixed = {round(row / (len(numbers) - 1) * (count - 1)): point for row, point in rows.fixed.items()}
    return PathRows(t[:, 0], x, v, theta, fixed)
