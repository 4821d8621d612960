"""The log weights by which cloning selects, and how strongly it may do so."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.sampling.sampler import Task
from ldtorch.sampling.scores import Score
from ldtorch.sampling.streams import Stream
from ldtorch.sampling.swarm import Swarm

Merit = Callable[[Tensor, Swarm], Tensor]
"""From a strength of selection to the log weight `(count,)` by which particles are selected; not finite for none."""

# Shares of the guided log weight to try. Its linear forecast misleads where I(z) is not convex.
_TEMPERINGS = (1.0, 0.5, 0.1)
# Strengths to try for a score, in its standard deviations, and the plain particles that measure those.
_STRENGTHS = (0.0, 0.7, 1.4, 2.1, 2.8, 3.5, 4.2, 5.0, 6.0, 7.0, 8.5, 11.0, 15.0)
_PLAIN_PARTICLES = 1024


def scored_merit(score: Score) -> Merit:
    return lambda strength, swarm: swarm.own_log_ratios() + strength * score(swarm.step, swarm.particles)


def guided_merit(task: Task) -> Merit:
    """The log likelihood ratio plus `(θ·(x − φ) + S(t))/ε` of each particle's own course. It stays near zero."""
    guide, eps = task.guide, task.chain.eps
    momenta, path, spent = guide.stacked("momenta") / eps, guide.stacked("path"), guide.stacked("spent") / eps
    ends = path.new_tensor([course.end for course in guide.courses])
    is_over = torch.arange(task.steps + 1, device=path.device)[:, None] > ends
    offsets = (spent - (momenta * path).sum(-1)).masked_fill(is_over, -math.inf)[..., None]

    def merit(strength: Tensor, swarm: Swarm) -> Tensor:
        forecasts = torch.addmm(offsets[swarm.step], momenta[swarm.step], swarm.particles[:, : path.shape[-1]].T)
        return strength * (swarm.own_log_ratios() + forecasts.gather(0, swarm.labels[None])[0])

    return merit


def strengths_to_try(task: Task, score: Score | None, stops: list[int], stream: Stream) -> Tensor:
    """Rows of one strength for each of the selections at `stops`.

    A score is tried at constant strengths, and at ones that follow how well it forecasts its own last value: where
    the model forgets, selecting early only thins the population.
    """
    if score is None:
        return task.times.new_tensor(_TEMPERINGS)[:, None].expand(-1, len(stops))
    swarm, seen = Swarm(task, None, min(_PLAIN_PARTICLES, task.capacity()), stream), []
    for stop in stops:
        swarm.advance_to(stop)
        seen.append(score(stop, swarm.particles).nan_to_num(math.nan, math.nan, math.nan))
    deviations = torch.stack(seen) - torch.stack(seen).nanmean(1, keepdim=True)
    variances = deviations.square().nanmean(1).nan_to_num()
    slopes = ((deviations * deviations[-1]).nanmean(1) / variances).nan_to_num(0, 0, 0)
    shapes = torch.stack([slopes * variances[-1].rsqrt(), variances.max().rsqrt().expand_as(slopes)]).nan_to_num(
        0, 0, 0
    )
    return (shapes[:, None] * task.times.new_tensor(_STRENGTHS)[:, None]).flatten(0, 1)
