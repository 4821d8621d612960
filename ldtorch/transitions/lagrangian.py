"""The Legendre transform `L(y, v) = max θ·v − H(y, θ)` at many points at once, with its derivatives.

Where the noise is degenerate `L` is infinite for most `v`. A `Slack` then adds a little noise in every direction,
and charges for it relative to the last momentum. That is the method of multipliers: as the anchor converges, the
extra noise goes unused.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import linearise, pull_back
from ldtorch.numerics.tridiagonal import invert_definite, times_vector
from ldtorch.transitions.frame import Frame

# From a momentum that is too large, Newton's method on an exponential gains one e-fold an iteration.
_ASCENT_ITERATIONS = 40
_SHRINKS, _SHRINK = 14, 0.25
_STRAY = 0.01
# Conserved quantities agree if they do to this share of the states.
_CONSERVED_TOLERANCE = 1e-5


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


@dataclass(frozen=True)
class _Points:
    """The points at which θ is still being sought."""

    t: Tensor
    y: Tensor
    v: Tensor
    slack: Slack

    def __getitem__(self, rows: Tensor) -> "_Points":
        return _Points(self.t[rows], self.y[rows], self.v[rows], self.slack[rows])

    def gain(self, theta: Tensor, h: Tensor) -> Tensor:
        return (theta * self.v).sum(-1) - h - self.slack.variance * (theta - self.slack.anchor).square().sum(-1) / 2


class Lagrangian(ABC):
    """The Lagrangian of a model in a `Frame`. States, velocities and momenta are `(n, size)`, times `(n,)` or one."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    @abstractmethod
    def transform(self, t: Tensor, y: Tensor, v: Tensor, guess: Tensor, slack: Slack | None) -> Transform:
        """The transform at each point. A model that is not Gaussian starts from the momenta `guess`."""

    @abstractmethod
    def spread(self, precision: Tensor, theta: Tensor) -> Tensor:
        """`θ·aθ` at points whose transform gave that `precision`."""

    @abstractmethod
    def connects(self, start: Tensor, ends: Tensor) -> Tensor:
        """Whether each of the model's flat states `ends` has the conserved quantities of `start`."""

    def conserved_tolerance(self, start: Tensor, ends: Tensor) -> Tensor:
        """The mismatch in the frame that `connects` puts down to the digits of the states."""
        sizes = (ends.abs() + start.abs()).double() / self.frame.scale
        return _CONSERVED_TOLERANCE * sizes.norm(dim=-1)

    def direction(self, draws: Tensor) -> Tensor:
        """A direction `(size,)` in which a path might well be bent, from standard normal `draws`."""
        return self.frame.smoothed(draws)


class DenseLagrangian(Lagrangian):
    """The Lagrangian of any model, with a matrix at each point."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self.identity = torch.eye(frame.size, dtype=torch.float64, device=frame.scale.device)
        self._constant: Tensor | None = None

    def covariance(self, t: Tensor, y: Tensor) -> Tensor:
        """`a = ∂²H/∂θ²` at `θ = 0`, `(n, size, size)`, or with one row if it is constant."""
        if not self.frame.dynamics.gaussian:
            return self._expansion(t, y, torch.zeros_like(y))[2]
        if self._constant is not None:
            return self._constant
        copies = (y[:1] if self.frame.dynamics.additive else y).expand(self.frame.size, -1, -1)
        t = t.reshape(-1)[0] if self.frame.dynamics.additive else t
        covariance = self.frame.response(t, copies, self.identity[:, None].expand_as(copies)).transpose(0, 1)
        self._constant = covariance if self.frame.dynamics.additive else None
        return covariance

    def transform(self, t: Tensor, y: Tensor, v: Tensor, guess: Tensor, slack: Slack | None) -> Transform:
        if not self.frame.dynamics.gaussian:
            return self._ascend(t, y, v, guess, slack)
        covariance, excess, offset = self.covariance(t, y), v - self.frame.drift(t, y), 0.0
        if slack is not None:
            covariance = covariance + slack.variance[:, None, None] * self.identity
            excess = excess + slack.variance[:, None] * slack.anchor
            offset = slack.variance * slack.anchor.square().sum(-1)
        precision, definite = invert_definite(covariance)
        theta = excess @ precision[0] if len(precision) == 1 else times_vector(precision, excess)
        value = ((theta * excess).sum(-1) - offset) / 2
        return Transform(torch.where(definite, value, torch.inf), theta, precision.expand(len(y), -1, -1))

    def spread(self, precision: Tensor, theta: Tensor) -> Tensor:
        return (theta * torch.linalg.solve_ex(precision, theta).result).sum(-1)

    def connects(self, start: Tensor, ends: Tensor) -> Tensor:
        mismatch = (ends - self.frame.state(self.frame.reduce(ends))) / self.frame.scale
        return mismatch.norm(dim=-1) <= self.conserved_tolerance(start, ends)

    def derivatives(self, t: Tensor, y: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`∂H/∂y`, `∂²H/∂y²`, and `∂²H/∂θ∂y`, the Jacobian of the velocity."""

        def slope(y: Tensor, theta: Tensor) -> Tensor:
            return pull_back(self.frame.hamiltonian(t, y, theta).sum(), [y], create_graph=True)[0]

        force, (bending, mixed) = linearise(slope, y, theta, outputs=self.frame.size)
        return force, bending, mixed.mT

    def _expansion(self, t: Tensor, y: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`H` with its first two derivatives in θ."""
        values = []

        def slope(theta: Tensor) -> Tensor:
            values.append(self.frame.hamiltonian(t, y.expand_as(theta), theta))
            return pull_back(values[0].sum(), [theta], create_graph=True)[0]

        velocity, (covariance,) = linearise(slope, theta, outputs=self.frame.size)
        return values[0].detach().reshape(-1, len(y))[0], velocity, covariance

    def _ascend(self, t: Tensor, y: Tensor, v: Tensor, guess: Tensor, slack: Slack | None) -> Transform:
        """Newton's method on the concave `θ·v − H`, for as long as each point needs."""
        # Slack keeps the maximum in place just beyond an edge, where a path that runs along it is bound to stray.
        inside = y if slack is None else torch.lerp(y, y.mean(0), _STRAY)
        slack = slack or Slack(y.new_zeros(len(y)), torch.zeros_like(y))
        found = Transform(y.new_full((len(y),), torch.inf), guess.clone(), self.identity.repeat(len(y), 1, 1))
        t = t.expand(len(y))
        rows = self.frame.dynamics.admissible(self.frame.time(t), self.frame.state(inside)).nonzero()[:, 0]
        points, theta, negligible = _Points(t, y, v, slack)[rows], guess[rows], None
        for _ in range(_ASCENT_ITERATIONS):
            if not len(rows):
                break
            h, velocity, covariance = self._expansion(points.t, points.y, theta)
            variance, gain = points.slack.variance[:, None], points.gain(theta, h)
            precision, definite = invert_definite(covariance + variance[..., None] * self.identity)
            residual = points.v - velocity - variance * (theta - points.slack.anchor)
            step = times_vector(precision, residual)
            increase = torch.where(definite, (step * residual).sum(-1), torch.nan)
            if negligible is None:
                kinetic = (points.v * times_vector(precision, points.v)).sum(-1)
                negligible = self.frame.rounding * kinetic.abs().nanquantile(0.75)
            # What a small step leaves is third order in it.
            size = (theta * times_vector(covariance, theta)).sum(-1).abs()
            settled = increase <= self.frame.rounding**0.45 * size + negligible
            found.momentum[rows], found.precision[rows] = theta + step, precision
            found.value[rows] = torch.where(settled, gain + increase / 2, torch.inf)
            going = ~settled & gain.isfinite() & increase.isfinite()
            rows, points = rows[going], points[going]
            if len(rows):
                theta = self._search(points, theta[going], step[going], gain[going])
        return found

    def _search(self, points: _Points, theta: Tensor, step: Tensor, gain: Tensor) -> Tensor:
        """`theta` moved along `step` as far as the gain rises, or NaN where it never does."""
        noise = 10 * self.frame.rounding * ((theta * points.v).abs().sum(-1) + gain.abs())
        for _ in range(_SHRINKS):
            trial = theta + step
            rose = points.gain(trial, self.frame.hamiltonian(points.t, points.y, trial)) >= gain - noise
            if rose.all():
                break
            step = torch.where(rose[:, None], step, _SHRINK * step)
        return torch.where(rose[:, None], trial, torch.nan)
