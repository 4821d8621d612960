"""A target by an augmented Lagrangian, where the surface `F = z` cannot be followed."""

import math
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from ldtorch.instantons.solver.ddp import Course, Programme, suits_programming
from ldtorch.instantons.solver.descent import Search, Solution
from ldtorch.instantons.solver.losses import Constrained, Iterate, Penalised, Sample, sample

_PENALTY_ROUNDS, _PENALTY_ITERATIONS, _PENALTY_TOLERANCE = 30, 60, 1e-3
# The penalty's curvature across the surface, where the cost's is 1: at first, from a start on it, and at most.
_STIFFNESS, _NEAR_STIFFNESS, _MOST_STIFFNESS = 10.0, 1e3, 1e4
# A round of second-order steps ends when the control is right to this share of the relative miss before it.
_PROGRAMME_SHARE = 0.01
# One such step is sequential, and takes about as long as a parallel rollout for each so many time steps.
_STEPS_A_ROLLOUT = 8
# They may sweep this many time steps in all, and on a fine grid, where they start close by, take this many steps.
_PROGRAMME_WORK, _FEWEST_PROGRAMME_STEPS = 15_000, 12


def by_penalty(search: Search, loss: Constrained, here: Sample) -> Sample:
    """An augmented Lagrangian, for a surface that curves too sharply to be followed along its normals.

    That happens when the path must hit the crest of a sensitive oscillation, as in a chaotic flow.
    """
    if can_programme(search, loss) and (point := by_programming(search, loss, here)) is not None:
        return point.sample
    multiplier, stiffness = loss.at(here).multiplier, _STIFFNESS
    misses = [float((here.value - loss.level).norm())]
    for _ in range(_PENALTY_ROUNDS):
        distance = float(((loss.level - here.value) @ here.normals).norm())
        # Far from the surface, the pull is held to what would about double the control.
        weight = min(stiffness, stiffness * float(here.x.norm()) / (_STIFFNESS * distance)) if distance else stiffness
        weights = torch.where(here.sensitivities > 0, weight / here.sensitivities**2, 0)
        penalised = Penalised(loss.problem, loss.level, _PENALTY_TOLERANCE, multiplier, weights)
        point = search.minimise(penalised, penalised.at(here), _PENALTY_ITERATIONS).point
        here, multiplier = point.sample, point.multiplier
        if point.residual <= _PENALTY_TOLERANCE and loss.holds(here):
            break
        misses.append(float((here.value - loss.level).norm()))
        if len(misses) > 4 and misses[-1] > 0.98 * min(misses[:-4]) and point.residual <= _PENALTY_TOLERANCE:
            break
        if misses[-1] > misses[-2] / 4 and point.residual <= _PENALTY_TOLERANCE:
            stiffness = min(3 * stiffness, _MOST_STIFFNESS)
    return here


def can_programme(search: Search, loss: Constrained) -> bool:
    """Whether second-order steps suit the problem, and have not yet failed on it."""
    return search.programming_helps is not False and math.isfinite(loss.gap) and suits_programming(loss.problem)


def by_programming(search: Search, loss: Constrained, here: Sample) -> Iterate | None:
    """The same by second-order steps, which go on to the minimum. None if they do not even reach the surface."""
    problem, point = loss.problem, loss.at(here)
    problem.engine.trace = here.trace
    programme, course = Programme(problem), Course(problem.roll_out(here.x)[2], here.x.view(problem.steps, -1))
    multiplier, stiffness = (point.multiplier, _NEAR_STIFFNESS) if loss.holds(here) else (0 * loss.level, _STIFFNESS)
    end = search.iterations + max(_FEWEST_PROGRAMME_STEPS, _PROGRAMME_WORK // problem.steps)
    for _ in range(_PENALTY_ROUNDS):
        size, miss = float(point.x.square().sum()), float((point.sample.value - loss.level).norm())
        weight, before = stiffness * size / max(loss.gap, miss) ** 2, course
        penalty = partial(_penalty, loss.level, multiplier, weight)
        for lower, fall in islice(programme.descend(course, penalty), end - search.iterations):
            course = lower
            search.charge(Solution(loss, point), 1 + problem.steps // _STEPS_A_ROLLOUT)
            if fall <= size * max(_PROGRAMME_SHARE * miss / loss.gap, loss.tolerance / 10) ** 2:
                break
        problem.engine.expect(problem.times, course.path)
        if (there := sample(problem, course.control.flatten())) is None:
            break
        point = loss.at(there)
        if course is before or (point.residual <= loss.tolerance and loss.holds(there)):
            break
        multiplier, stiffness = multiplier - weight * (there.value - loss.level), min(10 * stiffness, _MOST_STIFFNESS)
    holds = loss.holds(point.sample)
    search.programming_helps = holds and point.residual <= loss.tolerance
    search.proven = point.x if search.programming_helps and programme.is_convex else None
    return point if holds else None


def _penalty(level: Tensor, multiplier: Tensor, weight: float, value: Tensor) -> Tensor:
    return ((weight * (value - level) / 2 - multiplier) * (value - level)).sum(-1)
