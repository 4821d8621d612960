"""The potentials `V` by which cloning selects, and how strongly it may do so."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.sampling.guides.importance import typical
from ldtorch.sampling.guides.scores import Score
from ldtorch.sampling.guides.task import LARGE_SAMPLE, Task
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.streams import Stream

Potential = Callable[[int, Tensor, Particles], Tensor]
"""From a grid point and a strength to the log weight `(count,)` by which particles are selected, if that is finite."""

# Shares of the guided potential to try. Its linear forecast misleads where I(z) is not convex.
_TEMPERINGS = (1.0, 0.5, 0.1)
# Strengths to try for a score, in its standard deviations.
_STRENGTHS = (0.0, 0.7, 1.4, 2.1, 2.8, 3.5, 4.2, 5.0, 6.0, 7.0, 8.5, 11.0, 15.0)


def scored_potential(score: Score) -> Potential:
    """`V = log dP/dQ + strength × score`."""
    return lambda step, strength, particles: (
        _own(particles.carried["log_ratios"].T, particles) + strength * score(step, particles.rows)
    )


def guided_potential(task: Task) -> Potential:
    """`V = strength × (log dP/dQ + (θ·(x − φ) + S(t))/ε)` along each particle's own reference. It stays near zero."""
    guide, eps = task.guide, task.kernel.eps
    momenta, path, spent = guide.stacked("momenta") / eps, guide.stacked("path"), guide.stacked("spent") / eps
    ends = path.new_tensor([reference.end for reference in guide.references])
    is_over = torch.arange(task.steps + 1, device=path.device)[:, None] > ends
    offsets = (spent - (momenta * path).sum(-1)).masked_fill(is_over, -math.inf)[..., None]

    def potential(step: int, strength: Tensor, particles: Particles) -> Tensor:
        forecasts = torch.addmm(offsets[step], momenta[step], particles.rows[:, : path.shape[-1]].T)
        return strength * (_own(particles.carried["log_ratios"].T, particles) + _own(forecasts, particles))

    return potential


def _own(values: Tensor, particles: Particles) -> Tensor:
    """Of `values` `(tilts, count)`, those of the tilt that each particle follows."""
    return values.gather(0, particles.carried["labels"][None])[0]


def strengths_to_try(task: Task, score: Score | None, stops: list[int], stream: Stream) -> Tensor:
    """Rows of one strength for each of the selections at `stops`.

    A score is tried at constant strengths, and at ones that follow how well it forecasts its own last value: where
    the model forgets, selecting early only thins the population.
    """
    if score is None:
        return task.times.new_tensor(_TEMPERINGS)[:, None].expand(-1, len(stops))
    seen = torch.stack([score(*each) for each in typical(task, stops, LARGE_SAMPLE, stream)])
    seen = seen.nan_to_num(math.nan, math.nan, math.nan)
    deviations = seen - seen.nanmean(1, keepdim=True)
    variances = deviations.square().nanmean(1).nan_to_num()
    slopes = ((deviations * deviations[-1]).nanmean(1) / variances).nan_to_num(0, 0, 0)
    shapes = torch.stack([slopes * variances[-1].rsqrt(), variances.max().rsqrt().expand_as(slopes)])
    return (shapes.nan_to_num(0, 0, 0)[:, None] * task.times.new_tensor(_STRENGTHS)[:, None]).flatten(0, 1)
