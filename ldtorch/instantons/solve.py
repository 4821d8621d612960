"""One solve from beginning to end, on a bound problem."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ldtorch.instantons.assembly import Keep, assemble
from ldtorch.instantons.discretisation import Discretisation
from ldtorch.instantons.event_time import EventTiming
from ldtorch.instantons.goals import Goal, at_rest
from ldtorch.instantons.guesses import Guess, read_guess
from ldtorch.instantons.methods import LBFGS, Method
from ldtorch.instantons.multiplier import Multiplier
from ldtorch.instantons.noiseless import coarsest_problem, decisive_value
from ldtorch.instantons.objectives import Sample
from ldtorch.instantons.refinement import Answer, Origin, first_solution, refine
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.search import Failure, Journal, Search, Solution
from ldtorch.instantons.sensitivity import differentiable_action
from ldtorch.instantons.stationary import StationaryTiming, stationary_problem
from ldtorch.instantons.target import Target
from ldtorch.instantons.timing import Timing
from ldtorch.errors import ConvergenceError
from ldtorch.problems.problem import Setting
from ldtorch.rollout.choice import Scheme
from ldtorch.runtime.checkpoint import Checkpoint
from ldtorch.runtime.progress import Progress

# Two minimisers are the same when their controls differ by less than this share.
_SAME = 0.05
# A guess whose value or multiplier is within this share of the goal needs no coarse grid first.
_CLOSE = 0.05


@dataclass
class Solver:
    """Finds instantons of one bound problem. Its calls share the first grid, the progress bar and the checkpoint."""

    setting: Setting
    rtol: float
    scheme: Scheme = field(default_factory=Scheme)
    method: Method = field(default_factory=LBFGS)
    keep: Keep = None
    progress: Progress = field(default_factory=lambda: Progress("", progress=False))
    journal: Journal = field(default_factory=lambda: Journal(Checkpoint(None, dict), torch.device("cpu")))
    estimates_error: bool = True
    """With `setting.steps` fixed, False spares the second resolution and leaves `action_error` NaN."""

    @cached_property
    def coarsest(self) -> tuple[Discretisation, Tensor]:
        """The first grid, and the noiseless observable."""
        try:
            if self.setting.horizon == math.inf:
                return stationary_problem(self.setting, self.scheme, self.rtol)
            return coarsest_problem(self.setting, self.scheme)
        except Failure as failure:
            raise ConvergenceError(str(failure)) from None

    def solve(
        self, kind: str, level: Tensor, guess: Any = None, starts: int | Sequence[Any] = 1, strict: bool = True
    ) -> Instanton:
        """The instanton for a `level` `(k,)` of the `kind` "target", "above", "below" or "multiplier"."""
        search = Search(self.method, self.rtol, self.progress, self.journal, self.estimates_error)
        with torch.no_grad():
            timing = self._timing(search, self._goal(kind, level.detach()))
            is_met = kind in ("above", "below") and isinstance(timing.goal, Multiplier)
            answers = self._answers(timing, None if is_met else guess, 1 if is_met else starts)
            best, *others = (assemble(answer, timing.coarsest, self.keep, search.iterations) for answer in answers)
        if answers[0].failure is not None:
            if strict:
                raise ConvergenceError(answers[0].failure, best)
            return best
        best, *others = (
            replace(result, action=self._with_gradient(timing, answer.solution, result, level.detach() if is_met else level))
            for answer, result in zip(answers, (best, *others), strict=True)
        )
        return replace(best, alternatives=tuple(others))

    def _with_gradient(self, timing: Timing, solution: Solution, result: Instanton, level: Tensor) -> Tensor:
        event_moves = isinstance(timing, EventTiming) and bool(result.event_time < self.setting.horizon)
        return differentiable_action(solution, result.action, level, event_moves)

    def _goal(self, kind: str, level: Tensor) -> Goal:
        problem, noiseless = self.coarsest
        if kind == "multiplier":
            return Multiplier(level, noiseless)
        if kind != "target":
            if self.setting.horizon < math.inf:
                noiseless = decisive_value(problem, noiseless, level)
            if noiseless >= level if kind == "above" else noiseless <= level:
                return Multiplier(0 * level, noiseless)
        return Target(level, noiseless)

    def _timing(self, search: Search, goal: Goal) -> Timing:
        setting, problem = self.setting, self.coarsest[0]
        if setting.horizon == math.inf:
            return StationaryTiming(search, goal, problem)
        # Pushing an extreme outwards needs one moment only. With no noise in time, its peak is smooth as it stands.
        if setting.gauge.extreme and setting.dynamics.controls and goal.direction == setting.gauge.extreme:
            return EventTiming(search, goal, problem)
        return Timing(search, goal, problem)

    def _answers(self, timing: Timing, guess: Any, starts: int | Sequence[Any]) -> list[Answer]:
        """The distinct minimisers by rising loss, or one failure."""
        steps, most = self.setting.steps, self.setting.steps or math.inf
        found: list[tuple[Origin, Solution]] = []
        failures: list[Failure] = []
        for origin, count in self._origins(timing, guess, starts, found):
            timing.search.spent = timing.search.iterations
            try:
                solution = first_solution(timing, origin, int(min(count, most)), most)
            except Failure as failure:
                failures.append(failure)
                continue
            if not any(_is_same(solution, other) for _, other in found):
                found.append((origin, solution))
        answers: list[Answer] = []
        for origin, solution in found:
            if len(found) + len(failures) > 1:
                timing.search.spent = timing.search.iterations
            try:
                answer = refine(timing, origin, solution, steps)
            except Failure as failure:
                answer = _failed(failure, solution)
            if not any(_is_same(answer.solution, other.solution) for other in answers):
                answers.append(answer)
        if not answers:
            return [_failed(failures[0], self._at_rest())]
        best, *others = sorted(answers, key=lambda answer: answer.solution.point.loss)
        return [best] + [other for other in others if best.failure is None and other.failure is None]

    def _origins(
        self, timing: Timing, guess: Any, starts: int | Sequence[Any], found: list[tuple[Origin, Solution]]
    ) -> Iterator[tuple[Origin, int]]:
        """Where the descents begin, each with the steps of its first grid. `found` fills as they are taken."""
        coarsest = timing.coarsest
        given = [] if guess is None else [("guess", guess)]
        given += [] if isinstance(starts, int) else [(f"starts[{n}]", start) for n, start in enumerate(starts)]
        guesses: list[Guess] = [read_guess(value, name, coarsest) for name, value in given]
        if not guesses:
            yield timing.from_rest, coarsest.steps
        for (_, value), read in zip(given, guesses, strict=True):
            steps = value.steps // 2 if _is_close(value, timing.goal) and coarsest.steps else 0
            yield partial(read.solve, timing), max(coarsest.steps, steps)
        for number in range(1, starts if isinstance(starts, int) else 0):
            model = found[0][1] if found else None
            yield partial(_from_direction, timing, model, number), coarsest.steps if model is None else model.problem.steps

    def _at_rest(self) -> Solution:
        problem, noiseless = self.coarsest
        x = problem.zeros()
        return at_rest(problem, Sample(x, 0.0, noiseless, x, x.new_zeros(len(noiseless), len(x))))


def _failed(failure: Failure, fallback: Solution) -> Answer:
    return Answer(failure.solution or fallback, math.inf, str(failure))


def _is_close(guess: Any, goal: Goal) -> bool:
    if not (isinstance(guess, Instanton) and guess.converged and guess.value.numel() == len(goal.level)):
        return False
    own, origin = (guess.value, goal.noiseless) if isinstance(goal, Target) else (guess.multiplier, 0)
    return bool((own.reshape(-1).to(goal.level) - goal.level).norm() <= _CLOSE * (goal.level - origin).norm())


def _from_direction(timing: Timing, model: Solution | None, number: int, steps: int, tolerance: float) -> Solution:
    """Start number 1 is the mirror image of the first minimiser; later ones are random, in opposite pairs."""
    problem = timing.regrid(timing.coarsest if model is None else model.problem, steps)
    if model is not None and number == 1 and model.point.x.any():
        x = -problem.adopt(model.problem, model.point.x)
    else:
        length = 0.0 if model is None else float(model.point.x.norm())
        x = (-1) ** number * (length or 1.0) * problem.random(seed=100 + number // 2)
    return timing.settle(timing.goal.from_direction(timing.search, problem, x, tolerance))


def _is_same(one: Solution, other: Solution) -> bool:
    problem, x = other.problem, other.point.x
    return bool((problem.transfer(one.problem, one.point.x) - x).norm() <= _SAME * x.norm())
