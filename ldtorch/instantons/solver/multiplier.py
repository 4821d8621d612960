"""A fixed multiplier: the local minimum of `S − λF` that is continued from λ = 0."""

from dataclasses import dataclass
from itertools import pairwise

from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.descent import Failure, Search, Solution
from ldtorch.instantons.solver.goals import Goal, brief, first_sample
from ldtorch.instantons.solver.losses import Iterate, Sample, Tilted

# The branch has ended when a rise of the multiplier by this share of itself leaves the convex basin.
_SMALLEST_RISE = 2e-3
# A descent has run away when the control outgrows its first length and first step by this factor.
_RUNAWAY = 1e3
# Past the end of a branch, the next is looked for out to this multiple of the control there.
_NEXT_BRANCH = 6.0
_STAGE_TOLERANCE = 1e-3


class _LeftBasin(Exception):
    pass


class _Bounded(Tilted):
    """Notices a descent that runs off to infinity."""

    def __init__(self, problem: ControlProblem, level: Tensor, tolerance: float, radius: float) -> None:
        super().__init__(problem, level, tolerance)
        self.radius = radius

    def trial(self, base: Iterate, step: Tensor) -> Iterate | None:
        point = super().trial(base, step)
        if point is not None and point.loss < base.loss and point.x.norm() > self.radius:
            raise Failure(
                f"S − λF falls without bound at multiplier {brief(self.level)}, so it has no minimum here. "
                "Use a smaller multiplier, or ask for a target.",
                Solution(self, base),
                final=True,
            )
        return point


class _Convex(Tilted):
    """Notices a descent that crosses concave ground, as any jump to another minimum must."""

    def trial(self, base: Iterate, step: Tensor) -> Iterate | None:
        point = super().trial(base, step)
        if point is not None and point.loss < base.loss and _is_concave(base, point):
            raise _LeftBasin
        return point


def _is_concave(one: Iterate, other: Iterate) -> bool:
    """Whether either point lies below the other's tangent, by more than the error of a trial."""
    step, rise = other.x - one.x, other.loss - one.loss
    before, after = float(one.gradient @ step), float(other.gradient @ step)
    margin = one.noise + 1e-3 * float(step @ step)
    return rise < before - margin or rise > after + margin


@dataclass(frozen=True)
class Multiplier(Goal):
    """The goal `S − λF`, with `level` the multiplier λ."""

    def from_rest(self, search: Search, problem: ControlProblem, tolerance: float) -> Solution:
        here = first_sample(problem, problem.zeros())
        if problem.bound.functional.extreme:  # peaks overtake each other, so there is no one branch to follow
            return self.from_guess(search, problem, here.x, tolerance)
        reached, rise, search.caveat = 0.0, 1.0, None
        while reached < 1:
            share = min(1.0, reached + rise)
            loss = _Convex(problem, share * self.level, tolerance if share == 1 else _STAGE_TOLERANCE)
            if (point := self._stay_in_basin(search, loss, loss.at(here))) is not None:
                here, reached, rise = point.sample, share, 1.5 * rise
                continue
            rise = (share - reached) / 3
            if rise < _SMALLEST_RISE * reached / 3 or rise < 1e-12:
                return self._past_fold(search, problem, here, reached, tolerance)
        whole = Tilted(problem, self.level, tolerance)
        return search.minimise(whole, whole.at(here))

    def _past_fold(
        self, search: Search, problem: ControlProblem, end: Sample, reached: float, tolerance: float
    ) -> Solution:
        """The minimum into which the branch falls where it ends, if there is one close by."""
        last = Tilted(problem, reached * self.level, tolerance)
        ending = (
            f"The branch of minima that starts at multiplier 0 ends near {brief(last.level)}, where the observable "
            f"is {brief(end.value)}, short of multiplier {brief(self.level)}."
        )
        loss = _Bounded(problem, self.level, tolerance, _NEXT_BRANCH * float(end.x.norm()))
        try:
            solution = search.minimise(loss, loss.at(end))
        except Failure:
            raise Failure(
                f"{ending} S − λF has no minimum near there. Ask for a target instead, which also reaches where I(z) "
                "is not convex, or pass a guess near another branch.",
                Solution(last, last.at(end)),
                narrow=reached > 0.95,
            ) from None
        search.caveat = (
            f"{ending} The result is the minimum beyond the jump; ask for a target to see what lies between."
        )
        return solution

    @staticmethod
    def _stay_in_basin(search: Search, loss: _Convex, start: Iterate) -> Iterate | None:
        """The minimum, if the loss is convex all the way from `start` to it."""
        try:
            end = search.minimise(loss, start).point
            chord = [end, *(loss.trial(start, (end.x - start.x) * third / 3) for third in (2, 1)), start]
        except _LeftBasin:
            return None
        except Failure as failure:
            if failure.final:
                raise
            return None
        return None if any(a is None or b is None or _is_concave(a, b) for a, b in pairwise(chord)) else end

    def from_guess(self, search: Search, problem: ControlProblem, x: Tensor, tolerance: float) -> Solution:
        here = first_sample(problem, x)
        loss = _Bounded(
            problem, self.level, tolerance, _RUNAWAY * float(x.norm() + (self.level @ here.jacobian).norm())
        )
        return search.minimise(loss, loss.at(here))

    def is_far_from_linear(self, solution: Solution) -> bool:
        """An extreme can jump, as it does at a threshold of excitation."""
        return True

    def reach(self, known: Tensor) -> float:
        return 2 * max(float(known.norm()), 1.0)

    def scores(self, best: Solution | None, lengths: Tensor, values: Tensor) -> Tensor:
        return lengths**2 / 2 - self.level * values

    @property
    def direction(self) -> float:
        return float(self.level.sign())

    def linear_loss(self, mean: Tensor, variance: Tensor) -> Tensor:
        return -self.level * mean - self.level**2 * variance / 2
