"""Where the descents of a solve begin, and the distinct minimisers that they find on coarse grids."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.guesses import read_guess
from ldtorch.instantons.horizons.fixed import Horizon
from ldtorch.instantons.multistart.rivals import lowest_nearby
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.descent import Failure, Solution
from ldtorch.instantons.solver.goals import Goal
from ldtorch.instantons.solver.refinement import Origin, first_solution
from ldtorch.instantons.solver.target import Target

Starts = int | Sequence[Any] | None

# Two minimisers are the same when their controls differ by less than this share.
_SAME = 0.05
# A guess whose value or multiplier is within this share of the goal needs no coarse grid first.
_CLOSE = 0.05
# A start for a jump process is halved, at most so often, until it costs within this factor of its mirror image.
_TAMINGS, _UNEVEN = 30, 1.5


@dataclass(frozen=True)
class Scope:
    """How widely a solve looks."""

    doubts_guesses: bool = False
    """Whether lower minimisers are scouted for even when there is a guess."""
    margin: float = 0.0
    """A minimiser that scouting meets is kept if its loss is within this of the least."""
    is_further: bool = False
    """Whether the best route is known already, so that a guess must not be traded for it."""


@dataclass
class _Exploration:
    timing: Horizon
    scope: Scope
    found: list[tuple[Origin, Solution]] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)

    def attempt(self, origin: Origin, steps: int) -> None:
        search, most = self.timing.search, self.timing.coarsest.bound.steps or math.inf
        search.allow(search.method.max_iterations)
        search.holds_route = self.scope.is_further or bool(self.found)
        try:
            solution = first_solution(self.timing, origin, int(min(steps, most)), most)
        except Failure as failure:
            self.failures.append(failure)
            return
        if not any(is_same(solution, other) for _, other in self.found):
            self.found.append((origin, solution))

    def numbered(self, number: int) -> tuple[Origin, int]:
        model = self.found[0][1] if self.found else None
        steps = (self.timing.coarsest if model is None else model.problem).steps
        return partial(_from_direction, self.timing, model, number), steps

    def look_further(self) -> None:
        """Add a lower minimiser than those found if scouting finds one, and any that it meets within the margin."""
        timing = self.timing
        first = min((solution for _, solution in self.found), key=lambda one: one.point.loss, default=None)
        if first is None and any(failure.final for failure in self.failures):
            return
        timing.search.holds_route = False
        best, rivals = lowest_nearby(timing, first)
        if best is None:
            return
        if best is not first:
            self.attempt(partial(_from_rival, timing, best), best.problem.steps)
        for rival in rivals if self.scope.margin else ():
            is_new = not any(is_same(rival, other) for _, other in self.found)
            if is_new and rival.point.loss < best.point.loss + self.scope.margin:
                self.attempt(partial(_from_rival, timing, rival), rival.problem.steps)


def explore(
    timing: Horizon, guess: Any, starts: Starts, scope: Scope
) -> tuple[list[tuple[Origin, Solution]], list[Failure]]:
    """The distinct coarse minimisers, each with the way to find it again, and the failures of the other starts.

    Unless `starts` is 1 or a list, lower minimisers are scouted for if there is no guess, or the `scope` doubts it.
    """
    exploration, coarsest = _Exploration(timing, scope), timing.coarsest
    given = [] if guess is None else [("guess", guess)]
    given += [(f"starts[{n}]", start) for n, start in enumerate(starts)] if isinstance(starts, Sequence) else []
    guesses = [read_guess(value, name, coarsest) for name, value in given]
    timing.search.is_warm = not isinstance(starts, Sequence) and (starts or 1) == 1 and _is_close(guess, timing.goal)
    if not guesses:
        exploration.attempt(timing.from_rest, coarsest.steps)
    for (_, value), read in zip(given, guesses, strict=True):
        # At a multiplier the first grid's rough action is no use for the error, so two more follow it.
        steps = (
            value.steps // (2 if isinstance(timing.goal, Target) else 4)
            if _is_close(value, timing.goal) and coarsest.steps
            else 0
        )
        exploration.attempt(partial(read.solve, timing), max(coarsest.steps, steps))
    for number in range(1, starts if isinstance(starts, int) else 0):
        exploration.attempt(*exploration.numbered(number))
    if starts != 1 and not isinstance(starts, Sequence) and (scope.doubts_guesses or not guesses):
        exploration.look_further()
    return exploration.found, exploration.failures


def is_same(one: Solution, other: Solution) -> bool:
    """Whether two solutions, on any grids, are one minimiser."""
    problem, x = other.problem, other.point.x
    return bool((problem.transfer(one.problem, one.point.x) - x).norm() <= _SAME * x.norm())


def _is_close(guess: Any, goal: Goal) -> bool:
    if not (isinstance(guess, Instanton) and guess.converged and guess.value.numel() == len(goal.level)):
        return False
    own, origin = (guess.value, goal.noiseless) if isinstance(goal, Target) else (guess.multiplier, 0)
    return bool((own.reshape(-1).to(goal.level) - goal.level).norm() <= _CLOSE * (goal.level - origin).norm())


def _from_rival(timing: Horizon, rival: Solution, steps: int, tolerance: float) -> Solution:
    return timing.settle(timing.refine(rival, steps, tolerance))


def _from_direction(timing: Horizon, model: Solution | None, number: int, steps: int, tolerance: float) -> Solution:
    """Start number 1 is the mirror image of the first minimiser; later ones are random, in opposite pairs."""
    problem = timing.regrid(timing.coarsest if model is None else model.problem, steps)
    problem.engine.trace = None
    if model is not None and number == 1 and model.point.x.any():
        x = -problem.transfer(model.problem, model.point.x)
    else:
        length = 0.0 if model is None else float(model.point.x.norm())
        x = (-1) ** number * (length or 1.0) * problem.random(seed=100 + number // 2)[0]
    if not problem.system.gaussian and problem.steps:
        return timing.settle(timing.goal.from_guess(timing.search, problem, _tamed(problem, x), tolerance))
    return timing.settle(timing.goal.from_direction(timing.search, problem, x, tolerance))


def _tamed(problem: ControlProblem, x: Tensor) -> Tensor:
    """`x`, shortened until its cost is nearly even. A strong tilt against a rate ends on a plateau, where it is off."""
    system, t = problem.system, problem.times[:-1]
    start = system.start.expand(problem.steps, -1)
    for _ in range(_TAMINGS):
        u = problem.split(x)[1][:, : system.controls]
        forth, back = system.cost(t, start, u), system.cost(t, start, -u)
        if (torch.maximum(forth, back) <= _UNEVEN * torch.minimum(forth, back)).all():
            break
        x = x / 2
    return x
