"""The losses: `S − λF` at a fixed multiplier, and `S` on the surface `F = z` or with a penalty for leaving it."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.linear.krylov import Operator
from ldtorch.numerics.optimise.descent import CurvedObjective, Point
from ldtorch.rollout.engines.engine import Trace

# Rounding in a rollout, in units of the dtype's epsilon.
ROUNDING = 50
_RETRACTION_STEPS = 10
# A trial whose path takes longer than this to settle is cheaper to shorten than to finish.
_PATH_ITERATIONS = 6
# A trial point may miss the surface, and its gradient be inexact, by this share of the gradient that is left.
_SLACK = 0.03


@dataclass(frozen=True)
class Sample:
    """A control with its cost, its observable `(k,)`, and their gradients `(n,)` and `(k, n)`."""

    x: Tensor
    cost: float
    value: Tensor
    cost_gradient: Tensor
    jacobian: Tensor
    trace: Trace | None = None
    settled: bool = True

    @cached_property
    def sensitivities(self) -> Tensor:
        """The length of each component's gradient."""
        return self.jacobian.norm(dim=1)

    @cached_property
    def normals(self) -> Tensor:
        """`(k, n)`: the shortest changes of the control that move each component by one and leave the others."""
        lengths = torch.where(self.sensitivities > 0, self.sensitivities, 1)[:, None]
        rows = self.jacobian / lengths
        return (rows if len(rows) == 1 else torch.linalg.pinv(rows).T) / lengths


def sample(
    problem: ControlProblem,
    x: Tensor,
    near: Sample | None = None,
    tolerance: float = 0.0,
    iterations: int | None = None,
) -> Sample | None:
    """Roll `x` out and differentiate. None when the path or a gradient blows up.

    The other arguments are for an iterative engine: the sample to start from, and those of `Engine.relaxed`.
    """
    if near is not None:
        problem.engine.trace = near.trace
    with autograd_on(), problem.engine.relaxed(tolerance, iterations):
        leaf = x.detach().requires_grad_()
        cost, value = problem.evaluate(leaf)
        if not math.isfinite((cost + value.sum()).item()):
            return None
        jacobian = torch.stack([pull_back(component, [leaf])[0] for component in value])
        is_quadratic = problem.system.gaussian and not problem.system.inputs
        cost_gradient = x if is_quadratic else pull_back(cost, [leaf])[0]
    if not math.isfinite(jacobian.norm() + cost_gradient.norm()):
        return None
    return Sample(x, cost.item(), value.detach(), cost_gradient, jacobian, problem.engine.trace, problem.engine.settled)


@dataclass(frozen=True)
class Iterate(Point):
    """A sample with its multiplier λ, and the gradient `∇S − λ·∇F`, whose relative size is the `residual`."""

    sample: Sample
    multiplier: Tensor
    action: float
    residual: float


class Loss(CurvedObjective[Iterate]):
    """What the losses share. `tolerance` is the residual at which the descent will stop."""

    def __init__(self, problem: ControlProblem, level: Tensor, tolerance: float) -> None:
        self.problem, self.level, self.tolerance = problem, level, tolerance
        self.rounding = ROUNDING * torch.finfo(level.dtype).eps

    @abstractmethod
    def at(self, sample: Sample) -> Iterate:
        """The sample as the base of a descent."""

    @abstractmethod
    def action_error(self, point: Iterate, stalled: bool) -> float:
        """What the gradient left at `point` may still cost the action."""

    def tangent(self, point: Iterate, vector: Tensor) -> Tensor:
        """The part of `vector` along which the descent is free to move."""
        return vector

    def hessian(self, point: Iterate) -> Operator:
        """Differences of exact gradients: they need no second derivative of the user's functions, and no memory."""
        share = (self.rounding / ROUNDING) ** 0.4
        here = point.sample
        if here.trace is not None:  # an iterative engine's gradient may be too rough to take differences of
            here = sample(self.problem, here.x, here, share / 1e3) or here
        length = share * (float(here.x.norm()) or 1.0)

        def product(vector: Tensor) -> Tensor:
            along = self.tangent(point, vector)
            step = length / float(vector.norm())
            there = sample(self.problem, here.x + step * along, here, share / 1e3)
            if there is None:
                return vector
            change = there.cost_gradient - here.cost_gradient - point.multiplier @ (there.jacobian - here.jacobian)
            return self.tangent(point, change / step) + (vector - along)

        return product

    def _path_tolerance(self, residual: float) -> float:
        return _SLACK * min(max(residual, self.tolerance), 0.1) / 3

    def _iterate(self, sample: Sample, multiplier: Tensor, loss: float, action: float) -> Iterate:
        gradient = sample.cost_gradient - multiplier @ sample.jacobian
        noise = self.rounding * (abs(sample.cost) + float(multiplier.abs() @ sample.value.abs()))
        length = float(gradient.norm())
        size = max(float(sample.cost_gradient.norm()), length, noise**0.5)
        return Iterate(sample.x, loss, gradient, noise, sample, multiplier, action, length / size if size else 0.0)


class Tilted(Loss):
    """`S − λ·F`, with `level` the multiplier λ."""

    def at(self, sample: Sample) -> Iterate:
        return self._iterate(sample, self.level, sample.cost - float(self.level @ sample.value), sample.cost)

    def trial(self, base: Iterate, step: Tensor) -> Iterate | None:
        there = sample(self.problem, base.x + step, base.sample, self._path_tolerance(base.residual), _PATH_ITERATIONS)
        return self.at(there) if there is not None and there.settled else None

    def action_error(self, point: Iterate, stalled: bool) -> float:
        return 2 * point.residual * point.action


class Penalised(Tilted):
    """The augmented Lagrangian `S − λ·(F − z) + ½ Σ w (F − z)²`, with `level` the target z."""

    def __init__(
        self, problem: ControlProblem, level: Tensor, tolerance: float, multiplier: Tensor, weights: Tensor
    ) -> None:
        super().__init__(problem, level, tolerance)
        self.multiplier, self.weights = multiplier, weights

    def at(self, sample: Sample) -> Iterate:
        miss = sample.value - self.level
        loss = sample.cost - float((self.multiplier - self.weights * miss / 2) @ miss)
        return self._iterate(sample, self.multiplier - self.weights * miss, loss, sample.cost)

    def hessian(self, point: Iterate) -> Operator:
        product, jacobian = super().hessian(point), point.sample.jacobian
        return lambda vector: product(vector) + (self.weights * (jacobian @ vector)) @ jacobian


class Constrained(Loss):
    """`S` on the surface where `F` equals `level`.

    Each trial point is moved back to the surface along the base point's normals, so the descent sees a smooth
    function with no penalty in it, however steep `F` is. `gap` is the distance of the level from the noiseless `F`.
    """

    def __init__(self, problem: ControlProblem, level: Tensor, tolerance: float, gap: float) -> None:
        super().__init__(problem, level, tolerance)
        self.gap = gap

    def at(self, sample: Sample) -> Iterate:
        return self._on_surface(sample, sample.normals @ sample.cost_gradient)

    def accept(self, point: Iterate) -> Iterate:
        return self.at(point.sample)

    def tangent(self, point: Iterate, vector: Tensor) -> Tensor:
        return vector - (point.sample.jacobian @ vector) @ point.sample.normals

    def action_error(self, point: Iterate, stalled: bool) -> float:
        # In a flat valley, such as the time of a barrier crossing, the excess is of first order in the gradient.
        return (10 * point.residual**2 if stalled else point.residual) * point.action

    def trial(self, base: Iterate, step: Tensor) -> Iterate | None:
        """Newton's method along the base's normals.

        An iterative engine takes one iteration between those, so that the path and its end are solved for together.
        That stays well conditioned where the path alone is exponentially sensitive, as it is near a separatrix.
        """
        normals, near = base.sample.normals, base.sample
        shift = correction = self.level - near.value - near.jacobian @ step
        least, reach = math.inf, float(step.norm() + (shift @ normals).norm())
        for _ in range(_RETRACTION_STEPS):
            there = sample(self.problem, base.x + step + shift @ normals, near, self._path_tolerance(base.residual), 1)
            inverse = None if there is None else _inverse(there.jacobian @ normals.T, base.sample)
            miss = math.inf if there is None else float(((there.value - self.level) @ normals).norm())
            if there is None or inverse is None or (there.settled and miss >= least):
                if math.isinf(least):
                    return None
                correction = correction / 2
                shift = shift - correction
                continue
            point = self._on_surface(there, (normals @ there.cost_gradient) @ inverse)
            if self._is_on_surface(there, min(point.residual, base.residual)):
                return point
            near, least = there, miss if there.settled else math.inf
            correction = inverse @ (self.level - there.value)
            if not there.settled and (correction @ normals).norm() > 2 * reach:
                return None
            shift = shift + correction
        return None

    def land(self, x: Tensor) -> Sample | None:
        """A control that is almost on the surface, moved onto it by the same joint iteration, if that converges."""
        reach, here = float(x.norm()) / 10, None
        for _ in range(_RETRACTION_STEPS):
            here = sample(self.problem, x, here, self._path_tolerance(0.0 if here is None else 1e-4), 1)
            if here is None or self.holds(here):
                return here
            step = (self.level - here.value) @ here.normals
            if not step.norm() <= reach:
                return None
            x, reach = x + step, float(step.norm()) if here.settled else reach
        return None

    def holds(self, sample: Sample) -> bool:
        """Whether a descent can begin at `sample`."""
        return self._is_on_surface(sample, self.at(sample).residual)

    def _is_on_surface(self, sample: Sample, residual: float) -> bool:
        """Whether the level is met as well as a point with this `residual` needs."""
        leverage = sample.sensitivities * sample.x.norm()
        allowed = _SLACK * min(max(residual, self.tolerance), 0.3) * leverage.clamp(max=self.gap)
        rounding = self.rounding * (self.level.abs() + leverage) / 5
        return sample.settled and bool(((sample.value - self.level).abs() <= allowed + rounding).all())

    def _on_surface(self, sample: Sample, multiplier: Tensor) -> Iterate:
        action = sample.cost - float(multiplier @ (sample.value - self.level))
        return self._iterate(sample, multiplier, action, action)


def _inverse(response: Tensor, base: Sample) -> Tensor | None:
    """The inverse of a trial's response to the base's normals, or None once the surface has turned away from them."""
    if len(response) == 1:
        return 1 / response if response > 0 else None
    lengths = torch.where(base.sensitivities > 0, base.sensitivities, 1)
    units = lengths[:, None] / lengths
    return torch.linalg.pinv(response / units, rtol=torch.finfo(response.dtype).eps ** 0.5) * units
