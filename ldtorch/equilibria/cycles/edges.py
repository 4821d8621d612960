"""The basin of an attractor, and the saddles or unstable cycles on its edge.

An edge is tracked by bisecting between a state that returns and one that does not, and following both until they
part (Skufca, Yorke and Eckhardt, 2006).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.equilibria.cycles.flows import follow, spans_of
from ldtorch.equilibria.cycles.limit_sets import LimitSet, Stretch, settled, stretches
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.interpolation import fractions

NUDGE = 1e-3
"""A state this close to a limit set is on it, as a share of the distances at hand."""
# The flow is watched in turns of so many relaxation times or steps, and for so many turns at most.
_RELAXATIONS, _STEPS, _TURNS = 2.5, 250, 24
# An edge is cut at so many points at once, and followed until its two sides are this far apart, so many times.
_CUTS, _APART, _TRACKS = 48, 2e-2, 16


@torch.no_grad()
def arrives(limit: LimitSet, t: Tensor, x: Tensor, *, sign: int = 1, sure: int = 0) -> Tensor:
    """Whether the flow leads from each of the states `x` at the times `t` to `limit`. The first `sure` ones do."""
    system, t = limit.system, t.expand(len(x))
    units, span = spans_of(system, torch.cat([limit.samples, x])), max(_RELAXATIONS / limit.slowest, limit.period / 2)
    least = limit.nearest(t, x, units)[1]
    rows, idle = (least >= NUDGE).nonzero()[:, 0], 0
    x, t, origin = x[rows], t[rows], x[rows]
    for _ in range(_TURNS):
        if not len(rows) or (idle > 1 and rows[0] >= sure):
            break
        elapsed, states = follow(system, t, x, span, units, steps=_STEPS, sign=sign, origin=origin)
        t, x = t + sign * elapsed[-1], states[-1]
        gaps = limit.nearest(t, x, units)[1]
        idle = 0 if (gaps < least[rows] * (0.7 if elapsed[-1] == span else 0.98)).any() else idle + 1
        least[rows] = gaps.fmin(least[rows])
        rows, x, t, origin = (each[~(gaps < NUDGE)] for each in (rows, x, t, origin))
    return least < NUDGE


@dataclass(frozen=True)
class Barrier:
    """A limit set of index 1, with the flow from its far side and the attractor that this comes to, if any."""

    top: LimitSet
    descent: Stretch
    beyond: LimitSet | None


@torch.no_grad()
def barrier_of(source: LimitSet, top: LimitSet) -> Barrier | None:
    """`top` as a barrier around `source`, if the flow from one of its sides leads there and from the other does not."""
    system, zero = source.system, top.marks[0]
    units, way = spans_of(system, torch.cat([source.samples, top.samples])), top.way_out(zero)
    sides = top.at(zero) + NUDGE * torch.stack([way, -way]) / (way / units).norm()
    # Near the barrier the flow is slow at first, so it is given a head start.
    elapsed, states = follow(system, zero, sides, -math.log(NUDGE) / float(top.rates[0]), units, steps=4 * _STEPS)
    is_back = arrives(source, elapsed[-1], states[-1])
    if is_back.sum() != 1:
        return None
    beyond, descent = settled(system, stretches(system, zero, sides[~is_back][0]))
    return Barrier(top, descent, beyond)


@torch.no_grad()
def edge_towards(source: LimitSet, t: Tensor, outside: Tensor, known: list[LimitSet]) -> LimitSet | None:
    """The limit set to which the basin's edge leads between `source` and a state `outside` at the time `t`."""
    system, units = source.system, spans_of(source.system, torch.cat([source.samples, outside[None]]))
    # A kick of the noise keeps a symmetry from leading to a limit set of higher index.
    kick = system.noise.push(t, outside, 1e-3 * fixed_normals((system.controls,), outside))
    outside = outside + (NUDGE * kick / (kick / units).norm()).nan_to_num(0, 0, 0)
    pair = _narrowed(
        source, t, torch.stack([outside - source.offset(outside, source.nearest(t, outside, units)[0]), outside])
    )
    if pair is None:
        return None
    found, width = None, ((pair[1] - pair[0]) / units).norm()

    def is_between(limit: LimitSet | None) -> bool:
        return limit is not None and bool(limit.nearest(t, pair[0], units)[1] < 2 * width)

    if system.size + system.time_dependent == 2:  # in a plane a cycle is the whole edge, and attracts in reverse
        found = next(filter(is_between, known), None) or settled(system, stretches(system, t, pair[0], -1), None)[0]
    return found if is_between(found) else settled(system, _tracked(source, t, pair, units), 1, units)[0]


def _narrowed(source: LimitSet, t: Tensor, pair: Tensor) -> Tensor | None:
    """Two close states on the line of a `pair`, of which the first returns to `source` and the second does not."""
    line = torch.lerp(pair[0], pair[1], fractions(_CUTS + 1, pair)[:, None])
    first = int(arrives(source, t, line, sure=1).int().argmin())
    return line[first - 1 : first + 1] if first else None


def _tracked(source: LimitSet, t: Tensor, pair: Tensor, units: Tensor) -> Iterator[Stretch]:
    span = max(4 * _RELAXATIONS / source.slowest, 2 * source.period)
    for _ in range(_TRACKS):
        while ((pair[1] - pair[0]) / units).norm() > _APART / 8:
            # The flow's own error may have carried both to one side.
            if (narrower := _narrowed(source, t, 1.5 * pair - 0.5 * pair.flip(0))) is None:
                return
            pair = narrower
        elapsed, states = follow(source.system, t, pair, span, units, steps=_STEPS)
        is_close = ((states[:, 1] - states[:, 0]) / units).norm(dim=1) < _APART
        count = max(2, int(is_close.cumprod(0).sum()))
        yield t + elapsed[:count], states[:count].mean(1)
        t, pair = t + elapsed[count - 1], states[count - 1]
