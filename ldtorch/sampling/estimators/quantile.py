"""`quantile`: the level that is passed with a given chance, and the mean beyond it."""

import math
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import choose_method, positive_number, whole_number
from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.numerics.muting import muted
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.problem import Problem, require_problem
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import together
from ldtorch.runtime.results import Result, tabulated
from ldtorch.sampling.estimators.effort import Effort
from ldtorch.sampling.estimators.estimate import METHODS, Estimation
from ldtorch.sampling.estimators.hits import Hits
from ldtorch.sampling.estimators.independent import MonteCarlo
from ldtorch.sampling.estimators.inquiry import bind_for_sampling
from ldtorch.sampling.estimators.sampler import CONFIDENCE, SamplingMethod
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.smc.rounds import more_needed

# The last run aims at a threshold that is passed this many times as often as the quantile, and may miss by the second.
_AIM, _LOOSEST = 2.5, 12.0
# A rung of the ladder goes no further than so many of the last one's hits have gone.
_LEADERS, _RUNGS = 8, 60
# The particles of a rung, of the first full run and of the greatest. Costly observables get a twentieth of the two.
_RUNG_SAMPLES, _SAMPLES, _MOST_SAMPLES, _THRIFT = 2000, 10_000, 4_000_000, 20
# A tail has no mean if its quantiles grow as a power of the rarity of 1 or more. A sample's power is trusted to this.
_HEAVY, _RARER = 0.8, 4.0
_NO_MEAN = (
    "The tail beyond the quantile is so heavy that the shortfall may be infinite, or far larger than its error bar "
    "allows. The quantile itself is not affected."
)


@dataclass(frozen=True, eq=False, repr=False)
class Quantile(Result):
    """A level `z` with `P(F > z) = tail`, or `P(F < z)` for the side "below". Its numbers are float64.

    Attributes:
        value, std_error: `z`, the value at risk, and its standard error.
        shortfall, shortfall_error: the mean of `F` over that tail, and its standard error.
        tail, side: as they were given.
        samples, method: those of the last run, from which all four numbers come.
        converged: False when `rtol` was not met within the budget.
        seed: the seed that repeats the run.
    """

    value: Tensor
    std_error: Tensor
    shortfall: Tensor
    shortfall_error: Tensor
    tail: float
    side: str
    samples: int
    method: str
    converged: bool
    seed: int

    headline = ("value", "std_error", "shortfall", "shortfall_error", "method", "samples")


@with_complex_states()
def quantile(
    problem: Problem,
    tail: Any,
    side: str = "above",
    eps: float = 1.0,
    rtol: float | None = None,
    seed: int | None = None,
    *,
    samples: int | None = None,
    method: str | SamplingMethod = "auto",
    guide: Any = None,
    starts: int | None = None,
    scheme: str = "auto",
    strict: bool = True,
    group: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Quantile:
    """The level that a scalar observable passes with the chance `tail`, and its mean beyond that, by sampling.

    Small runs climb to a threshold just short of the quantile, and the weighted hits of a full run there give the rest.

    Args:
        tail: the chance, or a list of them for one answer each.
        side: "above" for the upper tail, or "below".
        rtol: sample until `std_error` is this share of the quantile, or of its distance from the median if more.
        samples: the particles of the full run, by default 10,000. With `rtol` it is the budget.
        eps, seed, method, guide, starts, scheme, strict, group, progress, callback: as for `estimate`.
    """
    if require_problem(problem).sweep or (isinstance(tail, (list, tuple)) and tail) or bool(getattr(tail, "shape", ())):
        cases = [(row, tail) for row in problem.rows()] if problem.sweep else [(problem, each) for each in tail]
        named: dict[str, Any] = {"samples": samples, "method": method, "guide": guide, "starts": starts}
        named |= {"scheme": scheme, "strict": strict, "group": group, "progress": progress, "callback": callback}
        return tabulated(lambda n: quantile(*cases[n], side, eps, rtol, seed, **named), len(cases), "quantiles")
    if side not in ("above", "below"):
        raise InputError(f'side must be "above" or "below", not {side!r:.60}.')
    if not (chance := positive_number(tail, "tail")) < 1:
        raise InputError(f"tail is a probability, so it must be below 1, not {chance:g}. For 99.9%, give 1e-3.")
    effort, eps = Effort.read(samples, rtol, None), positive_number(eps, "eps")
    chosen, watchers = choose_method(method, METHODS), (progress, callback, group)
    starts = None if starts is None else whole_number(starts, "starts")
    run = Estimation(side, eps, chosen, effort, seed, scheme, guide, starts, holds_ends=True, watchers=watchers)
    with together(group), plain_torch_modes(), torch.no_grad():
        found = _Ladder(problem, run, chance).climb(None if samples is None else whole_number(samples, "samples"))
    if strict and not found.converged:
        raise ConvergenceError(
            f"The budget of {found.samples} particles ended at a standard error of {float(found.std_error):.2g}, short "
            "of rtol. Raise samples, which is the budget, or rtol.",
            found,
        )
    return found


def _may_lack_a_mean(hits: Hits, log_chance: float) -> bool:
    """Whether the gaps between rarer and rarer levels keep growing that fast (Pickands, 1975)."""
    gaps = torch.stack([hits.level(log_chance - n * math.log(_RARER)) for n in range(4)]).diff()
    return bool(gaps[0] > 0 and (gaps[1:] > _RARER**_HEAVY * gaps[:-1]).all())


class _Ladder:
    """The runs for one quantile, each at a threshold that the last one's hits suggest."""

    def __init__(self, problem: Problem, run: Estimation, tail: float) -> None:
        self.problem, self.run, self.tail, self.sign = problem, run, tail, 1 if run.kind == "above" else -1
        self.binding = bind_for_sampling(problem, run.eps)
        if self.binding[0].functional.size != 1:
            raise InputError("A quantile needs a scalar observable. Reduce it to one number.")
        self.thrift, self.runs = _THRIFT if self.binding[0].functional.is_costly else 1, 0

    def _draw(self, level: float, samples: int) -> tuple[Any, Task, Hits]:
        """A run beyond `level`, or a plain one for minus infinity."""
        run, like = replace(self.run, effort=Effort(samples, None, None)), self.binding[0].system.start
        if level == -math.inf:
            run, level = replace(run, method=MonteCarlo(), guide=False), -torch.finfo(like.dtype).max / 4
        if self.runs:  # a run must not depend on the draws that chose its threshold
            run = replace(run, seed=self.seed + self.runs * 2**40)
        result, task, tally = run.answer(self.problem, self.binding, self.sign * level, None)
        self.seed: int = self.seed if self.runs else result.seed
        self.runs += 1
        if not result.hits:
            raise ConvergenceError(
                f"No particle got {self.run.kind} {self.sign * level:.6g}, on the way to the quantile."
            )
        return result, task, Hits.of(task, tally)

    def climb(self, samples: int | None) -> Quantile:
        rtol, aim = self.run.effort.rtol, math.log(_AIM * self.tail)
        count = samples if samples and not rtol else min(_SAMPLES // self.thrift, samples or _MOST_SAMPLES)
        level, below, is_full, middle = -math.inf, -math.inf, False, math.nan
        for _ in range(_RUNGS):
            with muted(AccuracyWarning) if not is_full else nullcontext():
                result, task, hits = self._draw(level, count if is_full else _RUNG_SAMPLES // self.thrift)
            middle = float(hits.level(math.log(0.5))) if math.isnan(middle) else middle
            reached, leader = float(hits.log_weights.logsumexp(0)), float(hits.values[:_LEADERS][-1])
            if reached < math.log((1 + _AIM) / 2 * self.tail) and level > -math.inf:  # it has gone too far
                level, is_full = (level + below) / 2 if below > -math.inf else below, False
                continue
            below, wanted = level, float(hits.level(aim)) if aim < math.log(0.5) else -math.inf
            is_near = reached < math.log(_LOOSEST * self.tail) or wanted <= level
            if is_full and is_near:
                found = self._result(result, task, hits)
                value = self.sign * float(found.value)
                size = max(abs(value), abs(value - middle), float(hits.values.std()) * (level == -math.inf))
                excess = (float(found.std_error) / (rtol * size)) ** 2 if rtol and size else 0.0
                more = min(more_needed(count, excess), (samples or _MOST_SAMPLES) - count)
                if more <= 0:
                    if _may_lack_a_mean(hits, math.log(self.tail)):
                        warnings.warn(_NO_MEAN, AccuracyWarning, stacklevel=3)
                    return replace(self._with_the_rest(found, hits), converged=not excess > 1)
                count += more
            else:
                level, is_full = max(level, min(wanted, leader)), wanted <= leader or leader <= level
        raise ConvergenceError(f"{_RUNGS} runs did not close in on the quantile. Estimate some thresholds instead.")

    def _with_the_rest(self, found: Quantile, hits: Hits) -> Quantile:
        """The shortfall with the excess over the furthest of the `hits`, to which a rare shock can add much."""
        furthest = float(hits.values[0])
        if (rest := self.run.beyond(self.problem, self.binding, furthest, self.seed)) is None:
            return found
        excess, error = rest.mean((rest.values - furthest).clamp(min=0), math.log(self.tail))
        shortfall = found.shortfall + self.sign * excess
        return replace(found, shortfall=shortfall, shortfall_error=found.shortfall_error.hypot(error))

    def _result(self, run: Any, task: Task, hits: Hits) -> Quantile:
        """The error of the chance at the quantile is carried over to it by the tail itself (Woodruff, 1952)."""
        unit, width = math.log(self.tail), NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
        value = hits.level(unit)
        chance, error = hits.mean((hits.values >= value).double(), unit)
        spread = width * math.hypot(float(error / chance), task.own_bias)
        excess, excess_error = hits.mean((hits.values - value).clamp(min=0), unit)
        return Quantile(
            value=self.sign * value,
            std_error=(hits.level(unit - spread) - hits.level(unit + spread)) / (2 * width),
            shortfall=self.sign * (value + excess),
            shortfall_error=excess_error.hypot(excess * task.own_bias),
            tail=self.tail,
            side=self.run.kind,
            samples=run.samples,
            method=run.method,
            converged=True,
            seed=self.seed,
        )
