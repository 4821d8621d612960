"""L-BFGS and Lanczos for many independent problems at once. No row's numbers ever enter another's."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ldtorch.numerics.linear.krylov import Operator
from ldtorch.numerics.rows import Rows, combine, dot

_SUFFICIENT_DECREASE = 1e-4
# A line search gives up when its step has shrunk to this share of the quasi-Newton one.
_SHORTEST = 1e-3


@dataclass(frozen=True)
class Points(Rows):
    """Rows `x` with their losses and gradients. A loss that is not finite marks a point that could not be evaluated.

    Differences of a loss below its `noise` are rounding. A row that is `done` descends no further.
    """

    x: Tensor
    loss: Tensor
    gradient: Tensor
    noise: Tensor
    done: Tensor


P = TypeVar("P", bound=Points)


@dataclass(frozen=True)
class _Memory(Rows):
    """Each row's last steps and changes of gradient `(rows, history, n)`, and the share of its next step to try."""

    steps: Tensor
    changes: Tensor
    share: Tensor

    def direction(self, gradient: Tensor) -> Tensor:
        """The two-loop recursion from the identity. A pair of zeros has no effect."""
        pairs = []
        for step, change in zip(self.steps.unbind(1), self.changes.unbind(1), strict=True):
            curvature = dot(step, change)
            pairs.append((step, change, torch.where(curvature > 0, 1 / curvature, 0)))
        direction, weights = -gradient, []
        for step, change, inverse in reversed(pairs):
            weights.append(inverse * dot(step, direction))
            direction = direction.addcmul(weights[-1][:, None], change, value=-1)
        for (step, change, inverse), weight in zip(pairs, reversed(weights), strict=True):
            direction = direction.addcmul((weight - inverse * dot(change, direction))[:, None], step)
        return direction

    def after(self, base: Points, trial: Points, accepted: Tensor, history: int) -> "_Memory":
        """A row that moved adds a pair and forgets its oldest. One that did not shortens its step."""
        step, change = trial.x - base.x, trial.gradient - base.gradient
        is_convex = accepted & (dot(step, change) > 0)
        steps, changes = (
            torch.cat([old, torch.where(is_convex[:, None], new, 0)[:, None]], 1)[:, -history:]
            for old, new in ((self.steps, step), (self.changes, change))
        )
        # On concave ground the model knows nothing of the right length, so the steps grow until it is crossed.
        share = torch.where(is_convex, (3 * self.share).clamp(max=1), 2 * self.share)
        return replace(self, steps=steps, changes=changes, share=torch.where(accepted, share, self.share / 3))


def lbfgs(trial: Callable[[P, Tensor], P], points: P, reach: Tensor, history: int) -> Iterator[P]:
    """All rows after each round, in which every unfinished row tries one step of its own backtracking search.

    `trial(base, steps)` evaluates any subset of the rows. No step is longer than its row's `reach`. It ends when each
    row is `done` or can go no lower. The variables should be scaled so that the Hessians are near the identity.
    """
    rows = (~points.done & points.loss.isfinite()).nonzero()[:, 0]
    base, nothing = points[rows], points.x.new_zeros(len(rows), 0, points.x.shape[1])
    memory = _Memory(nothing, nothing, torch.ones_like(base.loss))
    while len(rows):
        direction = memory.direction(base.gradient)
        step = (memory.share * (reach[rows] / direction.norm(dim=1)).clamp(max=1))[:, None] * direction
        there = trial(base, step)
        accepted = _rise(base, there) < _SUFFICIENT_DECREASE * dot(base.gradient, step).clamp(max=0)
        memory, base = memory.after(base, there, accepted, history), base.put(accepted, there[accepted])
        yield (points := points.put(rows, base))
        going = ~base.done & (memory.share >= _SHORTEST)
        rows, base, memory = rows[going], base[going], memory[going]


def _rise(base: Points, trial: Points) -> Tensor:
    """The change of each loss, from the gradients where rounding hides it. It is NaN for a trial that failed."""
    change = torch.where(trial.loss.isfinite(), trial.loss - base.loss, torch.nan)
    estimate = dot(base.gradient + trial.gradient, trial.x - base.x) / 2
    return torch.where((change.abs() <= base.noise) & (estimate.abs() <= 2 * base.noise), estimate, change)


def least_modes(operator: Operator, starts: Tensor, accuracy: float, products: range) -> tuple[Tensor, Tensor]:
    """The least eigenvalue of each row's symmetric operator, to 5% or `accuracy`, and its unit eigenvector.

    The eigenvalue is NaN where the most `products` are too few.
    """
    found, modes = torch.full_like(starts[:, 0], torch.nan), torch.zeros_like(starts)
    for basis, values, vectors, remainder in _lanczos(operator, starts):
        count, least = basis.shape[1], values[:, 0]
        is_known = remainder * vectors[:, -1, 0].abs() < (0.05 * least.abs()).clamp(min=accuracy)
        if count < products.start:  # so soon, only an exhausted Krylov space is to be believed
            is_known = remainder < accuracy**2
        is_new = found.isnan() & is_known
        found = torch.where(is_new, least, found)
        modes = torch.where(is_new[:, None], combine(vectors[..., 0], basis), modes)
        if count == products.stop or not (found.isnan() & remainder.isfinite()).any():
            break
    return found, modes


def solve_symmetric(operator: Operator, right_sides: Tensor, rtol: float, products: int) -> Tensor:
    """Solve `A x = b` for each row. A row that `products` leave short of `rtol` gets its last iterate."""
    lengths = right_sides.norm(dim=1, keepdim=True)
    solutions, is_open = torch.zeros_like(right_sides), lengths[:, 0] > 0
    for basis, values, vectors, remainder in _lanczos(operator, right_sides):
        weights = dot(vectors, (vectors[:, 0] / values)[:, None])
        solutions = torch.where(is_open[:, None], lengths * combine(weights, basis), solutions)
        is_open = is_open & (remainder * weights[:, -1].abs() > rtol)
        if basis.shape[1] == products or not is_open.any():
            break
    return solutions


def _lanczos(operator: Operator, vector: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """The basis, the eigenvalues and eigenvectors within it, and the length of what falls outside, for each product."""
    basis = images = vector.new_empty(len(vector), 0, vector.shape[1])
    while basis.shape[1] < basis.shape[2]:
        vector = torch.nn.functional.normalize(vector, dim=1, eps=torch.finfo(vector.dtype).tiny)
        image = operator(vector)
        basis, images = torch.cat([basis, vector[:, None]], 1), torch.cat([images, image[:, None]], 1)
        projected = (basis @ images.mT).nan_to_num(0, 0, 0)  # one row's NaN would make eigh raise for all
        values, vectors = torch.linalg.eigh((projected + projected.mT) / 2)
        vector = image
        for _ in range(2):  # once is not enough in floating point
            vector = vector - combine(dot(basis, vector[:, None]), basis)
        yield basis, values, vectors, vector.norm(dim=1)
