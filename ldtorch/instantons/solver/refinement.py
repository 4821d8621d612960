"""From a coarse grid to fine ones, until two resolutions agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from numpy import isfinite
from numpy.linalg import norm
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.fixed import Horizon
from ldtorch.instantons.horizons.grids import fewest_steps
from ldtorch.instantons.solver.descent import Failure, Solution
from ldtorch.instantons.solver.domain import controls_ahead
from ldtorch.instantons.solver.goals import brief
from ldtorch.instantons.solver.minimum import confirm_minimum
from ldtorch.numerics.lockstep import Job, batched
from ldtorch.numerics.rows import Array, on_host
from ldtorch.rollout.engines.engine import Warm

Origin = Callable[[int, float], Job[Solution]]
"""Finds a minimum from scratch, given a number of steps and a tolerance."""

# A grid whose action is off by more than this may have led to the wrong minimum, so the search begins again.
_UNRESOLVED = 0.05
_RESTARTS = 5
_MOST_PARALLEL_STEPS, _MOST_SEQUENTIAL_STEPS = 2**20, 2**16
_FREE_DOUBLINGS = 4
# On the user's own grid `rtol` is not promised, so a stalled descent may miss it by this factor.
_FIXED_GRID_SLACK = 100
# Grids whose actions differ by more than this share may be wrong alike, so a finer one is asked too.
_ASYMPTOTIC = 1e-3
_MOST_ROUNDING, _WORST_ERROR = 1e-2, 0.3
_SHORT_GRID, _UNSTABLE_STEP = 64, 2.8
_UNSETTLED = (
    "On {steps} steps the action is known only to {error:.1e}, short of rtol = {rtol:g}, and finer grids gain too "
    "little. The model may have a jump or a kink, or be too sensitive over this horizon. Raise rtol, or fix steps in "
    "the Problem."
)


@dataclass(frozen=True)
class Answer:
    """A solution with the error of its action, and why it is not to be trusted, if it is not."""

    solution: Solution
    error: float
    failure: str | None = None


async def first_solution(horizon: Horizon, origin: Origin, steps: int, most: float) -> Solution:
    """A checked minimum on the coarsest grid, from `steps` up to `most`, that allows one."""
    attempt, restarts = horizon.attempt, 0
    while True:
        try:
            found = await origin(steps, attempt.rough_tolerance)
            checked = await confirm_minimum(attempt, horizon.goal, found)
            return found if checked is found else await horizon.settle(checked)
        except Failure as failure:
            if failure.final or horizon.rest.problem.is_exact or not steps < most or restarts == _RESTARTS:
                raise
            if not (failure.narrow and not restarts or await _is_unresolved(horizon, failure.solution, restarts)):
                raise
        steps, restarts = int(min(most, 3 * steps)), restarts + 1


async def _is_unresolved(horizon: Horizon, solution: Solution | None, restarts: int) -> bool:
    """Whether the control at which a solve failed gives another value on a finer grid."""
    if solution is None:
        return restarts < 2
    miss = await _miss_on_finer_grid(horizon, solution, 2)
    # A path that blows up is more likely at the edge of a real blow-up than a fault of the grid.
    return (miss > 0.01 or await _is_walled_in(horizon, solution)) if math.isfinite(miss) else restarts < 1


async def _is_walled_in(horizon: Horizon, solution: Solution) -> bool:
    """Whether just ahead the stages of long steps overshoot the model's domain, and those of shorter ones do not."""
    problem, warm = solution.problem, solution.point.sample.warm
    for x in controls_ahead(solution, horizon.goal):
        if not isfinite(await batched(_value, problem, x, warm)).all():
            finer = horizon.regrid(problem, 3 * problem.steps)
            return bool(isfinite(await batched(_value, finer, *await batched(finer.adopt, problem, x, warm))).all())
    return False


async def _miss_on_finer_grid(horizon: Horizon, solution: Solution, factor: int) -> float:
    """How far the observable moves when the same control runs on more steps, relative to its distance from rest."""
    finer, reached = horizon.regrid(solution.problem, factor * solution.problem.steps), solution.point.sample.value
    value = await batched(_value, finer, *await batched(finer.adopt, solution.problem, *solution.control))
    return float(norm(value - reached) / (norm(reached - horizon.goal.noiseless) or math.inf))


def _value(problem: ControlProblem, x: Tensor, warm: Warm | None) -> Array:
    return on_host(problem.evaluate(x, warm).value)[0]


async def refine(horizon: Horizon, origin: Origin, coarse: Solution, steps: int | None) -> Answer:
    """The answer on `steps` steps, or with None on as many as `rtol` needs."""
    steps = None if coarse.problem.is_exact else steps
    answer = await _on_fine_grids(horizon, origin, coarse, steps)
    doubt = answer.failure or (
        None if _is_near_rest(horizon, answer.solution) else await _doubt(horizon, answer, steps)
    )
    return Answer(answer.solution, answer.error + _rounding(answer.solution), doubt)


async def _doubt(horizon: Horizon, answer: Answer, steps: int | None) -> str | None:
    """What speaks against an answer that the refinement itself did not rule out."""
    solution, attempt = answer.solution, horizon.attempt
    action = abs(solution.point.action)
    if _rounding(solution) > _MOST_ROUNDING * action > 0:
        return (
            f"Rounding in the observable decides the action, as the multiplier is {brief(solution.point.multiplier)}: "
            "the target lies at the edge of what the noise can reach, or the states are large beside their moves. "
            "Move the target inwards, measure the states from their typical values, or use float64."
        )
    if steps is None and not solution.problem.is_exact:
        return None
    if solution.stalled and attempt.error(solution) > attempt.driver.rtol * action * (
        _FIXED_GRID_SLACK if steps else 1
    ):
        return solution.stall()
    if steps and (answer.error > _WORST_ERROR * action or await _is_unstable(horizon, solution)):
        return (
            f"{steps} steps are too few for this flow: a finer grid gives another answer. Raise steps, or leave it out."
        )
    return None


async def _is_unstable(horizon: Horizon, solution: Solution) -> bool:
    """Whether a short grid's own instability, and not the control, brought the observable to its value."""
    if (
        solution.problem.steps > _SHORT_GRID
        or await batched(_stiffness, solution.problem, *solution.control) <= _UNSTABLE_STEP
    ):
        return False
    return not await _miss_on_finer_grid(horizon, solution, 4) < 0.5


def _stiffness(problem: ControlProblem, x: Tensor, warm: Warm | None) -> Array:
    """The fastest rate along each path, times the longest step."""
    paths = problem.roll_out(x, None, warm).states[..., : problem.system.size]
    return on_host(problem.stepper.fastest_rates(problem.times, paths) * problem.times.diff().amax(-1))[0]


async def _on_fine_grids(horizon: Horizon, origin: Origin, coarse: Solution, steps: int | None) -> Answer:
    attempt = horizon.attempt
    if coarse.problem.is_exact:
        solution = await horizon.refine(coarse, coarse.problem.steps, attempt.tolerance)
        return Answer(solution, attempt.error(solution))
    if steps is None:
        return await _until_accurate(horizon, origin, coarse)
    if steps < 2 * coarse.problem.steps:  # half as many steps might not be stable
        solution, change = await horizon.refine(coarse, steps, attempt.tolerance), None
    else:
        coarse = await _next_grid(horizon, origin, coarse, steps // 2, steps // 2)
        solution = await _next_grid(horizon, origin, coarse, steps, steps)
        change = _change(coarse, solution)
    if change is None or change > _ASYMPTOTIC * abs(solution.point.action) + _rounding(solution):
        change = max(change or 0.0, 2 * _change(solution, await horizon.refine(solution, 2 * steps, attempt.tolerance)))
    return Answer(solution, change + attempt.error(solution))


def _change(one: Solution, other: Solution) -> float:
    return abs(one.point.action - other.point.action)


async def _next_grid(horizon: Horizon, origin: Origin, coarse: Solution, steps: int, most: float) -> Solution:
    tolerance = horizon.attempt.tolerance
    try:
        fine = await horizon.refine(coarse, steps, tolerance)
        allowed = _UNRESOLVED * abs(fine.point.action) + _rounding(fine)
        if _change(coarse, fine) <= allowed or _is_near_rest(horizon, fine):
            return fine
    except Failure as failure:
        if failure.final:
            raise
    afresh = await first_solution(horizon, origin, steps, most)
    return await horizon.refine(afresh, steps if math.isfinite(most) else afresh.problem.steps, tolerance)


def _is_near_rest(horizon: Horizon, solution: Solution) -> bool:
    """Whether the observable has moved so little that the coarse grid's own error made up much of the move."""
    value = solution.point.sample.value
    return bool(norm(value - horizon.goal.noiseless) <= 1e-3 * norm(value))


def _rounding(solution: Solution) -> float:
    return solution.point.noise / 5


async def _until_accurate(horizon: Horizon, origin: Origin, coarse: Solution) -> Answer:
    rtol, order = horizon.attempt.driver.rtol, coarse.problem.stepper.order
    most = _MOST_PARALLEL_STEPS if coarse.problem.is_parallel else _MOST_SEQUENTIAL_STEPS
    changes: list[float] = []
    if 1.5 * coarse.problem.steps < fewest_steps(coarse.problem):  # such a grid may agree with the next by chance
        coarse = await _next_grid(horizon, origin, coarse, 2 * coarse.problem.steps, math.inf)
    while True:
        try:
            fine = await _next_grid(horizon, origin, coarse, 2 * coarse.problem.steps, math.inf)
        except InputError as refusal:
            if not changes:
                raise
            return Answer(coarse, changes[-1], f"The action has not settled, and a finer grid is refused. {refusal}")
        changes.append(_change(coarse, fine))
        action, steps = abs(fine.point.action), fine.problem.steps
        # Two grids can agree by chance, so the change may not fall much faster than the order allows. The first
        # change is left out of that, since it holds the first grid's rough tolerance.
        expected = changes[-2] / 4 ** (order - 1) if len(changes) > 2 else 0.0
        error = max(changes[-1], expected) + horizon.attempt.error(fine)
        if action == 0:
            value = fine.point.sample.value
            if len(changes) == _FREE_DOUBLINGS or norm(value - coarse.point.sample.value) <= rtol * norm(value):
                return Answer(fine, error)
        elif error <= rtol * action + _rounding(fine):
            return Answer(fine, error)
        elif 2 * steps > most or _is_hopeless(changes, rtol * action - horizon.attempt.error(fine), most / steps):
            return Answer(fine, error, _UNSETTLED.format(steps=steps, error=error / action, rtol=rtol))
        coarse = fine


def _is_hopeless(changes: list[float], wanted: float, room: float) -> bool:
    """Whether, at the pace of the last three doublings, `room` times more steps would still not be enough."""
    if len(changes) < 5:
        return False
    gain = max(changes[-1], changes[-2] / 4) / max(changes[-4], changes[-5] / 4, 1e-300)
    return wanted <= 0 or gain >= 1 or changes[-1] * gain ** (math.log2(room) / 3) > 10 * wanted
