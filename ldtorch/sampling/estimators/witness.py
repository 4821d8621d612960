"""A second opinion on particles that only a score leads, or a guide of the user's, from a method that needs neither.

A score can hide a route in the dynamics, as when a coordinate drives the observable only once it is large. Both
methods err low when they fail, so a witness that is clearly higher shows that the score has failed.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.numerics.replay import Index, entry
from ldtorch.problems.problem import BoundProblem
from ldtorch.sampling.estimators.hits import Hits
from ldtorch.sampling.estimators.independent import independent
from ldtorch.sampling.estimators.result import Estimate
from ldtorch.sampling.estimators.sampler import Sampler
from ldtorch.sampling.guides.audit import Audit
from ldtorch.sampling.guides.likelihood import log_ratios
from ldtorch.sampling.guides.references import skeleton_problem
from ldtorch.sampling.guides.scouts import Scouts
from ldtorch.sampling.guides.task import LARGE_SAMPLE, Task
from ldtorch.sampling.guides.tilts import OpenLoop, Tilt
from ldtorch.sampling.smc.tally import Moments
from ldtorch.sampling.streams import Stream

# The two disagree if this many of their errors do not bridge the gap.
_DISAGREEMENT = 3.0


class _Scouted(Tilt):
    """One control, given as its `inputs` and `pieces`."""

    def __init__(self, task: Task, inputs: Tensor, pieces: Tensor) -> None:
        self.log_shares = inputs.new_zeros(1).double()
        self.inputs = inputs[None] if len(inputs) else None
        self.tilts = pieces[:, None, None, : task.kernel.system.controls]

    def at(self, step: Index, rows: Tensor) -> Tensor:
        return entry(self.tilts, step)


def witness(bound: BoundProblem, sampler: Sampler, stream: Stream) -> Moments | None:
    """The weights of a small tilted run, if the `sampler` is one that needs it and the event is rare."""
    task = sampler.task
    is_scored = sampler.members > 1 and getattr(sampler.model, "tilt", None) is None
    if not (is_scored and task.steps and task.max_steps is None and Audit.serves(task.question)):
        return None
    if task.guide.is_audited:
        tilt: Tilt = OpenLoop(task)
    else:
        problem = skeleton_problem(bound, task.question, task.times)
        if (control := Scouts(problem, task.question).likeliest()) is None:
            return None
        tilt = _Scouted(task, *problem.split(control))
    return tilted_run(task, tilt, LARGE_SAMPLE, stream)


def guide_doubts(task: Task, teacher: Sampler, stream: Stream, result: Estimate) -> list[str]:
    """A warning if the user's guide all but never goes to a part of the event, which the `teacher`'s hits show.

    A path whose weight is `N` times the answer comes up once in a run of `N` times its share, and else is not missed.
    """
    assert task.guide.push is not None
    logs, ratios, count = [], [], max(LARGE_SAMPLE // teacher.members, 2)
    for first in range(0, count, teacher.capacity):
        for history, log_weights, *_ in teacher.draw(min(teacher.capacity, count - first), stream).held:
            parts = history.split(max(task.capacity() // task.steps, 1))
            ratios += [log_ratios(teacher.task, task.guide.push, part).double() for part in parts]
            logs.append(log_weights)
    log_weights = torch.cat(logs)
    if not len(log_weights):
        return []
    is_unseen = torch.cat(ratios) - (log_weights.logsumexp(0) - math.log(count)) > math.log(result.samples)
    unseen = float(log_weights.softmax(0) @ is_unseen.double())
    message = (
        f"The guide misses a part of the event: about {unseen:.1%} of its probability lies where {result.samples} "
        "guided particles hardly go, so the value is likely too low. Train the guide for longer, or leave it out."
    )
    return [message] * (unseen > min(float(result.relative_error), 0.5))


def shock_doubts(rest: Hits | None, furthest: float, result: Estimate) -> list[str]:
    """A warning if the hits beyond a run's `furthest`, too rare for it to draw, hold a part of its weighted mean."""
    if rest is None or not result.log_value.isfinite():
        return []
    share, error = rest.mean(rest.factors * (rest.values > furthest), float(result.log_value))
    message = (
        f"Outcomes beyond the furthest hit are too rare for {result.samples} particles, but the weight is so great "
        f"there that they add about {float(share * result.value.abs()):.2g} to {float(result.value):.3g}. Estimate the "
        "part beyond a higher threshold separately, or take the shortfall of ld.quantile, which includes it."
    )
    return [message] * bool(share.abs() - _DISAGREEMENT * error > _DISAGREEMENT * result.relative_error)


def tilted_run(task: Task, tilt: Tilt, count: int, stream: Stream) -> Moments:
    """The weights of `count` particles of importance sampling."""
    return independent(replace(task, kept=()), tilt, "witness").draw_alone(count, stream).replicates


def is_clearly_above(seen: Moments, log_value: float) -> bool:
    """Whether a tilted run has `seen` more of the event than its error allows for."""
    return bool(seen.mean and seen.log_mean - _DISAGREEMENT * seen.relative_error > log_value)


def witness_doubts(
    seen: Moments | None, result: Estimate, leader: str = "score", by: str = "importance sampling"
) -> list[str]:
    """A warning if the witness has `seen` clearly more of the event than `result`."""
    if seen is None:
        return []
    own = result.log_value + _DISAGREEMENT * result.relative_error if result.hits else result.upper_bound.log()
    if not is_clearly_above(seen, float(own)):
        return []
    return [
        f"The {leader} misses a route to the event: a small run of {by} gives {math.exp(seen.log_mean):.2g}"
        f', so {float(result.value):.2g} is too low. Use method="auto" with the default guide, or a score that '
        "rises along every route."
    ]
