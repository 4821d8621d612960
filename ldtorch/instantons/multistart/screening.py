"""Rough descents from many starts on a coarse grid, as rows. Those that merge, or cannot matter, are dropped."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.fixed import Horizon
from ldtorch.instantons.multistart.sameness import SAME, portrait, representatives
from ldtorch.instantons.solver.cuts import by_cuts
from ldtorch.instantons.solver.descent import Failure, Solution
from ldtorch.instantons.solver.goals import Start
from ldtorch.instantons.solver.losses import Constrained, Iterates
from ldtorch.instantons.solver.methods import Brisk
from ldtorch.instantons.solver.target import Target
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.lockstep import batched, together
from ldtorch.numerics.rows import Array, Row, combine, placed

# The relative gradient at which a rough descent ends, and its iterations between looks at the other rows.
_TOLERANCE, _WAVES = 0.02, (2, 3, 5, 10, 20)
# A row that is still on its way merges with one that lies within this share, or so many times its relative gradient.
_WIDEST, _DRIFT = 0.25, 3.0
# Its action may yet fall by so many times the square of that gradient, and as far as in so many of its last waves.
_HOPE, _PACE = 10.0, 3
# A wave that gains less than this share of what its gradient promises has met a kink. So many cuts then follow it.
_JAMMED, _CUTS = 0.25, 24
# A draw's gradient tells of a cheaper route if it promises this share of the least loss. So many of those are followed.
_CHEAPER, _FOLLOWED = 0.75, 4
# Cuts tell losses apart that differ by this share.
_LOWER = 1e-3


@dataclass(eq=False)
class Descent:
    """One row. `hits` counts the draws that it stands for."""

    horizon: Horizon
    solution: Solution
    hits: int = 0
    is_image: bool = False
    is_cut: bool = False
    """Whether it follows a route that needs several things at once, from which one gradient would lead it away."""
    ratio: float = 0.0
    """By what factor its last wave has lowered its action. A row that is stuck has 1."""
    portrait: Row | None = None

    @property
    def loss(self) -> float:
        return self.solution.point.loss

    @property
    def has_converged(self) -> bool:
        return self.solution.point.residual <= _TOLERANCE

    @property
    def promise(self) -> float:
        """The loss that one step would reach if the observable were linear."""
        point = self.solution.point
        return self.loss - point.residual**2 * point.action

    @property
    def hope(self) -> float:
        """The least loss that it may yet reach."""
        point = self.solution.point
        return self.loss - min(_HOPE * point.residual**2, 1 - self.ratio**_PACE) * (
            abs(point.action) + abs(self.loss - point.action)
        )

    @property
    def is_open(self) -> bool:
        return self.ratio < 1 and not self.has_converged

    async def shed_noise(self, length: float) -> None:
        """Go to the control of this `length` that the momentum asks for, if that is lower. It has no idle noise."""
        horizon = self.horizon
        if isinstance(horizon.goal, Target) and self.hits and length:
            start = await batched(_pulled, self.solution.point, horizon.goal.level - horizon.goal.noiseless, length)
            other = await horizon.goal.begin(horizon.attempt, self.solution.problem, start, _TOLERANCE)
            if other.point.loss < self.loss:
                self.solution, self.portrait = other, None

    async def descend(self, iterations: int) -> None:
        before = self.solution
        if self.is_open:
            if self.is_cut:
                await self.cut()
            if self.is_open:
                here = self.solution
                with suppress(Failure):
                    self.solution = await self.horizon.attempt.minimise(here.loss, here.point, iterations, Brisk())
            if self.is_open and before.point.loss - self.loss < _JAMMED * (self.loss - self.promise):
                await self.cut()
            action = abs(self.solution.point.action)
            self.ratio, self.portrait = action / (action + before.point.loss - self.loss), None

    async def cut(self) -> None:
        """Descend within the cuts of several gradients, which keeps to a route that needs several things at once."""
        if isinstance(loss := self.solution.loss, Constrained) and len(loss.level) == 1:
            with suppress(Failure):
                self.solution = await by_cuts(self.horizon.attempt, loss, self.solution.point, _CUTS) or self.solution
            self.portrait = None

    async def shed_by_cuts(self) -> None:
        """Far from a minimum, gradients can balance by chance. So the row goes on with its own."""
        await self.cut()
        loss = self.solution.loss
        self.solution = Solution(loss, await batched(loss.at, self.solution.point.sample))

    async def pose(self, marks: Tensor) -> Row:
        self.portrait = self.portrait or await portrait(self.solution, marks)
        return self.portrait


def _pulled(points: Iterates, way: Array, length: Array) -> tuple[Tensor, None]:
    """The noise disturbs the multiplier too, so the direction is that of a linear observable's instanton."""
    pull = combine(placed(way, points.x), points.sample.normals)
    return placed(length[:, None], pull) * pull / pull.norm(dim=1, keepdim=True), None


async def begin(horizon: Horizon, problem: ControlProblem, start: Start, hits: int) -> Descent | None:
    """The row for a start, unless it cannot be brought to the goal."""
    with suppress(Failure):
        solution = await horizon.goal.begin(horizon.attempt, problem, start, _TOLERANCE)
        if solution.point.loss < np.inf:
            return Descent(horizon, solution, hits, is_image=not hits)
    return None


async def screen(
    known: list[Descent], rows: list[Descent], marks: Tensor, length: float, margin: float, has_kinks: bool
) -> list[Descent]:
    """The `rows` that end on other routes than the `known` ones, and within `margin` of the least loss, rising.

    `length` is that of the best control. Between kinks there are many minima side by side, so rows stay apart.
    """

    async def sift(rows: list[Descent]) -> list[Descent]:
        every = known + sorted(
            (r for r in rows if r.solution.point.residual < np.inf), key=lambda r: (not r.is_image, r.loss)
        )
        if len(every) == len(known):
            return []
        radii = np.array([_DRIFT * row.solution.point.residual for row in every]).clip(
            SAME, SAME if has_kinks else _WIDEST
        )
        places = representatives(await together(row.pose(marks) for row in every), radii)
        limit, rows = min(row.loss for row in every) + margin, []
        for place, row in list(enumerate(every))[len(known) :]:
            # Routes that share one side of a kink look alike.
            if places[place] != place and not (has_kinks and row.loss < (1 - _LOWER) * every[places[place]].loss):
                every[places[place]].hits += row.hits
            elif row.hope <= limit:
                rows.append(row)
        return rows

    # Shedding the noise at once may leap from a draw's own route, of which the gradient shows only one condition.
    bar = _CHEAPER * (least := min((row.loss for row in known), default=np.inf))
    drawn = {
        row: replace(row, horizon=row.horizon.for_start(f"{row.horizon.attempt.name} by cuts"), hits=0, is_cut=True)
        for row in rows
        if (row.hits or has_kinks) and row.promise < bar
    }
    await together(row.shed_noise(length) for row in rows)
    leapt = sorted((own for row, own in drawn.items() if row.loss > bar or has_kinks), key=lambda row: row.promise)
    leapt = leapt[: None if has_kinks else _FOLLOWED]
    await together(row.shed_by_cuts() for row in leapt)
    # Cuts take the cost for a square. Under jumps they can end on the plateau where a reaction is switched off, or at
    # rates so high that the grid is unstable and the cost negative.
    is_square = bool(rows) and isinstance(rows[0].solution.problem.system.noise, GaussianNoise)
    rows = rows + [row for row in leapt if is_square or row.solution.point.action > 0 and row.loss < least]
    rows = await sift(rows)
    for iterations in _WAVES[: 2 if has_kinks else None]:
        if not any(row.is_open for row in rows):
            break
        await together(row.descend(iterations) for row in [*known, *rows])
        rows = await sift(rows)
    return sorted(rows, key=lambda row: row.loss)
