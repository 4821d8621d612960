"""The infinite horizon, in the geometric form of the forward-backward iteration.

The grid of times is recomputed from the last path, evenly in a length along it, and reaches back until the control
has died out, so that `H = 0`. The length is `ds = (speed²/distance)^0.4 dt` rather than `speed · dt`: that spreads a
fourth-order scheme's error evenly over the exponential departure from the start, where plain arclength loses
two orders.
"""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.stability import spectrum
from ldtorch.errors import InputError
from ldtorch.instantons.control_problem import ControlProblem, is_vectorised, stepper_for
from ldtorch.instantons.horizons.fixed import Horizon
from ldtorch.instantons.horizons.grids import fewest_steps, spread, steps_for_rate
from ldtorch.instantons.solver.descent import Failure, Solution
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.repeatable import running_sum
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.choice import Scheme
from ldtorch.rollout.steppers.pieces import locate
from ldtorch.rollout.steppers.stepper import RungeKutta

# The window may leave out this share of `rtol` of the action. Gradients of the action miss the root of that.
_NEGLECTED = 1e-4
# A settled window is lengthened again only when it leaves out this many times more.
_SPARE = 300
_PROFILE_POINTS = 400
_FIRST_GROWTH = 1.2
_UNIFORM_SHARE = 0.15
_DOUBLINGS, _ROUNDS = 40, 10
_MOST_NEUTRAL_STEPS, _MOST_STEPS = 2_000, 2**17
# A start may be given to about two digits.
_NEAR = 1e-2
_ENDLESS = (
    "The control does not die out however early the path begins, so the stationary state may not exist at this "
    "target. Give a finite horizon."
)


@torch.no_grad()
def stationary_problem(bound: BoundProblem, scheme: Scheme, rtol: float = 1e-6) -> tuple[ControlProblem, Tensor]:
    """A grid on `[−L, 0]` that holds the linear response around the stable point, and the observable at that point."""
    bound, decays = _at_stable_point(bound)
    rest, size = bound.system.start.detach(), bound.system.size
    stepper, zero = stepper_for(bound, scheme), rest.new_zeros(1)
    quickest = 1 / (RungeKutta(bound.system).fastest_rate(zero, rest[None]) or 1.0)
    rate, fewest = stepper.fastest_rate(zero, rest[None]), fewest_steps(bound, scheme)
    longest = 1 / steps_for_rate(1.0, rate, 0) if rate else math.inf
    value, last = _pull_at_rest(bound, stepper.width)
    ages, step = [0.0], quickest / 4
    for doubling in range(_DOUBLINGS):
        while ages[-1] < 16 * quickest * 2**doubling:
            ages.append(ages[-1] + min(step, longest))
            step = min(step * _FIRST_GROWTH, longest)
        if len(ages) > (_MOST_STEPS if decays else _MOST_NEUTRAL_STEPS):
            break
        problem = ControlProblem(bound, scheme, 0 - rest.new_tensor(ages[::-1]))
        keep, (inputs, pieces) = spread(problem.steps, _PROFILE_POINTS), problem.split(problem.zeros())
        momenta = problem.engine.momenta(problem.launch(inputs)[0], pieces, last, keep)[:, :size]
        times = problem.times[keep]
        controls = bound.system.optimal_control(times, rest.expand_as(momenta), 1e-6 * momenta / momenta.abs().max())
        if _has_died_out(times, controls, rtol):
            mesh = _mesh(times, [momenta, controls], fewest, steps_for_rate(ages[-1], rate, fewest))
            return problem.on(mesh), value
    cure = "its time scales are too far apart for an explicit step" if decays else "the noise drives a neutral mode"
    raise InputError(
        f"The response to the noise does not die out around start: {cure}, so no stationary state can be found. "
        "Give a finite horizon, or damp the slowest mode."
    )


def _pull_at_rest(bound: BoundProblem, width: int) -> tuple[Tensor, Tensor]:
    """The observable at the start, and a final momentum `(width,)`: a mix of its gradients, or any if they vanish."""
    rest = bound.system.start.detach()
    with autograd_on():
        leaf = rest.clone().requires_grad_()
        value = bound.functional.at(rest.new_zeros(()), leaf)
        (pull,) = pull_back(value, [leaf], 1 + fixed_normals(value.shape, rest).abs())
    last = rest.new_zeros(width)
    last[: len(rest)] = pull if pull.any() and torch.isfinite(pull).all() else fixed_normals(rest.shape, rest)
    return value.detach(), last


def _at_stable_point(bound: BoundProblem) -> tuple[BoundProblem, bool]:
    """The setting with its start polished to the fixed point beside it, and whether every mode decays there."""
    system = copy.copy(bound.system)
    if system.inputs or not system.controls:
        raise InputError("An infinite horizon needs noise in time and forgets the start. Give a finite horizon.")
    given = system.start.detach()
    roots, found = polish(system, given[None])
    if not (found[0] and (roots[0] - given).abs().max() <= max(_NEAR * float(given.abs().max()), _NEAR / 10)):
        raise InputError(
            "With an infinite horizon, start must be a stable fixed point, but the drift does not vanish there. "
            "Find one with ld.find_fixed_points, or give a finite horizon."
        )
    modes = spectrum(system, roots[0])
    if modes.index:
        raise InputError(
            f"With an infinite horizon, start must be stable, but it has growth rate {modes.eigenvalues[0].real:.3g}. "
            "Start from a stable fixed point, or give a finite horizon."
        )
    with autograd_on():  # the start still matters through conserved quantities
        system.start = roots[0] + (system.start - given)
    return replace(bound, system=system), modes.stable


def _has_died_out(times: Tensor, controls: Tensor, rtol: float) -> bool:
    density, span = controls.square().sum(1), times[-1] - times[0]
    early = density[times <= times[0] + span / 8].max()
    return bool(early * span <= _NEGLECTED * rtol * torch.trapezoid(density, times))


def _mesh(times: Tensor, curves: list[Tensor], steps: int, uniform: float) -> Tensor:
    """About `steps` steps, evenly in the length along `curves`, and none longer than those of `uniform` even steps."""
    dt = times.diff()
    shares = _UNIFORM_SHARE * dt / dt.sum()
    for curve in curves:
        distance = (curve - curve[0]).norm(dim=1)
        if distance.max() > 0:
            moves = curve.diff(dim=0).norm(dim=1) / distance.max()
            reach = (torch.maximum(distance[1:], distance[:-1]) / distance.max()).cummax(0).values
            lengths = (dt / dt.sum()) ** 0.2 * (moves**2 / (reach + torch.finfo(dt.dtype).eps)) ** 0.4
            shares = shares + lengths / lengths.sum()
    cells = torch.maximum(steps * shares / shares.sum(), uniform * dt / dt.sum())
    return _evenly(times, torch.cat([cells.new_zeros(1), running_sum(cells)]), round(float(cells.sum())))


def _evenly(times: Tensor, lengths: Tensor, steps: int) -> Tensor:
    """The times at which `lengths` passes `steps + 1` evenly spaced marks."""
    marks = torch.linspace(0, float(lengths[-1]), steps + 1, dtype=times.dtype, device=times.device)
    index, fraction = locate(lengths, marks)
    return torch.cat([torch.lerp(times[index], times[index + 1], fraction)[:-1], times[-1:]])


def subdivided(problem: ControlProblem, steps: int) -> ControlProblem:
    """The same window and grading, in another number of steps."""
    if steps == problem.steps:
        return problem
    problem.scheme.require_room(problem.stepper, steps, is_vectorised(problem.bound))
    counts = torch.arange(problem.steps + 1, dtype=problem.times.dtype, device=problem.times.device)
    return problem.on(_evenly(problem.times, counts, steps))


class InfiniteHorizon(Horizon):
    """Solves on `[−L, 0]`, and fits the window and its grid to the path."""

    def regrid(self, problem: ControlProblem, steps: int) -> ControlProblem:
        return subdivided(problem, steps)

    def for_guess(self, times: Tensor, steps: int) -> tuple[ControlProblem, Tensor]:
        if times[-1] == 0 and times[0] <= self.coarsest.times[0]:
            return subdivided(self.coarsest.on(times), steps), times
        return super().for_guess(times, steps)

    def settle(self, solution: Solution) -> Solution:
        fewest = fewest_steps(self.coarsest.bound, self.coarsest.scheme)
        fineness, fitted = max(1.0, solution.problem.steps / self.coarsest.steps), 0
        for _ in range(_ROUNDS):
            if not solution.point.multiplier.any():
                return solution
            times, curves = _profile(solution)
            holds_all = _has_died_out(times, curves[-1], self.search.rtol)
            fitted = fitted + 1 if holds_all else 0
            if fitted > 2:
                return solution
            if not holds_all:
                times, curves = torch.cat([1.5 * times[:1], times]), [torch.cat([c[:1], c]) for c in curves]
            rate = solution.problem.stepper.fastest_rate(times[:1], curves[0][:1])
            mesh = _mesh(
                times, curves, round(fineness * fewest), fineness * steps_for_rate(-float(times[0]), rate, fewest)
            )
            solution = self.carry(solution, solution.problem.on(mesh), solution.loss.tolerance)
        if fitted:
            return solution
        raise Failure(_ENDLESS, solution)

    def refine(self, solution: Solution, steps: int, tolerance: float) -> Solution:
        """A finer solve may set out earlier, to linger at a saddle, so the window is checked again."""
        solution = super().refine(solution, steps, tolerance)
        for _ in range(_ROUNDS):
            problem = solution.problem
            times, curves = _profile(solution)
            if _has_died_out(times, curves[-1], _SPARE * self.search.rtol):
                return solution
            added = math.ceil(float(-times[0] / 3 / problem.times.diff().max()))
            earlier = times[0] * (1 + torch.arange(added, 0, -1, device=times.device).to(times) / (3 * added))
            longer = problem.on(torch.cat([earlier, problem.times]))
            solution = self.carry(solution, subdivided(longer, steps) if problem.bound.steps else longer, tolerance)
        raise Failure(_ENDLESS, solution)


@torch.no_grad()
def _profile(solution: Solution) -> tuple[Tensor, list[Tensor]]:
    """Times along a solution, and its path, momentum and control then."""
    problem, point = solution.problem, solution.point
    keep, size = spread(problem.steps, _PROFILE_POINTS), problem.system.size
    solution.rewind()
    states = problem.roll_out(point.x, keep)[2]
    times, path = problem.times[keep], states[:, :size]
    momenta = problem.momenta(point.x, point.multiplier, states[-1], keep)[:, :size]
    return times, [path, momenta, problem.system.optimal_control(times, path, momenta)]
