"""The two losses of a batch: `S − λF` at fixed multipliers, and `S` on the surfaces `F = z`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor

from ldtorch.instantons.batch.sweeps import Samples, Sweeps
from ldtorch.instantons.solver.losses import ROUNDING
from ldtorch.numerics.linear.krylov import Operator
from ldtorch.numerics.optimise.lockstep import Points, lbfgs
from ldtorch.numerics.rows import Rows, combine, dot

# A trial whose path takes longer than this to settle is cheaper to shorten than to finish.
_PATH_ITERATIONS = 6
# A point's path, and its distance from the surface, may be off by this share of the gradient that is left.
_SLACK = 0.05


@dataclass(frozen=True)
class Aims(Rows):
    """For each row: its place in the batch, its target or multiplier, its noiseless `F` and the residual to reach."""

    item: Tensor
    level: Tensor
    noiseless: Tensor
    tolerance: Tensor


@dataclass(frozen=True)
class Iterates(Points):
    """Samples with their multipliers λ, and the gradients `∇S − λ·∇F`, whose relative sizes are the `residual`."""

    sample: Samples
    aim: Aims
    multiplier: Tensor
    action: Tensor
    residual: Tensor

    @property
    def converged(self) -> Tensor:
        return self.loss.isfinite() & (self.residual <= self.aim.tolerance)


@dataclass(frozen=True)
class Losses(ABC):
    """A loss on one grid.

    `report` is told of each round of a descent, `rounds` bounds their number, and each row remembers `history` of them.
    """

    sweeps: Sweeps
    report: Callable[[Iterates], None]
    rounds: int
    history: int

    @abstractmethod
    def _multiplier(self, sample: Samples, aim: Aims) -> Tensor: ...

    @abstractmethod
    def _loss_and_action(self, sample: Samples, aim: Aims, multiplier: Tensor) -> tuple[Tensor, Tensor]: ...

    def _restoring(self, sample: Samples, aim: Aims, step: Tensor) -> Tensor:
        """`step`, plus what brings its end to the surface to first order, if there is one."""
        return step

    def _is_on_surface(self, points: Iterates, slack: Tensor) -> Tensor:
        return torch.ones_like(points.done)

    def _tangent(self, sample: Samples) -> Operator:
        return lambda vector: vector

    def at(self, sample: Samples, aim: Aims) -> Iterates:
        """The samples as they stand, settled or not."""
        multiplier = self._multiplier(sample, aim)
        loss, action = self._loss_and_action(sample, aim, multiplier)
        gradient = sample.cost_gradient - combine(multiplier, sample.jacobian)
        noise = ROUNDING * torch.finfo(loss.dtype).eps * (sample.cost.abs() + dot(multiplier.abs(), sample.value.abs()))
        length = gradient.norm(dim=1)
        residual = torch.where(length == 0, 0, length / sample.cost_gradient.norm(dim=1).maximum(length))
        loss = torch.where(length.isfinite(), loss, math.inf)
        return Iterates(
            sample.x, loss, gradient, noise, residual <= aim.tolerance, sample, aim, multiplier, action, residual
        )

    def trial(self, base: Iterates, step: Tensor) -> Iterates:
        """The points at `base.x + step`, back on the surface."""
        return self.settle(self._moved(base, step), base.residual)

    def settle(self, points: Iterates, residual: Tensor | None = None) -> Iterates:
        """Solve for the paths and their ends together, as well as the `residual` needs. A failure has infinite loss."""
        for iterations_left in range(_PATH_ITERATIONS, -1, -1):
            least = points.residual if residual is None else points.residual.minimum(residual)
            slack = _SLACK * least.maximum(points.aim.tolerance).clamp(max=0.1)
            is_open = points.loss.isfinite() & ~(points.sample.is_settled(slack) & self._is_on_surface(points, slack))
            if not (iterations_left and is_open.any()):
                break
            near = points[is_open]
            points = points.put(is_open, self._moved(near, torch.zeros_like(near.x)))
        return replace(points, loss=points.loss.masked_fill(is_open, math.inf))

    def minimise(self, points: Iterates, rounds: int | None = None) -> Iterates:
        """Descend until each row has met its tolerance or stalled, or the rounds are spent."""
        descent = lbfgs(self.trial, points, self._reach(points), self.history)
        for points in islice(descent, min(self.rounds, rounds or self.rounds)):
            self.report(points)
        return points

    def hessian(self, points: Iterates) -> Operator:
        """Products with each row's Hessian along its surface, as differences of exact gradients."""
        here, tangent, sizes = points.sample, self._tangent(points.sample), points.x.norm(dim=1, keepdim=True)
        length = torch.finfo(sizes.dtype).eps ** 0.4 * torch.where(sizes > 0, sizes, 1)

        def product(vector: Tensor) -> Tensor:
            along = tangent(vector)
            # The correction is left out, so that both gradients share the same small error.
            there = self.sweeps.sample(here.x + length * along, here.path + here.response(length * along))
            change = there.cost_gradient - combine(points.multiplier, there.jacobian) - points.gradient
            return tangent(change / length) + (vector - along)

        return product

    def _reach(self, points: Iterates) -> Tensor:
        return torch.full_like(points.loss, math.inf)

    def _moved(self, base: Iterates, step: Tensor) -> Iterates:
        return self.at(self.sweeps.moved(base.sample, self._restoring(base.sample, base.aim, step)), base.aim)


class Tilted(Losses):
    """`S − λ·F`, with each `level` a multiplier λ."""

    def _multiplier(self, sample: Samples, aim: Aims) -> Tensor:
        return aim.level

    def _loss_and_action(self, sample: Samples, aim: Aims, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        return sample.cost - dot(multiplier, sample.value), sample.cost


class Constrained(Losses):
    """`S` on the surface where `F` equals `level`."""

    def _multiplier(self, sample: Samples, aim: Aims) -> Tensor:
        return dot(sample.normals(), sample.cost_gradient[:, None])

    def _loss_and_action(self, sample: Samples, aim: Aims, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        action = sample.cost - dot(multiplier, sample.value - aim.level)
        return action, action

    def _restoring(self, sample: Samples, aim: Aims, step: Tensor) -> Tensor:
        return step + combine(aim.level - sample.value - dot(sample.jacobian, step[:, None]), sample.normals())

    def _is_on_surface(self, points: Iterates, slack: Tensor) -> Tensor:
        sample, aim = points.sample, points.aim
        leverage = sample.jacobian.norm(dim=2) * sample.x.norm(dim=1, keepdim=True)
        allowed = slack[:, None] * leverage.minimum((aim.level - aim.noiseless).norm(dim=1, keepdim=True))
        rounding = ROUNDING / 5 * torch.finfo(slack.dtype).eps * (aim.level.abs() + leverage)
        return ((sample.value - aim.level).abs() <= allowed + rounding).all(1)

    def _tangent(self, sample: Samples) -> Operator:
        normals = sample.normals()
        return lambda vector: vector - combine(dot(sample.jacobian, vector[:, None]), normals)

    def _reach(self, points: Iterates) -> Tensor:
        return points.x.norm(dim=1) / 2
