"""The ways out of a basin or a domain, when the attractor or a barrier is a cycle."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.equilibria.cycles.edges import Barrier
from ldtorch.equilibria.cycles.flows import spans_of
from ldtorch.equilibria.cycles.limit_sets import LimitSet
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.fluctuations.contribution import Contribution, doubt, total
from ldtorch.fluctuations.expansion.hamilton import Trajectory
from ldtorch.fluctuations.phases.barriers import barrier_rate
from ldtorch.fluctuations.phases.thresholds import Threshold
from ldtorch.fluctuations.reporting import NOTICEABLE, SAMPLE_INSTEAD
from ldtorch.fluctuations.tails.minimisers import NEGLIGIBLE
from ldtorch.fluctuations.waiting.domain import Domain, Exit
from ldtorch.fluctuations.waiting.hopping import Wait
from ldtorch.fluctuations.waiting.saddles import CLEAR
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.interpolation import few
from ldtorch.problems.problem import Problem
from ldtorch.transitions.cycles.find import as_transition
from ldtorch.transitions.cycles.routes import Basin, Way
from ldtorch.transitions.mam.frame import SAME
from ldtorch.transitions.result import Transition

# A boundary whose distance from a barrier varies by under so many deviations runs along it.
_ALONG = 0.1


@dataclass(frozen=True)
class _Escape:
    """The climb over one `barrier` of a `basin`."""

    basin: Basin
    barrier: Barrier

    @property
    def action(self) -> float:
        return self.basin.climb(self.barrier).action

    def rate(self, eps: Tensor) -> Contribution:
        if failure := (climb := self.basin.climb(self.barrier)).failure:
            raise ConvergenceError(failure)
        return barrier_rate(self.basin.source, self.barrier.top, climb, eps)

    def transition(self, way: Way | None = None) -> Transition:
        top = self.barrier.top
        way = way or Way((self.basin.source, self.basin.climb(self.barrier), top))
        return as_transition(way, top.system, top.samples[0], None, self.basin.run.progress.iteration)

    def normals(self, phases: Tensor) -> Tensor:
        """The barrier's, pointing outwards."""
        top, (times, states) = self.barrier.top, self.barrier.descent
        return top.normal(phases) * (top.normal(times[0]) @ top.offset(states[0], times[0])).sign()


def _escapes(basin: Basin, barriers: list[Barrier], eps: Tensor) -> list[_Escape]:
    """Those that count, by rising action."""
    escapes = sorted((_Escape(basin, barrier) for barrier in barriers), key=lambda escape: escape.action)
    return [each for each in escapes if each.action <= escapes[0].action + NEGLIGIBLE * float(eps.max())]


def wait_for(basin: Basin, end: LimitSet | Tensor, eps: Tensor) -> Wait:
    """The wait for `end`, which must lie just beyond one or more of the barriers."""
    source, last = basin.source, end.samples[:1] if isinstance(end, LimitSet) else end
    if isinstance(end, LimitSet) and (end.found.index or source.is_same(end)):
        raise InputError(
            "end is the start, or a barrier itself. Give the attractor beyond, or use ld.exit_time for the time to "
            "reach the barrier, which is half as long."
        )
    centre = source.samples.mean(0)
    # A barrier on the other side may lead to the end as well, or to a trap.
    if (
        not basin.search(torch.cat([last, centre + (centre - last) * last.new_tensor([[1], [2]])]))[0]
        and not basin.barriers
    ):
        raise ConvergenceError(f"No saddle or unstable cycle was found on the edge of the basin. {SAMPLE_INSTEAD}")
    ways, rates, strays = list[Transition](), list[Contribution](), list[Contribution]()
    for escape in _escapes(basin, basin.barriers, eps):
        beyond, way = escape.barrier.beyond, None
        if isinstance(end, Tensor):
            way = next(basin.over(escape.barrier, end))
        elif beyond is not None and beyond.is_same(end, modulo_turns=True):
            way = next(basin.over(escape.barrier, beyond))
        if way is not None and way.action <= (1 + SAME) * escape.action:
            ways.append(escape.transition(way))
            rates.append(escape.rate(eps).doubting(_nearness(escape, end, eps)))
        elif beyond is None or not beyond.is_same(source, modulo_turns=True):
            strays.append(escape.rate(eps))
    if not ways:
        raise InputError(
            "end does not lie just beyond a barrier of the basin of start. For a state within the basin use "
            f"ld.exit_time, and for several basins combine the times between neighbours. {SAMPLE_INSTEAD}"
        )
    rate, message = total(rates), "The process also crosses another barrier, which is not counted and may be a trap."
    is_trapped = bool(strays) and bool(((total(strays).log_value - rate.log_value).exp() > NOTICEABLE).any())
    return Wait(rate.doubting(doubt("trap", is_trapped, message)), ways[0].action, tuple(ways))


@torch.no_grad()
def _nearness(escape: _Escape, end: LimitSet | Tensor, eps: Tensor) -> dict[str, str]:
    if isinstance(end, LimitSet):
        return {}
    top = escape.barrier.top
    phases = (
        top.marks
        if top.system.time_period
        else top.nearest(top.marks[:1], end, spans_of(top.system, torch.cat([top.samples, end])))[0]
    )
    deviations = (escape.normals(phases) * top.offset(end, phases)).sum(-1).min() / eps.max().sqrt()
    message = "end lies within the noise's reach of the barrier, so it is met up to twice as soon. Use ld.exit_time."
    return doubt("near the barrier", deviations < CLEAR, message)


def exits_around(basin: Basin, problem: Problem, region: Domain, eps: Tensor, options: dict[str, Any]) -> list[Exit]:
    """The ways out of `region`. From a fixed point there are none unless a cycle in the domain is a barrier."""
    source = basin.source
    with torch.no_grad():
        if not (region.height(source.samples) < 0).all():
            raise InputError("The cycle leaves the domain by itself: domain must be negative all along it.")
        origins = few(source.samples)
        units = spans_of(source.system, torch.cat([source.samples, 0 * origins]))
        normals = region.normals(origins).nan_to_num(0, 0, 0) * units
        rays = torch.cat([normals, fixed_normals(origins.shape, origins)]) * units
        boundary = region.on_rays(origins.repeat(4, 1), torch.cat([rays, -rays])) if source.period else region.boundary
        # Just beyond the boundary, since that may be the barrier itself.
        beyond = boundary + 10 * SAME * (boundary - source.at(source.nearest(source.marks[0], boundary, units)[0]))
        is_entered = len(boundary) == 0 or bool(basin.search(beyond).any())
        barriers = [each for each in basin.barriers if region.holds(each.top.samples).all()]
    if not source.period and not any(each.top.period for each in barriers):
        return []
    exits = [_over(escape, region, eps) for escape in _escapes(basin, barriers, eps)]
    if is_entered or not exits:
        threshold = Threshold(problem, source, "above", region.rest.new_zeros(()), eps, True, options)
        for valley in threshold.valleys(allows_none=bool(exits)):
            path = threshold.instanton(valley)
            exits.append(
                Exit(
                    path,
                    path.path[-1].detach().flatten(),
                    valley.term.doubting(_edge_doubts(basin, valley.best.trajectory, eps)),
                )
            )
    return exits


@torch.no_grad()
def _edge_doubts(basin: Basin, path: Trajectory, eps: Tensor) -> dict[str, str]:
    """The doubt, if any, that an exit against the flow is one over a barrier as well."""
    t, x, is_near = path.times[-1], path.states[-1], False
    for top in (barrier.top for barrier in basin.barriers):
        phase = top.nearest(t, x, spans_of(top.system, torch.cat([top.samples, path.states])))[0]
        is_near |= bool((top.normal(phase) @ top.offset(x, phase)).abs() < CLEAR * eps.max().sqrt())
    return doubt(
        "separatrix",
        is_near,
        "The flow hardly enters the domain at the exit: it is within the noise's reach of a barrier.",
    )


def _over(escape: _Escape, region: Domain, eps: Tensor) -> Exit:
    """A boundary `d` deviations beyond the barrier is reached `1/Φ(d)` times as often as the next basin."""
    top, path, rate, beyond = escape.barrier.top, escape.transition(), escape.rate(eps), escape.barrier.beyond
    # The cycle beyond may leave the domain at only some of its phases.
    states = torch.cat([escape.barrier.descent[1], *([beyond.samples] if beyond is not None else [])])
    with torch.no_grad():
        is_out = region.height(states) >= 0
        if not is_out.any():
            return Exit(path, None, rate)
        row, ways = max(int(is_out.int().argmax()), 1), top.way_out(top.marks)
        slopes = (region.normals(top.samples) * ways).sum(1) / (escape.normals(top.marks) * ways).sum(1)
        depths = torch.where(slopes > 0, -region.height(top.samples) / slopes, torch.inf).clamp(min=0)
        near, far = (each / eps.sqrt() for each in depths.aminmax())
        message = "The boundary comes within the noise's reach of a barrier without running along it."
        rate = rate.doubting(doubt("near the barrier", ((near < CLEAR) & (far - near > _ALONG)).any(), message))
        point = states[0] if is_out[0] else region.crossing(states[row - 1, None], states[row, None])[0]
    return Exit(path, point, replace(rate, log_value=rate.log_value - torch.special.log_ndtr(near)))
