"""Courses along a ridge of routes that cost nearly the same.

The norm of a nearly isotropic plane can grow in any direction. The action then has a few minima or a ring of them, and
particles that followed only those would miss much of the probability, with an error bar that does not show it.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.sampling.courses import assemble_course
from ldtorch.sampling.guide import Course
from ldtorch.sampling.question import Question
from ldtorch.sampling.rivals import at_right_angles, is_suggestive

# There is a ridge if a route at right angles costs at most this many ε more, and is no longer than by this factor.
_HIGHEST, _LONGEST = 8.0, 1.5
_SEED, _CLIMBS, _RESCALINGS = 2000, 4, 3
# Courses lie this many deviations of the noise apart, but are no more than this many.
_SPACING, _MOST_COURSES = 1.3, 64


def with_ridge(problem: ControlProblem, question: Question, courses: list[Course]) -> list[Course]:
    """`courses`, and those on a great circle through the cheapest that no other covers, if that circle is a ridge."""
    best, eps = courses[0], question.chain.eps
    if problem.functional.extreme or not (
        question.is_threshold and isinstance(problem.system.noise, GaussianNoise) and best.controls.any()
    ):
        return courses
    controls = [problem.join(c.inputs, torch.cat([c.controls, torch.zeros_like(c.controls)], -1)) for c in courses]
    circle, found = _Circle(problem, question.level, controls[0]), list(courses)
    if (across := circle.across()) is None or not circle.is_affordable(circle.rescaled(across), eps):
        return courses
    count = min(4 * math.ceil(math.pi / 2 * circle.radius / (_SPACING * eps**0.5)), _MOST_COURSES)
    for angle in (2 * math.pi * number / count for number in range(1, count)):
        x = circle.rescaled(math.cos(angle) * controls[0] + math.sin(angle) * across)
        if circle.is_affordable(x, eps) and all((x - other).norm() > _SPACING * eps**0.5 / 2 for other in controls):
            controls.append(x)
            found.append(replace(assemble_course(problem, question, x, best.multiplier, problem.steps), shifted=True))
    return sorted(found, key=lambda course: course.loss)


class _Circle:
    """The controls as long as `known`, which moves the observable to `level`."""

    def __init__(self, problem: ControlProblem, level: Tensor, known: Tensor) -> None:
        self.problem, self.level, self.known, self.radius = problem, level, known, float(known.norm())
        self.noiseless = problem.evaluate(problem.zeros())[1]

    def across(self) -> Tensor | None:
        """The one at right angles that goes furthest, or None if the observable is not convex that way."""
        x = at_right_angles(self.problem.random(_SEED)[0], self.known)
        if not is_suggestive(self._share, x):
            return None
        for _ in range(_CLIMBS):
            with autograd_on():
                leaf = x.detach().requires_grad_()
                x = at_right_angles(pull_back(self._share(leaf), [leaf])[0], self.known)
            if not x.isfinite().all():
                return None
        return x

    def rescaled(self, x: Tensor) -> Tensor:
        """The multiple of `x` that gets to the level if the share grows as a power of it, or NaN."""
        before, step = self._share(x).log(), x.new_full((), math.log(_LONGEST) / 4)
        for _ in range(_RESCALINGS):
            if not (step.isfinite() and x.norm() * step.exp() < _LONGEST**2 * self.radius):
                return x * math.nan
            x = x * step.exp()
            after = self._share(x).log()
            before, step = after, (step * after / (before - after)).nan_to_num(0.0 if after.isfinite() else math.nan)
        return x * step.exp()

    def is_affordable(self, x: Tensor, eps: float) -> bool:
        """Whether a control that gets to the level is cheap enough to count."""
        return bool(x @ x < min(self.radius**2 + 2 * _HIGHEST * eps, (_LONGEST * self.radius) ** 2))

    def _share(self, x: Tensor) -> Tensor:
        return ((self.problem.evaluate(x)[1] - self.noiseless) / (self.level - self.noiseless)).sum()
