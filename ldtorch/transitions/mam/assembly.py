"""From the solver's polynomials to the rows of a `Transition`."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ldtorch.equilibria.search import FixedPoint
from ldtorch.models.model import System
from ldtorch.numerics.repeatable import running_integral, running_sum
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.frame import Frame
from ldtorch.transitions.paths.guesses import along
from ldtorch.transitions.paths.legs import Legs

# By default a path has this many rows, or for a small state this many for each piece of its grid if that is more.
DEFAULT_ROWS, _ROWS_A_PIECE, _SMALL = 201, 6, 64
# Rows are spread over a blend of length, bending and time, measured at this many points a piece.
_BLEND, _SURVEY = (0.45, 0.4, 0.15), 8
# Closer to a fixed point than this, in the frame, the end of the horizon shows in the momentum.
_LAYER = 1e-4
# A momentum that has fallen below this share of its greatest by then is on its way to zero.
_VANISHING = 0.02


@dataclass(frozen=True)
class Rows:
    """A path as flat states, velocities and momenta `(n, size)` at `times`, and the fixed points on it by row."""

    times: Tensor
    states: Tensor
    velocities: Tensor
    momenta: Tensor
    fixed: dict[int, FixedPoint]


def default_rows(frame: Frame, pieces: int) -> int:
    """How many rows show a path of that many pieces well."""
    return max(DEFAULT_ROWS, _ROWS_A_PIECE * pieces * (frame.size <= _SMALL))


def rows_in_time(frame: Frame, path: Bundle, count: int, fixed: list[tuple[Tensor, FixedPoint]]) -> Rows:
    """A path at evenly spaced times. `fixed` lists the fixed points that it passes, each with its time."""
    horizon = path.durations.sum()
    times = horizon * torch.linspace(0, 1, count, dtype=horizon.dtype, device=horizon.device)
    y, v, theta = path.at(times)
    y[0], y[-1] = path.values[0, 0], path.values[-1, -1]
    return _in_model(frame, times, y, v, theta, {round(float(t / horizon) * (count - 1)): point for t, point in fixed})


def rows_in_arclength(frame: Frame, legs: Legs, count: int) -> Rows:
    """The legs end to end, with a row at each joint if `count` allows, and the others where they show most."""
    surveys = [_survey(path, legs.joints[n : n + 2]) for n, path in enumerate(legs.paths)]
    totals = sum(measures[-1] for _, measures in surveys)
    marks = [(measures / totals).nan_to_num(0) @ measures.new_tensor(_BLEND) for _, measures in surveys]
    reached = running_sum(torch.stack([mark[-1] for mark in marks]))
    spare = max(count - 1 - len(marks), 0)
    joints = [0] + [n + 1 + round(spare * float(share / reached[-1])) for n, share in enumerate(reached)]
    parts, clock = [], 0.0
    for n, (path, (moments, _), mark) in enumerate(zip(legs.paths, surveys, marks, strict=True)):
        wanted = mark[-1] * torch.linspace(0, 1, joints[n + 1] - joints[n] + 1, dtype=mark.dtype, device=mark.device)
        times = along(moments[None, :, None], mark[None], wanted[None])[0, :, 0]
        y, v, theta = path.at(times)
        times[0], times[-1], y[0], y[-1] = 0.0, path.durations.sum(), path.values[0, 0], path.values[-1, -1]
        parts.append([part[n > 0 :] for part in (clock + times, y, v, theta)])
        clock += float(times[-1])
    times, y, v, theta = (torch.cat(columns) for columns in zip(*parts, strict=True))
    fixed = {row: point for row, point in zip(joints, legs.joints, strict=True) if point is not None}
    for row in fixed:
        theta[row] *= theta[row].norm() > _VANISHING * theta.norm(dim=-1).max()
    if len(times) > count:
        kept = [*range(count - 1), len(times) - 1]
        times, y, v, theta = times[kept], y[kept], v[kept], theta[kept]
        fixed = {min(row, count - 1): point for row, point in fixed.items() if row in kept}
    return _in_model(frame, times, y, v, theta, fixed)


def _survey(path: Bundle, joints: list[FixedPoint | None]) -> tuple[Tensor, Tensor]:
    """Closely spaced times outside the layers at the fixed points, with the length, bending and time up to each."""
    fractions = torch.arange(_SURVEY, dtype=torch.float64, device=path.values.device) / _SURVEY
    times = torch.cat(
        [torch.addr(path.beginnings()[:, None], path.durations, fractions).flatten(), path.durations.sum()[None]]
    )
    y = torch.cat([(path.rule.path.values(fractions) @ path.values).flatten(0, 1), path.values[-1, -1:]])
    layer = _LAYER * (y - y[0]).norm(dim=-1).max()
    first = int(((y - y[0]).norm(dim=-1) > layer).int().argmax()) if joints[0] else 0
    last = int(((y - y[-1]).norm(dim=-1) > layer).flip(0).int().argmax()) if joints[1] else 0
    times, y = (part[max(first - 1, 0) : len(part) - max(last - 1, 0)] for part in (times, y))
    lengths = y.diff(dim=0).norm(dim=-1)
    turning = pad(normalize(y.diff(dim=0), dim=-1).diff(dim=0).norm(dim=-1), (1, 0))
    steps = torch.stack([lengths, (lengths * turning).sqrt() + 0.01 * lengths, times.diff()], 1)
    return times, pad(running_sum(steps), (0, 0, 1, 0))


def _in_model(frame: Frame, times: Tensor, y: Tensor, v: Tensor, theta: Tensor, fixed: dict[int, FixedPoint]) -> Rows:
    return Rows(frame.time(times), frame.state(y), frame.velocity(v), frame.momentum(theta), fixed)


def transition_fields(system: System, rows: Rows, finite: bool) -> dict[str, Any]:
    """The fields of a `Transition` that describe its path."""
    lengths = (rows.states.diff(dim=0).square() * system.volume).sum(-1).sqrt()
    speed, length = (rows.velocities.square() * system.volume).sum(-1).sqrt(), lengths.sum()
    power = (rows.momenta * rows.velocities).sum(-1)
    if finite:
        power = power - system.hamiltonian(rows.times, rows.states, rows.momenta)
    density = (length * power / speed).nan_to_num(0, 0, 0).clamp(min=0)
    evenly = torch.linspace(0, 1, len(speed), dtype=speed.dtype, device=speed.device)
    arclength = pad(running_sum(lengths), (1, 0)) / running_sum(lengths)[-1] if length > 0 else evenly
    return {
        "path": system.unpack(rows.states),
        "momentum": system.unpack_momentum(rows.momenta),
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
    return next((fixed[row].state for row, cost in costs.items() if cost >= 0.999 * max(costs.values())), None)
