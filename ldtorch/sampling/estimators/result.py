"""An estimate as users get it."""

import math
from dataclasses import dataclass
from itertools import accumulate
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import to_tensor
from ldtorch.errors import InputError
from ldtorch.instantons.result import RouteSearch
from ldtorch.numerics.repeatable import running_sum
from ldtorch.runtime.results import Result
from ldtorch.sampling.estimators.paths import TIME_ROUNDING, Paths
from ldtorch.sampling.estimators.sampler import CONFIDENCE, Sampler
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.smc.tally import ROUNDINGS, Moments, Tally


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """A sampled probability, or `E exp(λF/ε)`. Its numbers are float64 scalars whatever the model's dtype.

    For a sweep, and then for a list of thresholds, they have a leading axis, and so do its counts.

    Attributes:
        value: the estimate, which is unbiased for the discrete chain. Below 1e-308 it is 0: read `log_value`.
        std_error: its standard error, from independent particles or groups. When the problem has no `steps` it
            includes `step_bias`, in quadrature. With no hits it is half of `upper_bound`.
        relative_error: `std_error / value`, which is also the error of `log_value`.
        step_bias: about how much the time step adds to `log_value`: `(S − S_dt)/ε`. NaN if there is no instanton.
            For a passage with no horizon it comes from a pilot run with longer steps.
        upper_bound: a 95% upper confidence bound. It is what there is to say when nothing hit.
        samples: the number of particles, without any pilot run.
        hits: how many of them ended in the event.
        effective_samples: `(Σw)² / Σw²` of their weights.
        ancestors: how many of the first particles have a descendant among the hits.
        failures: how many particles turned NaN or infinite. They count as misses.
        method: the method that was used.
        steps, horizon: the time grid. For a stationary question the horizon is the burn-in. For a passage with no
            horizon, the steps are those in a unit of time.
        converged: False when `rtol` was not met within the budget.
        seed: the seed that repeats the run.
        paths: the weighted `Paths` of the hits, if they were asked for.
        repeat_log_values, repeat_relative_errors: with `repeats`, those of each experiment alone, `(repeats,)`.
        hitting_times, hitting_states, hitting_weights: for a `FirstPassage`, when `(hits,)` and where `(hits, *state)`
            the hits arrived, by rising time, and their weights, which sum to 1. `cdf` adds them up.
        hitting_replicates, replicates: the independent particle or group of each of those, and how many there were.
        undecided: the share of the paths that had not stopped when `max_steps` ended the run.
        search: the `RouteSearch` behind the guide, or None if no instanton was found.
        is_weighted: whether it is `E[g; event]`. That may be negative, and `log_value` is then that of its size.
    """

    value: Tensor
    log_value: Tensor
    std_error: Tensor
    relative_error: Tensor
    step_bias: Tensor
    upper_bound: Tensor
    samples: int
    hits: int
    effective_samples: float
    ancestors: int
    failures: int
    method: str
    steps: int
    horizon: float
    converged: bool
    seed: int
    paths: Paths | None = None
    repeat_log_values: Tensor | None = None
    repeat_relative_errors: Tensor | None = None
    hitting_times: Tensor | None = None
    hitting_states: Tensor | None = None
    hitting_weights: Tensor | None = None
    hitting_replicates: Tensor | None = None
    replicates: int = 0
    undecided: float = 0.0
    search: RouteSearch | None = None
    is_weighted: bool = False

    shared = ("seed", "is_weighted")
    headline = ("value", "relative_error", "log_value", "step_bias", "method", "samples", "hits", "search")

    def interval(self, confidence: float = CONFIDENCE) -> tuple[Tensor, Tensor]:
        """A confidence interval for `value`. With no hits it runs from 0 to `upper_bound`."""
        if not 0 < confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, not {confidence!r}.")
        has_hits = torch.as_tensor(self.hits, device=self.value.device) > 0
        width = NormalDist().inv_cdf((1 + confidence) / 2) * self.std_error * has_hits
        low = (self.value - width).clamp(min=None if self.is_weighted else 0, max=math.inf)
        return low, torch.where(has_hits, self.value + width, self.upper_bound)

    def cdf(self, times: Any) -> Tensor:
        """`P(τ ≤ t)` for a `FirstPassage`, at `times` of any shape up to the horizon."""
        counts, weights, _ = self._hits_by(times)
        return self.value * torch.nn.functional.pad(running_sum(weights), (1, 0))[counts]

    def cdf_error(self, times: Any) -> Tensor:
        """The statistical error of `cdf`. It is NaN before the first hit, where the run cannot tell."""
        counts, weights, owners = self._hits_by(times)
        order = owners.argsort(stable=True)
        earlier = torch.empty_like(weights)  # what its replicate had gathered before each hit
        earlier[order] = _summed_before(weights[order], owners[order])
        sums = torch.nn.functional.pad(torch.stack([weights, weights * (weights + 2 * earlier)]).cumsum(1), (1, 0))
        total, squares = sums[:, counts]
        variance = (squares * self.replicates - total.square()).clamp(min=0) / max(self.replicates - 3, 1)
        return torch.where(counts > 0, self.value * variance.sqrt(), math.nan)

    def _hits_by(self, times: Any) -> tuple[Tensor, Tensor, Tensor]:
        """How many hits came by each of `times`, and the weights and replicates of all."""
        if self.value.ndim:
            raise InputError("The hitting times are those of one threshold and one model. Ask for each by itself.")
        if self.hitting_times is None or self.hitting_weights is None or self.hitting_replicates is None:
            raise InputError("This estimate has no hitting times. Observe ld.FirstPassage(reach), and ask with above=.")
        moments = to_tensor(times, self.hitting_times).contiguous()
        if not (moments <= self.horizon * (1 + TIME_ROUNDING)).all():
            raise InputError(f"times must not pass the horizon, {self.horizon:g}, where the paths ended.")
        counts = torch.searchsorted(self.hitting_times, moments * (1 + TIME_ROUNDING), right=True)
        return counts, self.hitting_weights, self.hitting_replicates


def _summed_before(values: Tensor, labels: Tensor) -> Tensor:
    """The sum of the earlier `values` with the same label, for sorted `labels`. Tiny values keep their digits."""
    places = torch.arange(len(labels), device=labels.device) - torch.searchsorted(labels, labels)
    sums, shift = torch.where(places > 0, values.roll(1), 0.0), 1
    while (places > shift).any():
        sums, shift = sums + torch.where(places >= shift, sums.roll(shift), 0.0), 2 * shift
    return sums


def summarise(sampler: Sampler, tally: Tally, seed: int, converged: bool, repeats: int | None) -> Estimate:
    """The result of a run."""
    task, moments = sampler.task, tally.answers

    is_weighted, shown = moments is tally.signed, task.kept if task.reading is None else task.reading.shown

    def number(value: float | list[float]) -> Tensor:
        return task.times.new_tensor(value, dtype=torch.float64)

    log_value, relative_error = number(moments.log_mean), number(_relative_error(sampler, moments))
    log_bound = (
        log_value + NormalDist().inv_cdf(CONFIDENCE) * relative_error
        if tally.hits
        else number(_log_ceiling(task, tally))
    )
    bound = (log_bound.clamp(max=0) if task.question.is_threshold and not is_weighted else log_bound).exp()
    value = math.copysign(1, moments.mean) * log_value.exp()
    error = (log_value + relative_error.log()).exp() if moments.mean else value
    if is_weighted and tally.hits:
        bound = value + NormalDist().inv_cdf(CONFIDENCE) * error
    repeats = None if tally.undecided else repeats  # the run was cut short
    experiments = [Moments.of(row) for row in torch.cat(tally.logs).view(repeats, -1)] if repeats else []
    return Estimate(
        value=value,
        log_value=log_value,
        std_error=error if tally.hits else bound / 2,
        relative_error=relative_error,
        step_bias=number(task.guide.step_bias),
        upper_bound=bound,
        samples=moments.count * sampler.members,
        hits=min(tally.hits, moments.count * sampler.members),  # dropped paths count, but not as further particles
        effective_samples=tally.weights.effective,
        ancestors=tally.ancestors,
        failures=tally.failures,
        method=sampler.name,
        steps=task.steps if task.max_steps is None else math.ceil(1 / task.dt),
        horizon=float(task.times[-1]) if task.max_steps is None else math.inf,
        converged=converged,
        seed=seed,
        paths=_paths(sampler, tally, seed, shown) if shown else None,
        repeat_log_values=number([each.log_mean for each in experiments]) if repeats else None,
        repeat_relative_errors=number([_relative_error(sampler, each) for each in experiments]) if repeats else None,
        replicates=moments.count,
        undecided=tally.undecided / moments.count,
        search=task.guide.search,
        is_weighted=is_weighted,
        **_hitting(sampler, tally),
    )


def _hitting(sampler: Sampler, tally: Tally) -> dict[str, Any]:
    if not tally.arrivals:
        return {}
    rows, log_weights, owners, counts = zip(*tally.arrivals, strict=True)
    times, order = torch.cat(rows)[:, -1].sort(stable=True)
    replicates = torch.cat([part + first for part, first in zip(owners, accumulate(counts, initial=0), strict=False)])
    return {
        "hitting_times": times,
        "hitting_states": sampler.task.kernel.system.space.unpack(torch.cat(rows)[order, :-1]),
        "hitting_weights": torch.cat(log_weights)[order].softmax(0),
        "hitting_replicates": replicates[order],
    }


def _relative_error(sampler: Sampler, moments: Moments) -> float:
    """The statistical error, which a perfect guide brings to zero, with rounding and our own grid's bias."""
    rounding = ROUNDINGS * torch.finfo(sampler.task.times.dtype).eps * abs(moments.log_mean)
    return math.hypot(sampler.relative_error(moments), rounding, sampler.task.own_bias)


def _log_ceiling(task: Task, tally: Tally) -> float:
    """With no hits: the greatest chance of a hit that would let all the replicates miss, times what one is worth."""
    if task.is_hopeless:
        return -math.inf
    if not tally.ceilings.count:
        return math.inf
    return tally.ceilings.log_mean + math.log(-math.expm1(math.log1p(-CONFIDENCE) / tally.replicates.count))


def _paths(sampler: Sampler, tally: Tally, seed: int, shown: tuple[int, ...]) -> Paths:
    task = sampler.task
    history, log_weights = (torch.cat(column) for column in zip(*tally.paths, strict=True))
    states = task.kernel.system.space.unpack(history.transpose(0, 1))
    return Paths(task.times[list(shown)], states, log_weights.log_softmax(0), task.steps, 0, seed)
