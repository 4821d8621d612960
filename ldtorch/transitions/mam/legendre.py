"""The momentum that gives a velocity when `H` is not quadratic: Newton's method on the concave `θ·v − H`."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import linearise, pull_back
from ldtorch.numerics.linear.tridiagonal import invert_definite, times_vector
from ldtorch.numerics.repeatable import nth_least
from ldtorch.transitions.mam.frame import Frame

# From a momentum that is too large, Newton's method on an exponential gains one e-fold an iteration.
_ITERATIONS = 40
_SHRINKS, _SHRINK = 14, 0.25
# With slack a path may stray over an edge of the domain by this share of its distance from its middle.
_STRAY = 0.01
# Finished points are dropped once they are at least this many: for fewer, picking out the rest costs more.
_WORTH_DROPPING = 500
# Most points of a path rest, so the scale of its rounding is set by one this far up in size.
_TYPICAL = 0.95


@dataclass(frozen=True)
class Slack:
    """Replaces `H` by `H + ½ variance |θ − anchor|²`, with `variance` `(n,)` and `anchor` `(n, size)`."""

    variance: Tensor
    anchor: Tensor

    def __getitem__(self, rows: Tensor) -> "Slack":
        return Slack(self.variance[rows], self.anchor[rows])


@dataclass(frozen=True)
class Transform:
    """`L` `(n,)`, which is infinite where no momentum gives the velocity, the maximiser θ, and `∂θ/∂v`."""

    value: Tensor
    momentum: Tensor
    precision: Tensor


class _Frozen(ABC):
    """`H` at fixed times and states, as a function of the momenta `(n, size)`."""

    @abstractmethod
    def __call__(self, theta: Tensor) -> Tensor:
        """`H`."""

    @abstractmethod
    def expansion(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`H` with its first two derivatives."""

    @abstractmethod
    def __getitem__(self, rows: Tensor) -> "_Frozen":
        """The same at some of the states."""


@dataclass(frozen=True)
class _Differentiated(_Frozen):
    frame: Frame
    t: Tensor
    y: Tensor

    def __call__(self, theta: Tensor) -> Tensor:
        return self.frame.hamiltonian(self.t, self.y.expand_as(theta), theta)

    def expansion(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values = []

        def slope(theta: Tensor) -> Tensor:
            values.append(self(theta))
            return pull_back(values[0].sum(), [theta], create_graph=True)[0]

        velocity, (covariance,) = linearise(slope, theta, outputs=self.frame.size)
        return values[0].detach().reshape(-1, len(theta))[0], velocity, covariance

    def __getitem__(self, rows: Tensor) -> "_Differentiated":
        return _Differentiated(self.frame, self.t[rows], self.y[rows])


@dataclass(frozen=True)
class _Jumping(_Frozen):
    """A jump process needs its rates only once, and has its derivatives in closed form."""

    rates: Tensor
    jumps: Tensor

    def __call__(self, theta: Tensor) -> Tensor:
        return (self.rates * (theta @ self.jumps.T).expm1()).sum(-1)

    def expansion(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        tilts = theta @ self.jumps.T
        tilted, squares = self.rates * tilts.exp(), self.jumps[:, :, None] * self.jumps[:, None]
        covariance = (tilted @ squares.flatten(1)).view(-1, *squares.shape[1:])
        return (self.rates * tilts.expm1()).sum(-1), tilted @ self.jumps, covariance

    def __getitem__(self, rows: Tensor) -> "_Jumping":
        return _Jumping(self.rates[rows], self.jumps)


def frozen_at(frame: Frame, t: Tensor, y: Tensor) -> _Frozen:
    """`H` at the states `y` `(n, size)`."""
    if frame.system.jumps is None:
        return _Differentiated(frame, t.expand(len(y)), y)
    return _Jumping(frame.system.rates(frame.time(t), frame.state(y)).double(), frame.reduce(frame.system.jumps))


def ascend(frame: Frame, t: Tensor, y: Tensor, v: Tensor, theta: Tensor, slack: Slack | None) -> Transform:
    """The Legendre transform at the states `y` and velocities `v`, starting from the momenta `theta`."""
    hamiltonian, rows, negligible = frozen_at(frame, t, y), torch.arange(len(y), device=y.device), None
    allowed = _allowed(frame, hamiltonian, t, y, slack)
    found = Transform(torch.empty_like(y[:, 0]), torch.empty_like(y), y.new_empty(*y.shape, y.shape[1]))
    for iteration in range(_ITERATIONS):
        h, velocity, covariance = hamiltonian.expansion(theta)
        gain, size = _gain(theta, v, h, slack), (theta * times_vector(covariance, theta)).sum(-1).abs()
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
        if not left or len(rows) - left >= _WORTH_DROPPING:
            found.value[rows] = torch.where(settled, gain + increase / 2, torch.inf)
            found.momentum[rows], found.precision[rows] = theta + step, precision
            if not left:
                break
            hamiltonian, slack = hamiltonian[going], None if slack is None else slack[going]
            rows, theta, v, step, gain, allowed, going = (
                x[going] for x in (rows, theta, v, step, gain, allowed, going)
            )
        lowest = gain - 10 * frame.rounding * ((theta * v).abs().sum(-1) + gain.abs())
        theta = _search(hamiltonian, theta, v, slack, step * going[:, None], torch.where(going, lowest, -torch.inf))
    return found


def _allowed(frame: Frame, hamiltonian: _Frozen, t: Tensor, y: Tensor, slack: Slack | None) -> Tensor:
    if isinstance(hamiltonian, _Jumping) and (positive := (hamiltonian.rates >= 0).all(-1)).all():
        return positive  # which saves asking for the rates again
    # Slack keeps the maximum in place just beyond an edge, where a path that runs along it is bound to stray.
    inside = y if slack is None else torch.lerp(y, y.mean(0), _STRAY)
    return frame.system.admissible(frame.time(t), frame.state(inside))


def _gain(theta: Tensor, v: Tensor, h: Tensor, slack: Slack | None) -> Tensor:
    gain = (theta * v).sum(-1) - h
    return gain if slack is None else gain - slack.variance * (theta - slack.anchor).square().sum(-1) / 2


def _search(
    hamiltonian: _Frozen, theta: Tensor, v: Tensor, slack: Slack | None, step: Tensor, lowest: Tensor
) -> Tensor:
    """`theta` moved along `step` as far as the gain stays above `lowest`, or NaN where it never does."""
    for _ in range(_SHRINKS):
        trial = theta + step
        good = (_gain(trial, v, hamiltonian(trial), slack) >= lowest) | lowest.isinf()
        if good.all():
            return trial
        step = torch.where(good[:, None], step, _SHRINK * step)
    return torch.where(good[:, None], trial, torch.nan)
