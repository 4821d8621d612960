"""The losses, for rows: `S − λF` at a fixed multiplier, and `S` on the surface `F = z` or with a penalty off it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.linear.krylov import Operator
from ldtorch.numerics.rows import Array, Rows, combine, on_host, placed, project, take
from ldtorch.rollout.engines.engine import Accuracy, Warm

# Rounding in a rollout, in units of the dtype's epsilon.
_ROUNDING = 50
_RETRACTION_STEPS = 10
# A trial whose path takes longer than this to settle is cheaper to shorten than to finish.
PATH_ITERATIONS = 6
# A trial point may miss the surface, and its gradient be inexact, by this share of the gradient that is left.
_SLACK = 0.03


@dataclass(frozen=True, eq=False)
class Samples(Rows):
    """Controls `x` with their `cost` and observable `(rows, k)`, and the gradients `(rows, n)` and `(rows, k, n)`."""

    x: Tensor
    cost_gradient: Tensor
    jacobian: Tensor
    warm: Warm | None
    cost: Array
    """Infinite where the path or a gradient blows up."""
    value: Array
    length: Array
    """That of `x`. `slope` is that of the cost's gradient, and `sensitivities` those of the observable's."""
    slope: Array
    sensitivities: Array
    settled: Array
    triangle: Array
    """`R` of the QR factors of the observable's gradients and the cost's, which has all their lengths and angles."""

    @cached_property
    def normals(self) -> Tensor:
        """`(rows, k, n)`: the shortest changes of the control that move each component by one and leave the others."""
        lengths = placed(np.where(self.sensitivities > 0, self.sensitivities, 1)[..., None], self.x)
        units = self.jacobian / lengths
        return (units if units.shape[1] == 1 else torch.linalg.pinv(units.nan_to_num(0, 0, 0)).mT) / lengths

    @cached_property
    def small_normals(self) -> Array:
        """The `normals` in the basis of the `triangle`, which tells their products with no wait for the device."""
        lengths = np.where(self.sensitivities > 0, self.sensitivities, 1)[..., None]
        units = self.triangle[..., :-1].swapaxes(1, 2) / lengths
        if units.shape[1] > 1:
            cutoff = torch.finfo(self.x.dtype).eps * max(self.jacobian.shape[1:])
            units = np.linalg.pinv(np.nan_to_num(units, posinf=0, neginf=0), cutoff).swapaxes(1, 2)
        return units / lengths

    def towards(self, level: Array) -> Tensor:
        """The shortest steps that would bring a linear observable to `level`."""
        return combine(placed(level - self.value, self.x), self.normals)


def sample(
    problem: ControlProblem, x: Tensor, warm: Warm | None, tolerance: Array = 0.0, *, iterations: int | None = None
) -> Samples:
    """Roll the controls out, with that `Accuracy`, and differentiate."""
    return _sample_along(problem, x, warm, Accuracy(tolerance, iterations))[0]


def _sample_along(
    problem: ControlProblem, x: Tensor, warm: Warm | None, accuracy: Accuracy, way: "_Retraction | None" = None
) -> tuple[Samples, list[Array]]:
    """Also, for the same one wait, the slopes of the observable and the cost along a `way`, and its reach."""
    with autograd_on():
        leaf = x.detach().requires_grad_()
        cost, value, _, warm, settled = problem.evaluate(leaf, warm, accuracy)
        by_value = [pull_back(total, [leaf])[0] for total in value.sum(0).unbind()]
        is_quadratic = isinstance(problem.system.noise, GaussianNoise) and not problem.system.initial.inputs
        cost_gradient = x if is_quadratic else pull_back(cost.sum(), [leaf])[0]
    gradients = torch.stack([*by_value, cost_gradient.detach()], 1)
    along = [] if way is None else [gradients @ way.normals.mT, way.reach]
    costs, values, lengths, triangle, *products = on_host(
        cost, value, x.norm(dim=1), torch.linalg.qr(gradients.mT, mode="r").R, *along
    )
    sizes = np.sqrt(np.square(triangle).sum(1))
    # A square that the dtype cannot hold would spoil the products that follow.
    is_finite = np.isfinite(costs + values.sum(1)) & (sizes.max(1) < torch.finfo(x.dtype).max ** 0.5)
    columns = np.where(is_finite, costs, np.inf), values, lengths, sizes[:, -1], sizes[:, :-1], np.full(len(x), settled)
    return Samples(x, cost_gradient, gradients[:, :-1], warm, *columns, triangle), products


@dataclass(frozen=True, eq=False)
class Iterates(Rows):
    """Samples with their multipliers λ, and the gradients `∇S − λ·∇F`, whose relative sizes are the `residual`.

    The `loss` is infinite at a point that cannot be used, and its differences below `noise` are rounding.
    """

    sample: Samples
    gradient: Tensor
    loss: Array
    noise: Array
    multiplier: Array
    action: Array
    residual: Array

    @property
    def x(self) -> Tensor:
        return self.sample.x

    def only(self, is_valid: Array) -> "Iterates":
        """With an infinite loss in all other rows."""
        return replace(self, loss=np.where(is_valid, self.loss, np.inf))


@dataclass(frozen=True, eq=False)
class Loss(Rows, ABC):
    """Each problem states its loss, and `batched` stacks them. A descent stops at the residual `tolerance`."""

    problem: ControlProblem
    level: Array
    tolerance: Array

    @property
    def layout(self) -> Hashable:
        return type(self), self.problem.layout

    @property
    def room(self) -> int:
        return self.problem.room

    @property
    def rounding(self) -> float:
        return _ROUNDING * torch.finfo(self.problem.times.dtype).eps

    @abstractmethod
    def at(self, here: Samples) -> Iterates:
        """The samples as the bases of a descent."""

    def trial(self, base: Iterates, step: Tensor) -> Iterates:
        """The points at `base.x + step`."""
        tolerance = self._path_tolerance(base.residual)
        there = sample(self.problem, base.x + step, base.sample.warm, tolerance, iterations=PATH_ITERATIONS)
        return self.at(there).only(there.settled)

    def accept(self, points: Iterates) -> Iterates:
        return points

    def holds(self, points: Iterates) -> Array:
        """Whether a descent can begin at each of `points`, or at one `Row` of them."""
        return points.loss < np.inf

    def action_error(self, point: Iterates, stalled: bool) -> float:
        """What the gradient left at one `Row` may still cost the action."""
        return 2 * point.residual * point.action

    def tangent(self, points: Iterates, vector: Tensor) -> Tensor:
        """The part of `vector` along which the descent is free to move."""
        return vector

    def hessian(self, points: Iterates) -> Operator:
        """Differences of exact gradients: they need no second derivative of the user's functions, and no memory."""
        share, here = (self.rounding / _ROUNDING) ** 0.4, points.sample
        if here.warm is not None:  # an iterative engine's gradient may be too rough to take differences of
            here = sample(self.problem, here.x, here.warm, share / 1e3)
        lengths = placed(share * np.where(here.length > 0, here.length, 1)[:, None], here.x)
        multiplier = placed(points.multiplier, here.x)

        def product(vector: Tensor) -> Tensor:
            along, step = self.tangent(points, vector), lengths / vector.norm(dim=1, keepdim=True)
            there = sample(self.problem, torch.addcmul(here.x, step, along), here.warm, share / 1e3)
            change = there.cost_gradient - here.cost_gradient - combine(multiplier, there.jacobian - here.jacobian)
            image = self.tangent(points, change / step) + (vector - along)
            return image.where(placed(there.cost[:, None] < np.inf, image), vector)

        return product

    def _path_tolerance(self, residual: Array) -> Array:
        return _SLACK * np.clip(residual, self.tolerance, 0.1) / 3

    def _iterates(self, here: Samples, multiplier: Array, loss: Array, action: Array) -> Iterates:
        gradient = here.cost_gradient - combine(placed(multiplier, here.x), here.jacobian)
        noise = self.rounding * (abs(here.cost) + (abs(multiplier) * (abs(here.value) + self.problem.cancelled)).sum(1))
        left = here.triangle[..., -1] - (here.triangle[..., :-1] * multiplier[:, None]).sum(-1)
        length = np.sqrt(np.square(left).sum(1))
        residual = np.where(length == 0, 0, length / np.maximum(np.maximum(here.slope, length), noise**0.5))
        loss = np.where(np.isfinite(loss + length), loss, np.inf)
        return Iterates(here, gradient, loss, noise, multiplier, action, residual)


@dataclass(frozen=True, eq=False)
class Tilted(Loss):
    """`S − λ·F`, with `level` the multiplier λ."""

    def at(self, here: Samples) -> Iterates:
        return self._iterates(here, self.level, here.cost - (self.level * here.value).sum(1), here.cost)


@dataclass(frozen=True, eq=False)
class Penalised(Loss):
    """The augmented Lagrangian `S − λ·(F − z) + ½ Σ w (F − z)²`, with `level` the target z."""

    multiplier: Array
    weights: Array

    def at(self, here: Samples) -> Iterates:
        miss = here.value - self.level
        loss = here.cost - ((self.multiplier - self.weights * miss / 2) * miss).sum(1)
        return self._iterates(here, self.multiplier - self.weights * miss, loss, here.cost)

    def hessian(self, points: Iterates) -> Operator:
        product, jacobian, weights = super().hessian(points), points.sample.jacobian, placed(self.weights, points.x)
        return lambda vector: product(vector) + combine(weights * project(jacobian, vector), jacobian)


@dataclass(frozen=True, eq=False)
class _Retraction(Rows):
    """The way from `origin` back to the surface: a `shift` along `normals`, of which `correction` is the last part."""

    origin: Tensor
    normals: Tensor
    metric: Array
    """The inner products of the normals."""
    sensitivities: Array
    residual: Array
    reach: Tensor
    shift: Array
    correction: Array
    least: Array
    """The last settled point's distance from the surface."""

    def length(self, shift: Array) -> Array:
        return np.sqrt(np.einsum("ri,rij,rj->r", shift, self.metric, shift))

    def inverse(self, response: Array, rounding: float) -> Array:
        """The inverse of a trial's response to the normals. It is NaN once the surface has turned away from them."""
        if response.shape[1] == 1:
            return np.where(response > 0, 1 / response, np.nan)
        lengths = np.where(self.sensitivities > 0, self.sensitivities, 1)
        units = lengths[:, :, None] / lengths[:, None]
        return np.linalg.pinv(np.nan_to_num(response / units, posinf=0, neginf=0), rounding**0.5) * units


@dataclass(frozen=True, eq=False)
class Constrained(Loss):
    """`S` on the surface where `F` equals `level`.

    Each trial point is moved back to the surface along the base point's normals, so the descent sees a smooth
    function with no penalty in it, however steep `F` is. `gap` is the distance of the level from the noiseless `F`.
    """

    gap: Array

    def at(self, here: Samples) -> Iterates:
        return self._on_surface(here, (here.small_normals * here.triangle[:, None, :, -1]).sum(-1))

    def accept(self, points: Iterates) -> Iterates:
        return self.at(points.sample)

    def holds(self, points: Iterates) -> Array:
        return self._is_on_surface(points, points.residual)

    def tangent(self, points: Iterates, vector: Tensor) -> Tensor:
        return vector - combine(project(points.sample.jacobian, vector), points.sample.normals)

    def action_error(self, point: Iterates, stalled: bool) -> float:
        # In a flat valley, such as the time of a barrier crossing, the excess is of first order in the gradient.
        return (10 * point.residual**2 if stalled else point.residual) * point.action

    def trial(self, base: Iterates, step: Tensor) -> Iterates:
        """Newton's method along the base's normals.

        An iterative engine takes one iteration between those, so that the path and its end are solved for together.
        That stays well conditioned where the path alone is exponentially sensitive, as it is near a separatrix.
        """
        here, normals = base.sample, base.sample.normals
        aside, shift = combine(project(here.jacobian, step), normals), self.level - here.value
        reach = step.norm(dim=1) + (here.towards(self.level) - aside).norm(dim=1)
        metric, least = here.small_normals @ here.small_normals.swapaxes(1, 2), np.full(len(base), np.inf)
        origin = here.x + (step - aside)
        way = _Retraction(origin, normals, metric, here.sensitivities, base.residual, reach, shift, shift, least)
        return self._retract(way, here.warm, _RETRACTION_STEPS)

    def _retract(self, way: _Retraction, warm: Warm | None, attempts: int) -> Iterates:
        x = way.origin + combine(placed(way.shift, way.origin), way.normals)
        accuracy = Accuracy(self._path_tolerance(way.residual), iterations=1)
        there, (slopes, reach) = _sample_along(self.problem, x, warm, accuracy, way)
        response, pull = slopes[:, :-1], slopes[:, -1]
        inverse, miss = way.inverse(response, self.rounding / _ROUNDING), way.length(there.value - self.level)
        points = self._on_surface(there, np.einsum("ri,rij->rj", pull, inverse))
        is_worse = np.isinf(points.loss) | (there.settled & (miss >= way.least))
        arrived = ~is_worse & self._is_on_surface(points, np.minimum(points.residual, way.residual))
        if arrived.all():
            return points
        newton, back = np.einsum("rij,rj->ri", inverse, self.level - there.value), is_worse[:, None]
        going = ~arrived & np.where(is_worse, way.least < np.inf, there.settled | (way.length(newton) <= 2 * reach))
        if attempts == 1 or not going.any():
            return points.only(arrived)
        correction = np.where(back, way.correction / 2, newton)
        least = np.where(is_worse, way.least, np.where(there.settled, miss, np.inf))
        way = replace(
            way, shift=way.shift + np.where(back, -correction, correction), correction=correction, least=least
        )
        if warm is not None and there.warm is not None:
            warm = there.warm.put(is_worse, warm[is_worse]) if (is_worse & going).any() else there.warm
        return points.only(arrived).put(going, self[going]._retract(way[going], take(warm, going), attempts - 1))

    def land(self, x: Tensor, warm: Warm | None, *, boldly: bool = False) -> Iterates:
        """Controls that are almost on the surface, moved onto it by the same joint iteration, where that converges.

        `boldly`, they may be far off and end on any sheet of it.
        """
        return self._land(x, warm, np.full(len(x), np.inf), boldly, _RETRACTION_STEPS)

    def _land(self, x: Tensor, warm: Warm | None, reach: Array, boldly: bool, attempts: int) -> Iterates:
        here = sample(
            self.problem,
            x,
            warm,
            self._path_tolerance(1.0 if boldly else 1e-4 * (attempts < _RETRACTION_STEPS)),
            iterations=1,
        )
        points = self.at(here)
        if (arrived := self.holds(points)).all():
            return points
        length = np.linalg.norm(((self.level - here.value)[..., None] * here.small_normals).sum(1), axis=1)
        reach = here.length / 2 if boldly else np.where(reach < np.inf, reach, here.length / 10)
        going = ~arrived & (points.loss < np.inf) & (length < np.inf if boldly else length <= reach)
        if attempts == 1 or not going.any():
            return points.only(arrived)
        x = torch.addcmul(x, placed(np.fmin(1, reach / length)[:, None], x), here.towards(self.level))
        reach = np.where(here.settled & (length > 0), length, reach)
        further = self[going]._land(take(x, going), take(here.warm, going), reach[going], boldly, attempts - 1)
        return points.only(arrived).put(going, further)

    def _is_on_surface(self, points: Iterates, residual: Array) -> Array:
        """Whether the level is met as well as a point with this `residual` needs."""
        here, slack = points.sample, _SLACK * np.clip(residual, self.tolerance, 0.3)
        leverage = here.sensitivities.T * here.length  # transposed, so that rows and a single row broadcast alike
        allowed = (
            slack * np.minimum(leverage, self.gap)
            + self.rounding * (abs(self.level.T) + self.problem.cancelled + leverage) / 5
        )
        # A vast control has a vast allowance for rounding, so the miss must also be worth less than the whole cost.
        is_priced = abs(points.action - here.cost) <= abs(here.cost) + points.noise
        return here.settled & (points.loss < np.inf) & is_priced & (allowed >= abs(here.value - self.level).T).all(0)

    def _on_surface(self, here: Samples, multiplier: Array) -> Iterates:
        action = here.cost - (multiplier * (here.value - self.level)).sum(1)
        return self._iterates(here, multiplier, action, action)
