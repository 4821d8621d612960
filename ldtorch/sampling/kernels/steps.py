"""How long a kernel's time steps may be: judged by the local error on trial particles that are always the same."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError, InputError, warn
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.system import System
from ldtorch.numerics.repeatable import median
from ldtorch.numerics.replay import Index, Tensors, entry, repeat
from ldtorch.problems.breakpoints import breakpoints_of
from ldtorch.sampling.kernels.kernel import LEAST_STEPS, TRIAL_PARTICLES, MarkovKernel
from ldtorch.sampling.kernels.stopping.kernel import StoppingKernel
from ldtorch.sampling.streams import Stream
from ldtorch.tuning import tuning

MOST_STEPS = 2**18
GUESSED_STEPS = 1000
"""The steps of a path, or of a unit of time, where nothing suggests a number."""
# A step's error as a share of its length. With a second-order scheme this holds a variance to about 0.2%.
_STEP_TOLERANCE = 3e-4
# In a stiff model most of that error is the decay of rough modes within the step, which does not add up.
_ROUGH_TOLERANCE = 1.2e-3
# With no horizon it is tighter, as no instanton will tell what the step costs.
_OPEN_TOLERANCE = _STEP_TOLERANCE / 8
# The trial step is a little short of the grid's. At round values, such as a rate times a step of 2, errors can cancel.
_OFF_ROUND = 0.98763
# With no horizon: the first step to try, and how often it may be quadrupled or quartered.
_FIRST_STEP, _QUADRUPLINGS = 2**-5, 14
# The events that an exact path should have between two looks at it.
_EVENTS_A_STEP = 2.0
# The steps over the briefest change in time.
_STEPS_A_PULSE = 4
# The way to a barrier takes at least so many typical steps, unless that shortens them by more than the second factor.
_STRIDES, _MOST_SHORTENING = 30, 32


def time_grid(horizon: float, steps: int, like: Tensor) -> Tensor:
    """`steps + 1` even times from 0 to `horizon`, placed like `like`."""
    return torch.linspace(0, horizon, steps + 1, dtype=like.dtype, device=like.device)


def own_steps(system: System, horizon: float, steps: int | None) -> int | None:
    """`steps`, or else what a model that takes its own steps needs over a finite `horizon`. It cannot be refined."""
    if steps is not None or not isinstance(system.flow, BlackBox):
        return steps
    if system.flow.longest_step is not None:  # a whole number of steps may be exceeded through rounding
        return max(math.ceil(round(horizon / system.flow.longest_step, 6)), 1) if horizon < math.inf else None
    if horizon == math.inf:
        raise InputError("Nothing tells how long this Simulator's steps may be. Give it as Simulator(step, dt).")
    warn(
        f"The error of a Simulator's step cannot be judged, and {GUESSED_STEPS} steps are a guess. Give steps, or "
        "Simulator(step, dt)."
    )
    return GUESSED_STEPS


def resolving_steps(kernel: MarkovKernel, horizon: float, spare: int = 1) -> int:
    """`spare` times the steps that resolve typical paths over a finite `horizon`, and enough for any barriers."""
    if kernel.system.is_discrete:
        return round(horizon)
    if horizon == 0 or kernel.exact:
        return LEAST_STEPS * (horizon > 0)
    steps, tolerance = max(LEAST_STEPS, _STEPS_A_PULSE * _pulses(kernel, horizon)), _tolerance(kernel, _STEP_TOLERANCE)
    if steps > MOST_STEPS:
        raise ConvergenceError(
            f"The model changes so briefly in time that it needs {steps} steps. Give steps yourself."
        )
    while not (error := _relative_step_error(kernel.for_trials(), horizon, steps)) <= tolerance:
        steps *= 4 if not error < 16 * tolerance else 2
        if steps > MOST_STEPS:
            raise ConvergenceError(
                f"{MOST_STEPS} time steps do not resolve the typical path: the model is stiff, discontinuous, or "
                "blows up before the horizon. Give steps yourself, or shorten the horizon."
            )
    steps *= spare
    if isinstance(kernel, StoppingKernel) and (step := _striding_step(kernel, horizon / steps)) < horizon / steps:
        return math.ceil(horizon / step)
    return steps


def resolving_step(kernel: MarkovKernel) -> float:
    """The longest step that resolves the flow near the start, with no horizon. It is infinite if any step does."""
    system = kernel.system
    if system.flow.longest_step is not None:
        return system.flow.longest_step
    if kernel.exact:
        rate = (
            float(system.part(JumpProcess).rates(system.start.new_zeros(()), system.start).detach().sum()) / kernel.eps
        )
        return _EVENTS_A_STEP / rate if rate > 0 else 1.0
    tolerance = _tolerance(kernel, _OPEN_TOLERANCE)
    step = _longest_passing(lambda dt: _relative_step_error(kernel, LEAST_STEPS * dt, LEAST_STEPS) <= tolerance)
    if step == 0:
        raise ConvergenceError("No time step resolves the typical path, so the model is not smooth. Give steps.")
    return step


def open_step(kernel: StoppingKernel, steps: int | None) -> float:
    """The time step of paths that stop and have no horizon, where `steps` counts those in a unit of time."""
    if steps is not None:
        return 1 / steps
    if period := kernel.system.time_period:
        step = period / resolving_steps(kernel.free, period)
    elif kernel.system.time_dependent:
        raise InputError("The model depends on time, so give a finite horizon, or the steps in a unit of time.")
    else:
        step = resolving_step(kernel.free)
    if not kernel.exact and not isinstance(kernel.system.flow, BlackBox):
        step = _striding_step(kernel, step)
    return step if 0 < step < math.inf else 1 / GUESSED_STEPS  # as for free diffusion and a condition


def warn_of_pulses(kernel: MarkovKernel, horizon: float, steps: int | None) -> None:
    """Warn if the user's own `steps` may pass over a change that the coarsest grids would not follow either."""
    if steps is not None and not kernel.exact and (needed := _pulses(kernel, horizon)) > max(steps, 2 * LEAST_STEPS):
        warn(
            f"The model changes in time faster than {steps} steps can follow, and they may pass over a pulse. Give at "
            f"least {needed}, or leave steps out."
        )


def _pulses(kernel: MarkovKernel, horizon: float) -> int:
    """The fewest equal steps that pass over no brief change of the model or the observable in time."""
    breakpoints = breakpoints_of(kernel.system, kernel.functional, horizon)
    return 1 if breakpoints is None else math.ceil(horizon / breakpoints.shortest)


def _tolerance(kernel: MarkovKernel, second_order: float) -> float:
    if kernel.order == 1:
        return _STEP_TOLERANCE
    return second_order if kernel.system.flow.stiff is None else _ROUGH_TOLERANCE


def _longest_passing(passes: Callable[[float], bool]) -> float:
    """The longest step, among powers of two, that `passes` a test which short steps do: or 0, or infinity."""
    step, is_fine = _FIRST_STEP, passes(_FIRST_STEP)
    for _ in range(_QUADRUPLINGS):
        other = step * 4 if is_fine else step / 4
        if passes(other) != is_fine:
            short = min(step, other)
            return 2 * short if passes(2 * short) else short
        step = other
    return math.inf if is_fine else 0.0


def _relative_step_error(kernel: MarkovKernel, horizon: float, steps: int) -> float:
    """The step's error over its length, for the median particle and the worst coordinate. NaN if most fail."""
    stream, dt = Stream(0, 0, kernel.system.start), _OFF_ROUND * horizon / steps
    rows, stride = kernel.begin(TRIAL_PARTICLES, stream).rows, 2 * steps // LEAST_STEPS
    times, replayer = time_grid(dt * steps, steps, rows), kernel.replayer(rows, stream)

    def step(number: Index, _: Tensor, rows: Tensor) -> Tensors:
        return rows, kernel.advance(entry(times, number), dt, rows, stream).rows

    pairs = [step(0, rows, rows)]
    for last in range(stride, steps, stride):
        pairs.append(repeat(step, range(last - stride + 1, last + 1), pairs[-1], (), replayer))
        # A particle that fails although the step before was accurate has left the model's domain.
        if replayer is None and not pairs[-1][1].isfinite().all(-1).any():
            break
    before, after = (torch.cat(column) for column in zip(*pairs, strict=True))
    moments = times[: stride * len(pairs) : stride, None].expand(-1, len(rows)).flatten()
    size = max(tuning(rows.device).chunk // kernel.footprint, TRIAL_PARTICLES)
    parts = zip(moments.split(size), before.split(size), strict=True)
    errors, x = torch.cat([kernel.step_error(t, dt, part) for t, part in parts]), before[:, : kernel.size]
    # Shorter steps do not lessen the rounding of the two results, which in float32 may be all that is left.
    errors = (errors.abs() - 2 * torch.finfo(times.dtype).eps * x.abs()).clamp(min=0)
    squares = torch.stack([errors, after[:, : kernel.size] - x]).square()
    # A step that blows up counts in neither, or its length would dwarf the errors of those before it.
    error, length = squares.where(squares.isfinite().all(0), math.nan).unflatten(1, (len(pairs), -1)).nanmean(1)
    if kernel.size > TRIAL_PARTICLES:  # in a large state, some coordinates barely move
        error, length = error.sum(-1, keepdim=True), length.sum(-1, keepdim=True)
    return float((error / length.clamp(min=torch.finfo(length.dtype).tiny)).amax(-1).nanmedian().sqrt())


def _striding_step(kernel: StoppingKernel, resolving: float) -> float:
    """The `resolving` step, shortened until it is short beside the way from the start to some barrier."""
    start = kernel.free.begin(TRIAL_PARTICLES, Stream(0, 0, kernel.system.start)).rows
    distances = torch.stack([barrier.gap(start.new_zeros(()), start).max() for barrier in kernel.barriers])

    def is_short(dt: float) -> bool:
        times = dt * torch.arange(LEAST_STEPS + 1, device=start.device).to(start)
        path = torch.stack(list(kernel.free.path(times, dt, start, Stream(0, 1, start))))
        gaps = torch.stack([barrier.gap(times[:, None], path) for barrier in kernel.barriers])
        strides = median(gaps.diff(dim=1).square().nan_to_num(math.inf).mean(1), 1).sqrt()
        return bool((_STRIDES * strides < distances).any())

    shortest = resolving / _MOST_SHORTENING if resolving < math.inf else 0.0
    return min(resolving, max(_longest_passing(is_short) if (distances > 0).any() else 0.0, shortest))
