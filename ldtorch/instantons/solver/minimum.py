"""The check that a stationary point of the action is a minimum, and the step off it when it is not."""

from itertools import islice

import numpy as np
from torch import Tensor

from ldtorch.instantons.solver.descent import Attempt, Curvature, Failure, Solution
from ldtorch.instantons.solver.goals import Goal
from ldtorch.instantons.solver.losses import Iterates, Loss, Tilted
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.krylov import lanczos
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.rows import Array, on_host, placed

_FEWEST_PRODUCTS, _MOST_PRODUCTS = 4, 40
# A softer curvature than this (the cost alone has 1) hides a gain of less than about its square.
_NEGATIVE = -1e-3
SOFTEST = 0.02
"""A softer mode than this is taken for a symmetry, along which the action does not change."""
_DISTINCT = 0.15
_KICK = 0.2
_ESCAPES = 8


async def confirm_minimum(attempt: Attempt, goal: Goal, solution: Solution) -> Solution:
    """`solution` if nothing near it is lower, else the minimum that is found by stepping off it."""
    for _ in range(_ESCAPES):
        problem, point, tolerance = solution.problem, solution.point, solution.loss.tolerance
        rays = [] if attempt.is_warm else await goal.shortcuts(solution, not attempt.holds_route)
        tries = [(goal.from_direction, (ray, None)) for ray in rays]
        # Differences of gradients could not show it on a kink, or on a path that needed second-order steps.
        if point is not attempt.proven and solution.kink is None and point.multiplier.any():
            tries += [(goal.from_guess, (x, point.sample.warm)) for x in await _steps_downhill(attempt, solution)]
        found, failure = [], None
        for solve, start in tries:
            try:
                found.append(await solve(attempt, problem, start, tolerance))
            except Failure as error:
                failure = error
        if failure is not None and (failure.final or not found):
            raise failure
        best = min(found, key=lambda other: other.point.loss, default=solution)
        if not best.point.loss < point.loss - attempt.tolerance * abs(point.action) - point.noise:
            return solution
        solution = best
    raise Failure("Every stationary point found was a saddle of the action. Pass a guess, or several starts.", solution)


async def _steps_downhill(attempt: Attempt, solution: Solution) -> list[Tensor]:
    """The controls to each side of a saddle, or none at a minimum. The attempt keeps the modes that this finds."""
    point = solution.point
    least, softest, vectors, gains = await batched(_modes, solution.loss, point)
    attempt.curvature = Curvature(solution.problem, point.x, least, vectors, gains) if len(gains) else None
    if least > 0 and isinstance(solution.loss, Tilted):
        attempt.softness = min(attempt.softness, max(least, SOFTEST))
    kick = _KICK * (point.sample.length or 1.0)
    return [point.x.add(softest, alpha=sign * kick) for sign in (1, -1)] if least < _NEGATIVE else []


def _modes(loss: Loss, points: Iterates) -> tuple[Array, Tensor, Tensor, Tensor]:
    """By Lanczos: the least curvature and its direction, and the directions and gains of those that are far from 1."""
    # Smooth waves hold most of the soft modes, and white noise a little of every other.
    white, is_known = fixed_normals((loss.problem.size,), points.x), np.zeros(len(points), bool)
    start = (loss.problem.random(seed=1) + white / white.norm()).expand_as(points.x)
    for count, ritz in enumerate(islice(lanczos(loss.hessian(points), start), _MOST_PRODUCTS), 1):
        values, residuals = on_host(ritz.values, ritz.residuals)
        is_known |= count >= _FEWEST_PRODUCTS and ~(residuals[:, 0] >= np.maximum(0.05 * abs(values[:, 0]), -_NEGATIVE))
        if is_known.all():
            break
    is_distinct, vectors = abs(values - 1) > _DISTINCT, ritz.vectors
    gains = np.where(is_distinct, np.maximum(values, SOFTEST) ** -0.5 - 1, 0)[:, is_distinct.any(0)]
    return values[:, 0], vectors[:, 0], vectors[:, np.flatnonzero(is_distinct.any(0)).tolist()], placed(gains, vectors)
