"""A converged path, divided at the fixed points that it visits.

A path on a long horizon only passes close to a saddle. Each leg is therefore solved again with its ends held exactly
at the fixed points, which restores the corner and the free descent. That the action stays the same proves the visit.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.search import FixedPoint, classified
from ldtorch.transitions.mam.action import Action
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.minimum import Run
from ldtorch.transitions.mam.newton import newton
from ldtorch.transitions.mam.refinement import CONVERGED, Goal, Standing
from ldtorch.transitions.mam.rests import relaxation_time, valley_bottoms

# Distances in the frame. Within the first a path is at a fixed point already. Within the second it may be visiting
# one, and within the third a saddle between basins, since a slow stable direction lets it turn off early at no cost.
_AT, _NEAR, _NEAR_SADDLE = 1e-3, 0.05, 0.6
_MOST_CANDIDATES = 24
# The path of a large state is at a fixed point within this distance, and its legs are solved to this tolerance.
_AT_WIDE, _WIDE_RTOL = 0.02, 1e-4


@dataclass(frozen=True)
class Visit:
    """A fixed point, its `state` in the frame, and the `time` at which the path `miss`es it by least."""

    point: FixedPoint
    state: Tensor
    time: Tensor
    miss: float


@dataclass(frozen=True)
class Legs:
    """Consecutive paths, and the fixed point or None at each of their ends: one more than there are paths."""

    paths: list[Bundle]
    joints: list[FixedPoint | None]


def find_visits(goal: Goal, path: Bundle) -> list[Visit]:
    """The fixed points that a bundle of one path passes closely between its ends, in order."""
    frame = goal.lagrangian.frame
    y, times = path.motion()[0], path.times().flatten()
    drift = frame.drift(Action(goal.lagrangian).times(path), y.flatten(0, 1)).norm(dim=-1)
    rows, y = valley_bottoms(path, drift.view(y.shape[:2])), y.flatten(0, 1)
    known, visits = [path.values[0, 0], path.values[-1, -1]], []
    rows = rows[torch.cdist(y[rows], torch.stack(known)).amin(1) > _AT]
    rows = rows[drift[rows].argsort()[:_MOST_CANDIDATES]]
    if not len(rows):
        return []
    roots, found = polish(frame.system, frame.state(y[rows]), frame.sizes(y))
    for root in roots[found]:
        state = frame.reduce(root)
        miss, row = (y - state).norm(dim=-1).min(0)
        if miss < _NEAR_SADDLE and (torch.stack(known) - state).norm(dim=-1).min() > _AT:
            known.append(state)
            visits.append(Visit(classified(frame.system, root), state, times[row], float(miss)))
    visits = [visit for visit in visits if visit.miss < _NEAR or visit.point.index == 1]
    # A saddle that can be translated is found at slightly different places from different points.
    visits = [visit for visit in visits if not any(_outranks(other, visit) for other in visits)]
    return sorted(visits, key=lambda visit: float(visit.time))


def _outranks(one: Visit, other: Visit) -> bool:
    values = one.point.eigenvalues, other.point.eigenvalues
    alike = (
        len(values[0]) == len(values[1])
        and (values[0].real - values[1].real)[:3].abs().max() < _AT * values[0][:3].abs().max()
    )
    return bool(alike and one.miss < other.miss and (one.state - other.state).norm() < _NEAR)


def divide(run: Run, goal: Goal, standing: Standing, number: int, ends: list[FixedPoint | None]) -> Legs:
    """The legs of the path `number`, whose own `ends` may be fixed points."""
    path = standing.bundle.take(standing.bundle.owner == number)
    visits, action = find_visits(goal, path), float(standing.action[number])
    allowed = action + 2 * max(float(standing.error[number]), goal.rtol * abs(action))
    at = min(max(_AT, 2 * goal.rtol**0.5), _NEAR)  # a path is no more accurate than the root of its action's error
    if goal.minimiser is not newton:
        # A field's saddle can often shift, and dragging the path to one place on that orbit takes very long.
        at, goal = max(at, _AT_WIDE), replace(goal, rtol=max(goal.rtol, _WIDE_RTOL))
    sure = [visit for visit in visits if visit.miss < at]
    likely = [visit for visit in visits if visit.miss < at or visit.point.index == 1]
    tried = len(sure)
    for chosen in (visits, likely, [visit for visit in likely if visit.miss < _NEAR]):
        if len(chosen) in (len(sure), tried):
            continue
        tried, legs = len(chosen), _cut(path, chosen)
        times = legs.values.new_tensor([relaxation_time(point) for point in _joints(chosen, ends)])
        apart = replace(
            goal, end_times=times.unfold(0, 2, 1), rivals=legs.owner.unique(), reference=abs(action), least_pieces=1
        )
        outset = Standing.at_outset(legs, soft=False)
        solved = run.minimise(apart, replace(outset, slack=standing.slack[number].expand(legs.count)))
        if (solved.status == CONVERGED).all() and (solved.action - solved.error).sum() <= allowed:
            return _as_legs(solved.bundle, chosen, ends)
    return _as_legs(_cut(path, sure), sure, ends)


def _as_legs(bundle: Bundle, visits: list[Visit], ends: list[FixedPoint | None]) -> Legs:
    paths = [bundle.take(bundle.owner == leg) for leg in range(bundle.count)]
    return Legs(paths, _joints(visits, ends))


def _joints(visits: list[Visit], ends: list[FixedPoint | None]) -> list[FixedPoint | None]:
    return [ends[0], *(visit.point for visit in visits), ends[1]]


def _cut(path: Bundle, visits: list[Visit]) -> Bundle:
    """One path for each leg, bent so as to meet the visited points exactly."""
    moments = torch.stack([visit.time for visit in visits]) if visits else path.durations[:0]
    legs = path.cut_at(moments)
    legs = replace(
        legs, owner=torch.searchsorted(moments, legs.beginnings() + legs.durations / 2), count=len(visits) + 1
    )
    if not visits:
        return legs
    shifts = torch.stack([visit.state for visit in visits]) - legs.values[legs.last, -1][:-1]
    shifts = torch.nn.functional.pad(shifts, (0, 0, 1, 1))
    nodes = torch.addr(legs.beginnings()[:, None], legs.durations, legs.rule.path.nodes)
    shares = (nodes / legs.total(legs.durations)[legs.owner, None])[..., None]
    bend = shifts[legs.owner, None] * (1 - shares) ** 4 + shifts[legs.owner + 1, None] * shares**4
    return replace(legs, values=legs.values + bend)
