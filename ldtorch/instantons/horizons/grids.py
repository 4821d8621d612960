"""The path with no noise, and the coarsest grid that carries it."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.numerics.lockstep import agreed, batched
from ldtorch.numerics.rows import Array, Row, on_host
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.choice import Scheme
from ldtorch.rollout.engines.engine import Warm
from ldtorch.tuning import tuning

# On the parallel engine a hundred steps cost no more than ten.
_FEWEST_PARALLEL, _FEWEST_SEQUENTIAL = 100, 32
STABLE_STEP = 1.5
"""The fastest rate times the step, well inside the stability limit of 2.8."""
# A minimiser can exploit the error of such steps, so this is preferred while it does not make the grid large.
_SAFE_STEP, _CHEAP_GRIDS = 0.5, 6
_BLOW_UP_RETRIES = 3
_RATE_SAMPLES = 16
_THRESHOLD_DOUBLINGS = 8


@dataclass(frozen=True)
class Rest:
    """The noiseless path on the coarsest grid: the observable's `value` `(k,)`, and the last `state`."""

    problem: ControlProblem
    value: Array
    state: Tensor
    warm: Row | None = None


def uniform_problem(bound: BoundProblem, scheme: Scheme, steps: int, horizon: float | None = None) -> ControlProblem:
    """The problem on the stepper's own grid over a finite horizon."""
    blank = ControlProblem(bound, scheme, bound.system.start.new_zeros(1))
    return regridded(blank, steps, horizon) if steps else blank


def regridded(problem: ControlProblem, steps: int, horizon: float | None = None) -> ControlProblem:
    """The same from a problem on any other grid."""
    bound, stepper, span = problem.bound, problem.stepper, horizon or problem.bound.horizon
    problem.require_room(steps := round(span) if bound.system.is_discrete else steps)
    # The grids of a search may be graded as the stepper likes; the user's own, and the one that checks it, may not.
    grid = stepper.given_grid if bound.steps and steps >= bound.steps // 2 else stepper.grid
    return problem.on_shared((span, steps), lambda: on_breakpoints(bound, grid(span, steps)))


def on_breakpoints(bound: BoundProblem, times: Tensor) -> Tensor:
    """A grid from 0, moved to meet the switches and pulses of the model. The user's own stays if it resolves them."""
    breakpoints = bound.breakpoints
    if breakpoints is None:
        return times
    is_resolved = bound.steps and 2 * bound.horizon / bound.steps <= breakpoints.shortest
    return times if is_resolved and not breakpoints.is_jump.any() else breakpoints.fit(times)


def fewest_steps(problem: ControlProblem, rows: int = 1) -> int:
    """The size of a first grid when stability asks for no more. Many `rows` pay for every step."""
    is_free = 4 * rows * _FEWEST_PARALLEL <= tuning(problem.times.device).dispatch
    return _FEWEST_PARALLEL // (1 if is_free else 2) if problem.require_room(1)[1] else _FEWEST_SEQUENTIAL


def steps_for_rate(span: float, rate: float, fewest: int) -> float:
    """How many steps a first grid over `span` needs for a drift whose fastest rate is `rate`."""
    return max(span * rate / STABLE_STEP, min(span * rate / _SAFE_STEP, _CHEAP_GRIDS * fewest))


def spread(last: int, count: int) -> list[int]:
    """Up to `count` indices from 0 to `last`, evenly spaced, and always `last`."""
    gaps = min(count - 1, last)
    return [round(last * n / gaps) for n in range(gaps)] + [last]


async def find_rest(blank: ControlProblem, rows: int = 1) -> Rest:
    """The coarsest grid on which the noiseless path is stable. `blank` is the problem on a grid of no steps."""
    bound, most = blank.bound, blank.bound.steps or math.inf
    blank.require_room(bound.steps or 0)
    value, state, rate, stays_put = await batched(_at_start, blank)
    if not bound.horizon:
        return Rest(blank, value, state)
    steps = await _first_steps(blank, rows, rate, most)
    if stays_put:
        return Rest(regridded(blank, steps), value, state)
    for retries_left in range(_BLOW_UP_RETRIES, -1, -1):
        problem = regridded(blank, steps)
        value, state, warm, blow_up, rate = await batched(_noiseless, problem)
        if blow_up == math.inf:
            if not np.isfinite(value).all():
                raise ConvergenceError("The observable is NaN or infinite on the noiseless path. Check its domain.")
            needed = await _first_steps(blank, rows, rate, min(most, 16 * steps))
            if needed <= 1.3 * steps or not retries_left:
                return Rest(problem, value, state, warm)
        elif steps >= most or not retries_left:
            break
        steps = needed if blow_up == math.inf else int(min(most, 4 * steps))
    raise ConvergenceError(
        f"The noiseless path blows up or turns NaN before t = {blow_up:.3g}, on a grid of {steps} steps. Shorten the "
        "horizon, check the model's domain, or, if it has a stiff drift, set more steps."
    )


async def _first_steps(blank: ControlProblem, rows: int, rate: float, most: float) -> int:
    bound, fewest = blank.bound, fewest_steps(blank, rows)
    if bound.system.is_discrete:
        return round(bound.horizon)
    stretch = 1.0 if bound.breakpoints is None else bound.breakpoints.stretch
    return await agreed(int(min(most, stretch * max(fewest, steps_for_rate(bound.horizon, rate, fewest)))), factor=4)


def _at_start(blank: ControlProblem) -> tuple[Array, Tensor, Array, Array]:
    """The observable, the state and the fastest rate at each start, and whether a final observable needs no rollout."""
    system, functional = blank.system, blank.functional
    x = blank.launch(torch.atleast_2d(blank.zeros()))[0][:, : system.size]
    t, value = x.new_zeros(()), functional.at(x.new_full((), blank.bound.horizon), x)
    if not blank.bound.horizon:
        return on_host(value)[0], x, np.zeros(1), np.ones(1)
    excess = system.drift(t, x).abs() * blank.bound.horizon - 100 * torch.finfo(x.dtype).eps * x.abs()
    values, rates, excess = on_host(value, blank.stepper.fastest_rates(t, x[:, None]), excess.amax(1))
    return values, x, rates, (excess <= 0) & (functional.is_final and not system.time_dependent)


def _noiseless(problem: ControlProblem) -> tuple[Array, Tensor, Warm | None, Array, Array]:
    """The observable, the last state, a warm start, a time by which the path has blown up, and its fastest rate."""
    keep = spread(problem.steps, _RATE_SAMPLES)
    _, value, states, warm, _ = problem.roll_out(torch.atleast_2d(problem.zeros()), keep)
    times, path = problem.times[..., keep], states[..., : problem.system.size]
    blow_up = times.where(~states.isfinite().all(2), math.inf).amin(1)
    values, blow_ups, rates = on_host(value, blow_up, problem.stepper.fastest_rates(times, path))
    return values, path[:, -1], warm, blow_ups, rates


def misses_breakpoints(bound: BoundProblem) -> bool:
    """Whether the user's steps are too few to be fitted to the model's switches and pulses, and may step over some."""
    breakpoints, steps = bound.breakpoints, bound.steps
    if breakpoints is None or not steps or steps // 2 > len(breakpoints.nodes) - 2:
        return False
    return bool(breakpoints.is_jump.any()) or 2 * bound.horizon / steps > breakpoints.shortest


async def decisive_value(rest: Rest, threshold: Array) -> Array:
    """The noiseless observable, on a grid fine enough to tell on which side of `threshold` it lies."""
    problem, value, fixed = rest.problem, rest.value, rest.problem.bound.steps
    for _ in range(_THRESHOLD_DOUBLINGS):
        if problem.steps in (0, fixed):
            break
        problem = regridded(problem, fixed or 2 * problem.steps)
        coarser, value = value, await batched(_noiseless_value, problem)
        if abs(value - coarser) <= abs(value - threshold) / 2:
            break
    return value


def _noiseless_value(problem: ControlProblem) -> Array:
    return on_host(problem.evaluate(torch.atleast_2d(problem.zeros())).value)[0]
