"""Routes from a limit set: within its basin one leg, and beyond it a climb to a barrier and then onward."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ldtorch.equilibria.cycles.edges import NUDGE, Barrier, arrives, barrier_of, edge_towards
from ldtorch.equilibria.cycles.flows import spans_of
from ldtorch.equilibria.cycles.limit_sets import LimitSet, Stretch, stretches
from ldtorch.equilibria.search import classified
from ldtorch.numerics.linear.interpolation import few
from ldtorch.runtime.run import Run
from ldtorch.transitions.cycles.legs import Leg, legs_to
from ldtorch.transitions.mam.choice import frame_for
from ldtorch.transitions.paths.basins import find_saddles, is_first
from ldtorch.transitions.paths.windings import copies_around

STARTS = 4
"""A leg is tried from so many places round a cycle."""
# Under forcing a state is tried for its basin at so many phases.
_PHASES = 12
# A route passes at most so many basins, and an edge is tracked in at most so many directions.
_BASINS, _DIRECTIONS = 4, 3


@dataclass(frozen=True)
class Way:
    """A route's `stages` in order: the limit sets that it visits, and between them its legs and its free descents."""

    stages: tuple[LimitSet | Leg | Callable[[], Stretch], ...]

    @property
    def legs(self) -> list[Leg]:
        return [stage for stage in self.stages if isinstance(stage, Leg)]

    @property
    def action(self) -> float:
        return sum(leg.action for leg in self.legs)

    @property
    def error(self) -> float:
        return sum(leg.error for leg in self.legs)

    @property
    def failure(self) -> str | None:
        return next((leg.failure for leg in self.legs if leg.failure), None)

    def beats(self, other: "Way | None") -> bool:
        """One that has failed wins only if it is clearly lower."""
        return other is None or self._bound < other._bound

    @property
    def _bound(self) -> float:
        return self.action + (self.error if self.failure else -self.error)


@dataclass
class Basin:
    """The basin of `source`, with the barriers around it that have been found, and the climbs to them."""

    source: LimitSet
    rtol: float
    starts: int
    run: Run
    passed: tuple[LimitSet, ...] = ()
    barriers: list[Barrier] = field(default_factory=list)
    _climbs: dict[int, Leg] = field(default_factory=dict)

    def probes(self, ends: LimitSet | Tensor) -> tuple[Tensor, Tensor]:
        """Times `(k,)`, and the states `(n, k, size)` that stand for the ends then."""
        if isinstance(ends, LimitSet):
            return ends.marks[:1], ends.samples[None, :1]
        times = self.source.phases(_PHASES if self.source.system.time_period else 1)
        return times, ends[:, None].expand(-1, len(times), -1)

    def reached(self, limit: LimitSet, ends: LimitSet | Tensor, sign: int = 1) -> Tensor:
        """Whether the flow leads from each of the `probes` to `limit`."""
        times, states = self.probes(ends)
        return arrives(limit, times.repeat(len(states)), states.flatten(0, 1), sign=sign).view(states.shape[:2])

    @torch.no_grad()
    def search(self, states: Tensor) -> Tensor:
        """Find the barriers before any of the `states` that lie outside the basin, and tell which do not."""
        (times, probes), inside = self.probes(states), self.reached(self.source, states)
        if not inside.all():
            self.find_barriers(times.expand_as(inside)[~inside], probes[~inside])
        return inside.any(1)

    def find_barriers(self, times: Tensor, outside: Tensor) -> None:
        """Look for those between the source and the states `outside`, which have left its basin at those `times`."""
        source, system = self.source, self.source.system
        states = torch.cat([few(source.samples), few(outside)])
        if not system.time_dependent:
            saddles = copies_around(
                system, find_saddles(frame_for(system, states), states), centre := source.samples.mean(0)
            )
            saddles = saddles - system.space.turns(saddles - centre) * source.runs
            for state in saddles[is_first(saddles / spans_of(system, states))]:
                self.add(LimitSet(system, classified(system, state)))
        units = spans_of(system, states)
        phases, gaps = source.nearest(times, outside, units)
        ways, rows = torch.nn.functional.normalize(source.offset(outside, phases) / units, dim=1), gaps.argsort()
        for _ in range(_DIRECTIONS):
            if not len(rows):
                return
            row, known = rows[0], [barrier.top for barrier in self.barriers]
            is_led = any(
                each.beyond is not None and arrives(each.beyond, times[row], outside[row, None])
                for each in self.barriers
            )
            if not is_led and (top := edge_towards(source, times[row], outside[row], known)) is not None:
                self.add(top)
            rows = rows[ways[rows] @ ways[row] < 0]

    def add(self, top: LimitSet) -> None:
        is_new = top.found.index == 1 and not any(top.is_same(known.top) for known in self.barriers)
        if is_new and (barrier := barrier_of(self.source, top)) is not None:
            self.barriers.append(barrier)

    def climb(self, barrier: Barrier) -> Leg:
        if (key := id(barrier)) not in self._climbs:
            self._climbs[key] = self.leg_to(barrier.top)
        return self._climbs[key]

    def leg_to(self, target: LimitSet) -> Leg:
        around = self.source if self.source.period else target
        phases = around.phases(self.starts if around.period else 1)
        return legs_to(self.source, target, phases[None], self.rtol, self.run)[0]

    def _direct(self, source: LimitSet, ends: Tensor, inside: Tensor | None) -> list[Leg]:
        """The legs to the `ends`. Under forcing they arrive at phases at which those are `inside` the basin."""
        system, count = source.system, self.starts if source.period else 1
        phases = source.phases(count).expand(len(ends), -1)
        if not system.time_period:
            units = spans_of(system, torch.cat([source.samples, ends]))
            phases = phases + source.nearest(phases[:, 0], ends, units)[0][:, None]
        elif inside is not None:
            marks = (torch.arange(count, device=ends.device) + 0.5) / count * inside.sum(1, keepdim=True)
            phases = source.phases(_PHASES)[torch.searchsorted(inside.cumsum(1).to(marks), marks)]
        return legs_to(source, ends, phases, self.rtol, self.run)

    @torch.no_grad()
    def ways(self, ends: LimitSet | Tensor, *, direct: bool = True) -> list[Way | None]:
        """The cheapest way to a limit set, or to each of the states `(n, size)`, or None where none is found.

        Unless `direct`, only those are sought that begin with a climb to a cycle.
        """
        source, (times, probes) = self.source, self.probes(ends)
        best: list[Way | None] = [None] * len(probes)

        def offer(rows: Tensor, ways: list[Way | None]) -> None:
            for row, way in zip(rows.nonzero()[:, 0].tolist(), ways, strict=True):
                best[row] = way if way is not None and way.beats(best[row]) else best[row]

        if isinstance(ends, LimitSet):
            if source.is_same(ends):
                return [Way((source,))]
            self.add(ends)
            inside = torch.zeros_like(probes[..., 0], dtype=torch.bool)
        else:
            inside = self.reached(source, ends)
            units = spans_of(source.system, torch.cat([source.samples, ends]))
            is_on = (source.nearest(times, probes, units)[1] < self.rtol**0.5 / 100).any(1)
            offer(is_on, [Way((source,))] * int(is_on.sum()))
            inside |= is_on[:, None]
            if direct and (rows := inside.any(1) & ~is_on).any():
                offer(rows, [Way((source, leg)) for leg in self._direct(source, ends[rows], inside[rows])])
        if (rows := ~inside.all(1)).any():
            if not (isinstance(ends, LimitSet) and self.barriers and ends.found.index):
                self.find_barriers(times.expand_as(inside)[~inside], probes[~inside])
            for barrier in (each for each in self.barriers if direct or each.top.period):
                dearest = max(math.inf if best[n] is None else best[n].action for n in rows.nonzero()[:, 0].tolist())
                if self.climb(barrier).action < dearest:
                    offer(rows, list(self.over(barrier, ends if isinstance(ends, LimitSet) else ends[rows])))
        if (
            direct
            and (rows := inside.new_tensor([way is None for way in best])).any()
            and not self.barriers
            and not self.passed
        ):
            legs = [self.leg_to(ends)] if isinstance(ends, LimitSet) else self._direct(source, ends[rows], None)
            offer(rows, [Way((source, leg, ends) if isinstance(ends, LimitSet) else (source, leg)) for leg in legs])
        return best

    def over(self, barrier: Barrier, ends: LimitSet | Tensor) -> Iterator[Way | None]:
        """For each of the `ends`, the best way that begins with the climb to that barrier."""
        top, beyond, (times, probes) = barrier.top, barrier.beyond, self.probes(ends)
        climb, onward = (self.source, self.climb(barrier), top), [list[Way]() for _ in probes]
        rows = list(range(len(probes)))
        if isinstance(ends, LimitSet):
            if top.is_same(ends):
                onward[rows.pop()].append(Way(()))
            elif beyond is not None and beyond.is_same(ends, modulo_turns=True):
                onward[rows.pop()].append(Way((lambda: barrier.descent, beyond)))
        elif top.found.index == len(top.rates):  # all that lies next to it is reached for free
            is_free = self.reached(top, ends, -1)
            for row in is_free.any(1).nonzero()[:, 0].tolist():
                t = times[is_free[row].int().argmax()]
                onward[row].append(Way((lambda t=t, x=ends[row]: _backwards(top, t, x),)))  # type: ignore[misc]
            rows = [row for row in rows if not onward[row]]
        is_new = beyond is not None and not any(
            beyond.is_same(each, modulo_turns=True) for each in (self.source, *self.passed)
        )
        if rows and beyond is not None and is_new and len(self.passed) < _BASINS:
            basin = Basin(beyond, self.rtol, self.starts, self.run, (*self.passed, self.source))
            for row, way in zip(rows, basin.ways(ends if isinstance(ends, LimitSet) else ends[rows]), strict=True):
                onward[row] += [] if way is None else [replace(way, stages=(lambda: barrier.descent, *way.stages))]
        # A path may also leave the descent on its way.
        if rows and isinstance(ends, Tensor) and (beyond is None or top.found.index < len(top.rates)):
            for row, leg in zip(rows, self._direct(top, ends[rows], None), strict=True):
                onward[row].append(Way((leg,)))
        for ways in onward:
            yield Way((*climb, *min(ways, key=lambda way: way._bound).stages)) if ways else None


def _backwards(top: LimitSet, t: Tensor, end: Tensor) -> Stretch:
    """The free descent from `top` that is at `end` at the time `t`."""
    units, parts = spans_of(top.system, torch.cat([top.samples, end[None]])), []
    for times, states in stretches(top.system, t, end, -1):
        is_far = top.nearest(times, states, units)[1] >= NUDGE
        count = min(len(times) - 1, int(is_far.cumprod(0).sum()) + 1)
        parts.append((times[:count], states[:count]))
        if not is_far.all():
            break
    times, states = (torch.cat(column).flip(0) for column in zip(*parts, strict=True))
    return times, states
