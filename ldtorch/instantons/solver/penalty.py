"""A target by an augmented Lagrangian (Hestenes, 1969), where the surface `F = z` cannot be followed."""

import math
from functools import partial
from itertools import islice

import numpy as np
from torch import Tensor

from ldtorch.instantons.solver.ddp import DDP, Nominal, suits_ddp
from ldtorch.instantons.solver.descent import Attempt, Point, Solution
from ldtorch.instantons.solver.losses import Constrained, Penalised, Samples, sample
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.rows import Array, Row, on_host, placed, stack
from ldtorch.rollout.engines.engine import Warm

_ROUNDS, _ITERATIONS, _TOLERANCE = 30, 60, 1e-3
# The penalty's curvature across the surface, where the cost's is 1: at first, from a start on it, and at most.
_STIFFNESS, _NEAR_STIFFNESS, _MOST_STIFFNESS = 10.0, 1e3, 1e4
# A round of second-order steps ends when the control is right to this share of the relative miss before it.
_DDP_SHARE = 0.01
# They may sweep this many time steps in all, and on a fine grid, where they start close by, take this many steps.
_DDP_WORK, _FEWEST_DDP_STEPS = 15_000, 12


async def by_penalty(attempt: Attempt, loss: Constrained, point: Point) -> Point:
    """For a surface that curves too sharply to be followed along its normals.

    That happens when the path must hit the crest of a sensitive oscillation, as in a chaotic flow.
    """
    if can_use_ddp(attempt, loss) and (found := await by_ddp(attempt, loss, point)) is not None:
        return found
    multiplier, stiffness = point.multiplier, _STIFFNESS
    misses = [math.dist(point.sample.value, loss.level)]
    for _ in range(_ROUNDS):
        here = point.sample
        # Far from the surface, the pull is held to what would about double the control.
        weight = stiffness * np.fmin(1, here.length / (_STIFFNESS * await batched(_distance, loss, here)))
        weights = np.where(here.sensitivities > 0, weight / here.sensitivities**2, 0)
        penalised = Penalised(loss.problem, loss.level, _TOLERANCE, multiplier, weights)
        before = attempt.iterations_left
        lowest = (await attempt.minimise(penalised, await batched(penalised.at, here), _ITERATIONS)).point
        point, multiplier = await batched(loss.at, lowest.sample), lowest.multiplier
        misses.append(math.dist(point.sample.value, loss.level))
        if lowest.residual <= _TOLERANCE:
            if loss.holds(point) or (len(misses) > 4 and misses[-1] > 0.98 * min(misses[:-4])):
                break
            stiffness = min(3 * stiffness, _MOST_STIFFNESS) if misses[-1] > misses[-2] / 4 else stiffness
            continue
        is_stuck = before - attempt.iterations_left < _ITERATIONS  # as on a kink, where more rounds are no use
        if is_stuck and (landed := await batched(loss.land, point.x, point.sample.warm)).loss < np.inf:
            return landed
    return point


def _distance(loss: Constrained, here: Samples) -> Array:
    return on_host(here.towards(loss.level).norm(dim=1))[0]


def can_use_ddp(attempt: Attempt, loss: Constrained) -> bool:
    """Whether second-order steps suit the problem, and have not yet failed on it."""
    return attempt.ddp_helps is not False and math.isfinite(loss.gap) and suits_ddp(loss.problem)


async def by_ddp(attempt: Attempt, loss: Constrained, point: Point) -> Point | None:
    """The same by second-order steps, which go on to the minimum. None if they do not even reach the surface.

    Their sweeps are sequential, and each problem takes its own.
    """
    problem, x, left = loss.problem, point.x, max(_FEWEST_DDP_STEPS, _DDP_WORK // loss.problem.steps)
    path = problem.roll_out(x, None, stack([point.sample.warm])).states
    ddp, nominal = DDP(problem), Nominal(path, x.view(problem.steps, -1))
    multiplier, stiffness = (point.multiplier, _NEAR_STIFFNESS) if loss.holds(point) else (0 * loss.level, _STIFFNESS)
    for _ in range(_ROUNDS):
        size, miss = point.sample.length**2, math.dist(point.sample.value, loss.level)
        weight, before = stiffness * size / max(loss.gap, miss) ** 2, nominal
        penalty = partial(_penalty, placed(loss.level, x), placed(multiplier, x), weight)
        for lower, fall in islice(ddp.descend(nominal, penalty), left):
            nominal, left = lower, left - 1
            attempt.charge(Solution(loss, point))
            if fall <= size * max(_DDP_SHARE * miss / loss.gap, loss.tolerance / 10) ** 2:
                break
        there = await batched(sample, problem, nominal.control.flatten(), Row(Warm(nominal.path[None]), 0))
        if there.cost == np.inf:
            break
        point = await batched(loss.at, there)
        if nominal is before or (point.residual <= loss.tolerance and loss.holds(point)):
            break
        multiplier, stiffness = multiplier - weight * (there.value - loss.level), min(10 * stiffness, _MOST_STIFFNESS)
    attempt.ddp_helps = bool(loss.holds(point) and point.residual <= loss.tolerance)
    attempt.proven = point if attempt.ddp_helps and ddp.is_convex else None
    return point if loss.holds(point) else None


def _penalty(level: Tensor, multiplier: Tensor, weight: float, value: Tensor) -> Tensor:
    return ((weight * (value - level) / 2 - multiplier) * (value - level)).sum(-1)
