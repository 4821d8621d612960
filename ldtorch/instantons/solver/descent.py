"""The one driver of a descent: it owns stopping, the iteration budget, progress and checkpoints."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.journal import Journal, Page
from ldtorch.instantons.solver.losses import Iterates, Loss, sample
from ldtorch.instantons.solver.methods import LBFGS, Method
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.optimise.rowwise import Scaling
from ldtorch.numerics.rows import Array, Row

# A descent has stalled when this many iterations neither halve the gradient nor lower the loss noticeably.
_PATIENCE = 25
_SAME_BASIN = 0.1
# A kink in the drift stalls the descent at a gradient that shrinks with the step, so a small one is passed on.
_WORST_STALL = 0.02

Point = Any
"""One `Row` of `Iterates`."""


@dataclass(frozen=True, eq=False)
class Kink:
    """The `controls` `(m, n)` around a minimum whose `gradients`, times `multipliers` `(m, 1)`, add up to `∇S`."""

    controls: Tensor
    gradients: Tensor
    multipliers: Tensor


@dataclass(frozen=True)
class Solution:
    """A point of a loss on one grid. `stalled` marks one where rounding or a rough model ended the descent."""

    loss: Loss
    point: Point
    stalled: bool = False
    kink: Kink | None = None

    @property
    def problem(self) -> ControlProblem:
        return self.loss.problem

    @property
    def control(self) -> tuple[Tensor, Row | None]:
        """The control, and the warm start that goes with it."""
        return self.point.x, self.point.sample.warm

    def stall(self) -> str:
        """Why a descent that ended here is not to be trusted."""
        return (
            f"The descent stalled with a relative gradient of {self.point.residual:.1e}. The model or the observable "
            "may have a jump at the minimum (sign, a comparison), or a kink that could not be resolved (as in an "
            "extreme over time that is held back at several moments): smooth it, or raise rtol. Or the target is at "
            "the edge of its range, or the path lingers at a saddle or a threshold and is too sensitive to its "
            "control: shorten the horizon."
        )


class Failure(Exception):
    """A solve cannot go on. The public call turns it into a `ConvergenceError` with the partial result."""

    def __init__(self, message: str, solution: Solution | None, *, final: bool = False, narrow: bool = False) -> None:
        super().__init__(message)
        self.solution = solution
        self.final = final
        """Whether a finer grid or another start would be no use."""
        self.narrow = narrow
        """Whether the goal was missed by so little that a finer grid might reach it."""


class Curvature(NamedTuple):
    """The Hessian's `least` eigenvalue at the control `x`, and its modes far from 1. Finer grids share them."""

    problem: ControlProblem
    x: Tensor
    least: float
    vectors: Tensor
    gains: Tensor
    """Each mode's inverse root, less 1."""


@dataclass(frozen=True, eq=False)
class Driver:
    """What all the descents of a call share. `report` gets the figures of each round."""

    rtol: float
    method: Method = field(default_factory=LBFGS)
    journal: Journal = field(default_factory=Journal)
    report: Callable[..., None] = lambda **_: None


@dataclass(eq=False)
class Account:
    """The rounds in which any descent of one question took part, and that question's `name` in the journal."""

    name: str = ""
    iterations: int = 0


@dataclass(eq=False)
class Attempt:
    """The descents from one start, with their budget and what they have learnt."""

    driver: Driver
    account: Account = field(default_factory=Account)
    name: str = ""
    is_warm: bool = False
    """Whether the only start is an earlier answer to nearly the same question."""
    holds_route: bool = False
    """Whether a minimum stands even if its mirror image is cheaper, because it is wanted as a further route."""

    def __post_init__(self) -> None:
        self.iterations_left = self.driver.method.max_iterations
        self.softness = 1.0
        """The least curvature met at a fixed multiplier, where the action's error is the gradient over that."""
        self.curvature: Curvature | None = None
        self.caveat: str | None = None
        """What the user must be warned of if the solve succeeds."""
        self.ddp_helps: bool | None = None
        """Whether second-order steps, if they were tried, converged where a descent did not."""
        self.proven: Point = None
        """The last point at which their Riccati sweep proved a minimum."""
        self.has_kink = False
        """Whether cuts have converged where a descent stalled."""
        self.page: Page = self.driver.journal.page(self.account.name, self.name)
        self.line = -1

    @property
    def tolerance(self) -> float:
        """The relative gradient at which the action is right to a part of `rtol`."""
        return self.driver.rtol * self.softness / 5

    @property
    def rough_tolerance(self) -> float:
        """The relative gradient that is enough on the way to a finer grid."""
        return max(1e-4, self.tolerance)

    def error(self, solution: Solution) -> float:
        """What stopping the descent at `solution` may cost the action."""
        return float(solution.loss.action_error(solution.point, solution.stalled) / self.softness)

    async def minimise(
        self, loss: Loss, point: Point, limit: int | None = None, method: Method | None = None
    ) -> Solution:
        """Descend until the residual meets the loss's tolerance, or, with a `limit`, for at most that many steps.

        A descent also ends at a point that its loss marks with an infinite residual.
        """
        point, is_over = await self._resume(loss, point)
        while not is_over and loss.tolerance < point.residual < np.inf:
            self.require_budget(Solution(loss, point))
            before, allowed = point, min(self.iterations_left, limit or np.inf)
            scaling = await self._scaling(loss, point)
            point = await batched(
                _descend, loss, point, self, allowed, scaling, driver=self.driver, method=method or self.driver.method
            )
            if loss.tolerance < point.residual < np.inf and allowed != limit:
                self.require_budget(Solution(loss, point))
            # A method that gives up starts afresh, with no history, for as long as that helps.
            is_over = limit is not None or not _has_advanced(before.loss, before.residual, point, self.driver.rtol)
        solution = Solution(loss, point, bool(point.residual > loss.tolerance))
        if limit is None and solution.stalled and _WORST_STALL < point.residual < np.inf:
            raise Failure(solution.stall(), solution)
        if self.driver.journal.checkpoint.writes:
            status = "stalled" if solution.stalled else "finished"
            self.page[self.line] = (point.x, status) if point.residual < np.inf else None
            await batched(_visit, loss, point, journal=self.driver.journal)
        return solution

    async def _resume(self, loss: Loss, point: Point) -> tuple[Point, bool]:
        """Where an earlier run left the next descent, if that is a better point of this loss, and if it gave up."""
        journal = self.driver.journal
        if journal.checkpoint.path is None:
            return point, False
        self.line += 1
        self.page += [None] * (self.line == len(self.page))
        x, status = self.page[self.line] or (journal.nearest(point.x), "running")
        if x is not None and x.shape == point.x.shape:
            resumed = await batched(loss.at, await batched(sample, loss.problem, x, point.sample.warm))
            if loss.holds(resumed) and resumed.loss <= point.loss + point.residual * abs(point.action) + point.noise:
                return resumed, status == "stalled"
        return point, False

    async def _scaling(self, loss: Loss, point: Point) -> "_Modes":
        if (known := self.curvature) is None:
            return _Modes(point.x[None][:0], point.x[:0])
        return await batched(_carry_modes, loss.problem, point.x, known.problem, known.x, known.vectors, known.gains)

    def charge(self, solution: Solution) -> None:
        """Count an iteration that was taken from `solution` by other means than the method's."""
        self.require_budget(solution)
        _count(self.driver, solution.problem, solution.point.rows, [self], solution.point.index)

    def require_budget(self, solution: Solution) -> None:
        if self.iterations_left <= 0:
            raise Failure(
                f"The descent had not converged after max_iterations = {self.driver.method.max_iterations}: its "
                f"relative gradient is {solution.point.residual:.1e}. Raise max_iterations, try another method, or "
                "pass a better guess.",
                solution,
                final=True,
            )


@dataclass(frozen=True)
class _Modes:
    """One row of a `Scaling`. Rows may have unequal numbers of modes."""

    vectors: Tensor
    gains: Tensor

    @staticmethod
    def stack(rows: list["_Modes"]) -> Scaling:
        if len(rows) == 1 or not any(len(row.gains) for row in rows):
            return Scaling(rows[0].vectors.expand(len(rows), -1, -1), rows[0].gains.expand(len(rows), -1))
        join = torch.stack if len({len(row.gains) for row in rows}) == 1 else lambda parts: pad_sequence(parts, True)
        return Scaling(join([row.vectors for row in rows]), join([row.gains for row in rows]))


def _carry_modes(
    problem: ControlProblem, x: Tensor, source: ControlProblem, known: Tensor, vectors: Tensor, gains: Tensor
) -> list[_Modes]:
    """The modes at `known`, on the grid of `problem`. They have no effect where `x` is at another minimum."""
    carried = problem.transfer(source, torch.cat([known[None], vectors.transpose(0, 1)]))
    is_near = (carried[0] - x).norm(dim=1) <= _SAME_BASIN * known.norm(dim=1)
    basis = torch.linalg.qr(carried[1:].permute(1, 2, 0)).Q.mT
    return list(map(_Modes, basis, gains[:, : basis.shape[1]] * is_near[:, None]))


def _descend(
    loss: Loss, points: Iterates, attempts: Array, allowed: Array, scaling: Scaling, *, driver: Driver, method: Method
) -> list[Row]:
    """Each row's point once it has met its tolerance, stalled, or taken the iterations that it is `allowed`."""
    descent, rows, ends = method.descend(loss, points, scaling), np.arange(len(points)), dict[int, Row]()
    recent = deque([(points.loss, points.residual)], maxlen=_PATIENCE)
    points, going = next(descent)
    while True:
        if going.any():
            for index in np.flatnonzero(going) if driver.journal.checkpoint.writes else ():
                attempts[index].page[attempts[index].line] = points.x[index], "running"
            driver.journal.visit(loss.problem, points, is_final=False)
            _count(driver, loss.problem, points, attempts[going], int(np.where(going, points.loss, np.inf).argmin()))
        recent.append((points.loss, points.residual))
        allowed = allowed - 1
        going = going & (allowed > 0) & (loss.tolerance < points.residual) & (points.residual < np.inf)
        if len(recent) == _PATIENCE:
            going &= _has_advanced(*recent[0], points, driver.rtol)
        if not going.all():
            ended = points[~going]
            ends |= {row: Row(ended, index) for index, row in enumerate(rows[~going])}
            if not going.any():
                return [ends[row] for row in sorted(ends)]
            loss, rows, attempts, allowed = loss[going], rows[going], attempts[going], allowed[going]
            recent = deque([(losses[going], residuals[going]) for losses, residuals in recent], maxlen=_PATIENCE)
        points, going = descent.send(going)


def _has_advanced(loss: Array, residual: Array, after: Iterates, rtol: float) -> Array:
    return (after.residual < residual / 2) | (loss - after.loss > 1e-3 * rtol * abs(after.action) + after.noise)


def _count(driver: Driver, problem: ControlProblem, points: Iterates, attempts: Array, shown: int) -> None:
    """Charge a round to the `attempts` that took part in it, and report the row that is `shown`."""
    for attempt in attempts:
        attempt.iterations_left -= 1
    for account in {attempt.account for attempt in attempts}:
        account.iterations += 1
    driver.report(
        action=float(points.action[shown]),
        value=points.sample.value[shown].reshape(problem.functional.shape).tolist(),
        multiplier=points.multiplier[shown].reshape(problem.functional.shape).tolist(),
        gradient=float(points.residual[shown]),
        steps=problem.steps,
    )


def _visit(loss: Loss, points: Iterates, *, journal: Journal) -> None:
    journal.visit(loss.problem, points, is_final=True)
