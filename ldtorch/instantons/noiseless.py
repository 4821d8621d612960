"""The path with no noise, and the coarsest grid that carries it."""

import math

import torch
from torch import Tensor

from ldtorch.instantons.discretisation import Discretisation, is_vectorised, stepper_for
from ldtorch.instantons.search import Failure
from ldtorch.problems.problem import Setting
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


def uniform_problem(setting: Setting, scheme: Scheme, steps: int, horizon: float | None = None) -> Discretisation:
    """The problem on the stepper's own grid over a finite horizon."""
    stepper = stepper_for(setting, scheme)
    scheme.require_room(stepper, steps, is_vectorised(setting))
    # The grids of a search may be graded as the stepper likes; the user's own, and the one that checks it, may not.
    grid = stepper.given_grid if setting.steps and steps >= setting.steps // 2 else stepper.grid
    times = grid(horizon or setting.horizon, steps) if steps else setting.dynamics.start.new_zeros(1)
    return Discretisation(setting, scheme, on_timetable(setting, times))


def on_timetable(setting: Setting, times: Tensor) -> Tensor:
    """A grid from 0, moved to meet the switches and pulses of the model. The user's own stays if it resolves them."""
    timetable = setting.timetable
    if timetable is None:
        return times
    is_resolved = setting.steps and 2 * setting.horizon / setting.steps <= timetable.shortest
    return times if is_resolved and not timetable.is_jump.any() else timetable.fit(times)


def fewest_steps(setting: Setting, scheme: Scheme) -> int:
    """The size of a first grid when stability asks for no more."""
    parallel = uniform_problem(setting, scheme, 1, horizon=1.0).engine.name == "parallel"
    return _FEWEST_PARALLEL if parallel else _FEWEST_SEQUENTIAL


def steps_for_rate(span: float, rate: float, fewest: int) -> float:
    """How many steps a first grid over `span` needs for a drift whose fastest rate is `rate`."""
    return max(span * rate / _STABLE_STEP, min(span * rate / _SAFE_STEP, _CHEAP_GRIDS * fewest))


def spread(last: int, count: int) -> list[int]:
    """Up to `count` indices from 0 to `last`, evenly spaced, and always `last`."""
    gaps = min(count - 1, last)
    return [round(last * n / gaps) for n in range(gaps)] + [last]


@torch.no_grad()
def coarsest_problem(setting: Setting, scheme: Scheme) -> tuple[Discretisation, Tensor]:
    """The coarsest grid on which the noiseless path is stable, and the observable on it."""
    if not setting.horizon:
        problem = uniform_problem(setting, scheme, 0)
        return problem, problem.evaluate(problem.zeros())[1]
    stepper, size = stepper_for(setting, scheme), setting.dynamics.size
    if setting.steps:
        scheme.require_room(stepper, setting.steps, is_vectorised(setting))
    start = setting.dynamics.launch(setting.dynamics.start.new_zeros(setting.dynamics.inputs))[0]
    rate, most = stepper.fastest_rate(start.new_zeros(1), start[None]), setting.steps or math.inf
    steps = _first_steps(setting, scheme, rate)
    if _stays_put(setting, start):
        return uniform_problem(setting, scheme, steps), setting.gauge.at(start.new_tensor(setting.horizon), start)
    for retries_left in range(_BLOW_UP_RETRIES, -1, -1):
        problem = uniform_problem(setting, scheme, steps)
        keep = spread(steps, _RATE_SAMPLES)
        _, value, states = problem.roll_out(problem.zeros(), keep)
        finite = torch.isfinite(states).all(1)
        if finite.all():
            if not torch.isfinite(value).all():
                raise Failure("The observable is NaN or infinite on the noiseless path. Check its domain.", None)
            moved = not torch.allclose(states[:, :size], start, rtol=1e-6, atol=0) or setting.dynamics.time_dependent
            rate = stepper.fastest_rate(problem.times[keep], states[:, :size]) if moved else rate
            needed = min(16 * steps, _first_steps(setting, scheme, rate))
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


def _first_steps(setting: Setting, scheme: Scheme, rate: float) -> int:
    fewest, stretch = fewest_steps(setting, scheme), 1.0 if setting.timetable is None else setting.timetable.stretch
    return int(min(setting.steps or math.inf, stretch * max(fewest, steps_for_rate(setting.horizon, rate, fewest))))


def misses_timetable(setting: Setting) -> bool:
    """Whether the user's steps are too few to be fitted to the model's switches and pulses, and may step over some."""
    timetable, steps = setting.timetable, setting.steps
    if timetable is None or not steps or steps // 2 > len(timetable.nodes) - 2:
        return False
    return bool(timetable.is_jump.any()) or 2 * setting.horizon / steps > timetable.shortest


def _stays_put(setting: Setting, start: Tensor) -> bool:
    """Whether the start is a fixed point, to rounding, so that a final observable needs no rollout."""
    if setting.dynamics.time_dependent or not setting.gauge.is_final:
        return False
    travel = setting.dynamics.drift(start.new_zeros(()), start).abs() * setting.horizon
    return bool((travel <= 100 * torch.finfo(start.dtype).eps * start.abs()).all())


@torch.no_grad()
def decisive_value(problem: Discretisation, value: Tensor, threshold: Tensor) -> Tensor:
    """The noiseless observable, on a grid fine enough to tell on which side of `threshold` it lies."""
    setting = problem.setting
    for _ in range(_THRESHOLD_DOUBLINGS):
        if problem.steps in (0, setting.steps):
            break
        problem = uniform_problem(setting, problem.scheme, setting.steps or 2 * problem.steps)
        coarser, value = value, problem.evaluate(problem.zeros())[1]
        if (value - coarser).abs() <= (value - threshold).abs() / 2:
            break
    return value
