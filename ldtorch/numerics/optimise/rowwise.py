"""Descent methods for rows, as generators (Nocedal and Wright, "Numerical Optimization", chapters 3, 5 and 7).

Each yields the rows after one more iteration, with a mask of those that went lower. The caller decides when to stop:
it sends back the mask of the rows that go on. All expect variables scaled so that the Hessians are near the identity.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from ldtorch.numerics.linear.krylov import Operator, conjugate_gradient
from ldtorch.numerics.optimise import descent
from ldtorch.numerics.optimise.descent import LINE_SEARCH_TRIALS
from ldtorch.numerics.rows import Array, Row, Rows, combine, dot, on_host, placed, project, put, take

Points = Any
"""`Rows` with tensors `x` and `gradient`, and arrays `loss`, infinite where it blows up, and its rounding `noise`."""
Descent = Generator[tuple[Points, Array], Array, None]

_SUFFICIENT_DECREASE = 1e-4
_NEWTON_PRODUCTS = 50


class Objectives(Protocol):
    """A smooth function for each row, possibly on a surface."""

    def __getitem__(self, rows: Array) -> Self: ...

    def trial(self, base: Points, step: Tensor) -> Points:
        """The points at `base.x + step`, brought back to their surfaces."""

    def accept(self, points: Points) -> Points:
        """Trial points as the bases of the next ones."""

    def hessian(self, points: Points) -> Operator:
        """The product with each Hessian, along the surface."""


@dataclass(frozen=True, eq=False)
class Scaling(Rows):
    """The change of variables `1 + Σ gain · v vᵀ`, for orthonormal `vectors` `(rows, modes, n)`."""

    vectors: Tensor
    gains: Tensor

    def __call__(self, vector: Tensor) -> Tensor:
        if not self.gains.shape[1]:
            return vector
        return vector + combine(self.gains * project(self.vectors, vector), self.vectors)


def lbfgs(objectives: Objectives, points: Points, history: int, reach: Array, scaling: Scaling) -> Descent:
    """L-BFGS from the inverse Hessian `scaling²`, with first trials within `reach`. One row goes to `torch.optim`."""
    if len(points) > 1:
        yield from lbfgs_twin(objectives, points, history, reach, scaling)
    for point in descent.lbfgs(_One(objectives), Row(points, 0), history, reach[0], _alone(scaling)):
        yield (points := point.rows), np.array([True])
    yield points, np.array([False])


def lbfgs_twin(
    objectives: Objectives,
    points: Points,
    history: int,
    reach: Array,
    scaling: Scaling,
    trials: int = LINE_SEARCH_TRIALS,
) -> Descent:
    """The same for any number of rows, with at most so many `trials` in each line search."""
    nothing = points.x.new_zeros(len(points), 0, points.x.shape[1])
    memory = Memory(nothing, nothing)
    while True:
        direction = memory.direction(points.gradient, scaling)
        lower, lengths = line_search(objectives, points, direction, np.ones(len(points)), 0.9, trials, reach)
        going = yield lower, lengths > 0
        memory = memory.after(
            placed(lengths[:, None], direction) * direction, lower.gradient - points.gradient, history
        )
        objectives, points, reach = objectives[going], lower[going], reach[going]
        scaling, memory = scaling[going], memory[going]


def _alone(scaling: Scaling) -> Operator:
    basis, gains = scaling.vectors[0], scaling.gains[0]
    return (lambda v: torch.addmv(v, basis.T, gains * (basis @ v))) if len(gains) else lambda v: v


class _One(descent.Objective[Any]):
    """The objective of a single row, whose points are `Row`s."""

    def __init__(self, objectives: Objectives) -> None:
        self.objectives = objectives

    def trial(self, base: Row, step: Tensor) -> Row | None:
        point = Row(self.objectives.trial(base.rows, step[None]), 0)
        return point if point.loss < np.inf else None

    def accept(self, point: Row) -> Row:
        return Row(self.objectives.accept(point.rows), 0)


@dataclass(frozen=True, eq=False)
class Memory(Rows):
    """Each row's last `steps` and the `changes` of its gradient over them, `(rows, history, n)`."""

    steps: Tensor
    changes: Tensor

    def direction(self, gradient: Tensor, scaling: Scaling) -> Tensor:
        """The two loops of L-BFGS, as triangular solves (Byrd, Nocedal and Schnabel, 1994)."""
        if not self.steps.shape[1]:
            return -scaling(scaling(gradient))
        products = (self.steps @ self.changes.mT).triu()
        curvatures = products.diagonal(0, 1, 2)
        curvatures += curvatures == 0  # a pair of zeros then has no effect
        first = torch.linalg.solve_triangular(products, project(self.steps, gradient)[..., None], upper=True)[..., 0]
        middle = scaling(scaling(gradient - combine(first, self.changes)))
        pulls = (curvatures * first - project(self.changes, middle))[..., None]
        second = torch.linalg.solve_triangular(products.mT, pulls, upper=False)[..., 0]
        return -(middle + combine(second, self.steps))

    def after(self, step: Tensor, change: Tensor, history: int) -> "Memory":
        """With one more pair, where the loss is convex along it, and without the oldest."""
        is_convex = dot(step, change)[:, None] > 0
        pairs = zip(self.columns, (step, change), strict=True)
        return Memory(
            *(torch.cat([old, torch.where(is_convex, new, 0)[:, None]], 1)[:, -history:] for old, new in pairs)
        )


def relaxation(objectives: Objectives, points: Points, damping: float) -> Descent:
    """Gradient steps of length `damping`, shortened for as long as they overshoot."""
    lengths = np.full(len(points), damping)
    while True:
        points, lengths = line_search(objectives, points, -points.gradient, lengths, flatness=np.inf)
        going = yield points, lengths > 0
        objectives, points, lengths = objectives[going], points[going], np.minimum(damping, 1.25 * lengths[going])


def nonlinear_cg(objectives: Objectives, points: Points) -> Descent:
    """Conjugate gradients by Polak and Ribière, restarted when the direction no longer descends."""
    direction, lengths = -points.gradient, np.ones(len(points))
    while True:
        before = points.gradient
        points, lengths = line_search(objectives, points, direction, lengths, flatness=0.1)
        going = yield points, lengths > 0
        after = points.gradient
        direction = (dot(after, after - before) / dot(before, before)).clamp(min=0)[:, None] * direction - after
        direction = take(torch.where(dot(direction, after)[:, None] < 0, direction, -after), going)
        objectives, points, lengths = objectives[going], points[going], lengths[going]


def newton(objectives: Objectives, points: Points) -> Descent:
    """Truncated Newton steps, solved more exactly as the gradient falls."""
    first = points.gradient.norm(dim=1)
    while True:
        forcing = (points.gradient.norm(dim=1) / first).clamp(1e-3, 0.1)
        direction = conjugate_gradient(objectives.hessian(points), -points.gradient, forcing, _NEWTON_PRODUCTS)
        points, lengths = line_search(objectives, points, direction, np.ones(len(points)), flatness=0.9)
        going = yield points, lengths > 0
        objectives, points, first = objectives[going], points[going], take(first, going)


def line_search(
    objectives: Objectives,
    base: Points,
    direction: Tensor,
    length: Array,
    flatness: float,
    trials: int = LINE_SEARCH_TRIALS,
    reach: Array = np.inf,
) -> tuple[Points, Array]:
    """Lower points along `direction` where the slope has shrunk by `flatness`, and the lengths of the steps to them.

    The first trial is within `reach`. A row that finds no lower point stays, with a length of zero.
    """
    slope, size = on_host(dot(base.gradient, direction), direction.norm(dim=1))
    length = np.fmin(length, reach / size)
    best, least, taken = base, np.zeros_like(slope), np.zeros_like(slope)
    low, low_slope, high, is_open = taken, slope, np.full_like(slope, np.inf), slope < 0
    for _ in range(trials):
        if not is_open.any():
            break
        own, along = base[is_open], take(direction, is_open)
        trial = objectives[is_open].trial(own, placed(length[is_open, None], along) * along)
        there, estimate = on_host(dot(trial.gradient, along), dot(own.gradient + trial.gradient, trial.x - own.x) / 2)
        unknown = np.full_like(slope, np.nan)
        there = put(unknown, is_open, np.where(trial.loss < np.inf, there, np.nan))
        rise = put(unknown, is_open, descent.rise(trial.loss - own.loss, estimate, own.noise))
        is_lower = rise <= np.minimum(_SUFFICIENT_DECREASE * length * slope, least)
        if is_lower.any():
            best = best.put(is_lower, trial[is_lower[is_open]])
        least, taken = np.where(is_lower, rise, least), np.where(is_lower, length, taken)
        is_open = is_open & ~(is_lower & (abs(there) <= -flatness * slope))
        secant = np.where(there > low_slope, low + (length - low) * low_slope / (low_slope - there), np.inf)
        is_short = is_lower & (there < 0)
        low, low_slope = np.where(is_short, length, low), np.where(is_short, there, low_slope)
        high = np.where(is_short, high, length)
        width = high - low
        inner = np.where(secant < low + 0.9 * width, np.maximum(secant, low + 0.1 * width), low + width / 2)
        length = np.where(np.isinf(high), np.minimum(secant, 10 * length), inner)
    return objectives.accept(best), taken
