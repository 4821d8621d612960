"""A fixed multiplier: the local minimum of `S − λF` that is continued from λ = 0."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.descent import Attempt, Failure, Point, Solution
from ldtorch.instantons.solver.goals import ROUGH, Goal, Start, brief, first_sample
from ldtorch.instantons.solver.losses import Constrained, Iterates, Tilted, sample
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.rows import Array, Row, dot, on_host, placed

# The branch has ended when a rise of the multiplier by this share of itself leaves the convex basin.
_SMALLEST_RISE = 2e-3
# A descent has run away when the control outgrows its first length and first step by this factor.
_RUNAWAY = 1e3
# Past the end of a branch, the next is looked for out to this multiple of the control there.
_NEXT_BRANCH = 6.0
_STAGE_TOLERANCE, _SHEDDING_ITERATIONS = 1e-3, 4


@dataclass(frozen=True, eq=False)
class _Fenced(Tilted):
    """Ends a descent that runs off beyond `radius`, or, if it `is_convex`, crosses concave ground as a jump must."""

    radius: Array
    is_convex: Array

    def trial(self, base: Iterates, step: Tensor) -> Iterates:
        there = super().trial(base, step)
        is_out = there.sample.length > self.radius
        if self.is_convex.any():
            is_out |= self.is_convex & _is_concave(base, there)
        if not (is_out := is_out & (there.loss < base.loss)).any():
            return there
        # With no gradient the line search stops there.
        gradient = there.gradient.masked_fill(placed(is_out[:, None], step), 0)
        return replace(there, gradient=gradient, residual=np.where(is_out, np.inf, there.residual))


def _is_concave(one: Iterates, other: Iterates) -> Array:
    """Whether either point lies below the other's tangent, by more than the error of a trial."""
    step, rise = other.x - one.x, other.loss - one.loss
    before, after, square = on_host(dot(one.gradient, step), dot(other.gradient, step), dot(step, step))
    margin = one.noise + 1e-3 * square
    return (rise < before - margin) | (rise > after + margin)


def _is_convex_between(loss: Tilted, start: Iterates, end: Iterates) -> Array:
    chord = [start, *(Tilted.trial(loss, start, (end.x - start.x) * (third / 3)) for third in (1, 2)), end]
    return np.all([(other.loss < np.inf) & ~_is_concave(one, other) for one, other in pairwise(chord)], 0)


@dataclass(frozen=True, eq=False)
class Multiplier(Goal):
    """The goal `S − λF`, with `level` the multiplier λ."""

    def loss(self, problem: ControlProblem, tolerance: float) -> Tilted:
        return Tilted(problem, self.level, tolerance)

    async def from_rest(
        self, attempt: Attempt, problem: ControlProblem, warm: Row | None, tolerance: float
    ) -> Solution:
        if problem.functional.extreme:  # peaks overtake each other, so there is no one branch to follow
            return await self.from_guess(attempt, problem, (problem.zeros(), warm), tolerance)
        here = await first_sample(problem, (problem.zeros(), warm))
        reached, rise, attempt.caveat = 0.0, 1.0, None
        while reached < 1:
            share = min(1.0, reached + rise)
            loss = _Fenced(problem, share * self.level, tolerance if share == 1 else _STAGE_TOLERANCE, np.inf, True)
            if (point := await _stay_in_basin(attempt, loss, await batched(loss.at, here))) is not None:
                here, reached, rise = point.sample, share, 1.5 * rise
                continue
            rise = (share - reached) / 3
            if rise < _SMALLEST_RISE * reached / 3 or rise < 1e-12:
                return await self._past_fold(attempt, problem, here, reached, tolerance)
        return await attempt.minimise(self.loss(problem, tolerance), point)

    async def _past_fold(
        self, attempt: Attempt, problem: ControlProblem, end: Point, reached: float, tolerance: float
    ) -> Solution:
        """The minimum into which the branch falls where it ends, if there is one close by."""
        last = Tilted(problem, reached * self.level, tolerance)
        ending = (
            f"The branch of minima that starts at multiplier 0 ends near {brief(last.level)}, where the observable "
            f"is {brief(end.value)}, short of multiplier {brief(self.level)}."
        )
        try:
            solution = await self._within(attempt, problem, end, _NEXT_BRANCH * end.length, tolerance)
        except Failure:
            raise Failure(
                f"{ending} S − λF has no minimum near there, or one on a kink. Ask for a target instead, which also "
                "reaches kinks and where I(z) is not convex, or pass a guess near another branch.",
                Solution(last, await batched(last.at, end)),
                narrow=reached > 0.95,
            ) from None
        attempt.caveat = (
            f"{ending} The result is the minimum beyond the jump; ask for a target to see what lies between."
        )
        return solution

    async def from_guess(self, attempt: Attempt, problem: ControlProblem, start: Start, tolerance: float) -> Solution:
        here = await first_sample(problem, start)
        return await self._within(attempt, problem, here, self._radius(here), tolerance)

    async def begin(self, attempt: Attempt, problem: ControlProblem, start: Start, tolerance: float) -> Solution:
        """A noisy control first sheds its noise at a fixed `F`, or the descent would give up what it has reached."""
        here = await batched(sample, problem, *start, ROUGH * tolerance)
        held = Constrained(problem, here.value, 0.3, math.dist(here.value, self.noiseless))
        if held.holds(point := await batched(held.at, here)):
            here = (await attempt.minimise(held, point, _SHEDDING_ITERATIONS)).point.sample
        loss = _Fenced(problem, self.level, tolerance, _NEXT_BRANCH / _RUNAWAY * self._radius(here), False)
        return Solution(loss, await batched(loss.at, here))

    def _radius(self, here: Point) -> float:
        return _RUNAWAY * (here.length + abs(self.level) @ here.sensitivities)

    async def _within(
        self, attempt: Attempt, problem: ControlProblem, here: Point, radius: float, tolerance: float
    ) -> Solution:
        loss = _Fenced(problem, self.level, tolerance, radius, False)
        start = await batched(loss.at, here)
        solution = await attempt.minimise(loss, start)
        if solution.point.residual == np.inf:
            raise Failure(
                f"S − λF falls without bound at multiplier {brief(self.level)}, so it has no minimum here. "
                "Use a smaller multiplier, or ask for a target.",
                Solution(loss, start),
                final=True,
            )
        return replace(solution, loss=self.loss(problem, tolerance))

    @property
    def direction(self) -> float:
        return float(np.sign(self.level[0]))

    def linear_loss(self, mean: Array, variance: Array) -> Array:
        return -self.level * mean - self.level**2 * variance / 2


async def _stay_in_basin(attempt: Attempt, loss: _Fenced, start: Point) -> Point | None:
    """The minimum, if the loss is convex all the way from `start` to it."""
    try:
        end = (await attempt.minimise(loss, start)).point
    except Failure as failure:
        if failure.final:
            raise
        return None
    return end if end.residual < np.inf and await batched(_is_convex_between, loss, start, end) else None
