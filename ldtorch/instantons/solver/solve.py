"""One solve from beginning to end, on a bound problem."""

import copy
import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import AccuracyWarning, ConvergenceError
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.fixed import Horizon
from ldtorch.instantons.horizons.free import FreeHorizon, HeldHorizon
from ldtorch.instantons.horizons.grids import coarsest_problem, decisive_value, misses_breakpoints
from ldtorch.instantons.horizons.infinite import InfiniteHorizon, stationary_problem
from ldtorch.instantons.journal import Journal
from ldtorch.instantons.multistart.starts import Scope, Starts, explore, is_same
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.assembly import Keep, assemble
from ldtorch.instantons.solver.avoidance import clear_of_avoid, require_outward
from ldtorch.instantons.solver.descent import Failure, Search, Solution
from ldtorch.instantons.solver.edge import Edge, find_edge, graded, reach_edge
from ldtorch.instantons.solver.goals import Goal, at_rest
from ldtorch.instantons.solver.losses import Sample
from ldtorch.instantons.solver.methods import LBFGS, Method
from ldtorch.instantons.solver.multiplier import Multiplier
from ldtorch.instantons.solver.refinement import Answer, refine
from ldtorch.instantons.solver.sensitivity import differentiable_action
from ldtorch.instantons.solver.target import Target
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.choice import Scheme
from ldtorch.runtime.progress import Progress

_STEPPED_OVER = (
    "The model switches or pulses in time more often than these steps can follow, so action_error may not hold. "
    "Raise steps, or leave it out."
)


@dataclass
class Solver:
    """Finds instantons of one bound problem. Its calls share the first grid, the progress bar and the checkpoint."""

    bound: BoundProblem
    rtol: float
    scheme: Scheme = field(default_factory=Scheme)
    method: Method = field(default_factory=LBFGS)
    keep: Keep = None
    progress: Progress = field(default_factory=lambda: Progress("", progress=False))
    journal: Journal = field(default_factory=Journal)
    scope: Scope = field(default_factory=Scope)

    @cached_property
    def coarsest(self) -> tuple[ControlProblem, Tensor]:
        """The first grid, and the noiseless observable."""
        try:
            if self.bound.horizon == math.inf:
                return stationary_problem(self.bound, self.scheme, self.rtol)
            return coarsest_problem(self.bound, self.scheme)
        except Failure as failure:
            raise ConvergenceError(str(failure)) from None

    def scoped(self, scope: Scope) -> "Solver":
        """This solver, with its first grid, for a search of another `scope`."""
        other = copy.copy(self)
        other.scope, other.coarsest = scope, self.coarsest
        return other

    def solve(
        self, kind: str, level: Tensor, guess: Any = None, starts: Starts = None, strict: bool = True
    ) -> Instanton:
        """The instanton for a `level` `(k,)` of the `kind` "target", "above", "below" or "multiplier"."""
        search = Search(self.method, self.rtol, self.progress, self.journal)
        with torch.no_grad():
            timing = self._timing(search, self._goal(kind, level.detach()))
            is_met = kind in ("above", "below") and isinstance(timing.goal, Multiplier)
            require_outward(self.bound.functional, kind, timing.goal)
            answers = clear_of_avoid(self._answers(timing, None if is_met else guess, 1 if is_met else starts))
            best, *others = (assemble(answer, timing.coarsest, self.keep, search.iterations) for answer in answers)
        if answers[0].failure is not None:
            if strict:
                raise ConvergenceError(answers[0].failure, best)
            return best
        for caveat in filter(None, [search.caveat, _STEPPED_OVER if misses_breakpoints(self.bound) else None]):
            warnings.warn(caveat, AccuracyWarning, stacklevel=3)
        best, *others = (
            replace(
                result, action=self._with_gradient(timing, answer.solution, result, level.detach() if is_met else level)
            )
            for answer, result in zip(answers, (best, *others), strict=True)
        )
        return replace(best, alternatives=tuple(others))

    def reach(
        self, kind: str, level: Tensor, guess: Any = None, starts: Starts = None, strict: bool = True
    ) -> Instanton:
        """Like `solve`, and also for a level near the edge of a jump process's range, or on it."""
        edge = self.edge(kind, level)
        if edge is None:
            return self.solve(kind, level, guess, starts, strict)
        solver = replace(self, scheme=graded(self.scheme), rtol=self.rtol / 2)
        try:
            if edge.flux < 0:
                raise ConvergenceError(edge.refusal, replace(self.solve("multiplier", 0 * level), converged=False))
            return reach_edge(lambda z, last: solver.solve("target", z, last, 1 if last else starts), edge, self.rtol)
        except ConvergenceError as error:
            if strict:
                raise
            return error.result

    @torch.no_grad()
    def edge(self, kind: str, level: Tensor) -> Edge | None:
        """The edge of the model's range, if a question leads close to it."""
        if self.bound.system.jumps is None or not isinstance(self._goal(kind, level.detach()), Target):
            return None
        return find_edge(*self.coarsest, level)

    def _with_gradient(self, timing: Horizon, solution: Solution, result: Instanton, level: Tensor) -> Tensor:
        event_moves = isinstance(timing, FreeHorizon) and bool(result.event_time < self.bound.horizon)
        return differentiable_action(solution, result.action, level, event_moves)

    def _goal(self, kind: str, level: Tensor) -> Goal:
        problem, noiseless = self.coarsest
        if kind == "multiplier":
            return Multiplier(level, noiseless)
        if kind != "target":
            if self.bound.horizon < math.inf:
                noiseless = decisive_value(problem, noiseless, level)
            if noiseless >= level if kind == "above" else noiseless <= level:
                return Multiplier(0 * level, noiseless)
        return Target(level, noiseless)

    def _timing(self, search: Search, goal: Goal) -> Horizon:
        bound, problem = self.bound, self.coarsest[0]
        if bound.horizon == math.inf:
            return InfiniteHorizon(search, goal, problem)
        # Pushing an extreme outwards needs one moment only. With no noise in time, its peak is smooth as it stands.
        if bound.functional.extreme and bound.system.controls and goal.direction:
            return (FreeHorizon if goal.direction == bound.functional.extreme else HeldHorizon)(search, goal, problem)
        return Horizon(search, goal, problem)

    def _answers(self, timing: Horizon, guess: Any, starts: Starts) -> list[Answer]:
        """The distinct minimisers by rising loss, or one failure."""
        found, failures = explore(timing, guess, starts, self.scope)
        answers: list[Answer] = []
        for origin, solution in found:
            timing.search.allow(self.method.max_iterations)
            try:
                answer = refine(timing, origin, solution, self.bound.steps)
            except Failure as failure:
                answer = _failed(failure, solution)
            if not any(is_same(answer.solution, other.solution) for other in answers):
                answers.append(answer)
        if not answers:
            return [_failed(failures[0], self._at_rest())]
        best, *others = sorted(answers, key=lambda answer: answer.solution.point.loss)
        return [best] + [other for other in others if best.failure is None and other.failure is None]

    def _at_rest(self) -> Solution:
        problem, noiseless = self.coarsest
        x = problem.zeros()
        return at_rest(problem, Sample(x, 0.0, noiseless, x, x.new_zeros(len(noiseless), len(x))))


def _failed(failure: Failure, fallback: Solution) -> Answer:
    return Answer(failure.solution or fallback, math.inf, str(failure))
