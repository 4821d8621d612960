"""How promising a particle is: what cloning selects by, and what splitting climbs."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.batching import takes_time
from ldtorch.errors import InputError
from ldtorch.problems.functions import state_function
from ldtorch.sampling.chain import Chain
from ldtorch.sampling.sampler import Task
from ldtorch.sampling.streams import Stream
from ldtorch.sampling.swarm import Swarm

Score = Callable[[int, Tensor], Tensor]
"""From a grid point and particles `(count, width)` to one number each. Greater is nearer to the event."""

# Enough plain particles to know a mean and a slope to a few per cent.
_PILOT = 256
# A direction with less than this share of the greatest variance is conserved.
_FLAT = 1e-5


def check_score(score: Any) -> None:
    """Refuse a `score` setting that is neither None nor a function."""
    if score is not None:
        takes_time(score, "score")


def user_score(chain: Chain, times: Tensor, function: Callable[..., Any]) -> Score:
    """The user's `score(t, x)` or `score(x)`, on the grid `times`."""
    score = timed_score(chain, function)
    return lambda step, particles: score(times[step], particles)


def timed_score(chain: Chain, function: Callable[..., Any]) -> Callable[[Tensor, Tensor], Tensor]:
    """The same as a function of the time and the particles."""
    system = chain.system
    batched = state_function(function, "score", system, takes_time(function, "score"))
    if batched.shape.numel() != 1:
        raise InputError(f"score returned shape {tuple(batched.shape)}. Return one number, greater nearer the event.")
    return lambda t, particles: batched(t, system.space.observed(particles[:, : system.size])).reshape(-1)


def remoteness(cloud: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """The squared Mahalanobis distance from the states `cloud`, as a function of the time and the states."""
    centre, spread = cloud.mean(0), cloud.std(0)
    spread = torch.where(spread > 0, spread, math.inf)
    white = (cloud - centre) / spread
    precision = torch.linalg.pinv(white.T @ white / len(cloud), rtol=_FLAT, hermitian=True) / spread.outer(spread)
    return lambda t, x: ((x - centre) @ precision * (x - centre)).sum(-1)


def course_score(task: Task) -> Score:
    """The lead over the threshold, in standard deviations, that the best course's linear forecast gives a particle.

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
        slopes, offsets = momenta, spent - spent.new_tensor([course.loss for course in guide.courses])
    offsets, width = (offsets - (slopes * path).sum(-1))[..., None], path.shape[-1]
    return lambda step, particles: torch.addmm(offsets[step], slopes[step], particles[:, :width].T).amax(0)


def observed_score(task: Task, steps: list[int], stream: Stream) -> Score:
    """A score at the grid points `steps` that needs no gradient: the observed function, less its typical value then.

    An integral adds what the integrand's present value goes on to contribute, by regression on a few plain paths.
    """
    chain, question, functional = task.chain, task.question, task.chain.functional
    assert functional is not None
    if (
        functional.extreme * float(question.direction[0]) < 0 and question.is_threshold
    ):  # the event is to stay within bounds
        return lambda step, particles: torch.where(
            question.meets(particles[:, chain.size :]), task.times[step], -math.inf
        )

    def features(step: int, particles: Tensor) -> Tensor:
        t, x = task.times[step], particles[:, : chain.size]
        record = chain.observe(t, particles) if functional.rate is not None else functional.at(t, x)
        looks_ahead = functional.rate is not None and not functional.on_noise
        return (
            torch.stack([record, functional.at(t, x) if looks_ahead else torch.zeros_like(record)]) @ question.direction
        )

    if functional.extreme:
        return lambda step, particles: features(step, particles)[0]
    swarm, seen = Swarm(task, None, min(_PILOT, task.capacity()), stream), []
    for step in steps:
        swarm.advance_to(step)
        seen.append(features(step, swarm.particles))
    swarm.advance_to(task.steps)
    means = torch.stack(seen).nanmean(-1, keepdim=True)
    record, present = (torch.stack(seen) - means).unbind(1)
    to_come = features(task.steps, swarm.particles)[0] - record
    to_come = to_come - to_come.nanmean(-1, keepdim=True)
    reach = ((to_come * present).nanmean(-1) / present.square().nanmean(-1)).nan_to_num(0, 0, 0)
    weights, rows = torch.stack([torch.ones_like(reach), reach], 1), {step: row for row, step in enumerate(steps)}
    return lambda step, particles: weights[rows[step]] @ (features(step, particles) - means[rows[step]])
