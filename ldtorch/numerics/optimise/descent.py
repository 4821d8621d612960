"""Descent methods as generators of ever lower points. The caller decides when to stop.

All expect variables scaled so that the Hessian is near the identity. A generator ends when it can go no lower.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ldtorch.numerics.linear.krylov import Operator, conjugate_gradient

# torch's thresholds are absolute, so it is shown a first gradient of this length, far above them.
_SHOWN_GRADIENT = 1e5
_LINE_SEARCH_TRIALS = 25
_SUFFICIENT_DECREASE = 1e-4
_NEWTON_PRODUCTS = 50


@dataclass(frozen=True)
class Point:
    """A flat `x` with its loss and gradient. Differences of the loss below `noise` are rounding."""

    x: Tensor
    loss: float
    gradient: Tensor
    noise: float


P = TypeVar("P", bound=Point)


class Objective(ABC, Generic[P]):
    """A smooth function to minimise, possibly on a surface."""

    @abstractmethod
    def trial(self, base: P, step: Tensor) -> P | None:
        """The point at `base.x + step`, brought back to the surface if there is one, or None where it blows up."""

    def accept(self, point: P) -> P:
        """A trial point as the base of the next ones."""
        return point


def rise(base: Point, trial: Point) -> float:
    """The change of the loss. Where rounding hides it, the gradients still give it (Hager and Zhang, 2005)."""
    change = trial.loss - base.loss
    if abs(change) > base.noise:
        return change
    estimate = float((base.gradient + trial.gradient) @ (trial.x - base.x)) / 2
    return estimate if abs(estimate) <= 2 * base.noise else change


def lbfgs(
    objective: Objective[P], point: P, history: int = 30, reach: float = math.inf, scaling: Operator = lambda v: v
) -> Iterator[P]:
    """`torch.optim.LBFGS` with its strong Wolfe search, one iteration at a time. The first step is within `reach`.

    `scaling` is a symmetric change of variables: the nearer to the Hessian's inverse square root, the better.
    """
    first = scaling(point.gradient)
    length = float(first.norm())
    if not length > 0:
        return
    unit = length / _SHOWN_GRADIENT
    step = torch.nn.Parameter(torch.zeros_like(point.x))
    optimiser = torch.optim.LBFGS(
        [step],
        lr=float(first.abs().sum())
        / unit
        * min(1.0, reach / float(scaling(first).norm())),  # undoes torch's own first step
        max_iter=1,
        max_eval=_LINE_SEARCH_TRIALS + 1,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=history,
        line_search_fn="strong_wolfe",
    )
    trials: list[tuple[Tensor, P]] = []

    def closure() -> float:
        trial = objective.trial(point, unit * scaling(step.detach())) if step.any() else point
        if trial is None:  # an infinite loss with a NaN gradient makes the search bisect
            step.grad = torch.full_like(step, math.nan)
            return math.inf
        if trial is not point:
            trials.append((step.detach().clone(), trial))
        step.grad = scaling(trial.gradient) / unit
        return rise(point, trial) / unit**2

    while True:
        optimiser.step(closure)
        taken = next((trial for tried, trial in reversed(trials) if torch.equal(tried, step)), None)
        if taken is None or not rise(point, taken) < 0:
            return
        point = objective.accept(taken)
        yield point
        trials.clear()
        step.detach().zero_()
        optimiser.param_groups[0]["lr"] = 1.0


def relaxation(objective: Objective[P], point: P, damping: float) -> Iterator[P]:
    """Gradient steps of length `damping`, shortened for as long as they overshoot."""
    length = damping
    while found := _line_search(objective, point, -point.gradient, length, flatness=math.inf):
        point, taken = found
        length = min(damping, 1.25 * taken)
        yield point


def nonlinear_cg(objective: Objective[P], point: P) -> Iterator[P]:
    """Conjugate gradients by Polak and Ribière, restarted when the direction no longer descends."""
    direction, length = -point.gradient, 1.0
    while found := _line_search(objective, point, direction, length, flatness=0.1):
        before, (point, length) = point.gradient, found
        yield point
        weight = (point.gradient @ (point.gradient - before) / (before @ before)).clamp(min=0)
        direction = weight * direction - point.gradient
        if not direction @ point.gradient < 0:
            direction = -point.gradient


class CurvedObjective(Objective[P]):
    """An objective that also gives its Hessian."""

    @abstractmethod
    def hessian(self, point: P) -> Operator:
        """The product with the Hessian at `point`, along the surface if there is one."""


def newton(objective: CurvedObjective[P], point: P) -> Iterator[P]:
    """Truncated Newton steps, solved more exactly as the gradient falls."""
    first = float(point.gradient.norm())
    while first > 0:
        forcing = min(0.1, max(1e-3, float(point.gradient.norm()) / first))
        direction = conjugate_gradient(objective.hessian(point), -point.gradient, forcing, _NEWTON_PRODUCTS)
        if not (found := _line_search(objective, point, direction, 1.0, flatness=0.9)):
            return
        point = found[0]
        yield point


def _line_search(
    objective: Objective[P], point: P, direction: Tensor, length: float, flatness: float
) -> tuple[P, float] | None:
    """A lower point along `direction` where the slope has shrunk by `flatness`, with the step's length."""
    slope = float(point.gradient @ direction)
    best, low, low_slope, high = None, 0.0, slope, math.inf
    for _ in range(_LINE_SEARCH_TRIALS if slope < 0 else 0):
        trial = objective.trial(point, length * direction)
        there = math.nan if trial is None else float(trial.gradient @ direction)
        secant = low + (length - low) * low_slope / (low_slope - there) if there > low_slope else math.inf
        if trial is None or rise(point, trial) > min(_SUFFICIENT_DECREASE * length * slope, best[2] if best else 0):
            high = length
        else:
            best = trial, length, rise(point, trial)
            if abs(there) <= -flatness * slope:
                break
            low, low_slope, high = (length, there, high) if there < 0 else (low, low_slope, length)
        if math.isinf(high):
            length = min(secant, 10 * length)
        else:
            length = max(secant, low + 0.1 * (high - low)) if secant < low + 0.9 * (high - low) else (low + high) / 2
    return None if best is None else (objective.accept(best[0]), best[1])
