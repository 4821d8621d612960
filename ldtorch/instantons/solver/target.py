"""A target: the least action on the surface `F = z`."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.thinning import ROUGH
from ldtorch.instantons.solver.delays import with_delays
from ldtorch.instantons.solver.descent import Failure, Search, Solution
from ldtorch.instantons.solver.goals import Goal, at_rest, brief, first_sample
from ldtorch.instantons.solver.homotopy import approach
from ldtorch.instantons.solver.losses import Constrained, Iterate, Sample, sample
from ldtorch.instantons.solver.penalty import by_penalty, by_programming, can_programme

NEARLY_LINEAR = 0.95
"""A control whose cosine with the linear response is below this has left that regime."""
# A control is a surprise when it goes this share of the way further than its part along a minimiser explains.
_SURPRISE = 0.4
# A descent shortens a random control a good deal, so one that costs this many times the solution is worth a try.
_PROMISING = 2.0
MIRROR_HALVINGS = 5
# A descent crawls when its gradient falls by less than the pace in so many iterations: the fewer, once second-order
# steps have helped.
_PACE, _LONG_DESCENT, _BRIEF_DESCENT = 3.0, 60, 10
_RANDOM_RAYS, _RAY_ITERATIONS = 3, 60
# A ray is searched out to 6¹⁰ times its first length, and a crossing is narrowed by this many halvings.
_RAY_GROWTH, _RAY_POINTS, _RAY_HALVINGS = 6.0, 11, 40


@dataclass(frozen=True)
class Target(Goal):
    """The goal `F = z`, with `level` the target z."""

    def from_rest(self, search: Search, problem: ControlProblem, tolerance: float) -> Solution:
        return self.from_guess(search, problem, problem.zeros(), tolerance)

    def from_guess(self, search: Search, problem: ControlProblem, x: Tensor, tolerance: float) -> Solution:
        loss = Constrained(problem, self.level, tolerance, float((self.level - self.noiseless).norm()) or math.inf)
        if (here := loss.land(x) if x.any() else None) is None:
            problem.engine.trace = None  # a landing that failed may have left anything there
            here = approach(search, loss, first_sample(problem, x))
        point = loss.at(here) if loss.holds(here) else self._from_elsewhere(search, loss, here)
        try:
            return _minimise(search, loss, point)
        except Failure as failure:
            if failure.final or failure.solution is None:
                raise
            if not loss.holds(here := by_penalty(search, loss, failure.solution.point.sample)):
                raise
        return search.minimise(loss, loss.at(here))

    def from_direction(self, search: Search, problem: ControlProblem, x: Tensor, tolerance: float) -> Solution:
        crossing = self._crossing(problem, x) if len(self.level) == 1 else None
        return self.from_guess(search, problem, x if crossing is None else crossing, tolerance)

    def from_route(self, search: Search, problem: ControlProblem, x: Tensor, tolerance: float) -> Solution:
        falls_short = self._share(problem, x) < 1  # then its ray may pass the target only at an absurd cost
        return (self.from_guess if falls_short else self.from_direction)(search, problem, x, tolerance)

    def _from_elsewhere(self, search: Search, loss: Constrained, stuck: Sample) -> Iterate:
        """The gradient leads no further: look along rays both ways, and take the best point that they lead to."""
        problem, found = loss.problem, []
        length = float(stuck.x.norm()) or 1.0
        rays = [stuck.x] * bool(stuck.x.any()) + list(length * problem.random(0, _RANDOM_RAYS))
        for ray in rays:
            for sign in (1, -1):
                problem.engine.trace = stuck.trace
                x = self._crossing(problem, sign * ray) if len(self.level) == 1 else stuck.x + 0.3 * sign * ray
                if (
                    x is not None
                    and (there := sample(problem, x))
                    and loss.holds(there := approach(search, loss, there))
                ):
                    found.append(search.minimise(loss, loss.at(there), _RAY_ITERATIONS).point)
                    ray = sign * found[-1].x  # so that the next is this minimiser's mirror image
            if len(found) >= 4:
                break
        if found:
            return min(found, key=lambda point: point.loss)
        raise Failure(
            f"The observable reached {brief(stuck.value)} of the target {brief(self.level)} and no longer responds to "
            "the noise, or the path blows up beyond there. The target may be out of reach: check which coordinates "
            "the noise drives, the support of any random parameters and the range of the observable, or lengthen "
            "the horizon.",
            at_rest(problem, stuck),
        )

    def _share(self, problem: ControlProblem, x: Tensor) -> float:
        """How much of the way to a scalar target the control `x` goes. It is not finite if the path blows up."""
        with torch.no_grad(), problem.engine.relaxed(ROUGH):
            return float(self._shares(problem.evaluate(x)[1]))

    def _crossing(self, problem: ControlProblem, ray: Tensor) -> Tensor | None:
        """A multiple of `ray` at which a scalar observable is about on target."""
        low, high, crosses = 0.0, math.inf, False
        scale, tries = 1.0, _RAY_POINTS
        while tries:
            share, tries = self._share(problem, scale * ray), tries - 1
            if abs(share - 1) < 0.05:
                return scale * ray
            if share < 1:
                low = scale
            else:  # past the target, or past a blow-up, before which the target may still lie
                if math.isfinite(share) and not crosses:
                    crosses, tries = True, _RAY_HALVINGS
                high = scale
            scale = _RAY_GROWTH * low if math.isinf(high) else (low + high) / 2 if low else high / _RAY_GROWTH
        return high * ray if crosses else None

    def shortcuts(self, solution: Solution, mirrored: bool) -> list[Tensor]:
        """A ray that passes the target before it costs as much as the solution: its own, or else its mirror image."""
        x = solution.point.x
        if len(self.level) > 1 or not x.any():
            return []
        if self.direction * float(solution.point.multiplier) < 0:
            return [x / 2]
        if not mirrored:
            return []
        solution.problem.engine.trace = None
        low, high = 0.0, 2.0
        for _ in range(MIRROR_HALVINGS):  # the mirror image may pass the target and then blow up
            scale = (low + high) / 2
            share = self._share(solution.problem, -scale * x)
            if share > 1.001 and math.isfinite(share):
                return [-scale * x]
            if math.isfinite(share) and (scale == 1 or share < 0):
                break
            low, high = (scale, high) if math.isfinite(share) else (low, scale)
        return []

    def is_far_from_linear(self, solution: Solution) -> bool:
        problem, x = solution.problem, solution.point.x
        problem.engine.trace = None
        if (rest := sample(problem, problem.zeros(), tolerance=ROUGH)) is None:
            return True
        response = (self.level - rest.value) @ rest.normals
        return not response @ x > NEARLY_LINEAR * response.norm() * x.norm()

    def is_surprised(self, known: Tensor, controls: Tensor, values: Tensor) -> bool:
        likeness = (controls @ known / (known @ known)).clamp(min=0)
        return bool((self._shares(values).clamp(max=1) > likeness + _SURPRISE).any())

    def scores(self, best: Solution | None, lengths: Tensor, values: Tensor) -> Tensor:
        """The cost, and for a control that falls short, a cautious guess of the cost that would not.

        With no `best` to go by, those that pass the target score below −1, and the others by how far they get.
        """
        shares, costs = self._shares(values).clamp(0, 1), lengths**2 / 2
        if best is None:
            return -costs.rsqrt().log1p() * (shares == 1) - shares
        price = float(best.point.multiplier * (self.level - self.noiseless))
        return torch.maximum(costs / shares**4, costs + price * (1 - shares))

    def promising(self, best: Solution | None) -> float:
        return -1.0 if best is None else _PROMISING * float(best.point.x.square().sum()) / 2

    def _shares(self, values: Tensor) -> Tensor:
        return (values - self.noiseless) / (self.level - self.noiseless)

    @property
    def direction(self) -> float:
        return float((self.level - self.noiseless).sign())

    def linear_loss(self, mean: Tensor, variance: Tensor) -> Tensor:
        return ((self.level - mean) ** 2 / (2 * variance)).nan_to_num(math.inf, math.inf)


def _minimise(search: Search, loss: Constrained, point: Iterate) -> Solution:
    """Descend on the surface. Where that crawls or stalls, the path is sensitive, so take second-order steps."""
    if not search.programming_helps:
        point = with_delays(search, loss, point)
    while point.residual > loss.tolerance and can_programme(search, loss):
        before, limit = point, _BRIEF_DESCENT if search.programming_helps else _LONG_DESCENT
        point = search.minimise(loss, point, limit).point
        if point.residual > max(loss.tolerance, before.residual / _PACE):
            rival = by_programming(search, loss, point.sample)
            is_lower = rival is not None and rival.loss <= point.loss + point.residual * point.action
            return search.minimise(loss, rival if rival is not None and is_lower else point)
    return search.minimise(loss, point)
