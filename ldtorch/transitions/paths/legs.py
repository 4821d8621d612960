"""A converged path, divided at the fixed points that it visits.

A path on a long horizon only passes close to a saddle. Each leg is therefore solved again with its ends held exactly
at the fixed points, which restores the corner and the free descent. That the action stays the same proves the visit.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.search import FixedPoint, classified
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.frame import CLOSE, NEAR, SAME, Frame
from ldtorch.transitions.mam.lagrangian import DenseLagrangian
from ldtorch.transitions.mam.minimum import minimise
from ldtorch.transitions.mam.refinement import CONVERGED, PathIterate, PathProblem
from ldtorch.transitions.mam.rests import relaxation_time, valley_bottoms
from ldtorch.transitions.paths.basins import MOST_SADDLES

# A path this far off may be visiting a saddle, since a slow stable direction lets it turn off early at no cost.
_NEAR_SADDLE = 0.6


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


def find_visits(frame: Frame, path: Bundle) -> list[Visit]:
    """The fixed points that a bundle of one path passes closely between its ends, in order."""
    y, times, (rows, is_chief) = path.motion()[0].flatten(0, 1), path.times().flatten(), valley_bottoms(frame, path)
    known, visits = [path.values[0, 0], path.values[-1, -1]], []
    is_apart = torch.cdist(y[rows], torch.stack(known)).amin(1) > SAME
    rows, is_chief = rows[is_apart][:MOST_SADDLES], is_chief[is_apart][:MOST_SADDLES]
    if not len(rows):
        return []
    roots, found = polish(frame.system, frame.state(y[rows]), frame.sizes(y))
    for root, chief in zip(roots[found], is_chief[found].tolist(), strict=True):
        state = frame.reduce(root)
        miss, row = (y - state).norm(dim=-1).min(0)
        if miss < _NEAR_SADDLE and (torch.stack(known) - state).norm(dim=-1).min() > SAME:
            known.append(state)
            point = classified(frame.system, root)
            visits += [Visit(point, state, times[row], float(miss))] * (chief or not point.neutral)
    visits = [visit for visit in visits if visit.miss < NEAR or visit.point.index == 1]
    # A saddle that can be translated is found at slightly different places from different points.
    visits = [visit for visit in visits if not any(_outranks(other, visit) for other in visits)]
    return sorted(visits, key=lambda visit: float(visit.time))


def _outranks(one: Visit, other: Visit) -> bool:
    ours, theirs = one.point.eigenvalues, other.point.eigenvalues
    alike = len(ours) == len(theirs) and (ours.real - theirs.real)[:3].abs().max() < SAME * ours[:3].abs().max()
    return bool(alike and one.miss < other.miss and (one.state - other.state).norm() < NEAR)


def divide(run: Run, problem: PathProblem, iterate: PathIterate, number: int, ends: list[FixedPoint | None]) -> Legs:
    """The legs of the path `number`, whose own `ends` may be fixed points."""
    path, lagrangian, rtol = iterate.bundle.path(number), problem.lagrangian, problem.rtol
    visits, action = find_visits(lagrangian.frame, path), float(iterate.action[number])
    allowed = action + 2 * max(float(iterate.error[number]), rtol * abs(action))
    if not isinstance(lagrangian, DenseLagrangian):
        # A field's saddle can often shift, and dragging the path to one place on that orbit takes very long.
        rtol = max(rtol, (CLOSE / 2) ** 2)
    at = min(max(SAME, 2 * rtol**0.5), NEAR)  # a path is no more accurate than the root of its action's error
    sure = [visit for visit in visits if visit.miss < at]
    likely = [visit for visit in visits if visit.miss < at or visit.point.index == 1]
    tried = len(sure)
    for chosen in (visits, likely, [visit for visit in likely if visit.miss < NEAR]):
        if len(chosen) in (len(sure), tried):
            continue
        tried, legs, joints = len(chosen), _cut(path, chosen), _joints(chosen, ends)
        times = legs.values.new_tensor([relaxation_time(point) for point in joints]).unfold(0, 2, 1)
        first = replace(PathIterate.first(legs, False), slack=iterate.slack[number].expand(legs.count))
        solved = minimise(PathProblem(lagrangian, rtol, times, reference=abs(action)), first, run)
        if (solved.status == CONVERGED).all() and (solved.action - solved.error).sum() <= allowed:
            return Legs(list(map(solved.bundle.path, range(legs.count))), joints)
    return Legs(list(map(_cut(path, sure).path, range(len(sure) + 1))), _joints(sure, ends))


def _joints(visits: list[Visit], ends: list[FixedPoint | None]) -> list[FixedPoint | None]:
    return [ends[0], *(visit.point for visit in visits), ends[1]]


def _cut(path: Bundle, visits: list[Visit]) -> Bundle:
    """One path for each leg, bent so as to meet the visited points exactly."""
    moments = torch.stack([visit.time for visit in visits]) if visits else path.durations[:0]
    legs = path.cut_at(moments)
    middles = legs.beginnings() + legs.durations / 2
    legs = replace(legs, owner=torch.searchsorted(moments, middles), count=len(visits) + 1)
    if not visits:
        return legs
    shifts = torch.stack([visit.state for visit in visits]) - legs.values[legs.last, -1][:-1]
    shifts = torch.nn.functional.pad(shifts, (0, 0, 1, 1))
    nodes = legs.times(legs.rule.path.nodes)
    shares = (nodes / legs.horizons[legs.owner, None])[..., None]
    bend = shifts[legs.owner, None] * (1 - shares) ** 4 + shifts[legs.owner + 1, None] * shares**4
    return replace(legs, values=legs.values + bend)
