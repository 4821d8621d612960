"""Where a path waits, and how it is given more time there.

A transition takes infinitely long only because it lingers at fixed points: at its ends, and at each saddle or
attractor on its way. A finite horizon cuts these rests short, and the energy `H = −∂S/∂T` tells by how much. It
falls exponentially as they are lengthened, which takes the path to the geometric minimum, `H = 0`, with no corner to
resolve (Heymann and Vanden-Eijnden, 2008).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.equilibria.search import FixedPoint
from ldtorch.numerics.repeatable import sum_by
from ldtorch.transitions.mam.action import Action, gauss_times
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.frame import Frame

# Speeds that differ by this factor are unlike. A valley is where the drift is that much slower than somewhere before
# and somewhere after, and one round slows a piece by no more, since its curve has yet to follow.
_CONTRAST = 3.0
# A rest is lengthened by this many times the time that the path dwells there, and an end by so many relaxation times.
_DWELLS, _RELAXATIONS = 1.5, 4.0
FREE = 1e-4
"""Motion that costs less than this share of what is typical for its path is free."""
# Below this share of the path's fastest drift, a change of speed does not end a rest.
_STILL = 1e-3
# The new time replaces this share of a piece.
_TIP = 0.1


@dataclass(frozen=True)
class Rests:
    """For each piece: the `time` that a rest in it should get, its `place` as a fraction, and what that may `gain`."""

    time: Tensor
    place: Tensor
    gain: Tensor


def find_rests(action: Action, end_times: Tensor) -> Rests:
    """The rests that are too short. `end_times` `(count, 2)` is the relaxation time at each end, or 0 if it moves."""
    bundle, v = action.bundle, action.bundle.motion()[1]
    energy, drift = (bundle.momenta * v).sum(-1) - action.density, _drift_speeds(action.lagrangian.frame, bundle)
    costly = action.density > FREE * bundle.greatest(action.density.amax(1).clamp(min=0))[bundle.owner, None]
    dwell = _dwell_times(bundle, drift, v.norm(dim=-1), 4 * energy > action.density.abs(), costly)
    dwell, point = dwell.max(1)
    time, place = _DWELLS * dwell, bundle.rule.momentum.nodes[point].clamp(2 * _TIP, 1 - 2 * _TIP)
    for side, pieces in enumerate([bundle.first, bundle.last]):
        # A path must be led to a long horizon gradually.
        wait = torch.minimum(bundle.horizons, _RELAXATIONS * end_times[:, side])[bundle.owner]
        pieces = pieces & (wait > 0)
        time, place = torch.where(pieces, wait, time), torch.where(pieces, float(side), place)
    return Rests(time, place, (energy @ bundle.rule.weights).clamp(min=0) * time)


def _valleys(bundle: Bundle, drift: Tensor) -> tuple[Tensor, Tensor]:
    """For all Gauss points in a row, with the size of the `drift` there: whether each is in a valley, and in which."""
    table = bundle.table(drift).flatten(1)
    rim = torch.minimum(table.cummax(1).values, table.flip(1).cummax(1).values.flip(1))
    deep = (_CONTRAST * table < rim).unflatten(1, (-1, drift.shape[1]))[bundle.slots].flatten()
    return deep, (deep & ~deep.roll(1)).cumsum(0)


def valley_bottoms(frame: Frame, bundle: Bundle) -> tuple[Tensor, Tensor]:
    """The numbers of the Gauss points in valleys where the drift is slower than on either side, and which are chief.

    A slide along a symmetry has any number of them. So the slowest of each whole rest comes first, as its chief.
    """
    drift = _drift_speeds(frame, bundle)
    speed = drift.flatten()
    rows = (_valleys(bundle, drift)[0] & (speed < speed.roll(1)) & (speed <= speed.roll(-1))).nonzero()[:, 0]
    rows, (deep, rest) = rows[speed[rows].argsort()], _valleys(bundle, drift.clamp(min=_STILL * speed.max()))
    is_chief = deep[rows] & ~((rest[rows, None] == rest[rows]) & deep[rows]).tril(-1).any(1)
    order = (~is_chief).argsort(stable=True)
    return rows[order], is_chief[order]


def _drift_speeds(frame: Frame, bundle: Bundle) -> Tensor:
    y = bundle.rule.values @ bundle.values
    return frame.drift(y.flatten(0, 1), gauss_times(frame, bundle)).norm(dim=-1).view(y.shape[:2])


def _dwell_times(bundle: Bundle, drift: Tensor, speed: Tensor, hurried: Tensor, costly: Tensor) -> Tensor:
    """At the slowest hurried Gauss point of each valley, where `H > 0`, the time spent near it. Elsewhere zero."""
    deep, valley = _valleys(bundle, drift)
    speed = torch.maximum(drift, speed).flatten()
    candidates = torch.where(deep & hurried.flatten(), drift.flatten(), torch.inf)

    def least(values: Tensor) -> Tensor:
        return torch.full_like(values, torch.inf).scatter_reduce(0, valley, values, "amin")[valley]

    # In free descent every point is hurried. A rest is where that begins or ends.
    climbs = least(torch.where(deep & ~hurried.flatten() & costly.flatten(), 0.0, 1.0)) == 0
    bottom = (candidates == least(candidates)) & candidates.isfinite() & climbs
    near = deep & (speed <= _CONTRAST * least(torch.where(bottom, speed, torch.inf)))
    spans = (bundle.durations[:, None] * bundle.rule.weights).flatten()
    return (sum_by(valley, spans * near, len(spans))[valley] * bottom).view_as(drift)


def geometric_pace(energy: Tensor, kinetic: Tensor) -> Tensor:
    """The factor on the velocity that brings `H` from `energy` to zero, where `kinetic` is `v·a⁻¹v`."""
    return (1 - 2 * energy / kinetic).nan_to_num(1, 1, 1).clamp(min=0).sqrt()


def geometric_stretch(action: Action) -> tuple[Tensor, Tensor]:
    """The factor on each piece's duration that brings its energy to zero, and what that gains. The curve stays put."""
    bundle, v = action.bundle, action.bundle.motion()[1]
    kinetic = action.lagrangian.kinetic(action.precision.flatten(0, 1), v.flatten(0, 1)).view_as(action.density)
    kinetic, energy = bundle.integrals(kinetic), bundle.integrals((bundle.momenta * v).sum(-1) - action.density)
    pace = geometric_pace(energy, kinetic).clamp(1 / _CONTRAST, _CONTRAST**0.5)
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
    # Of the three new pieces, each lasts twice as long as the last towards an end of the path, and as long elsewhere.
    growth = torch.where(place == 0, 0.5, torch.where(place == 1, 2.0, 1.0)).to(time)[:, None]
    shares = growth ** torch.arange(3, device=time.device)
    durations = edges.diff() * bundle.durations[:, None] + pad(time[:, None] * shares / shares.sum(1, True), (1, 1))
    parents, columns = (edges.diff() > 0).nonzero().unbind(1)
    low, high = edges[parents, columns], edges[parents, columns + 1]
    return bundle.cut(parents, low, high, durations[parents, columns]), parents
