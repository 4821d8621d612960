"""Linear feedback around an instanton, from the backward Riccati equation of a one-step map.

In continuous time that is `−Ẇ = H_xx + H_xθ W + W H_θx + W H_θθ W`, from `W(T) = λ∇²F`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.linear.riccati import riccati_sweep
from ldtorch.numerics.repeatable import running_sum
from ldtorch.rollout.steppers.stepper import Stepper

# A penalty on missing the threshold that is this many times its natural size acts as a constraint.
_PINNING = 100.0


@dataclass(frozen=True)
class Feedback:
    """How the best control answers a deviation `δ` from the instanton at each step, with `G = λF` the gain.

    Under that control and noise of level ε, `G` ends normal, with mean `G* + response·δ` and variance `ε·variance`.
    """

    gains: Tensor | None
    """`(steps, m, width)`: the control changes by `gains δ`. In continuous time they are `σᵀW`. None means zero."""
    response: Tensor
    """`(steps, width)`."""
    variance: Tensor
    """`(steps,)`."""
    push: Tensor
    """`(steps, m)`: the change of the control for a relative change of the multiplier."""


def linear_feedback(momenta: Tensor, controls: Tensor, dt: float) -> Feedback:
    """The feedback if `F` were linear in the noise. It needs no matrix, so it serves states of any size."""
    return Feedback(None, momenta[: len(controls)], _sums_to_come(dt * controls.square().sum(-1)), controls)


def riccati_feedback(
    stepper: Stepper,
    times: Tensor,
    path: Tensor,
    controls: Tensor,
    momenta: Tensor,
    gain: Callable[[Tensor], Tensor],
    threshold: bool,
) -> Feedback | None:
    """The feedback around a minimum of `½∫‖u‖² dt − gain(y(T))`, or None if the Riccati equation blows up.

    `path` and `momenta` are `(steps + 1, width)`, and `controls` `(steps, m)` is constant on each step.

    A `threshold` on `F` is also one on any rising function of `F`. The one taken here makes the rate function
    quadratic, so the equation has a solution even where `I(z)` is not convex, and is exact for `F = x²` or `eˣ`.
    """
    jacobians, hessians = _step_derivatives(stepper, times, path, controls, momenta)
    slope = momenta[-1].double()
    curvature = _hessians(gain, path[-1:])[0].double()
    quadratic = 1 / float((times.diff() * controls.square().sum(-1)).sum()) if threshold else 0.0
    curvature = curvature - _PINNING * quadratic * torch.outer(slope, slope)
    swept = riccati_sweep(
        jacobians.double(), slope.new_zeros(hessians.shape[:2]), -hessians.double(), slope, -curvature
    )
    if swept is None:
        return None
    gains, push = -swept.gains[..., :-1], swept.gains[..., -1]
    response, variance = swept.slopes, _sums_to_come(swept.decrements)
    if threshold:  # another penalty on (G − G*)² changes each matrix by rank one
        change = quadratic - 1 / variance[0]
        factor = 1 / (1 + change * variance)
        push = push * factor[:, None]
        gains = gains - change * push[:, :, None] * response[:, None]
        response, variance = response * factor[:, None], variance * factor
    return Feedback(*(part.to(path) for part in (gains, response, variance, push)))


def _step_derivatives(
    stepper: Stepper, times: Tensor, path: Tensor, controls: Tensor, momenta: Tensor
) -> tuple[Tensor, Tensor]:
    """In `z = (y, u)`: each step's Jacobian, and the Hessian of `θ·step − cost`."""
    t, dt, width = times[:-1], times.diff(), path.shape[1]

    def step(z: Tensor) -> Tensor:
        return stepper(t, dt, z[..., :width], torch.cat([z[..., width:], torch.zeros_like(z[..., width:])], -1))

    points = torch.cat([path[:-1], controls], -1)
    hessians = _hessians(lambda z: (momenta[1:] * step(z)).sum(-1) - dt / 2 * z[..., width:].square().sum(-1), points)
    return linearise(step, points, outputs=width)[1][0], hessians


def _hessians(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Of a row-wise scalar function, at `points` `(n, size)`."""
    return linearise(partial(gradient, function), points, outputs=points.shape[1])[1][0]


def _sums_to_come(values: Tensor) -> Tensor:
    return running_sum(values.flip(0)).flip(0)
