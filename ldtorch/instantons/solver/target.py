"""A target: the least action on the surface `F = z`."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.cuts import by_cuts
from ldtorch.instantons.solver.delays import with_delays
from ldtorch.instantons.solver.descent import Attempt, Failure, Point, Solution
from ldtorch.instantons.solver.goals import Goal, Start, brief, first_sample, observe, unpulled
from ldtorch.instantons.solver.homotopy import approach
from ldtorch.instantons.solver.losses import Constrained, sample
from ldtorch.instantons.solver.penalty import by_ddp, by_penalty, can_use_ddp
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.rows import Array, Row

_MIRROR_HALVINGS = 5
# A descent crawls when its gradient falls by less than the pace in so many iterations: the fewer, once second-order
# steps have helped.
_PACE, _LONG_DESCENT, _BRIEF_DESCENT = 3.0, 60, 10
_RANDOM_RAYS = 3
# A ray is searched out to 6¹⁰ times its first length, and a crossing is narrowed by this many halvings.
_RAY_GROWTH, _RAY_POINTS, _RAY_HALVINGS = 6.0, 11, 40


@dataclass(frozen=True, eq=False)
class Target(Goal):
    """The goal `F = z`, with `level` the target z."""

    def loss(self, problem: ControlProblem, tolerance: float) -> Constrained:
        return Constrained(problem, self.level, tolerance, math.dist(self.level, self.noiseless) or math.inf)

    async def from_rest(
        self, attempt: Attempt, problem: ControlProblem, warm: Row | None, tolerance: float
    ) -> Solution:
        loss = self.loss(problem, tolerance)
        return await _minimise(attempt, loss, await self._reach(attempt, loss, (problem.zeros(), warm)))

    async def from_guess(self, attempt: Attempt, problem: ControlProblem, start: Start, tolerance: float) -> Solution:
        loss = self.loss(problem, tolerance)
        point = await batched(loss.land, *start)
        if point.loss == np.inf:
            point = await self._reach(attempt, loss, (start[0], None))
        return await _minimise(attempt, loss, point)

    async def from_direction(
        self, attempt: Attempt, problem: ControlProblem, start: Start, tolerance: float
    ) -> Solution:
        crossing = await self._crossing(problem, start[0]) if len(self.level) == 1 else None
        return await self.from_guess(attempt, problem, crossing or start, tolerance)

    async def begin(self, attempt: Attempt, problem: ControlProblem, start: Start, tolerance: float) -> Solution:
        loss = self.loss(problem, tolerance)
        return Solution(loss, await batched(loss.land, *start, boldly=True))

    async def _reach(self, attempt: Attempt, loss: Constrained, start: Start) -> Point:
        """A point on the surface. Where the gradient leads no further, look along rays both ways, and take the best."""
        problem, found = loss.problem, []
        stuck = await approach(attempt, loss, await first_sample(problem, start))
        if loss.holds(stuck):
            return stuck
        length = stuck.sample.length
        for ray in [stuck.x] * bool(length) + list((length or 1.0) * problem.random(0, _RANDOM_RAYS)):
            for sign in (1, -1):
                aside = (stuck.x + 0.3 * sign * ray, stuck.sample.warm)
                if (begin := await self._crossing(problem, sign * ray) if len(self.level) == 1 else aside) is None:
                    continue
                here = await batched(sample, problem, *begin)
                if here.cost < np.inf and loss.holds(point := await approach(attempt, loss, here)):
                    found.append((await attempt.minimise(loss, point, _LONG_DESCENT)).point)
                    ray = sign * found[-1].x  # so that the next is this minimiser's mirror image
            if len(found) >= 4:
                break
        if found:
            return min(found, key=lambda point: point.loss)
        raise Failure(
            f"The observable reached {brief(stuck.sample.value)} of the target {brief(self.level)} and no longer "
            "responds to the noise, or the path blows up beyond there. The target may be out of reach: check which "
            "coordinates the noise drives, the support of any random parameters and the range of the observable, or "
            "lengthen the horizon.",
            await unpulled(problem, stuck.sample),
        )

    def shares(self, values: Array) -> Array:
        """How much of the way to the target the observables `(..., k)` go."""
        way = self.level - self.noiseless
        return (values - self.noiseless) @ way / (way @ way)

    async def _crossing(self, problem: ControlProblem, ray: Tensor) -> Start | None:
        """A multiple of `ray` at which a scalar observable is about on target."""
        low, high, crosses = 0.0, math.inf, False
        scale, tries, warm = 1.0, _RAY_POINTS, None
        while tries:
            value, reached = await batched(observe, problem, ray, scale, warm)
            share, tries = self.shares(value), tries - 1
            warm = reached if math.isfinite(share) else warm
            if abs(share - 1) < 0.05:
                return scale * ray, warm
            if share < 1:
                low = scale
            else:  # past the target, or past a blow-up, before which the target may still lie
                if math.isfinite(share) and not crosses:
                    crosses, tries = True, _RAY_HALVINGS
                high = scale
            scale = _RAY_GROWTH * low if math.isinf(high) else (low + high) / 2 if low else high / _RAY_GROWTH
        return (high * ray, warm) if crosses else None

    async def shortcuts(self, solution: Solution, mirrored: bool) -> list[Tensor]:
        """A ray that passes the target before it costs as much as the solution: its own, or else its mirror image."""
        point = solution.point
        if len(self.level) > 1 or not point.sample.length:
            return []
        if self.direction * point.multiplier[0] < 0:
            here = point.sample  # the event may be thin, so one ray begins just inside it
            return [point.x / 2, point.x + 0.1 * float((self.level - self.noiseless)[0]) * here.normals[0]]
        low, high = 0.0, 2.0
        for _ in range(_MIRROR_HALVINGS * mirrored):  # the mirror image may pass the target and then blow up
            scale = (low + high) / 2
            share = self.shares((await batched(observe, solution.problem, point.x, -scale, None))[0])
            if share > 1.001 and math.isfinite(share):
                return [-scale * point.x]
            if math.isfinite(share) and (scale == 1 or share < 0):
                break
            low, high = (scale, high) if math.isfinite(share) else (low, scale)
        return []

    @property
    def direction(self) -> float:
        return float(np.sign(self.level - self.noiseless)[0])

    def linear_loss(self, mean: Array, variance: Array) -> Array:
        return np.nan_to_num((self.level - mean) ** 2 / (2 * variance), nan=np.inf, posinf=np.inf)


async def _minimise(attempt: Attempt, loss: Constrained, point: Point) -> Solution:
    """Descend on the surface. Where that stalls short of what finer grids could mend, the observable has a kink."""
    # The time of an extreme would need a mixture of gradients too.
    problem = loss.problem
    has_free_time = problem.ends_at_event or (problem.functional.extreme and problem.system.controls)
    can_cut = len(loss.level) == 1 and (problem.is_exact or not has_free_time)
    if can_cut and attempt.has_kink and (cut := await by_cuts(attempt, loss, point)):
        return cut
    try:
        solution = await _descend(attempt, loss, point)
        if not (can_cut and solution.stalled and (problem.is_exact or not problem.system.controls)):
            return solution
        return await _cut(attempt, loss, solution.point) or solution
    except Failure as failure:
        if failure.final or failure.solution is None:
            raise
        if can_cut and (cut := await _cut(attempt, loss, failure.solution.point)):
            return cut
        if not loss.holds(point := await by_penalty(attempt, loss, failure.solution.point)):
            raise
    return await attempt.minimise(loss, point)


async def _cut(attempt: Attempt, loss: Constrained, point: Point) -> Solution | None:
    solution = await by_cuts(attempt, loss, point)
    attempt.has_kink = solution is not None
    return solution


async def _descend(attempt: Attempt, loss: Constrained, point: Point) -> Solution:
    """With the rescues for a descent that crawls: delays, and then second-order steps."""
    if not attempt.ddp_helps:
        point = await with_delays(attempt, loss, point)
    while point.residual > loss.tolerance and can_use_ddp(attempt, loss):
        before, limit = point, _BRIEF_DESCENT if attempt.ddp_helps else _LONG_DESCENT
        point = (await attempt.minimise(loss, point, limit)).point
        if point.residual > max(loss.tolerance, before.residual / _PACE):  # it crawls, so the path is sensitive
            other = await by_ddp(attempt, loss, point)
            point = other if other is not None and other.loss <= point.loss + point.residual * point.action else point
            break
    return await attempt.minimise(loss, point)
