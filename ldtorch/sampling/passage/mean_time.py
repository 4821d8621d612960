"""`sample_exit_time`: the mean time to leave a domain, by splitting."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.models.model import Model
from ldtorch.numerics.arguments import positive_number, whole_number
from ldtorch.numerics.batching import takes_time
from ldtorch.problems.observables import FirstPassage
from ldtorch.problems.problem import Problem
from ldtorch.runtime.progress import Callback, Progress
from ldtorch.runtime.results import Result
from ldtorch.runtime.storage import PathLike
from ldtorch.sampling.groups import Batch, Groups
from ldtorch.sampling.passage.hazard import Hazard, mean_time, settling_doubt
from ldtorch.sampling.passage.pace import MAX_STEPS, open_step, stopping_chain
from ldtorch.sampling.rounds import Rounds, chunk_size
from ldtorch.sampling.scores import timed_score
from ldtorch.sampling.simulated import own_steps

# The groups of a run, or of its first rounds under `rtol`, the size of each by default, and the most of them.
_GROUPS, _MEMBERS, _MOST_GROUPS = 16, 512, 4096
# Beyond this relative error the groups are too skewed for their spread to be an error bar.
_TRUSTED_ERROR = 0.3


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
        score: a function that is greater nearer to an exit. By default it is `domain`.
        samples: the number of particles, by default 8192. With `rtol` it is the budget.
        rtol: sample until the relative standard error is this small.
        steps: the number of time steps in a unit of time. By default they resolve the flow and the domain.
        max_steps: the budget of steps within which the rate must settle.
        seed, scheme, strict, group, callback, checkpoint: as for `estimate`.

    Raises:
        ConvergenceError: when the rate does not settle, or the budget ends before `rtol` is met.
    """
    takes_time(domain, "domain")
    eps, max_steps = positive_number(eps, "eps"), whole_number(max_steps, "max_steps")
    rtol = None if rtol is None else positive_number(rtol, "rtol")
    members, most = _sizes(samples, rtol)
    setting = Problem(model, FirstPassage(domain), start, math.inf, steps).at_noise(eps).bind(differentiable=False)
    dynamics, like = setting.dynamics, setting.dynamics.start.detach()
    if dynamics.time_dependent or setting.gauge.time_dependent or not dynamics.controls:
        raise InputError(
            "A steady rate of exits needs noise in time, and a model and a domain that do not depend on time. Use "
            "ld.estimate on a FirstPassage, whose cdf is P(τ ≤ t)."
        )
    steps = own_steps(dynamics, math.inf, setting.steps)
    chain = stopping_chain(dynamics, eps, setting.gauge, like.new_zeros(1), scheme, steps)
    ranking = chain.nearness if score is None else timed_score(chain, score)

    def identify() -> dict[str, Any]:
        t, x, _ = dynamics.sample_points()
        options = {"eps": eps, "samples": [members, most], "rtol": rtol, "scheme": scheme, "max_steps": max_steps}
        return {**setting.identity(), "score": ranking(t[0], x), **options}

    def wanted(found: Batch | None) -> int:
        count = 0 if found is None else len(found["stays"])
        if found is None or rtol is None or count < _GROUPS:
            return _GROUPS - count
        excess = (float(mean_time(found).relative_error.nan_to_num(1)) / rtol) ** 2
        return 0 if excess <= 1 else min(math.ceil(count * (1.1 * excess - 1)), 3 * count, most - count)

    with torch.no_grad(), Rounds(seed, group, checkpoint, identify, like) as rounds:
        hazard = Hazard(chain, open_step(chain, steps), ranking, members)
        capacity = max(1, chunk_size(chain.footprint, like) // members)
        settling = rounds.ranks.first(lambda: hazard.settling_steps(capacity, max_steps, rounds.side_stream(0)))
        groups = Groups(lambda count, stream: hazard.draw(count, settling, stream), capacity, rounds)
        with Progress("exit time", progress, callback) as bar:
            found = groups.run(wanted, bar, lambda found: _figures(found, members))
    result = _summarise(found, hazard, settling, rtol, rounds.seed)
    if strict and not result.converged:
        raise ConvergenceError(
            f"The budget of {result.samples} particles ended at a relative error of {float(result.relative_error):.2g}."
            " Raise samples or rtol, or give a better score.",
            result,
        )
    for doubt in _doubts(found, result):
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return result


def _sizes(samples: Any, rtol: float | None) -> tuple[int, int]:
    """The members of a group, and the most groups."""
    if samples is None:
        return _MEMBERS, _MOST_GROUPS
    total = whole_number(samples, "samples", least=8 * _GROUPS)
    members = total // _GROUPS if rtol is None else min(total // _GROUPS, _MEMBERS)
    return members, total // members


def _figures(found: Batch, members: int) -> dict[str, Any]:
    mean = mean_time(found)
    return {
        "samples": len(found["stays"]) * members,
        "value": float(mean.value),
        "relative_error": float(mean.relative_error),
    }


def _summarise(found: Batch, hazard: Hazard, settling: int, rtol: float | None, seed: int) -> SampledExitTime:
    mean = mean_time(found)
    return SampledExitTime(
        value=mean.value,
        log_value=mean.value.log(),
        std_error=mean.value * mean.relative_error,
        relative_error=mean.relative_error,
        return_time=mean.return_time,
        exit_states=hazard.chain.dynamics.unpack(found["states"]),
        exit_weights=mean.exit_weights,
        samples=len(found["stays"]) * hazard.members,
        dt=hazard.dt,
        horizon=hazard.WINDOWS * settling * hazard.dt,
        converged=bool(mean.relative_error <= (rtol or math.inf)),
        seed=seed,
    )


def _doubts(found: Batch, result: SampledExitTime) -> list[str]:
    doubts = settling_doubt(found)
    if failures := int(found["failures"].sum()):
        doubts.append(f"{failures} particles turned NaN or infinite, and were dropped. Use more steps.")
    if result.relative_error > _TRUSTED_ERROR:
        doubts.append(
            "A few groups carry all exits, so the time is likely too long. Use more samples or a better score."
        )
    return doubts
