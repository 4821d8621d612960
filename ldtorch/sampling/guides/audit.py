"""The check of a guide against the event itself: a hit that no known route explains starts a new descent.

Where that descent converges on a new route, the guide gains it. Where it stalls, as at a jump of the observable, the
guide gains the mean of such hits instead.
"""

import math
from dataclasses import replace
from itertools import chain, islice

import numpy as np
import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.descent import Attempt, Driver, Failure, Solution
from ldtorch.instantons.solver.methods import Brisk
from ldtorch.instantons.solver.target import Target
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.lockstep import run
from ldtorch.numerics.rows import placed
from ldtorch.sampling.guides.families import with_shifts
from ldtorch.sampling.guides.guide import EXPLAINED, Guide, ReferencePath, is_uncovered
from ldtorch.sampling.guides.question import Question
from ldtorch.sampling.guides.references import control_of, ending_at, reference_of
from ldtorch.sampling.guides.scouts import Scouts, cooled

# If so many descents in a row all find a new route, there are more than a mixture can hold.
_DESCENTS = 12
# The passes of the scouts before a descent.
_ROUGH_PASSES = 5
# A tilt need not be precise, and at a jump the descent would only stall.
_TOLERANCE, _ITERATIONS = 1e-2, 30
# So few iterations take the idle noise out of a control, and leave it where it is on a ridge.
_BRIEF = 2
# A control on the event's boundary is lengthened by this factor, to be sure that it arrives.
_BEYOND = 1.05
# The same for one that is to cost no more than its neighbours on a family.
_TIED = 1.02


def descend(
    problem: ControlProblem, question: Question, x: Tensor, iterations: int = _ITERATIONS
) -> tuple[Solution | None, bool]:
    """Where a rough descent from the control `x` ends, and whether that is a minimum."""
    goal = Target(*(np.array(each.tolist()) for each in (question.level, problem.evaluate(problem.zeros()).value)))
    attempt = Attempt(Driver(_TOLERANCE, Brisk(max_iterations=iterations)))
    try:
        solution = run(goal.from_guess(attempt, problem, (x, None), _TOLERANCE))
    except Failure as failure:
        return failure.solution, False
    return solution, not solution.stalled


class Audit:
    """Completes a guide on the grid of `problem`. It keeps each known route's control `c`, and its reach `‖c‖²`."""

    def __init__(self, problem: ControlProblem, question: Question) -> None:
        self.problem, self.question, self.eps = problem, question, question.kernel.eps
        self.scouts, self.descents = Scouts(problem, question), 0
        self.blurs: dict[int, float] = {}
        """By how much the mean of some hits overstates its reach, by the `id` of its reference."""

    @staticmethod
    def serves(question: Question) -> bool:
        """Whether the question is the chance that Gaussian noise in time takes the observable somewhere."""
        system = question.kernel.system
        is_gaussian = isinstance(system.noise, GaussianNoise) and system.controls > 0
        return question.is_threshold and question.extreme >= 0 and is_gaussian

    def completed(self, guide: Guide) -> Guide:
        """`guide` with the routes that it lacked. It is partial if they do not end, or cannot be followed."""
        references = list(guide.references)
        for _ in range(_DESCENTS):
            if (found := self._missing(references)) is None or self._is_on_family(found, references):
                break
            references = sorted([*references, found], key=lambda reference: reference.loss)
            if any(found is each for each in references[:2]):
                references = with_shifts(self.problem, self.question, references)
        # A tilt that is off by `b` spreads the weights by `exp(b²/ε)`.
        is_partial = found is not None or max(self.blurs.values(), default=0) > 2 * EXPLAINED * self.eps
        search = guide.search and replace(
            guide.search,
            starts=guide.search.starts + self.descents,
            minimisers=sum(not each.shifted or id(each) in self.blurs for each in references),
            unseen=1.0 if found is not None else guide.search.unseen,
        )
        return replace(guide, references=tuple(references), search=search, is_audited=True, is_partial=is_partial)

    def _is_on_family(self, found: ReferencePath, references: list[ReferencePath]) -> bool:
        """Whether a new minimum ties with the best, and so does the control halfway to the nearest known one."""
        if found.shifted or abs(found.loss - references[0].loss) > (_TIED - 1) * found.loss:
            return False
        x = control_of(self.problem, found)
        halfway = x + max(
            (control_of(self.problem, each) for each in references if not each.shifted), key=lambda c: float(c @ x)
        )
        return self.scouts.end_of(_TIED * x.norm() / halfway.norm() * halfway) < math.inf

    def _missing(self, references: list[ReferencePath]) -> ReferencePath | None:
        known, least = torch.stack([control_of(self.problem, each) for each in references]), references[0].loss
        # A mean lies inside the event, by about as much again as is tolerated.
        slack = [self.blurs.get(id(each), -EXPLAINED * self.eps) + EXPLAINED * self.eps for each in references]
        reaches = known.square().sum(1) - known.new_tensor(slack)
        centres = self.scouts.centres(known, reaches)
        if len(rough := list(islice(centres, _ROUGH_PASSES))) < _ROUGH_PASSES:
            return None

        def deficit_of(x: Tensor) -> float:
            return float((reaches - known @ x).min())

        found, is_minimum = self._descended(rough[-1].control, _ITERATIONS)
        if found is not None and is_minimum:
            deficit = deficit_of(control_of(self.problem, found))
            if deficit > EXPLAINED * self.eps:
                return found if is_uncovered(deficit, found.loss - least, self.eps) else None
            # The way back to a known route may be a ridge, which is nearly as cheap and far from it.
            found, _ = self._descended(rough[-1].control, _BRIEF)
            if found and is_uncovered(deficit_of(control_of(self.problem, found)), found.loss - least, self.eps):
                return replace(found, shifted=True)
        # A descent that ends on a known route may have leapt over a jump, so only the draws can tell.
        centre = cooled(chain(rough[-1:], centres), self.eps)
        if centre is None or (end := self.scouts.end_of(_BEYOND * centre.control)) == math.inf:
            return None
        problem, x = self._until(end, centre.control)
        found = reference_of(problem, self.question, x, None, 0 * self.question.level, self.problem.steps)
        found = replace(found, loss=found.loss - centre.blur / 2 - EXPLAINED * self.eps, shifted=True)
        if not is_uncovered(deficit_of(centre.control), found.loss - least, self.eps):
            return None
        self.blurs[id(found)] = centre.blur
        return found

    def _descended(self, control: Tensor, iterations: int) -> tuple[ReferencePath | None, bool]:
        """The end of a descent from `control` unless it has left that behind, and whether it is a minimum."""
        end = self.scouts.end_of(control)
        problem, x = self._until(self._peak(control) if self.question.can_settle else end, control)
        self.descents += 1
        solution, is_minimum = descend(problem, self.question, x, iterations)
        if solution is None or (end < math.inf and solution.point.loss > float(x @ x) / 2 + self.eps):
            return None, False
        multiplier = placed(solution.point.multiplier, x)
        found = reference_of(problem, self.question, solution.point.x, None, multiplier, self.problem.steps)
        is_barred = problem.functional.avoid is not None and (
            self.scouts.end_of(_BEYOND * control_of(self.problem, found)) == math.inf
        )
        return (None, False) if is_barred or not math.isfinite(found.loss) else (found, is_minimum)

    def _peak(self, control: Tensor) -> float:
        """The grid point at which the path of `control` gets furthest."""
        heights = self.question.kernel.read(self.problem.times, self.problem.roll_out(control).states)
        return 1 + int((heights[1:] @ self.question.direction).nan_to_num(-math.inf).argmax())

    def _until(self, end: float, control: Tensor) -> tuple[ControlProblem, Tensor]:
        """The problem and the `control` up to the grid point `end`, if the event can come before the horizon."""
        if not self.question.can_settle:
            return self.problem, control
        problem = ending_at(self.problem, int(end))
        return problem, control[: problem.size]
