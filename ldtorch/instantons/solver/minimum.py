"""The check that a stationary point of the action is a minimum, and the step off it when it is not."""

from itertools import islice

from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.descent import Failure, Modes, Search, Solution
from ldtorch.instantons.solver.goals import Goal
from ldtorch.instantons.solver.losses import Tilted
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.krylov import lanczos

_FEWEST_PRODUCTS, _MOST_PRODUCTS = 4, 40
# A softer curvature than this (the cost alone has 1) hides a gain of less than about its square.
NEGATIVE = -1e-3
# A softer mode than this is taken for a symmetry, along which the action does not change.
SOFTEST = 0.02
_DISTINCT = 0.15
KICK = 0.2
_ESCAPES = 8


def confirm_minimum(search: Search, goal: Goal, solution: Solution) -> Solution:
    """`solution` if nothing near it is lower, else the minimum that is found by stepping off it."""
    for _ in range(_ESCAPES):
        problem, point, tolerance = solution.problem, solution.point, solution.loss.tolerance
        rays = [] if search.is_warm else goal.shortcuts(solution, not search.holds_route)
        attempts = [(goal.from_direction, ray) for ray in rays]
        if point.x is not search.proven:  # differences of gradients could not show it on so sensitive a path
            attempts += [(goal.from_guess, x) for x in _steps_downhill(search, solution)]
        found, failure = [], None
        for solve, x in attempts:
            try:
                found.append(solve(search, problem, x, tolerance))
            except Failure as error:
                failure = error
        if failure is not None and (failure.final or not found):
            raise failure
        best = min(found, key=lambda other: other.point.loss, default=solution)
        if not best.point.loss < point.loss - search.tolerance * abs(point.action) - point.noise:
            return solution
        solution = best
    raise Failure("Every stationary point found was a saddle of the action. Pass a guess, or several starts.", solution)


def _steps_downhill(search: Search, solution: Solution) -> list[Tensor]:
    """The controls to each side of a saddle, or none at a minimum. The search keeps the modes that this finds."""
    curvatures, vectors = _modes(solution)
    x, curvature, distinct = solution.point.x, float(curvatures[0]), (curvatures - 1).abs() > _DISTINCT
    search.modes = Modes(solution, curvatures[distinct].clamp(min=SOFTEST), vectors[distinct])
    if curvature > 0 and isinstance(solution.loss, Tilted):
        search.softness = min(search.softness, max(curvature, SOFTEST))
    kick = KICK * (float(x.norm()) or 1.0) * vectors[0]
    return [x + kick, x - kick] if curvature < NEGATIVE else []


def first_mode(problem: ControlProblem) -> Tensor:
    """Where Lanczos begins. Smooth waves hold most of the soft modes, and white noise a little of every other."""
    white = fixed_normals((problem.size,), problem.times)
    return problem.random(seed=1)[0] + white / white.norm()


def _modes(solution: Solution) -> tuple[Tensor, Tensor]:
    """The curvatures of the loss that Lanczos finds, rising, and their unit directions as rows."""
    point = solution.point
    if not point.multiplier.any():
        return point.x.new_ones(1), point.x[None]
    start = first_mode(solution.problem)
    for count, ritz in enumerate(islice(lanczos(solution.loss.hessian(point), start), _MOST_PRODUCTS), 1):
        lowest, residual = float(ritz.values[0]), float(ritz.residuals[0])
        if count >= _FEWEST_PRODUCTS and residual < max(0.05 * abs(lowest), -NEGATIVE):
            break
    return ritz.values, ritz.coefficients.T @ ritz.basis
