"""The Legendre transform `L(y, v) = max θ·v − H(y, θ)` when `H` is not quadratic, by Newton's method in θ.

Where the noise is degenerate `L` is infinite for most `v`. A `Slack` then adds a little noise in every direction,
and charges for it relative to the last momentum. That is the method of multipliers (Hestenes, 1969; Powell, 1969): as
the anchor converges, the extra noise goes unused.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.linear.tridiagonal import invert_definite, times_vector
from ldtorch.numerics.repeatable import nth_least
from ldtorch.transitions.mam.frame import CLOSE, Frame
from ldtorch.tuning import tuning

# From a momentum that is too large, Newton's method on an exponential gains one e-fold an iteration.
_ITERATIONS = 40
# Most points of a path rest, so the scale of its rounding is set by one this far up in size.
_TYPICAL = 0.95


class Slack(NamedTuple):
    """Replaces `H` by `H + ½ variance |θ − anchor|²`, with `variance` `(n,)` and `anchor` `(n, size)`."""

    variance: Tensor
    anchor: Tensor


class LegendreTransform(NamedTuple):
    """`L` `(n,)`, which is infinite where no momentum gives the velocity, the maximiser θ, and `∂θ/∂v`."""

    value: Tensor
    momentum: Tensor
    precision: Tensor


@dataclass(frozen=True)
class _Gain:
    """The concave `θ·v − H` at fixed points. A jump process needs its `rates` only once, and no autograd."""

    frame: Frame
    t: Tensor
    y: Tensor
    v: Tensor
    rates: Tensor | None
    slack: Slack | None

    def __getitem__(self, rows: Tensor) -> "_Gain":
        slack = self.slack and Slack(self.slack.variance[rows], self.slack.anchor[rows])
        rates = None if self.rates is None else self.rates[rows]
        return _Gain(self.frame, self.t[rows], self.y[rows], self.v[rows], rates, slack)

    def __call__(self, theta: Tensor, h: Tensor) -> Tensor:
        """The gain where `H` is `h`."""
        gain, slack = (theta * self.v).sum(-1) - h, self.slack
        return gain if slack is None else gain - slack.variance * (theta - slack.anchor).square().sum(-1) / 2

    def hamiltonian(self, theta: Tensor) -> Tensor:
        if self.rates is None:
            return self.frame.hamiltonian(self.t, self.y.expand_as(theta), theta)
        return (self.rates * (theta @ self.frame.jumps.T).expm1()).sum(-1)

    def expansion(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`H` with its first two derivatives in θ."""
        if self.rates is not None:
            jumps = self.frame.jumps
            tilts = theta @ jumps.T
            tilted, squares = self.rates * tilts.exp(), jumps[:, :, None] * jumps[:, None]
            covariance = (tilted @ squares.flatten(1)).view(-1, *squares.shape[1:])
            return (self.rates * tilts.expm1()).sum(-1), tilted @ jumps, covariance
        values = []

        def recorded(theta: Tensor) -> Tensor:
            values.append(self.hamiltonian(theta))
            return values[0]

        velocity, (covariance,) = linearise(lambda theta: gradient(recorded, theta), theta, outputs=self.frame.size)
        return values[0].detach().reshape(-1, len(theta))[0], velocity, covariance

    def allowed(self) -> Tensor:
        """Whether the model is defined at each point."""
        if self.rates is not None and (positive := (self.rates >= 0).all(-1)).all():
            return positive  # which saves asking for the rates again
        # Slack keeps the maximum in place just beyond an edge, where a path that runs along it is bound to stray.
        inside = self.y if self.slack is None else torch.lerp(self.y, self.y.mean(0), CLOSE / 2)
        return self.frame.system.flow.admissible(self.frame.time(self.t), self.frame.state(inside))

    def search(self, theta: Tensor, step: Tensor, lowest: Tensor) -> Tensor:
        """`theta` moved along `step` as far as the gain stays above `lowest`, or NaN where it never does."""
        for _ in range(round(-math.log2(torch.finfo(step.dtype).eps) / 4) + 1):  # down to the root of rounding
            trial = theta + step
            good = (self(trial, self.hamiltonian(trial)) >= lowest) | lowest.isinf()
            if good.all():
                return trial
            step = torch.where(good[:, None], step, step / 4)
        return torch.where(good[:, None], trial, torch.nan)


def ascend(frame: Frame, t: Tensor, y: Tensor, v: Tensor, theta: Tensor, slack: Slack | None) -> LegendreTransform:
    """The Legendre transform at the states `y` and velocities `v`, starting from the momenta `theta`."""
    rates = (
        None
        if not isinstance(frame.system.noise, JumpProcess)
        else frame.system.noise.rates(frame.time(t), frame.state(y)).double()
    )
    objective = _Gain(frame, t.expand(len(y)), y, v, rates, slack)
    allowed, rows, negligible = objective.allowed(), torch.arange(len(y), device=y.device), None
    found = LegendreTransform(torch.empty_like(y[:, 0]), torch.empty_like(y), y.new_empty(*y.shape, y.shape[1]))
    for iteration in range(_ITERATIONS):
        (h, velocity, covariance), v, slack = objective.expansion(theta), objective.v, objective.slack
        gain, size = objective(theta, h), (theta * times_vector(covariance, theta)).sum(-1).abs()
        if slack is not None:
            velocity = velocity + slack.variance[:, None] * (theta - slack.anchor)
            covariance = covariance + torch.diag_embed(slack.variance[:, None].expand_as(theta))
        precision, definite = invert_definite(covariance)
        step = times_vector(precision, v - velocity)
        increase = torch.where(definite & allowed, (step * (v - velocity)).sum(-1), torch.nan)
        if negligible is None:
            typical = (size + (v * times_vector(precision, v)).sum(-1).abs()).nan_to_num(0, 0)
            negligible = frame.rounding * nth_least(typical, math.ceil(_TYPICAL * len(typical)))
        # What a small step leaves is third order in it.
        settled = increase <= frame.rounding**0.45 * size + negligible
        going = ~settled & (gain + increase).isfinite()
        left = int(going.sum()) if iteration < _ITERATIONS - 1 else 0
        # Finished points are dropped once the iterations that they may yet sit through outweigh picking out the rest.
        if not left or (len(rows) - left) * _ITERATIONS >= tuning(y.device).dispatch:
            found.value[rows] = torch.where(settled, gain + increase / 2, torch.inf)
            found.momentum[rows], found.precision[rows] = theta + step, precision
            if not left:
                break
            objective = objective[going]
            rows, theta, step, gain, allowed, going = (x[going] for x in (rows, theta, step, gain, allowed, going))
        lowest = gain - 10 * frame.rounding * ((theta * objective.v).abs().sum(-1) + gain.abs())
        theta = objective.search(theta, step * going[:, None], torch.where(going, lowest, -torch.inf))
    return found
