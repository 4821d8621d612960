"""Legs within one basin: from a limit set to another, or to given states, by the minimum action method.

A path leaves a cycle, and nears one, in an endless spiral. So it is given a finite horizon with time to spare at each
end, which costs an exponentially small error. Its moment and place of crossing have several minima, hence the starts
all round the cycle. Where no rest can absorb a delay, the horizon is minimised over too.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor

from ldtorch.equilibria.cycles.flows import spans_of
from ldtorch.equilibria.cycles.limit_sets import LimitSet
from ldtorch.errors import ConvergenceError
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.interpolation import fractions
from ldtorch.numerics.repeatable import running_integral
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.action import Action, action_of
from ldtorch.transitions.mam.assembly import PathRows
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.choice import lagrangian_for
from ldtorch.transitions.mam.elements import DEGREE
from ldtorch.transitions.mam.envelope import action_surrogate, sharpened
from ldtorch.transitions.mam.minimum import best_starts, failure, minimise
from ldtorch.transitions.mam.refinement import CONVERGED, EXHAUSTED, UNREACHABLE, PathIterate, PathProblem, descend
from ldtorch.transitions.paths.guesses import first_iterate

# The spare time leaves out this share of the tolerance, and grows by the factors where that proves too little.
_NEGLECTED, _SPARES = 0.02, (1.0, 1.7, 3.0)
# Horizons are sought on a grid of this accuracy, by so many secant steps of at most this share of a period.
_ROUGH, _SECANTS, _LONGEST_SHIFT = 1e-4, 14, 0.3
# A first path has so many points a round, and beyond the second number of rounds a grid to match.
_POINTS, _MANY_ROUNDS, _MOST_ROUNDS = 40, 10, 2000
_NUDGE = 2e-3
# After each shift a path takes so many steps. More would only creep along its valley, which the next shift moves.
_NEWTON_STEPS = 5


@dataclass(frozen=True)
class Leg:
    """A least action, with its rows and, for the motion of its end, a value that has its gradients."""

    action: float
    error: float
    failure: str | None
    rows: Callable[[], PathRows]
    surrogate: Callable[[Tensor], Tensor]
    others: tuple["Leg", ...] = ()
    """What the other starts have led to."""


@torch.no_grad()
def legs_to(source: LimitSet, target: LimitSet | Tensor, phases: Tensor, rtol: float, run: Run) -> list[Leg]:
    """The leg to a limit set, or to each of the states `(n, size)`, from a start for each of the `phases` `(n, k)`."""
    legs = _solved(source, target, phases, rtol, run, _SPARES[0])
    for spare in _SPARES[1:]:
        if not (rows := [n for n, leg in enumerate(legs) if leg.failure and leg.action < math.inf]):
            break
        again = _solved(source, target[rows] if isinstance(target, Tensor) else target, phases[rows], rtol, run, spare)
        for n, leg in zip(rows, again, strict=True):
            legs[n] = leg if leg.failure is None or leg.action < legs[n].action else legs[n]
    return legs


def _solved(
    source: LimitSet, target: LimitSet | Tensor, phases: Tensor, rtol: float, run: Run, spare: float
) -> list[Leg]:
    depth, starts = -spare * math.log(_NEGLECTED * rtol) / 2, phases.shape[1]
    times, curves = _first_paths(
        source, target if isinstance(target, LimitSet) else target.repeat_interleave(starts, 0), phases.flatten(), depth
    )
    lagrangian = lagrangian_for(source.system, curves[:: math.ceil(len(curves) / 64)], "newton")
    frame, y = lagrangian.frame, lagrangian.frame.reduce(curves)
    # A nudge keeps a symmetry from holding a path on a saddle of the action.
    y = y + _NUDGE * fractions(y.shape[1], y).mul(math.pi).sin()[:, None] ** 2 * lagrangian.direction(
        fixed_normals(y.shape[2:], y)
    )
    first = first_iterate(lagrangian, y, times.double(), 0 * y if y.shape[1] > _MANY_ROUNDS * _POINTS else None)
    iterate = PathIterate.first(first.bundle, bool(first.slack.any()))
    # A horizon below all of theirs leaves each path its own.
    problem = PathProblem(lagrangian, rtol / 2, y.new_zeros(len(y), 2), starts, float(times[:, -1].min()) / 100)
    is_free = isinstance(target, Tensor) or (target.period and not source.system.time_period)
    if source.period and is_free:
        rough = replace(problem, rtol=max(rtol, _ROUGH), starts=1)
        iterate = _retimed(problem, minimise(rough, iterate, run), source.period, run)
    iterate = minimise(problem, iterate, run)
    iterate = _with_error_of_ends(
        problem, iterate, depth / source.slowest, depth / target.slowest if isinstance(target, LimitSet) else 0
    )

    def leg(number: int) -> Leg:
        def rows() -> PathRows:
            path = iterate.bundle.path(number)
            t = torch.cat([path.times(fractions(DEGREE + 2, path.values)[:-1]).flatten(), path.horizons])
            return PathRows.in_model(frame, t, *path.at(t), {})

        def surrogate(motion: Tensor) -> Tensor:
            path = sharpened(problem, iterate.bundle.path(number), iterate.slack[number, None])
            return action_surrogate(frame, path, 0 * motion.detach(), motion[None])[0]

        action = math.inf if iterate.status[number] == UNREACHABLE else max(float(iterate.action[number]), 0.0)
        return Leg(action, float(iterate.error[number]), failure(iterate, number, rtol), rows, surrogate)

    winners = best_starts(iterate, starts).tolist()
    return [
        replace(leg(best), others=tuple(leg(k) for k in range(n * starts, (n + 1) * starts) if k != best))
        for n, best in enumerate(winners)
    ]


def _first_paths(source: LimitSet, target: LimitSet | Tensor, phases: Tensor, depth: float) -> tuple[Tensor, Tensor]:
    """Times and states `(len(phases), n, size)` that blend from the `source` into the `target`, both going round."""
    system, is_set = source.system, isinstance(target, LimitSet)
    sets, forcing = [source, target] if isinstance(target, LimitSet) else [source], system.time_period
    period = max(each.period for each in sets)
    # However fast an oscillator relaxes, leaving it takes a good part of a round.
    rates = [
        each.slowest if forcing or not each.period else min(each.slowest, 2 * math.pi / each.period) for each in sets
    ]
    if depth > _MOST_ROUNDS * (period or math.inf) * min(each.slowest for each in sets):
        raise ConvergenceError(
            "A cycle on the way is all but neutral, as at a bifurcation or under a symmetry, so a path would spiral "
            f"for over {_MOST_ROUNDS} rounds. Give a finite horizon."
        )
    lag = 0.0 if forcing else source.period / 2
    lead, after = depth / source.slowest + lag + 1 / rates[0], (depth / sets[-1].slowest + 1 / rates[-1]) * is_set
    before = lead + ((phases - lead) % source.period if forcing else 0 * phases)
    count = _POINTS * math.ceil(max(_MANY_ROUNDS, float(before.max() + after) / (period or math.inf)))
    times = (before + after)[:, None] * fractions(count, phases)
    t = times - before[:, None]
    share = torch.where(t < 0, (rates[0] * t).exp(), 2 - (-rates[-1] * t).exp()) / (1 + is_set)
    share = (share - share[:, :1]) / (share[:, -1:] - share[:, :1])
    if isinstance(target, Tensor):
        near = source.at(phases[:, None] + t)
        return times, near + share[..., None] * _offsets(source, near, target)
    own, other = phases[:, None] + t, phases[:, None] + t
    if not forcing and source.period and target.period:
        units = spans_of(system, torch.cat([source.samples, target.samples]))
        pace = torch.lerp(t.new_tensor(1 / source.period), t.new_tensor(1 / target.period), share)
        rounds = torch.stack(
            [torch.nn.functional.pad(running_integral(*row), (1, 0)) for row in zip(pace, t, strict=True)]
        )
        rounds = rounds - rounds.gather(1, t.abs().argmin(1, keepdim=True))
        anchor = target.nearest(phases, source.at(phases), units)[0]
        own, other = phases[:, None] + rounds * source.period, anchor[:, None] + rounds * target.period
    near, far = (source.at(times), target.at(times)) if forcing else (source.at(own), target.at(other))
    middle = (far - near).take_along_dim(t.abs().argmin(1)[:, None, None], 1)
    far = far - system.space.turns(middle) * (source.runs | target.runs)
    return times, torch.lerp(near, far, share[..., None])


def _offsets(source: LimitSet, near: Tensor, ends: Tensor) -> Tensor:
    """From states `near` on a cycle to a copy of it that passes through each of the `ends`: shrunk, and then moved."""
    last = ends - near[:, -1]
    last = last - source.system.space.turns(last) * source.runs
    if source.system.time_period or source.runs.any() or not source.period:
        return last[:, None]
    units = spans_of(source.system, source.samples)
    radii = (near - source.samples.mean(0)) / units
    growth = ((last / units * radii[:, -1]).sum(-1) / radii[:, -1].square().sum(-1)).clamp(min=-1)
    return last[:, None] + growth[:, None, None] * (radii - radii[:, -1:]) * units


def _retimed(problem: PathProblem, iterate: PathIterate, period: float, run: Run) -> PathIterate:
    """The paths with the horizons that cost least, by secants on the slope, which is `−H`."""
    lagrangian, bundle = problem.lagrangian, iterate.bundle
    bundle = bundle.merged((bundle.slots[1] % 2 == 0) & ~bundle.last)  # the last round has halved every piece
    slack, tolerance = (
        iterate.slack.clamp(min=1e-4) * (iterate.slack > 0),
        iterate.action.new_full((bundle.count,), max(problem.rtol / 100, 10 * lagrangian.frame.rounding)),
    )
    floor, reach = 1e-4 * iterate.action.nan_to_num(0, 0).abs(), torch.full_like(tolerance, _LONGEST_SHIFT * period)
    slopes = _slopes(action_of(lagrangian, bundle, slack))
    shifts, done = -period / 32 * slopes.sign(), bundle.take(bundle.owner < 0)
    for _ in range(_SECANTS):
        stretch = 1 + shifts / bundle.horizons
        action = action_of(lagrangian, replace(bundle, durations=bundle.durations * stretch[bundle.owner]), slack)
        for _ in range(2 if slack.any() else 1):  # the second time the slack is anchored anew
            action = action_of(lagrangian, action.bundle, slack)
            deque(islice(descend(action, tolerance, floor), _NEWTON_STEPS), maxlen=0)
        earlier, slopes, bundle = slopes, _slopes(action), action.bundle
        reach = torch.where(slopes * earlier < 0, shifts.abs(), reach)
        curvature = (slopes - earlier) / shifts
        shifts = (
            torch.where(curvature > 0, -slopes / curvature, -slopes.sign() * reach)
            .nan_to_num(0, 0, 0)
            .clamp(-reach, reach)
        )
        run.report(action=float(action.totals[bundle.owner].min()))
        is_done = ~((slopes * shifts).abs() > tolerance * action.totals)[bundle.owner]
        done, bundle = done.joined(bundle.take(is_done)), bundle.take(~is_done)
        if not len(bundle.owner):
            break
    return replace(PathIterate.first(done.joined(bundle), bool(slack.any()), warm=True), slack=slack)


def _slopes(action: Action) -> Tensor:
    """The derivative of each action in its horizon. At a minimum the states may be held fixed for that."""
    bundle, share = action.bundle, action.lagrangian.frame.rounding**0.5 * 100
    longer, shorter = (
        replace(action, bundle=replace(bundle, durations=bundle.durations * (1 + sign * share / 30)))
        .at(bundle.values)
        .totals
        for sign in (1, -1)
    )
    return ((longer - shorter) / (share / 15 * bundle.horizons)).nan_to_num(0, 0, 0)


def _with_error_of_ends(problem: PathProblem, iterate: PathIterate, before: float, after: float) -> PathIterate:
    """Where a path still pays at an end at which it should move freely, more time could save about as much again."""
    bundle: Bundle = iterate.bundle
    action = action_of(problem.lagrangian, bundle, iterate.slack)
    times, paid = bundle.times(), action.density.abs() * bundle.rule.weights * bundle.durations[:, None]
    is_early, is_late = times < before / 8, bundle.horizons[bundle.owner, None] - times < after / 8
    error = iterate.error + bundle.total((paid * (is_early | is_late)).sum(1))
    is_short = (iterate.status == CONVERGED) & (error > 2 * torch.maximum(problem.rtol * iterate.action, iterate.error))
    return replace(iterate, error=error, status=torch.where(is_short, EXHAUSTED, iterate.status))
