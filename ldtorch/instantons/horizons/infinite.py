"""The infinite horizon, in the geometric form of the forward-backward iteration.

The grid of times is recomputed from the last path, evenly in a length along it, and reaches back until the control
has died out, so that `H = 0`. The length is `ds = (speed²/distance)^0.4 dt` rather than `speed · dt`: that spreads a
fourth-order scheme's error evenly over the exponential departure from the start, where plain arclength loses
two orders.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.stability import spectrum
from ldtorch.errors import InputError
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.fixed import Horizon
from ldtorch.instantons.horizons.grids import Rest, fewest_steps, spread, steps_for_rate, uniform_problem
from ldtorch.instantons.solver.descent import Failure, Solution
from ldtorch.instantons.solver.losses import Iterates
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.lockstep import agreed, batched
from ldtorch.numerics.repeatable import running_sum
from ldtorch.numerics.rows import Array, Rows, on_host, placed
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.choice import Scheme
from ldtorch.rollout.steppers.pieces import locate, times_at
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
def stationary_rest(bound: BoundProblem, scheme: Scheme, rtol: float = 1e-6, start: Tensor | None = None) -> Rest:
    """The stable point beside the start, on a grid over `[−L, 0]` that holds the linear response around it."""
    bound, decays = _at_stable_point(bound, bound.system.start if start is None else start)
    rest, size = bound.system.start.detach(), bound.system.size
    blank, zero = uniform_problem(bound, scheme, 0), rest.new_zeros(1)
    stepper = blank.stepper
    quickest = 1 / (RungeKutta(bound.system).fastest_rate(zero, rest[None]) or 1.0)
    rate, fewest = stepper.fastest_rate(zero, rest[None]), fewest_steps(blank)
    longest = 1 / steps_for_rate(1.0, rate, 0) if rate else math.inf
    if is_map := bound.system.is_discrete:
        quickest, longest = 1.0, 1.0
    value, last = _pull_at_rest(bound, stepper.width)
    ages, step = [0.0], longest if is_map else quickest / 4
    for doubling in range(_DOUBLINGS):
        while ages[-1] < 16 * quickest * 2**doubling:
            ages.append(ages[-1] + min(step, longest))
            step = min(step * _FIRST_GROWTH, longest)
        if len(ages) > (_MOST_STEPS if decays else _MOST_NEUTRAL_STEPS):
            break
        problem = blank.on(0 - rest.new_tensor(ages[::-1]))
        keep, (inputs, pieces) = spread(problem.steps, _PROFILE_POINTS), problem.split(problem.zeros())
        momenta = problem.engine.momenta(problem.launch(inputs)[0], pieces, last, keep)[:, :size]
        times = problem.times[keep]
        controls = bound.system.optimal_control(times, rest.expand_as(momenta), 1e-6 * momenta / momenta.abs().max())
        if _neglected(times, controls) <= _NEGLECTED * rtol:
            lengths = _lengths(times, [momenta, controls], fewest, steps_for_rate(ages[-1], rate, fewest))
            mesh = _evenly(times, lengths, steps=round(float(lengths[-1])))
            return Rest(problem if is_map else problem.on(mesh), on_host(value[None])[0][0], rest)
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


def _at_stable_point(bound: BoundProblem, start: Tensor) -> tuple[BoundProblem, bool]:
    """The problem with `start` polished to the fixed point beside it, and whether every mode decays there."""
    system = bound.system
    if system.initial.inputs or not system.controls:
        raise InputError("An infinite horizon needs noise in time and forgets the start. Give a finite horizon.")
    given = start.detach()
    roots, found = polish(system, given[None])
    if not (found[0] and (roots[0] - given).abs().max() <= max(_NEAR * float(given.abs().max()), _NEAR / 10)):
        raise InputError(
            "With an infinite horizon, start must be a stable fixed point, but the drift does not vanish there. "
            "Find one with ld.find_fixed_points, or give a finite horizon."
        )
    modes = spectrum(system, roots[0])
    if modes.index:
        raise InputError(
            f"With an infinite horizon, start must be stable, but it has growth rate {modes.rates[0]:.3g}. "
            "Start from a stable fixed point, or give a finite horizon."
        )
    with autograd_on():  # the start still matters through conserved quantities
        system = system.starting_at(roots[0] + (start - given))
    return replace(bound, system=system), modes.stable


def _neglected(times: Tensor, controls: Tensor) -> Tensor:
    """A bound on the share of the action that lies before the window."""
    density, span = controls.square().sum(-1), times[..., -1:] - times[..., :1]
    early = (density * (times <= times[..., :1] + span / 8)).amax(-1)
    return (early * span[..., 0] / torch.trapezoid(density, times)).where(early != 0, 0)


def _lengths(times: Tensor, curves: list[Tensor], steps: Tensor | float, uniform: Tensor | float) -> Tensor:
    """The steps up to each time: about `steps`, even along `curves`, and none longer than `uniform` even ones."""
    spans, precision = times.diff() / (times[..., -1:] - times[..., :1]), torch.finfo(times.dtype)
    shares = _UNIFORM_SHARE * spans
    for curve in curves:
        distance = (curve - curve[..., :1, :]).norm(dim=-1)
        furthest = distance.amax(-1, keepdim=True).clamp(min=precision.tiny)
        moves = curve.diff(dim=-2).norm(dim=-1) / furthest
        reach = (torch.maximum(distance[..., 1:], distance[..., :-1]) / furthest).cummax(-1).values
        lengths = spans**0.2 * (moves**2 / (reach + precision.eps)) ** 0.4
        shares = shares + lengths / lengths.sum(-1, keepdim=True).clamp(min=precision.tiny)
    cells = torch.maximum(steps * shares / shares.sum(-1, keepdim=True), uniform * spans)
    return torch.nn.functional.pad(running_sum(cells, -1), (1, 0))


def _evenly(times: Tensor, lengths: Tensor, *, steps: int) -> Tensor:
    """The times at which `lengths` passes `steps + 1` evenly spaced marks."""
    marks = torch.arange(steps, dtype=times.dtype, device=times.device) * (lengths[..., -1:] / steps)
    index, fraction = locate(lengths, marks)
    return torch.cat([torch.lerp(times_at(times, index), times_at(times, index + 1), fraction), times[..., -1:]], -1)


def subdivided(problem: ControlProblem, steps: int) -> ControlProblem:
    """The same window and grading, in another number of steps."""
    if steps == problem.steps or problem.is_exact:
        return problem
    problem.require_room(steps)
    times = torch.nn.functional.interpolate(problem.times[None, None], steps + 1, mode="linear", align_corners=True)
    return problem.on(torch.cat([times[0, 0, :-1], problem.times[-1:]]))


class InfiniteHorizon(Horizon):
    """Solves on `[−L, 0]`, and fits the window and its grid to the path."""

    def regrid(self, problem: ControlProblem, steps: int) -> ControlProblem:
        return subdivided(problem, steps)

    def for_guess(self, times: Tensor, steps: int) -> ControlProblem:
        first = self.rest.problem
        fits = float(times[-1]) == 0 and float(times[0]) <= float(first.times[0])
        return subdivided(first.on(times) if fits else first, steps)

    async def settle(self, solution: Solution) -> Solution:
        fineness, fitted = max(1.0, solution.problem.steps / self.rest.problem.steps), 0
        for _ in range(_ROUNDS):
            if not solution.point.multiplier.any() or solution.problem.is_exact:
                return solution
            profile = await batched(_profile, solution.problem, solution.point)
            holds_all = profile.neglected <= _NEGLECTED * self.attempt.driver.rtol
            fitted = fitted + 1 if holds_all else 0
            if fitted > 2:
                return solution
            times, lengths, count = await batched(_mesh, solution.problem, profile, 1.0 if holds_all else 1.5, fineness)
            mesh = await batched(_evenly, times, lengths, steps=await agreed(round(count)))
            solution = await self.carry(solution, solution.problem.on(mesh), solution.loss.tolerance)
        if fitted:
            return solution
        raise Failure(_ENDLESS, solution)

    async def refine(self, solution: Solution, steps: int, tolerance: float) -> Solution:
        """A finer solve may set out earlier, to linger at a saddle, so the window is checked again."""
        solution = await super().refine(solution, steps, tolerance)
        for _ in range(_ROUNDS):
            problem, times = solution.problem, solution.problem.times
            if (
                await batched(_profile, problem, solution.point)
            ).neglected <= _SPARE * _NEGLECTED * self.attempt.driver.rtol:
                return solution
            added = await agreed(math.ceil(float(-times[0] / 3 / times.diff().max())))
            gap = 1 if problem.is_exact else -times[0] / (3 * added)
            earlier = times[0] - gap * torch.arange(added, 0, -1, device=times.device).to(times)
            longer = problem.on(torch.cat([earlier, times]))
            solution = await self.carry(
                solution, subdivided(longer, steps) if problem.bound.steps else longer, tolerance
            )
        raise Failure(_ENDLESS, solution)


@dataclass(frozen=True, eq=False)
class _Profile(Rows):
    """Times along each solution, its path, momentum and control then, and what its window leaves out."""

    times: Tensor
    path: Tensor
    momenta: Tensor
    controls: Tensor
    neglected: Array


def _profile(problem: ControlProblem, points: Iterates) -> _Profile:
    keep = spread(problem.steps, _PROFILE_POINTS)
    path, momenta, _ = problem.phase_path(points.x, placed(points.multiplier, points.x), keep, points.sample.warm)
    times = problem.times[..., keep].expand(len(path), -1)
    controls = problem.system.optimal_control(times, path, momenta)
    return _Profile(times, path, momenta, controls, on_host(_neglected(times, controls))[0])


def _mesh(problem: ControlProblem, profile: _Profile, growth: Array, fineness: Array) -> tuple[Tensor, Tensor, Array]:
    """The times of a window that is longer by `growth`, the `_lengths` of a mesh on it, and its number of steps."""
    times, fewest = profile.times, fewest_steps(problem)
    times = torch.cat([placed(growth[:, None], times) * times[:, :1], times], 1)
    curves = [torch.cat([curve[:, :1], curve], 1) for curve in (profile.path, profile.momenta, profile.controls)]
    spans, rates = on_host(-times[:, 0], problem.stepper.fastest_rates(times[:, :1], profile.path[:, :1]))
    uniform = np.array([steps_for_rate(span, rate, fewest) for span, rate in zip(spans, rates, strict=True)])
    lengths = _lengths(times, curves, *(placed((fineness * count)[:, None], times) for count in (fewest, uniform)))
    return times, lengths, on_host(lengths[:, -1])[0]
