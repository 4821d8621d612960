"""A target: the way from any control to the surface `F = z`, on which the descent then stays."""

import math
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.instantons.delays import minimise_with_delays
from ldtorch.instantons.discretisation import Discretisation
from ldtorch.instantons.goals import Goal, at_rest, brief, first_sample
from ldtorch.instantons.objectives import Constrained, Sample, sample
from ldtorch.instantons.search import Failure, Search, Solution

_STAGES = 300
# A stage is trusted while the observable moves as its gradient foretold, to within this share.
_TRUSTED_MISFIT = 0.6
_STAGE_TOLERANCE, _STAGE_ITERATIONS = 0.1, 6
# The observable has stopped responding when this many stages add less than this share to its advance.
_STALL_STAGES, _STALL_SHARE = 6, 1e-4
_STAGE_PATH_ITERATIONS = 4
_RANDOM_RAYS = 3
# A ray is searched out to 6¹⁰ times its first length, and a crossing is narrowed by this many halvings.
_RAY_GROWTH, _RAY_POINTS, _RAY_HALVINGS = 6.0, 11, 40


@dataclass(frozen=True)
class Target(Goal):
    """The goal `F = z`, with `level` the target z."""

    def from_rest(self, search: Search, problem: Discretisation, tolerance: float) -> Solution:
        return self.from_guess(search, problem, problem.zeros(), tolerance)

    def from_guess(self, search: Search, problem: Discretisation, x: Tensor, tolerance: float) -> Solution:
        loss = self._loss(problem, self.level, tolerance)
        here = (loss.land(x) if x.any() else None) or self._approach(search, loss, _restart(problem, x))
        if loss.is_on_surface(here, loss.at(here).residual):
            return minimise_with_delays(search, loss, loss.at(here))
        return self._from_elsewhere(search, loss, here)

    def from_direction(self, search: Search, problem: Discretisation, x: Tensor, tolerance: float) -> Solution:
        crossing = self._crossing(problem, x) if len(self.level) == 1 else None
        return self.from_guess(search, problem, x if crossing is None else crossing, tolerance)

    def _loss(self, problem: Discretisation, level: Tensor, tolerance: float) -> Constrained:
        return Constrained(problem, level, tolerance, float((level - self.noiseless).norm()) or math.inf)

    def _approach(self, search: Search, loss: Constrained, here: Sample) -> Sample:
        """Move towards the target in stages short enough to be nearly linear, relaxing the control after each.

        That follows the minimiser as its target grows, where one leap could land in any valley.
        """
        origin, radius = here.value, math.inf
        recent: deque[Tensor] = deque(maxlen=_STALL_STAGES)
        for _ in range(_STAGES):
            residual = loss.at(here).residual
            if loss.is_on_surface(here, residual):
                break
            step = (self.level - here.value) @ here.normals
            length = float(step.norm())
            if not 0 < length < math.inf or radius <= loss.rounding * float(here.x.norm()):
                break
            step = step * min(1.0, radius / length)
            accuracy = 1e-2 * min(1.0, length / (float(here.x.norm()) or length))
            there = sample(loss.problem, here.x + step, here, accuracy, _STAGE_PATH_ITERATIONS)
            misfit = _misfit(here, there, step) if there is not None and there.settled else math.inf
            if there is None or misfit > _TRUSTED_MISFIT:
                radius = min(radius, length) * min(0.5, max(0.2, 0.4 / misfit))
                continue
            here, radius = there, min(radius, length) * min(4.0, 0.5 / max(misfit, 1e-3) + 0.3)
            if float(step.norm()) < 0.999 * length:
                stage = self._loss(loss.problem, here.value, _STAGE_TOLERANCE)
                here = search.minimise(stage, stage.at(here), _STAGE_ITERATIONS).point.sample
                recent.append(here.value)
                advance = (here.value - recent[0]).norm()
                if len(recent) == _STALL_STAGES and advance <= _STALL_SHARE * (here.value - origin).norm():
                    break
        return here

    def _from_elsewhere(self, search: Search, loss: Constrained, stuck: Sample) -> Solution:
        """The gradient leads no further: look along rays, and take the best of the minima that they lead to."""
        problem, found = loss.problem, []
        length = float(stuck.x.norm()) or 1.0
        rays = [stuck.x] * bool(stuck.x.any()) + [length * problem.random(seed) for seed in range(_RANDOM_RAYS)]
        for ray in (sign * ray for ray in rays for sign in (1, -1)):
            x = self._crossing(problem, ray) if len(self.level) == 1 else stuck.x + 0.3 * ray
            if x is None or (there := sample(problem, x)) is None:
                continue
            there = self._approach(search, loss, there)
            if loss.is_on_surface(there, loss.at(there).residual):
                found.append(search.minimise(loss, loss.at(there), limit=100))
                if len(found) == 1:  # the mirror image is the likeliest rival
                    found += self._mirrored(search, loss, found[0])
            if len(found) >= 4:
                break
        if found:
            return minimise_with_delays(search, loss, min((solution.point for solution in found), key=lambda point: point.loss))
        raise Failure(
            f"The observable reached {brief(stuck.value)} of the target {brief(self.level)} and no longer responds to "
            "the noise, or the path blows up beyond there. The target may be out of reach: check which coordinates "
            "the noise drives and the range of the observable, or lengthen the horizon.",
            at_rest(problem, stuck),
        )

    def _mirrored(self, search: Search, loss: Constrained, solution: Solution) -> list[Solution]:
        x = self._crossing(loss.problem, -solution.point.x) if len(self.level) == 1 else None
        if x is None or (there := sample(loss.problem, x)) is None:
            return []
        there = self._approach(search, loss, there)
        if not loss.is_on_surface(there, loss.at(there).residual):
            return []
        return [search.minimise(loss, loss.at(there), limit=100)]

    def _share(self, problem: Discretisation, x: Tensor) -> float:
        """How much of the way to a scalar target the control `x` goes. It is not finite if the path blows up."""
        with torch.no_grad(), problem.engine.relaxed(1e-2):
            return float((problem.evaluate(x)[1] - self.noiseless) / (self.level - self.noiseless))

    def _crossing(self, problem: Discretisation, ray: Tensor) -> Tensor | None:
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

    def shortcuts(self, solution: Solution) -> list[Tensor]:
        """A ray that passes the target before it costs as much as the solution: its mirror image, or its own."""
        x = solution.point.x
        if len(self.level) > 1 or not x.any():
            return []
        if self.direction * float(solution.point.multiplier) < 0:
            return [x / 2]
        solution.problem.engine.trace = None
        return [-x] if self._share(solution.problem, -x) > 1.001 else []

    @property
    def direction(self) -> float:
        return float((self.level - self.noiseless).sign())

    def linear_loss(self, mean: Tensor, variance: Tensor) -> Tensor:
        return ((self.level - mean) ** 2 / (2 * variance)).nan_to_num(math.inf, math.inf)


def _restart(problem: Discretisation, x: Tensor) -> Sample:
    problem.engine.trace = None  # a landing that failed may have left anything there
    return first_sample(problem, x)


def _misfit(here: Sample, there: Sample, step: Tensor) -> float:
    """How far the observable's move differs from the linear prediction, relative to that prediction."""
    return float(((there.value - here.value) @ here.normals - step).norm() / step.norm())
