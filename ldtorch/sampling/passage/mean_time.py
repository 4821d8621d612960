"""`sample_exit_time`: the mean time to leave a domain, by splitting."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.binding.batching import takes_time
from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.models.fingerprints import sample_points
from ldtorch.models.model import Model
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.problems.observables import FirstPassage
from ldtorch.problems.problem import BoundProblem, Problem, trail_of
from ldtorch.runtime.progress import Callback, Progress
from ldtorch.runtime.ranks import together
from ldtorch.runtime.results import Result
from ldtorch.runtime.storage import PathLike
from ldtorch.sampling.chain import FAILURE_CURE
from ldtorch.sampling.groups import Batch, Groups, saved_attempt
from ldtorch.sampling.passage.hazard import Hazard, mean_time, settling_doubt
from ldtorch.sampling.passage.pace import MAX_STEPS, open_step, stopping_chain
from ldtorch.sampling.rounds import Rounds, chunk_size
from ldtorch.sampling.scores import remoteness, timed_score
from ldtorch.sampling.simulated import own_steps

# The groups of a run, or of its first rounds under `rtol`, the size of each by default, and the most of them.
_GROUPS, _MEMBERS, _MOST_GROUPS = 16, 512, 4096
# Beyond this relative error the groups are too skewed for their spread to be an error bar.
_TRUSTED_ERROR = 0.3
# A run is made at most this often, with windows twice as long each time.
_ATTEMPTS = 3
# Splitting can cover all directions in so many coordinates. If fewer of the cloud stay inside, exits are common.
_FEW_COORDINATES, _LEAST_CLOUD = 6, 256


@dataclass(frozen=True, eq=False, repr=False)
class SampledExitTime(Result):
    """The mean first time at which `domain(x) ≥ 0`, at finite noise.

    Attributes:
        value, log_value: the mean time from the start.
        std_error, relative_error: its statistical error, from independent groups. The time step's is not in it.
        return_time: the mean wait once the start is forgotten, which is one over the rate of exits. It is NaN if
            nearly all paths leave before that.
        exit_states, exit_weights: where paths leave, `(n, *state)`, with weights that sum to 1.
        samples: the number of particles.
        dt, horizon: the time step, and for how long the particles ran.
        converged: False when `rtol` was not met within the budget.
        seed: the seed that repeats the run.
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

    headline = ("value", "relative_error", "return_time", "samples")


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
        score: a function that is greater nearer to an exit. By default it is `domain`, or the distance from the
            typical states if a pilot run sees more exits by that.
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
        like, steps = bound.system.start.detach(), own_steps(bound.system, math.inf, bound.steps)
        chain = stopping_chain(bound.system, eps, bound.functional, like.new_zeros(1), scheme, None)
        ranking = chain.nearness if score is None else timed_score(chain, score)

        def identify() -> dict[str, Any]:
            t, x, _ = sample_points(bound.system)
            options = {"eps": eps, "samples": [members, most], "rtol": rtol, "scheme": scheme, "max_steps": max_steps}
            return {**bound.identity(), "score": ranking(t[0], x), **options}

        hazard = Hazard(chain, open_step(chain, steps), ranking, members)
        trail = trail_of(bound.system, bound.functional)
        with (
            Rounds(seed, group, checkpoint, identify, trail, like) as rounds,
            Progress("exit", progress, callback) as bar,
        ):
            hazard, shortest = _piloted(hazard, score is None, max_steps, rounds)
            found, window = _measure(hazard, partial(_wanted, rtol, most), shortest, max_steps, rounds, bar)
        result = _summarise(found, hazard, window, rtol, rounds.seed)
    _vouch(result, found, strict)
    return result


def _piloted(hazard: Hazard, may_rescore: bool, max_steps: int, rounds: Rounds) -> tuple[Hazard, int]:
    """The hazard to measure, and the steps of its first windows.

    A `domain` may fall on the way to one of its own exits, and hide it. So a score that has no direction is tried too.
    """
    capacity, stream = _capacity(hazard, rounds), rounds.side_stream(0)

    def trial() -> tuple[int, Tensor | None]:
        first = hazard.pilot(capacity, max_steps, stream)
        if may_rescore and hazard.chain.size <= _FEW_COORDINATES:
            cloud = hazard.cloud(first.steps, stream)
            other = replace(hazard, score=remoteness(cloud)) if len(cloud) >= _LEAST_CLOUD else None
            if other is not None and other.outdoes(first, capacity, stream):
                return other.pilot(capacity, max_steps, stream).steps, cloud
        return first.steps, None

    steps, cloud = rounds.ranks.first(trial)
    return hazard if cloud is None else replace(hazard, score=remoteness(cloud)), steps


def _capacity(hazard: Hazard, rounds: Rounds) -> int:
    return max(1, chunk_size(hazard.chain.footprint, rounds.like) // hazard.members)


def _measure(
    hazard: Hazard, wanted: Callable[[Batch | None], int], shortest: int, max_steps: int, rounds: Rounds, bar: Progress
) -> tuple[Batch, int]:
    """What the groups found, and the steps of their windows. Those are lengthened while the rate still changes."""
    for attempt in range(saved_attempt(rounds), _ATTEMPTS):
        window = shortest * 2**attempt
        groups = Groups(partial(hazard.draw, window), _capacity(hazard, rounds), rounds, [window], attempt)
        found = groups.run(wanted, bar, partial(_figures, hazard.members))
        if not settling_doubt(found) or 2 * window > max_steps:
            break
    return found, window


def _bind(problem: Problem) -> BoundProblem:
    bound = problem.bind(differentiable=False)
    if bound.system.time_dependent or bound.functional.time_dependent or not bound.system.controls:
        raise InputError(
            "A steady rate of exits needs noise in time, and a model and a domain that do not depend on time. Use "
            "ld.estimate on a FirstPassage, whose cdf is P(τ ≤ t)."
        )
    return bound


def _wanted(rtol: float | None, most: int, found: Batch | None) -> int:
    """How many more groups to draw, up to `most` in all."""
    count = 0 if found is None else len(found["stays"])
    if found is None or rtol is None or count < _GROUPS:
        return _GROUPS - count
    excess = (float(mean_time(found).relative_error.nan_to_num(1)) / rtol) ** 2
    return 0 if excess <= 1 else min(math.ceil(count * (1.1 * excess - 1)), 3 * count, most - count)


def _sizes(samples: Any, rtol: float | None) -> tuple[int, int]:
    """The members of a group, and the most groups."""
    if samples is None:
        return _MEMBERS, _MOST_GROUPS
    total = whole_number(samples, "samples", least=8 * _GROUPS)
    members = total // _GROUPS if rtol is None else min(total // _GROUPS, _MEMBERS)
    return members, total // members


def _figures(members: int, found: Batch) -> dict[str, Any]:
    mean = mean_time(found)
    return {
        "samples": len(found["stays"]) * members,
        "value": float(mean.value),
        "relative_error": float(mean.relative_error),
    }


def _summarise(found: Batch, hazard: Hazard, window: int, rtol: float | None, seed: int) -> SampledExitTime:
    mean = mean_time(found)
    return SampledExitTime(
        value=mean.value,
        log_value=mean.value.log(),
        std_error=mean.value * mean.relative_error,
        relative_error=mean.relative_error,
        return_time=mean.return_time,
        exit_states=hazard.chain.system.space.unpack(found["states"]),
        exit_weights=mean.exit_weights,
        samples=len(found["stays"]) * hazard.members,
        dt=hazard.dt,
        horizon=hazard.WINDOWS * window * hazard.dt,
        converged=bool(mean.relative_error <= (rtol or math.inf)),
        seed=seed,
    )


def _vouch(result: SampledExitTime, found: Batch, strict: bool) -> None:
    """Raise if the run fell short, and warn of all that makes `result` less accurate than it looks."""
    if strict and not result.converged:
        raise ConvergenceError(
            f"The budget of {result.samples} particles ended at a relative error of {float(result.relative_error):.2g}."
            " Raise samples or rtol, or give a better score.",
            result,
        )
    doubts = settling_doubt(found)
    if failures := int(found["failures"].sum()):
        doubts.append(f"{failures} particles turned NaN or infinite, and were dropped. {FAILURE_CURE}")
    if result.relative_error > _TRUSTED_ERROR:
        doubts.append(
            "A few groups carry all exits, so the time is likely too long. Use more samples or a better score."
        )
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)
