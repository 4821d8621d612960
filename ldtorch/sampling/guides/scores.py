"""How promising a particle is: what cloning selects by, and what splitting climbs."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.batching import takes_time
from ldtorch.errors import InputError
from ldtorch.problems.functions import state_function
from ldtorch.sampling.guides.gauges import gauge, is_misleading
from ldtorch.sampling.guides.importance import typical
from ldtorch.sampling.guides.task import LARGE_SAMPLE, SMALL_SAMPLE, Task
from ldtorch.sampling.kernels.kernel import MarkovKernel, StateFunction
from ldtorch.sampling.streams import Stream

Score = Callable[[int, Tensor], Tensor]
"""From a grid point and rows `(count, width)` to one number each. Greater is nearer to the event."""

# A direction with less than this share of the greatest variance is conserved.
_FLAT = 1e-5


def user_score(kernel: MarkovKernel, times: Tensor, function: Callable[..., Any]) -> Score:
    """The user's `score(t, x)` or `score(x)`, on the grid `times`."""
    score = timed_score(kernel, function)
    return lambda step, rows: score(times[step], rows)


def timed_score(kernel: MarkovKernel, function: Callable[..., Any]) -> StateFunction:
    """The same as a function of the time and the particles."""
    system = kernel.system
    batched = state_function(function, "score", system, takes_time(function, "score"))
    if batched.shape.numel() != 1:
        raise InputError(f"score returned shape {tuple(batched.shape)}. Return one number, greater nearer the event.")
    return lambda t, rows: batched(t, system.space.observed(rows[:, : system.size])).reshape(-1)


def remoteness(cloud: Tensor) -> StateFunction:
    """The squared Mahalanobis distance from the states `cloud`, as a function of the time and the states."""
    centre, spread = cloud.mean(0), cloud.std(0)
    spread = torch.where(spread > 0, spread, math.inf)
    white = (cloud - centre) / spread
    precision = torch.linalg.pinv(white.T @ white / len(cloud), rtol=_FLAT, hermitian=True) / spread.outer(spread)
    return lambda t, x: ((x - centre) @ precision * (x - centre)).sum(-1)


def forecast_score(task: Task) -> Score:
    """The lead over the threshold, in standard deviations, that the best reference's linear forecast gives a particle.

    For a multiplier it is the logarithm of the forecast payoff.
    """
    guide = task.guide
    assert guide.rest is not None
    path, momenta, spent = guide.stacked("path"), guide.stacked("momenta"), guide.stacked("spent")
    if task.question.is_threshold:
        remaining = (2 * (spent[-1] - spent)).sqrt()
        live = remaining > torch.finfo(path.dtype).eps ** 0.5 * remaining[0]
        slopes, offsets = momenta / torch.where(live, remaining, math.inf)[..., None], -remaining
        # Waiting on the noiseless path cannot make the event likelier, though a linear forecast may say so.
        gaps = path - guide.rest[:, None]
        lacking = (remaining[0] - remaining - (slopes * gaps).sum(-1)).clamp(min=0)
        slopes = slopes + (lacking / gaps.square().sum(-1)).nan_to_num(0, 0, 0)[..., None] * gaps
        offsets = offsets.masked_fill(~live, -math.inf)
    else:
        slopes, offsets = momenta, spent - spent.new_tensor([reference.loss for reference in guide.references])
    offsets, width = (offsets - (slopes * path).sum(-1))[..., None], path.shape[-1]
    return lambda step, rows: torch.addmm(offsets[step], slopes[step], rows[:, :width].T).amax(0)


def gauge_score(task: Task, steps: list[int], stream: Stream) -> Score | None:
    """The gauge of the event at the grid points `steps`, if the observed function would mislead."""
    kernel, question = task.kernel, task.question
    if not question.is_threshold or question.extreme < 0 or kernel.functional.rate is not None:
        return None
    centres = {}
    for step, rows in typical(task, steps, LARGE_SAMPLE, stream):
        centres[step] = (cloud := rows[:, : kernel.size]).nanmean(0)

    def score(step: int, rows: Tensor) -> Tensor:
        end = step if question.can_settle else steps[-1]
        return gauge(
            lambda deviations: question.meets(kernel.read(task.times[end], centres[end] + deviations)),
            rows[:, : kernel.size] - centres[step],
        )

    observed = kernel.read(task.times[steps[-1]], cloud) @ question.direction
    return score if is_misleading(observed, score(steps[-1], cloud)) else None


def observed_score(task: Task, steps: list[int], stream: Stream) -> Score:
    """A score at the grid points `steps` that needs no gradient: the observed function, less its typical value then.

    An integral adds what the integrand's present value goes on to contribute, by regression on a few plain paths.
    """
    kernel, question, functional = task.kernel, task.question, task.kernel.functional
    if question.extreme < 0 and question.is_threshold:  # the event is to stay within bounds
        return lambda step, rows: torch.where(question.meets(rows[:, kernel.size :]), task.times[step], -math.inf)

    def features(step: int, rows: Tensor) -> Tensor:
        t = task.times[step]
        looks_ahead = functional.rate is not None and not (functional.on_noise or functional.margin)
        so_far = kernel.read(t, rows)
        present = functional.at(t, rows[:, : kernel.size]) if looks_ahead else torch.zeros_like(so_far)
        return torch.stack([so_far, present]) @ question.direction

    if functional.extreme:
        return lambda step, rows: features(step, rows)[0]
    seen = torch.stack([features(*each) for each in typical(task, [*steps, task.steps], SMALL_SAMPLE, stream)])
    means = seen.nanmean(-1, keepdim=True)
    so_far, present = (seen - means).unbind(1)
    to_come = so_far[-1] - so_far
    to_come = to_come - to_come.nanmean(-1, keepdim=True)
    reach = ((to_come * present).nanmean(-1) / present.square().nanmean(-1)).nan_to_num(0, 0, 0)
    weights, slots = torch.stack([torch.ones_like(reach), reach], 1), {step: slot for slot, step in enumerate(steps)}
    return lambda step, rows: weights[slots[step]] @ (features(step, rows) - means[slots[step]])
