"""The Lagrangian `L(y, v) = max θ·v − H(y, θ)` at many points at once (Freidlin and Wentzell, chapters 3 and 5).

For Gaussian noise of covariance `a` it is `½ (v − b)·a⁻¹(v − b)`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.linear.tridiagonal import invert_definite, times_vector
from ldtorch.transitions.mam.frame import ZERO, Frame
from ldtorch.transitions.mam.legendre import LegendreTransform, Slack, ascend


@dataclass(frozen=True)
class Lagrangian(ABC):
    """The Lagrangian of a model. States, velocities and momenta are `(n, size)`, and times `(n,)` or one.

    Attributes:
        frame: the model in its coordinates.
        noise: a typical variance of the noise there.
        degenerate: whether the noise misses a direction, so that paths need slack.
        edge: whether a path may run along an edge on which the noise dies out, where it needs slack as well.
        wide: whether the state is so large that each further path costs as much as the first.
        piece_numbers: how many numbers the minimiser holds for one piece of a path.
        most_pieces: the size of grid at which a path gives up.
    """

    frame: Frame
    noise: float
    degenerate: bool
    edge: bool
    wide: bool
    piece_numbers: int
    most_pieces: int

    def transform(self, t: Tensor, y: Tensor, v: Tensor, guess: Tensor, slack: Slack | None) -> LegendreTransform:
        """The transform at each point. A model that is not Gaussian starts from the momenta `guess`."""
        if not isinstance(self.frame.system.noise, GaussianNoise):
            return ascend(self.frame, t, y, v, guess, slack)
        return self.quadratic(t, y, v - self.frame.drift(y, t), slack)

    def quadratic(self, t: Tensor, y: Tensor, excess: Tensor, slack: Slack | None) -> LegendreTransform:
        """The transform for Gaussian noise, where the velocity exceeds the drift by `excess`."""
        if slack is None:
            return self._solve(t, y, excess, None)
        value, theta, precision = self._solve(t, y, excess + slack.variance[:, None] * slack.anchor, slack.variance)
        return LegendreTransform(value - slack.variance * slack.anchor.square().sum(-1) / 2, theta, precision)

    def connects(self, start: Tensor, ends: Tensor) -> Tensor:
        """Whether each of the model's flat states `ends` has the conserved quantities of `start`."""
        sizes = (ends.abs() + start.abs()).double() / self.frame.scale
        return self._conserved_change(start, ends).norm(dim=-1) <= ZERO * sizes.norm(dim=-1)

    def direction(self, draws: Tensor) -> Tensor:
        """A direction `(size,)` in which a path might well be bent, from standard normal `draws`."""
        return self.frame.smoothed(draws)

    @abstractmethod
    def spread(self, precision: Tensor, theta: Tensor) -> Tensor:
        """`θ·aθ` at points whose transform gave that `precision`."""

    @abstractmethod
    def kinetic(self, precision: Tensor, v: Tensor) -> Tensor:
        """`v·a⁻¹v` at such points."""

    @abstractmethod
    def _solve(self, t: Tensor, y: Tensor, excess: Tensor, variance: Tensor | None) -> LegendreTransform:
        """`θ = (a + variance)⁻¹ excess`, with the value `½ θ·excess`."""

    @abstractmethod
    def _conserved_change(self, start: Tensor, ends: Tensor) -> Tensor:
        """The part of the way to each end, in units of the frame's scale, along which the state cannot move."""


class DenseLagrangian(Lagrangian):
    """The Lagrangian of any model, with a matrix at each point."""

    def spread(self, precision: Tensor, theta: Tensor) -> Tensor:
        return (theta * torch.linalg.solve_ex(precision, theta).result).sum(-1)

    def kinetic(self, precision: Tensor, v: Tensor) -> Tensor:
        return (v * times_vector(precision, v)).sum(-1)

    def derivatives(self, t: Tensor, y: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`∂H/∂y`, `∂²H/∂y²`, and `∂²H/∂θ∂y`, the Jacobian of the velocity."""

        def slope(y: Tensor, theta: Tensor) -> Tensor:
            return gradient(lambda y: self.frame.hamiltonian(t, y, theta), y)

        force, (bending, mixed) = linearise(slope, y, theta, outputs=self.frame.size)
        return force, bending, mixed.mT

    @cached_property
    def _constant_covariance(self) -> Tensor:
        start = self.frame.reduce(self.frame.system.start.detach()[None])
        return self.frame.covariance(start, start.new_zeros(()))

    def _solve(self, t: Tensor, y: Tensor, excess: Tensor, variance: Tensor | None) -> LegendreTransform:
        covariance = self._constant_covariance if self.frame.system.noise.additive else self.frame.covariance(y, t)
        if variance is not None:
            covariance = covariance + torch.diag_embed(variance[:, None].expand_as(y))
        precision, definite = invert_definite(covariance)
        theta = excess @ precision[0] if len(precision) == 1 else times_vector(precision, excess)
        value = torch.where(definite, (theta * excess).sum(-1) / 2, torch.inf)
        return LegendreTransform(value, theta, precision.expand(len(y), -1, -1))

    def _conserved_change(self, start: Tensor, ends: Tensor) -> Tensor:
        return (ends - self.frame.state(self.frame.reduce(ends))) / self.frame.scale
