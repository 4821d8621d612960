"""The one driver of a solve: it owns stopping, the iteration budget, progress and checkpoints."""

import math
from collections import deque
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.journal import Journal
from ldtorch.instantons.solver.losses import Iterate, Loss, sample
from ldtorch.instantons.solver.methods import Method
from ldtorch.numerics.linear.krylov import Operator
from ldtorch.runtime.progress import Progress

# A descent has stalled when this many iterations neither halve the gradient nor lower the loss noticeably.
_PATIENCE = 25
_SAME_BASIN = 0.1
# A kink in the drift stalls the descent at a gradient that shrinks with the step, so a small one is passed on.
_WORST_STALL = 0.02


@dataclass(frozen=True)
class Solution:
    """A point of a loss on one grid. `stalled` marks one where rounding or a kink ended the descent."""

    loss: Loss
    point: Iterate
    stalled: bool = False

    @property
    def problem(self) -> ControlProblem:
        return self.loss.problem

    def stall(self) -> str:
        """Why a descent that ended here is not to be trusted."""
        return (
            f"The descent stalled with a relative gradient of {self.point.residual:.1e}. The model or the observable "
            "may have a kink or a jump at the minimum (abs, max, sign, a clamp, or an extreme over time that is held "
            "back at several moments): smooth it, or raise rtol. Or the target is at the edge of its range, or the "
            "path lingers at a saddle or a threshold and is too sensitive to its control: shorten the horizon."
        )

    def rewind(self) -> None:
        """Make the engine's next path start from this one."""
        self.problem.engine.trace = self.point.sample.trace


@dataclass(frozen=True)
class Modes:
    """The Hessian's modes `(n, size)` at a solution whose `curvatures` are far from 1. Finer grids share them."""

    solution: Solution
    curvatures: Tensor
    vectors: Tensor

    def scaling(self, loss: Loss, point: Iterate) -> Operator:
        """The inverse root of that Hessian on the grid of `loss`, or the identity if `point` is another minimum."""
        problem, source, x = loss.problem, self.solution.problem, self.solution.point.x
        if not (len(self.vectors) and (problem.transfer(source, x) - point.x).norm() <= _SAME_BASIN * x.norm()):
            return lambda vector: vector
        basis = torch.linalg.qr(torch.stack([problem.transfer(source, vector) for vector in self.vectors], 1)).Q
        gains = self.curvatures.rsqrt() - 1
        return lambda vector: vector + basis @ (gains * (vector @ basis))


class Failure(Exception):
    """A solve cannot go on. The public call turns it into a `ConvergenceError` with the partial result."""

    def __init__(self, message: str, solution: Solution | None, *, final: bool = False, narrow: bool = False) -> None:
        super().__init__(message)
        self.solution = solution
        self.final = final
        """Whether a finer grid or another start would be no use."""
        self.narrow = narrow
        """Whether the goal was missed by so little that a finer grid might reach it."""


@dataclass
class Search:
    """What all the descents of one solve share."""

    method: Method
    rtol: float
    progress: Progress = field(default_factory=lambda: Progress("", progress=False))
    journal: Journal = field(default_factory=Journal)
    iterations: int = field(default=0, init=False)
    softness: float = field(default=1.0, init=False)
    """The least curvature met at a fixed multiplier, where the action's error is the gradient over that."""
    is_warm: bool = field(default=False, init=False)
    """Whether the only start is an earlier answer to nearly the same question."""
    holds_route: bool = field(default=False, init=False)
    """Whether a minimum stands even if its mirror image is cheaper, because the search is for further routes."""
    modes: Modes | None = field(default=None, init=False)
    caveat: str | None = field(default=None, init=False)
    """What the user must be warned of if the solve succeeds."""
    spent: int = field(default=0, init=False)
    """The iterations that went to other starts, and do not count against this one."""
    programming_helps: bool | None = field(default=None, init=False)
    """Whether second-order steps, if they were tried, converged where a descent did not."""
    proven: Tensor | None = field(default=None, init=False)
    """The last control at which their Riccati sweep proved a minimum."""
    rollouts_left: float = field(default=math.inf, init=False)

    def allow(self, iterations: int, rollouts: float = math.inf) -> None:
        """Give the next start a budget of its own. On rough ground one iteration can take dozens of `rollouts`."""
        self.spent = self.iterations - max(0, self.method.max_iterations - iterations)
        self.rollouts_left = rollouts

    @property
    def tolerance(self) -> float:
        """The relative gradient at which the action is right to a part of `rtol`."""
        return self.rtol * self.softness / 5

    def error(self, solution: Solution) -> float:
        """What stopping the descent at `solution` may cost the action."""
        return solution.loss.action_error(solution.point, solution.stalled) / self.softness

    @property
    def rough_tolerance(self) -> float:
        """The relative gradient that is enough on the way to a finer grid."""
        return max(1e-4, self.tolerance)

    def minimise(self, loss: Loss, point: Iterate, limit: int | None = None) -> Solution:
        """Descend until the residual meets the loss's tolerance, or, with a `limit`, for at most that many steps."""
        earlier = self.journal.begin(point.x)
        if earlier and (resumed := sample(loss.problem, earlier[0], point.sample)) is not None:
            point = loss.at(resumed)
            if earlier[1] != "running":
                return Solution(loss, point, earlier[1] == "stalled")
        end = None if limit is None else self.iterations + limit
        while True:  # a method that gives up starts afresh, with no history, for as long as that helps
            before, point = point, self._descend(loss, point, end)
            stalled = point.residual > loss.tolerance
            if not stalled or end is not None or not self._has_advanced(before, point):
                break
        solution = Solution(loss, point, stalled)
        if stalled and limit is None and point.residual > _WORST_STALL:
            raise Failure(solution.stall(), solution)
        self.journal.record(loss.problem, point.sample, "stalled" if stalled else "finished")
        return solution

    def _descend(self, loss: Loss, point: Iterate, end: int | None) -> Iterate:
        recent = deque([point], maxlen=_PATIENCE)
        descent = self.method.descend(loss, point, self.modes.scaling(loss, point) if self.modes else lambda v: v)
        while point.residual > loss.tolerance and self.iterations != end:
            self._require_budget(Solution(loss, point))
            before = loss.problem.rollouts
            lower = next(descent, None)
            self.rollouts_left -= loss.problem.rollouts - before
            if lower is None:
                break
            point = lower
            self.iterations += 1
            self.journal.record(loss.problem, point.sample, "running")
            self._report(loss, point)
            recent.append(point)
            if len(recent) == _PATIENCE and not self._has_advanced(recent[0], point):
                break
        return point

    def charge(self, solution: Solution, rollouts: int) -> None:
        """Count an iteration that was taken from `solution` by other means than the method's."""
        self._require_budget(solution)
        self.iterations += 1
        self.rollouts_left -= rollouts
        self._report(solution.loss, solution.point)

    def _require_budget(self, solution: Solution) -> None:
        if self.iterations - self.spent >= self.method.max_iterations or self.rollouts_left <= 0:
            raise Failure(
                f"The descent had not converged after max_iterations = {self.method.max_iterations}: its "
                f"relative gradient is {solution.point.residual:.1e}. Raise max_iterations, try another method, or "
                "pass a better guess.",
                solution,
                final=True,
            )

    def _has_advanced(self, before: Iterate, after: Iterate) -> bool:
        noticeable = 1e-3 * self.rtol * abs(after.action) + after.noise
        return after.residual < before.residual / 2 or before.loss - after.loss > noticeable

    def _report(self, loss: Loss, point: Iterate) -> None:
        shape = loss.problem.functional.shape
        self.progress.report(
            action=point.action,
            value=point.sample.value.reshape(shape).tolist(),
            multiplier=point.multiplier.reshape(shape).tolist(),
            gradient=point.residual,
            steps=loss.problem.steps,
        )
