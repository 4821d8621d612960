"""The path with no noise, and the coarsest grid that carries it."""

import math

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem, is_vectorised, stepper_for
from ldtorch.instantons.solver.descent import Failure
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.choice import Scheme

# On the parallel engine a hundred steps cost no more than ten.
_FEWEST_PARALLEL, _FEWEST_SEQUENTIAL = 100, 32
# The fastest rate times the step. The first is well inside the stability limit of 2.8, but a minimiser can exploit
# the error of such steps, so the second is preferred while it does not make the grid large.
_STABLE_STEP, _SAFE_STEP = 1.5, 0.5
_CHEAP_GRIDS = 6
_BLOW_UP_RETRIES = 3
_RATE_SAMPLES = 16
_THRESHOLD_DOUBLINGS = 8


def uniform_problem(bound: BoundProblem, scheme: Scheme, steps: int, horizon: float | None = None) -> ControlProblem:
    """The problem on the stepper's own grid over a finite horizon."""
    stepper = stepper_for(bound, scheme)
    scheme.require_room(stepper, steps, is_vectorised(bound))
    # The grids of a search may be graded as the stepper likes; the user's own, and the one that checks it, may not.
    grid = stepper.given_grid if bound.steps and steps >= bound.steps // 2 else stepper.grid
    times = grid(horizon or bound.horizon, steps) if steps else bound.system.start.new_zeros(1)
    return ControlProblem(bound, scheme, on_breakpoints(bound, times))


def on_breakpoints(bound: BoundProblem, times: Tensor) -> Tensor:
    """A grid from 0, moved to meet the switches and pulses of the model. The user's own stays if it resolves them."""
    breakpoints = bound.breakpoints
    if breakpoints is None:
        return times
    is_resolved = bound.steps and 2 * bound.horizon / bound.steps <= breakpoints.shortest
    return times if is_resolved and not breakpoints.is_jump.any() else breakpoints.fit(times)


def fewest_steps(bound: BoundProblem, scheme: Scheme) -> int:
    """The size of a first grid when stability asks for no more."""
    parallel = uniform_problem(bound, scheme, 1, horizon=1.0).engine.name == "parallel"
    return _FEWEST_PARALLEL if parallel else _FEWEST_SEQUENTIAL


def steps_for_rate(span: float, rate: float, fewest: int) -> float:
    """How many steps a first grid over `span` needs for a drift whose fastest rate is `rate`."""
    return max(span * rate / _STABLE_STEP, min(span * rate / _SAFE_STEP, _CHEAP_GRIDS * fewest))


def spread(last: int, count: int) -> list[int]:
    """Up to `count` indices from 0 to `last`, evenly spaced, and always `last`."""
    gaps = min(count - 1, last)
    return [round(last * n / gaps) for n in range(gaps)] + [last]


@torch.no_grad()
def coarsest_problem(bound: BoundProblem, scheme: Scheme) -> tuple[ControlProblem, Tensor]:
    """The coarsest grid on which the noiseless path is stable, and the observable on it."""
    if not bound.horizon:
        problem = uniform_problem(bound, scheme, 0)
        return problem, problem.evaluate(problem.zeros())[1]
    stepper, size = stepper_for(bound, scheme), bound.system.size
    if bound.steps:
        scheme.require_room(stepper, bound.steps, is_vectorised(bound))
    start = bound.system.launch(bound.system.start.new_zeros(bound.system.inputs))[0]
    rate, most = stepper.fastest_rate(start.new_zeros(1), start[None]), bound.steps or math.inf
    steps = _first_steps(bound, scheme, rate)
    if _stays_put(bound, start):
        return uniform_problem(bound, scheme, steps), bound.functional.at(start.new_tensor(bound.horizon), start)
    for retries_left in range(_BLOW_UP_RETRIES, -1, -1):
        problem = uniform_problem(bound, scheme, steps)
        keep = spread(steps, _RATE_SAMPLES)
        _, value, states = problem.roll_out(problem.zeros(), keep)
        finite = torch.isfinite(states).all(1)
        if finite.all():
            if not torch.isfinite(value).all():
                raise Failure("The observable is NaN or infinite on the noiseless path. Check its domain.", None)
            moved = not torch.allclose(states[:, :size], start, rtol=1e-6, atol=0) or bound.system.time_dependent
            rate = stepper.fastest_rate(problem.times[keep], states[:, :size]) if moved else rate
            needed = min(16 * steps, _first_steps(bound, scheme, rate))
            if needed <= 1.3 * steps or not retries_left:
                return problem, value
        elif steps >= most or not retries_left:
            break
        steps = needed if finite.all() else int(min(most, 4 * steps))
    raise Failure(
        f"The noiseless path blows up or turns NaN before t = {float(problem.times[keep][~finite][0]):.3g}, on a grid "
        f"of {steps} steps. Shorten the horizon, check the drift's domain, or, if the drift is stiff, set more steps.",
        None,
    )


def _first_steps(bound: BoundProblem, scheme: Scheme, rate: float) -> int:
    fewest, stretch = fewest_steps(bound, scheme), 1.0 if bound.breakpoints is None else bound.breakpoints.stretch
    return int(min(bound.steps or math.inf, stretch * max(fewest, steps_for_rate(bound.horizon, rate, fewest))))


def misses_breakpoints(bound: BoundProblem) -> bool:
    """Whether the user's steps are too few to be fitted to the model's switches and pulses, and may step over some."""
    breakpoints, steps = bound.breakpoints, bound.steps
    if breakpoints is None or not steps or steps // 2 > len(breakpoints.nodes) - 2:
        return False
    return bool(breakpoints.is_jump.any()) or 2 * bound.horizon / steps > breakpoints.shortest


def _stays_put(bound: BoundProblem, start: Tensor) -> bool:
    """Whether the start is a fixed point, to rounding, so that a final observable needs no rollout."""
    if bound.system.time_dependent or not bound.functional.is_final:
        return False
    travel = bound.system.drift(start.new_zeros(()), start).abs() * bound.horizon
    return bool((travel <= 100 * torch.finfo(start.dtype).eps * start.abs()).all())


@torch.no_grad()
def decisive_value(problem: ControlProblem, value: Tensor, threshold: Tensor) -> Tensor:
    """The noiseless observable, on a grid fine enough to tell on which side of `threshold` it lies."""
    bound = problem.bound
    for _ in range(_THRESHOLD_DOUBLINGS):
        if problem.steps in (0, bound.steps):
            break
        problem = uniform_problem(bound, problem.scheme, bound.steps or 2 * problem.steps)
        coarser, value = value, problem.evaluate(problem.zeros())[1]
        if (value - coarser).abs() <= (value - threshold).abs() / 2:
            break
    return value
