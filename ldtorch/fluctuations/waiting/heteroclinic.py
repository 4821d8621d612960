"""The Eyring–Kramers prefactor of any small system, from the fluctuations around the climb to a saddle.

It equals the formula of Bouchet and Reygner (2016), whose `exp(∫div l dt)` needs the quasipotential's Hessian along
the path. That Riccati equation is ill conditioned next to the saddle, so the same quantity is found as a determinant.
The climb runs from the stationary law to the saddle's committor. Its shift in time is a zero mode, which a constraint
on `w = ∫θ*·x dt` takes out. The rate is the density of `w` times the change of `w` under a unit shift.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.fluctuations.expansion.collocation import Collocation
from ldtorch.fluctuations.expansion.gaussian import Expansion
from ldtorch.fluctuations.expansion.hamilton import (
    MOST_STEPS,
    Boundaries,
    Trajectory,
    fixed_launch,
    stationary_law,
    with_integral,
)
from ldtorch.fluctuations.expansion.riccati import resolve
from ldtorch.fluctuations.waiting.saddles import Saddle
from ldtorch.models.system import System
from ldtorch.numerics.linear.hermite import relations, simpson
from ldtorch.numerics.linear.interpolation import cumulative, equidistributed, graded
from ldtorch.numerics.repeatable import running_integral
from ldtorch.rollout.steppers.pieces import interpolate
from ldtorch.rollout.steppers.stepper import RungeKutta
from ldtorch.transitions.mam.frame import SAME

# The first grid has this many steps along the path, and more for its fastest rate.
_PATH_STEPS = 80
# Beyond the given rows the steps grow up to this share of the slowest mode's decay time.
_LONGEST_STEP = 0.3


def expand_climb(
    system: System, rest: Tensor, slowest: float, saddle: Saddle, rows: Trajectory, rtol: float
) -> Expansion:
    """The expansion whose `log_density` is `log K`, where transitions along `rows` come at the rate `K exp(−S/ε)`.

    `rows` lie strictly between `rest`, whose modes decay at rates of `slowest` and more, and the `saddle`.
    """
    guess = _extended(system, _regridded(system, rows), rest, slowest, saddle)
    phase = _Phase(system, guess, rest)
    travelled = running_integral((guess.momenta * (guess.states - rest)).sum(1), guess.times)
    travelled = torch.cat([travelled.new_zeros(1), travelled])[:, None]
    mean, covariance = stationary_law(system, rest)
    boundaries = Boundaries(
        phase.hamiltonian,
        fixed_launch(mean),
        covariance,
        miss=lambda y: y[..., -1] - travelled[-1, 0],
        gain=lambda y: -saddle.rate / saddle.noise * ((y[..., :-1] - saddle.state) @ saddle.normal) ** 2,
    )

    def log_rate(climb: Collocation) -> Tensor:
        kramers = math.log(math.sqrt(2 * saddle.rate / saddle.noise) / (2 * math.pi))
        return climb.log_density + phase.log_slope(climb) - log_last_momentum(climb, saddle.normal) + kramers

    points = torch.cat([guess.states, travelled, guess.momenta, 0 * travelled], 1)
    found = resolve(with_integral(boundaries), replace(guess, points=points), rtol, log_rate)
    return replace(found, density_error=found.density_error + 10 * _depth(rest))


def _depth(like: Tensor) -> float:
    """How near the path comes to both fixed points, as a share of its size. The prefactor's error is of that order."""
    return torch.finfo(like.dtype).eps ** 0.4


@dataclass(frozen=True)
class _Phase:
    """The integral `w` that tells a path from its shifts in time."""

    system: System
    guess: Trajectory
    rest: Tensor

    def weights(self, t: Tensor) -> Tensor:
        return interpolate(self.guess.momenta, self.guess.times, t)

    def hamiltonian(self, t: Tensor, y: Tensor, momenta: Tensor) -> Tensor:
        x = y[..., :-1]
        integrand = (self.weights(t) * (x - self.rest)).sum(-1)
        return self.system.hamiltonian(t, x, momenta[..., :-1]) + momenta[..., -1] * integrand

    def log_slope(self, climb: Collocation) -> Tensor:
        """The log of `∫θ*·ẋ dt`, by Simpson's rule with the velocities that the collocation implies."""
        times, size = climb.trajectory.times, self.system.size
        dt, states, ends = times.diff()[:, None], climb.trajectory.states[:, :size], climb.velocity[:, :size]
        middles = 1.5 * states.diff(dim=0) / dt - (ends[:-1] + ends[1:]) / 4
        on_grid, halfway = (
            (self.weights(times) * ends).sum(1),
            (self.weights(times[:-1] + dt[:, 0] / 2) * middles).sum(1),
        )
        return (dt[:, 0] @ simpson(on_grid, halfway)).abs().log()


def log_last_momentum(climb: Collocation, normal: Tensor) -> Tensor:
    """`log κ` for the last momentum `κ·normal`, which may be far below rounding.

    So the normal is carried back, by the momentum's own linear equation, to where the momentum is still accurate.
    """
    width, size = climb.width, len(normal)
    momenta = climb.trajectory.momenta[:, :size].double()
    sizes = (momenta * climb.scale[:size]).norm(dim=1)
    row = int((sizes > 10 * _depth(normal) * sizes.max()).nonzero()[-1])
    blocks = (each[row:, width:, width:][:, :size, :size] for each in (climb.jacobian, climb.middle_jacobian))
    before, after = relations(climb.dt[row:], *blocks)
    carried, growth = normal.double(), momenta.new_zeros(())
    for back in torch.linalg.solve(-before, after).flip(0):
        carried = back @ carried
        carried, growth = carried / carried.norm(), growth + carried.norm().log()
    return (sizes[row] / (carried * climb.scale[:size]).norm()).log() - growth


def _regridded(system: System, rows: Trajectory) -> Trajectory:
    """The rows on a grid that follows both the path and its fastest rate."""
    dt, moves = rows.times.diff(), rows.states.diff(dim=0).norm(dim=1)
    rate = RungeKutta(system).fastest_rate(rows.times[:1], rows.states)
    cells = _PATH_STEPS * moves / moves.sum() + dt * min(2 * rate, MOST_STEPS / float(dt.sum()))
    joined = torch.cat([rows.times[:, None], rows.points], 1)
    joined = equidistributed(joined, cumulative(cells), int(cells.sum()) + 1)
    return replace(rows, times=joined[:, 0].contiguous(), points=joined[:, 1:])


def _extended(system: System, rows: Trajectory, rest: Tensor, slowest: float, saddle: Saddle) -> Trajectory:
    """The rows with their exponential approach to both fixed points, down to `_depth`."""
    size, zeros = (rows.states - rest).norm(dim=1).max(), torch.zeros_like(rest)

    def approach(row: int, step: Tensor, point: Tensor, rate: float, longest: float) -> tuple[Tensor, Tensor]:
        offset = rows.points[row] - torch.cat([point, zeros])
        duration = math.log(max(float(offset[: len(point)].norm() / size), SAME) / _depth(rest)) / rate
        times = rest.new_tensor(graded(float(step), float(step), max(longest, duration / (2 * MOST_STEPS)), duration))
        return times, rows.points[row] + offset * (-rate * times[:, None]).expm1()

    steps, last_rate = rows.times.diff(), min(saddle.rate, saddle.slowest)
    early, before = approach(0, steps[0], rest, slowest, _LONGEST_STEP / slowest)
    late, after = approach(-1, steps[-1], saddle.state, last_rate, min(_LONGEST_STEP / last_rate, 1 / saddle.rate))
    after[:, len(rest) :] *= ((last_rate - saddle.rate) * late[:, None]).exp()
    times = torch.cat([rows.times[0] - early.flip(0), rows.times, rows.times[-1] + late])
    return replace(rows, times=times, points=torch.cat([before.flip(0), rows.points, after]))
