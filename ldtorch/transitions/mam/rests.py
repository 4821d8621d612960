"""Where a path waits, and how it is given more time there.

A transition takes infinitely long only because it lingers at fixed points: at its ends, and at each saddle or
attractor on its way. A finite horizon starves these rests, and the energy `H = −∂S/∂T` tells by how much. It falls
exponentially as they are lengthened, which takes the path to the geometric minimum, `H = 0`, with no corner to resolve.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.equilibria.search import FixedPoint
from ldtorch.numerics.repeatable import sum_by
from ldtorch.transitions.mam.action import Action, Priced
from ldtorch.transitions.mam.bundle import Bundle

# A valley is where the drift is this many times slower than somewhere before and somewhere after.
_DEPTH = 3.0
# A rest is lengthened by this many times the time that the path dwells there. At an end it gets this many relaxation
# times, but no more than this share of the horizon so far, since a path must be led to a long horizon gradually.
_DWELLS, _RELAXATIONS, _HORIZON_SHARE = 1.5, 4.0, 1.0
# A path whose Lagrangian is below this share of its greatest is in free descent.
_FREE = 1e-4
# One round makes a piece at most this many times slower, since its curve has yet to follow.
_MOST_STRETCH = 3.0
# The new time replaces this share of a piece, and is divided into new pieces like so, growing away from the motion.
_TIP = 0.1
_AT_START, _ON_THE_WAY, _AT_END = (4 / 7, 2 / 7, 1 / 7), (1 / 3, 1 / 3, 1 / 3), (1 / 7, 2 / 7, 4 / 7)


@dataclass(frozen=True)
class Rests:
    """For each piece: the `time` that a rest in it should get, its `place` as a fraction, and what that may `gain`."""

    time: Tensor
    place: Tensor
    gain: Tensor


def find_rests(action: Action, priced: Priced, end_times: Tensor) -> Rests:
    """The starved rests. `end_times` `(count, 2)` is the relaxation time at each start and end, or 0 if it moves."""
    bundle = priced.bundle
    y, v = bundle.motion()
    energy = (bundle.momenta * v).sum(-1) - priced.density
    drift = action.lagrangian.frame.drift(action.times(bundle), y.flatten(0, 1)).norm(dim=-1).view_as(energy)
    costly = priced.density > _FREE * bundle.greatest(priced.density.amax(1).clamp(min=0))[bundle.owner, None]
    dwell = _dwell_times(bundle, drift, v.norm(dim=-1), 4 * energy > priced.density.abs(), costly)
    dwell, point = dwell.max(1)
    time, place = _DWELLS * dwell, bundle.rule.momentum.nodes[point].clamp(2 * _TIP, 1 - 2 * _TIP)
    horizon = bundle.total(bundle.durations)[bundle.owner]
    for side, pieces in enumerate([bundle.first, bundle.last]):
        wait = torch.minimum(_HORIZON_SHARE * horizon, _RELAXATIONS * end_times[bundle.owner, side])
        pieces = pieces & (wait > 0)
        time, place = torch.where(pieces, wait, time), torch.where(pieces, float(side), place)
    return Rests(time, place, (energy @ bundle.rule.weights).clamp(min=0) * time)


def _valleys(bundle: Bundle, drift: Tensor) -> tuple[Tensor, Tensor]:
    """For all Gauss points in a row, with the size of the `drift` there: whether each is in a valley, and in which."""
    table = bundle.table(drift).flatten(1)
    rim = torch.minimum(table.cummax(1).values, table.flip(1).cummax(1).values.flip(1))
    deep = (_DEPTH * table < rim).unflatten(1, (-1, drift.shape[1]))[bundle.slots].flatten()
    return deep, (deep & ~deep.roll(1)).cumsum(0)


def valley_bottoms(bundle: Bundle, drift: Tensor) -> Tensor:
    """The numbers of the Gauss points in valleys where the `drift` `(pieces, points)` is slower than on either side."""
    speed = drift.flatten()
    return (_valleys(bundle, drift)[0] & (speed < speed.roll(1)) & (speed <= speed.roll(-1))).nonzero()[:, 0]


def _dwell_times(bundle: Bundle, drift: Tensor, speed: Tensor, starved: Tensor, costly: Tensor) -> Tensor:
    """At the slowest starved Gauss point of each valley the time spent near it, and zero at all other points."""
    deep, valley = _valleys(bundle, drift)
    speed = torch.maximum(drift, speed).flatten()
    candidates = torch.where(deep & starved.flatten(), drift.flatten(), torch.inf)

    def least(values: Tensor) -> Tensor:
        return torch.full_like(values, torch.inf).scatter_reduce(0, valley, values, "amin")[valley]

    # In free descent every point is starved. A rest is where that begins or ends.
    climbs = least(torch.where(deep & ~starved.flatten() & costly.flatten(), 0.0, 1.0)) == 0
    bottom = (candidates == least(candidates)) & candidates.isfinite() & climbs
    near = deep & (speed <= _DEPTH * least(torch.where(bottom, speed, torch.inf)))
    spans = (bundle.durations[:, None] * bundle.rule.weights).flatten()
    return (sum_by(valley, spans * near, len(spans))[valley] * bottom).view_as(drift)


def geometric_stretch(action: Action, priced: Priced) -> tuple[Tensor, Tensor]:
    """The factor on each piece's duration that brings its energy to zero, and what that gains. The curve stays put."""
    bundle, v = priced.bundle, priced.bundle.motion()[1]
    kinetic = bundle.integrals(
        action.lagrangian.kinetic(priced.precision.flatten(0, 1), v.flatten(0, 1)).view_as(priced.density)
    )
    energy = bundle.integrals((bundle.momenta * v).sum(-1) - priced.density)
    pace = (1 - 2 * energy / kinetic).nan_to_num(1, 1, 1).clamp(_MOST_STRETCH**-2, _MOST_STRETCH).sqrt()
    return 1 / pace, kinetic * (1 - pace) ** 2 / 2


def relaxation_time(point: FixedPoint | None) -> float:
    """The slowest time of growth or decay at `point`, which may be infinite, or 0 if there is no point."""
    if point is None:
        return 0.0
    rates = point.eigenvalues.real.abs()
    return 1 / float(rates.min()) if len(rates) and rates.min() > 0 else math.inf


def lengthen(bundle: Bundle, time: Tensor, place: Tensor) -> tuple[Bundle, Tensor]:
    """The same curves with `time` `(pieces,)` added at `place`, and for each new piece the one that it lies in.

    A short stretch is slowed down rather than a pause put in, since a rest may be on an edge where the noise vanishes.
    """
    resting = time > 0
    low = torch.where(resting, (place - _TIP / 2).clamp(0, 1 - _TIP), 1.0)[:, None]
    high = torch.where(place[:, None] == 1, 1.0, low + _TIP).clamp(max=1)
    thirds = torch.lerp(low, high, torch.arange(4, dtype=time.dtype, device=time.device) / 3)
    edges = torch.cat([torch.zeros_like(low), thirds, torch.ones_like(low)], 1)
    shares = time.new_tensor([(0, *kind, 0) for kind in (_AT_START, _ON_THE_WAY, _AT_END)])
    durations = edges.diff() * bundle.durations[:, None] + time[:, None] * shares[(place > 0).long() + (place == 1)]
    parents, columns = (edges.diff() > 0).nonzero().unbind(1)
    return bundle.cut(
        parents, edges[parents, columns], edges[parents, columns + 1], durations[parents, columns]
    ), parents
