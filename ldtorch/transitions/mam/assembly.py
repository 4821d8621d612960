"""From the solver's polynomials to the rows of a `Transition`, whose action density is `(θ·ẋ − H)/|ẋ|`."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ldtorch.equilibria.search import FixedPoint
from ldtorch.models.system import System
from ldtorch.numerics.linear.interpolation import (
    PROBES,
    cumulative,
    equidistributed,
    fractions,
)
from ldtorch.numerics.repeatable import running_integral, running_sum
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.choice import SMALL_SIZE
from ldtorch.transitions.mam.elements import DEGREE
from ldtorch.transitions.mam.frame import CLOSE, SAME, STILL, Frame
from ldtorch.transitions.paths.legs import Legs

# By default a path has this many rows, or for a small state one for each node of its grid if that is more.
DEFAULT_ROWS = 201
# Rows are spread over this blend of length, bending and time.
_BLEND = (0.45, 0.4, 0.15)


@dataclass(frozen=True)
class PathRows:
    """A path as flat states, velocities and momenta `(n, size)` at `times`, and the fixed points on it by row."""

    times: Tensor
    states: Tensor
    velocities: Tensor
    momenta: Tensor
    fixed: dict[int, FixedPoint]

    @classmethod
    def in_model(
        cls, frame: Frame, t: Tensor, y: Tensor, v: Tensor, theta: Tensor, fixed: dict[int, FixedPoint]
    ) -> Self:
        """From rows in the `frame`."""
        return cls(frame.time(t), frame.state(y), frame.velocity(v), frame.momentum(theta), fixed)


def default_rows(frame: Frame, pieces: int) -> int:
    """How many rows show a path of that many pieces well."""
    return max(DEFAULT_ROWS, (DEGREE + 1) * pieces * (frame.size <= SMALL_SIZE))


def rows_in_time(frame: Frame, path: Bundle, count: int, fixed: list[tuple[Tensor, FixedPoint]]) -> PathRows:
    """A path at evenly spaced times. `fixed` lists the fixed points that it passes, each with its time."""
    horizon = path.durations.sum()
    times = horizon * fractions(count, horizon)
    y, v, theta = path.at(times)
    y[0], y[-1] = path.values[0, 0], path.values[-1, -1]
    rows = {round(float(t / horizon) * (count - 1)): point for t, point in fixed}
    return PathRows.in_model(frame, times, y, v, theta, rows)


def rows_in_arclength(frame: Frame, legs: Legs, count: int) -> PathRows:
    """The legs end to end, with a row at each joint if `count` allows, and the others where they show most."""
    surveys = [_survey(path, legs.joints[n : n + 2]) for n, path in enumerate(legs.paths)]
    totals = sum(measures[-1] for _, measures in surveys)
    marks = [(measures / totals).nan_to_num(0) @ measures.new_tensor(_BLEND) for _, measures in surveys]
    reached = running_sum(torch.stack([mark[-1] for mark in marks]))
    spare = max(count - 1 - len(marks), 0)
    joints = [0] + [n + 1 + round(spare * float(share / reached[-1])) for n, share in enumerate(reached)]
    parts, clock = [], 0.0
    for n, (path, (moments, _), mark) in enumerate(zip(legs.paths, surveys, marks, strict=True)):
        times = equidistributed(moments[:, None], mark, joints[n + 1] - joints[n] + 1)[:, 0]
        y, v, theta = path.at(times)
        times[0], times[-1], y[0], y[-1] = 0.0, path.durations.sum(), path.values[0, 0], path.values[-1, -1]
        parts.append([part[n > 0 :] for part in (clock + times, y, v, theta)])
        clock += float(times[-1])
    times, y, v, theta = (torch.cat(columns) for columns in zip(*parts, strict=True))
    fixed = {row: point for row, point in zip(joints, legs.joints, strict=True) if point is not None}
    for row in fixed:  # a momentum that is this small there is on its way to zero
        theta[row] *= theta[row].norm() > CLOSE * theta.norm(dim=-1).max()
    if len(times) > count:
        kept = [*range(count - 1), len(times) - 1]
        times, y, v, theta = times[kept], y[kept], v[kept], theta[kept]
        fixed = {min(row, count - 1): point for row, point in fixed.items() if row in kept}
    return PathRows.in_model(frame, times, y, v, theta, fixed)


def _survey(path: Bundle, joints: list[FixedPoint | None]) -> tuple[Tensor, Tensor]:
    """Closely spaced times outside the layers at the fixed points, with the length, bending and time up to each."""
    nodes = fractions(PROBES + 1, path.values)[:-1]
    times = torch.cat([path.times(nodes).flatten(), path.durations.sum()[None]])
    y = torch.cat([(path.rule.path.values(nodes) @ path.values).flatten(0, 1), path.values[-1, -1:]])
    layer = STILL * (y - y[0]).norm(dim=-1).max()  # within it, the end of the horizon shows in the momentum
    first = int(((y - y[0]).norm(dim=-1) > layer).int().argmax()) if joints[0] else 0
    last = int(((y - y[-1]).norm(dim=-1) > layer).flip(0).int().argmax()) if joints[1] else 0
    times, y = (part[max(first - 1, 0) : len(part) - max(last - 1, 0)] for part in (times, y))
    lengths = y.diff(dim=0).norm(dim=-1)
    turning = pad(normalize(y.diff(dim=0), dim=-1).diff(dim=0).norm(dim=-1), (1, 0))
    steps = torch.stack([lengths, (lengths * turning).sqrt() + 0.01 * lengths, times.diff()])
    return times, cumulative(steps).T


def transition_fields(system: System, rows: PathRows, finite: bool) -> dict[str, Any]:
    """The fields of a `Transition` that describe its path."""
    lengths = (rows.states.diff(dim=0).square() * system.space.volume).sum(-1).sqrt()
    speed, length = (rows.velocities.square() * system.space.volume).sum(-1).sqrt(), lengths.sum()
    power = (rows.momenta * rows.velocities).sum(-1)
    if finite:
        power = power - system.hamiltonian(rows.times, rows.states, rows.momenta)
    density = (length * power / speed).nan_to_num(0, 0, 0).clamp(min=0)
    arclength = cumulative(lengths) / cumulative(lengths)[-1] if length > 0 else fractions(len(speed), speed)
    return {
        "path": system.space.unpack(rows.states),
        "momentum": system.space.unpack_momentum(rows.momenta),
        "times": rows.times,
        "arclength": arclength,
        "action_density": density,
        "saddle": _top(rows.fixed, pad(running_integral(density, arclength), (1, 0))),
        "fixed_points": tuple(rows.fixed.values()),
        "fixed_rows": tuple(rows.fixed),
    }


def _top(fixed: dict[int, FixedPoint], spent: Tensor) -> Tensor | None:
    """The unstable point that is reached at the greatest cost since the fixed point before it."""
    climbs = zip([0, *fixed], fixed, strict=False)
    costs = {row: float(spent[row] - spent[before]) for before, row in climbs if fixed[row].index > 0}
    # Of climbs that are equal to the accuracy of the rows, the first is taken.
    return next((fixed[row].state for row, cost in costs.items() if cost >= (1 - SAME) * max(costs.values())), None)
