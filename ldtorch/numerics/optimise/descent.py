"""`torch.optim.LBFGS` as a generator of ever lower points. The caller decides when to stop.

It expects variables scaled so that the Hessian is near the identity, and ends when it can go no lower.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from ldtorch.numerics.linear.krylov import Operator
from ldtorch.numerics.rows import Array

# torch's thresholds are absolute, so it is shown a first gradient of this length, far above them.
_SHOWN_GRADIENT = 1e5
LINE_SEARCH_TRIALS = 25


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


def rise(change: Array, estimate: Array, noise: Array) -> Array:
    """The `change` of a loss, or where rounding hides it, its `estimate` from the gradients (Hager and Zhang, 2005)."""
    return np.where((abs(change) <= noise) & (abs(estimate) <= 2 * noise), estimate, change)


def _rise(base: Point, trial: Point) -> float:
    change = trial.loss - base.loss
    if abs(change) > base.noise:
        return float(change)
    return float(rise(change, float((base.gradient + trial.gradient) @ (trial.x - base.x)) / 2, base.noise))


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
        * min(1.0, float(reach) / float(scaling(first).norm())),  # undoes torch's own first step
        max_iter=1,
        max_eval=LINE_SEARCH_TRIALS + 1,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=history,
        line_search_fn="strong_wolfe",
    )
    trials: list[tuple[Tensor, P, float]] = []
    calls = count()  # in each iteration the first is at the point itself

    def closure() -> float:
        trial = objective.trial(point, unit * scaling(step.detach())) if next(calls) else point
        if trial is None:  # an infinite loss with a NaN gradient makes the search bisect
            step.grad = torch.full_like(step, math.nan)
            return math.inf
        step.grad = scaling(trial.gradient) / unit
        if trial is point:
            return 0.0
        trials.append((step.detach().clone(), trial, change := _rise(point, trial)))
        return change / unit**2

    while True:
        optimiser.step(closure)
        ends = trials if next(calls) == 2 else (each for each in reversed(trials) if torch.equal(each[0], step))
        _, taken, change = next(iter(ends), (None, None, 0.0))
        if taken is None or not change < 0:
            return
        point = objective.accept(taken)
        yield point
        trials.clear()
        calls = count()
        step.detach().zero_()
        optimiser.param_groups[0]["lr"] = 1.0
