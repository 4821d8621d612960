"""One question put to the samplers: bound, planned and ready to draw."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ldtorch.binding.arguments import finite_tensor
from ldtorch.equilibria.shifts import at_noise
from ldtorch.errors import InputError
from ldtorch.models.parameters import RandomParameters
from ldtorch.models.parts.start import DrawnStart
from ldtorch.numerics.muting import muted
from ldtorch.problems.problem import BoundProblem, Problem
from ldtorch.sampling.estimators.auto import AutoSampling
from ldtorch.sampling.estimators.payoffs import joint
from ldtorch.sampling.estimators.sampler import Sampler
from ldtorch.sampling.guides.planning import Planner
from ldtorch.sampling.guides.question import Question, pose
from ldtorch.sampling.guides.task import Reading, Task
from ldtorch.sampling.kernels.steps import own_steps
from ldtorch.sampling.smc.rounds import Rounds

# The grid of a run that only guides or checks another may shift its logarithm by this much.
_ROUGH_BIAS = 1e-2


def bind_for_sampling(problem: Problem, eps: float) -> tuple[BoundProblem, InputError | None]:
    """The bound problem, and the reason why it has no gradient, if it has none."""
    problem = at_noise(problem, eps)
    try:
        bound, trouble = problem.bind(), None
    except InputError as error:
        bound, trouble = problem.bind(differentiable=False), error
    return replace(bound, steps=own_steps(bound.system, bound.horizon, bound.steps)), trouble


def for_gradient(problem: Problem, eps: float) -> BoundProblem:
    """The problem with any random inputs mapped to normals, along which a gradient's lines run."""
    model = (problem := at_noise(problem, eps)).model
    with muted():
        bound = replace(problem, model=model.by_normals() if isinstance(model, RandomParameters) else model).bind()
    if isinstance(start := bound.system.initial, DrawnStart) and not bound.system.controls:
        start.law.require_family(eps)
    return bound


@dataclass(frozen=True)
class Inquiry:
    """A `question`, and the `bound` problem that guides it, or its `trouble` with gradients. `given` is the level."""

    bound: BoundProblem
    question: Question
    trouble: InputError | None
    given: Tensor

    @classmethod
    def of(
        cls,
        bound: BoundProblem,
        trouble: InputError | None,
        kind: str,
        value: Any,
        eps: float,
        scheme: str,
        is_plain: bool = False,
        needs: str = "",
    ) -> "Inquiry":
        """Thresholds on a vector become one on a scalar. The last two arguments are those of `pose`."""
        given = level = bound.level(value, kind, any_size=True)
        judged = bound
        if kind != "multiplier" and len(level) > 1:
            (judged, bound), level = joint(bound, kind, level, eps, scheme), level.new_zeros(1)
        return cls(bound, pose(judged, kind, level, eps, scheme, is_plain, needs), trouble, given)

    def keeping_all(self, draws: bool) -> "Inquiry":
        """With whole rows in the histories, and in those the `draws` too if they are wanted."""
        return replace(self, question=replace(self.question, kernel=self.question.kernel.keeping_all(draws)))

    def teacher(self, rounds: Rounds, samples: int, times: Tensor | None = None) -> Sampler:
        """The default sampler on the grid `times`, or on one of its own. It hands on whole paths with their draws."""
        bound = self.bound if times is None else replace(self.bound, horizon=float(times[-1]), steps=len(times) - 1)
        question = self.keeping_all(draws=True).question
        kernel, times, guide = Planner(bound, question, None, self.trouble, _ROUGH_BIAS).plan(None, True)
        task = Task(replace(question, kernel=kernel), times, guide, (), samples, reading=Reading(held=math.inf))
        return AutoSampling().prepare(replace(task, kept=tuple(range(len(times)))), rounds.alone())


def thresholds_of(bound: BoundProblem, kind: str, value: Any) -> Tensor | None:
    """The list of thresholds that `value` is, or None if it asks one question."""
    levels = finite_tensor(value, kind, bound.system.start)
    is_single = levels.numel() == bound.functional.size or levels.ndim == 0
    return None if kind == "multiplier" or is_single or levels[0].numel() != bound.functional.size else levels
