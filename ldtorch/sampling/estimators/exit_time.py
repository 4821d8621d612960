"""`sample_exit_time`: the mean time to leave a domain, by splitting."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.binding.batching import takes_time
from ldtorch.equilibria.cycles.loops import Cycle
from ldtorch.errors import ConvergenceError, InputError, warn
from ldtorch.models.fingerprints import sample_points
from ldtorch.models.model import Model
from ldtorch.models.parts.jumps import refuse_events
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.observables import FirstPassage
from ldtorch.problems.problem import BoundProblem, Problem, trail_of
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import together
from ldtorch.runtime.results import Result
from ldtorch.runtime.storage import PathLike
from ldtorch.sampling.estimators.coarse import CoarseRun, StepBias, coarsening
from ldtorch.sampling.estimators.exit_rate import WINDOWS, ExitRate, mean_time, settling_doubt
from ldtorch.sampling.guides.gauges import passage_score
from ldtorch.sampling.guides.scores import timed_score
from ldtorch.sampling.guides.walls import wall_doubts, wall_step
from ldtorch.sampling.kernels.choice import stopping_kernel
from ldtorch.sampling.kernels.kernel import FAILURE_CURE, MAX_STEPS
from ldtorch.sampling.kernels.steps import open_step, own_steps
from ldtorch.sampling.smc.rounds import GROUPS, Batch, Rounds, more_needed
from ldtorch.sampling.streams import Stream

# The size of each group by default, and the most groups.
_MEMBERS, _MOST_GROUPS = 512, 4096
# Beyond this relative error the groups are too skewed for their spread to be an error bar.
_TRUSTED_ERROR = 0.3
# A run is made at most this often, with windows twice as long each time.
_ATTEMPTS = 3
# The bias of a curved wall is held to this share of `rtol`, or of the second number, the usual error without it.
_BIAS_SHARE, _USUAL_ERROR = 0.3, 0.02


@dataclass(frozen=True, eq=False, repr=False)
class SampledExitTime(Result):
    """The mean first time at which `domain(x) ≥ 0`, at finite noise.

    Attributes:
        value, log_value: the mean time from the start.
        std_error, relative_error: its statistical error, from independent groups. Without `steps` it includes, in
            quadrature, as much of `step_bias` as is more than noise.
        return_time: the mean wait once the start is forgotten, which is one over the rate of exits. It is NaN if
            nearly all paths leave before that.
        exit_states, exit_weights: where paths leave, `(n, *state)`, with weights that sum to 1.
        samples: the number of particles.
        dt, horizon: the time step, and for how long the particles ran.
        converged: False when `rtol` was not met within the budget.
        seed: the seed that repeats the run.
        step_bias: about how much the time step adds to `log_value`, from a pilot run with longer steps. It is 0 for a
            network, and NaN for a `Simulator` or where that run fails.
    """

    value: Tensor
    log_value: Tensor
    std_error: Tensor
    relative_error: Tensor
    return_time: Tensor
    exit_states: Tensor
    exit_weights: Tensor
    samples: int
    dt: float
    horizon: float
    converged: bool
    seed: int
    step_bias: Tensor | None = None

    headline = ("value", "relative_error", "step_bias", "return_time", "samples")


@with_complex_states("start")
def sample_exit_time(
    model: Model,
    start: Any,
    domain: Callable[..., Any],
    *,
    eps: float = 1.0,
    score: Callable[..., Any] | None = None,
    samples: int | None = None,
    rtol: float | None = None,
    steps: int | None = None,
    max_steps: int = MAX_STEPS,
    seed: int | None = None,
    scheme: str = "auto",
    strict: bool = True,
    group: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> SampledExitTime:
    """The mean time to leave `domain(x) < 0`, however long, by splitting. It needs no gradient.

    The paths run until they leave at a steady rate `k`, and then `E τ = ∫₀ᵀ P(τ > t) dt + P(τ > T)/k`. With
    `domain = f − z` this gives the return time of the threshold `z`.

    Args:
        score: a function that is greater nearer to an exit. By default it is `domain`, or its gauge if that
            function first falls towards an exit, or the distance from the typical states if a pilot run prefers that.
        samples: the number of particles, by default 8192. With `rtol` it is the budget.
        rtol: sample until the relative standard error is this small.
        steps: the number of time steps in a unit of time. By default they resolve the flow and the domain.
        max_steps: the budget of steps within which the rate must settle.
        scheme: "euler" or "second_order". "auto" is the best that the model has.
        seed, strict, group, callback, checkpoint: as for `estimate`.

    Raises:
        ConvergenceError: when the rate does not settle, or the budget ends before `rtol` is met.
    """
    takes_time(domain, "domain")
    eps, max_steps = positive_number(eps, "eps"), whole_number(max_steps, "max_steps")
    rtol = None if rtol is None else positive_number(rtol, "rtol")
    members, most = _sizes(samples, rtol)
    with together(group), plain_torch_modes(), torch.no_grad():
        bound = _bind(Problem(model, FirstPassage(domain), start, math.inf, steps).at_noise(eps))
        if isinstance(start, Cycle) and not bound.system.time_dependent:  # exits follow its phase for a long time
            bound = replace(bound, system=replace(bound.system, time_period=start.period))
        like, steps = bound.system.start.detach(), own_steps(bound.system, math.inf, bound.steps)
        kernel = stopping_kernel(bound.system, eps, bound.functional, like.new_zeros(1), scheme, None, strict=False)
        ranking = kernel.nearness if score is None else timed_score(kernel, score)

        def identify() -> dict[str, Any]:
            t, x, _ = sample_points(bound.system)
            options = {"eps": eps, "samples": [members, most], "rtol": rtol, "scheme": scheme, "max_steps": max_steps}
            return {**bound.identity(), "score": ranking(t[0], x), **options}

        tolerance = math.inf if steps else _BIAS_SHARE * (rtol or _USUAL_ERROR)
        factor, bend = wall_step(kernel, like.new_zeros(1), dt := open_step(kernel, steps), math.inf, tolerance)
        dt /= factor
        if period := bound.system.time_period:  # windows hold whole periods, in the coarse run's steps too
            dt = dt if kernel.system.is_discrete else period / (4 * math.ceil(period / dt / 4))
        rate = ExitRate(kernel, dt, max_steps, members, ranking)
        trail, wanted = trail_of(bound.system, bound.functional), partial(_wanted, rtol, most)
        with Rounds("exit", progress, callback, checkpoint, identify, trail, seed, group, like) as rounds:
            if score is None:
                rate.score = passage_score(kernel, rate.dt, max_steps, rounds.side_stream(1))
            shortest, cloud = rounds.ranks.first(partial(rate.pilot, score is None, rounds.side_stream(0)))
            rate = rate if cloud is None else rate.by_distance(cloud)
            coarse = rounds.ranks.each(partial(_coarse_run, rate, shortest, not steps, rounds.side_stream(2)))
            # The windows are lengthened while the rate still changes.
            for attempt in range(rounds.state[0] if rounds.state else 0, _ATTEMPTS):
                draw = partial(rate.draw, window := shortest * 2**attempt)
                found = rounds.collect(draw, rate.capacity, wanted, partial(_figures, members), [window], attempt)
                if not settling_doubt(found) or 2 * window > max_steps:
                    break
        mean, bias = mean_time(found), StepBias(0.0 if kernel.exact else math.nan, 0.0)
        if coarse is not None:
            bias = coarse.bias(float(mean.value.log()), float(mean.relative_error))
            bias = bias._replace(sure=0.0) if steps else bias
        result = _summarise(found, rate, window, rtol, rounds.seed, bias)
    _vouch(result, found, strict, bias, bend)
    return result


def _bind(problem: Problem) -> BoundProblem:
    bound = problem.bind(differentiable=False)
    refuse_events(bound.system.noise, "a steady rate of exits", only_timed=True)
    is_steady = bound.system.time_period or not (bound.system.time_dependent or bound.functional.time_dependent)
    if not (is_steady and bound.system.controls):
        raise InputError(
            "A steady rate of exits needs noise in time, and a model and a domain that do not depend on time, or "
            "that have a time_period. Use ld.estimate on a FirstPassage, whose cdf is P(τ ≤ t)."
        )
    return bound


def _coarse_run(rate: ExitRate, window: int, is_own_grid: bool, stream: Stream) -> CoarseRun | None:
    """The same windows of time in longer steps, where steps have a bias."""
    if not (plan := coarsening(rate.kernel, is_own_grid)):
        return None
    assert rate.score is not None
    coarse = ExitRate(rate.kernel, plan[0] * rate.dt, rate.steps, min(rate.members, _MEMBERS), rate.score)
    counts = [min(coarse.capacity, GROUPS - first) for first in range(0, GROUPS, coarse.capacity)]
    batches = [coarse.draw(math.ceil(window / plan[0]), count, stream) for count in counts]
    mean = mean_time(found := {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]})
    return CoarseRun(
        math.nan if found["failures"].any() else float(mean.value.log()), float(mean.relative_error), plan[1]
    )


def _wanted(rtol: float | None, most: int, found: Batch) -> int:
    """How many more groups to draw, up to `most` in all."""
    count = len(found["stays"])
    if rtol is None or count < GROUPS:
        return GROUPS - count
    excess = (float(mean_time(found).relative_error.nan_to_num(1)) / rtol) ** 2
    return min(more_needed(count, excess), 3 * count, most - count)


def _sizes(samples: Any, rtol: float | None) -> tuple[int, int]:
    """The members of a group, and the most groups."""
    if samples is None:
        return _MEMBERS, _MOST_GROUPS
    total = whole_number(samples, "samples", least=8 * GROUPS)
    members = total // GROUPS if rtol is None else min(total // GROUPS, _MEMBERS)
    return members, total // members


def _figures(members: int, found: Batch) -> dict[str, Any]:
    mean = mean_time(found)
    return {
        "samples": len(found["stays"]) * members,
        "value": float(mean.value),
        "relative_error": float(mean.relative_error),
    }


def _summarise(
    found: Batch, rate: ExitRate, window: int, rtol: float | None, seed: int, bias: StepBias
) -> SampledExitTime:
    mean = mean_time(found)
    error = mean.relative_error.hypot(mean.value.new_tensor(bias.sure))
    return SampledExitTime(
        value=mean.value,
        log_value=mean.value.log(),
        std_error=mean.value * error,
        relative_error=error,
        return_time=mean.return_time,
        exit_states=rate.kernel.system.space.unpack(found["states"]),
        exit_weights=mean.exit_weights,
        samples=len(found["stays"]) * rate.members,
        dt=rate.dt,
        horizon=WINDOWS * window * rate.dt,
        converged=bool(mean.relative_error <= (rtol or math.inf)),
        seed=seed,
        step_bias=mean.value.new_tensor(bias.value),
    )


def _vouch(result: SampledExitTime, found: Batch, strict: bool, bias: StepBias, bend: float) -> None:
    """Raise if the run fell short, and warn of all that makes `result` less accurate than it looks."""
    if strict and not result.converged:
        raise ConvergenceError(
            f"The budget of {result.samples} particles ended at a relative error of {float(result.relative_error):.2g}."
            " Raise samples or rtol, or give a better score.",
            result,
        )
    doubts = settling_doubt(found) + wall_doubts(bend, float(result.relative_error))
    if bias.sure > mean_time(found).relative_error:
        doubts.append(
            f"With steps of {result.dt:.3g}, the time step still shifts log_value by about {bias.value:.2g}, which is "
            "most of its error bar. Give more steps, or subtract step_bias."
        )
    if failures := int(found["failures"].sum()):
        doubts.append(f"{failures} particles turned NaN or infinite, and were dropped. {FAILURE_CURE}")
    if result.relative_error > _TRUSTED_ERROR:
        doubts.append(
            "A few groups carry all exits, so the time is likely too long. Use more samples or a better score."
        )
    for doubt in doubts:
        warn(doubt)
