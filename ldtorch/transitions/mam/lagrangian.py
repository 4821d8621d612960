"""The Legendre transform `L(y, v) = max θ·v − H(y, θ)` at many points at once, with its derivatives.

Where the noise is degenerate `L` is infinite for most `v`. A `Slack` then adds a little noise in every direction,
and charges for it relative to the last momentum. That is the method of multipliers: as the anchor converges, the
extra noise goes unused.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import linearise, pull_back
from ldtorch.numerics.linear.tridiagonal import invert_definite, times_vector
from ldtorch.transitions.mam.frame import Frame
from ldtorch.transitions.mam.legendre import Slack, Transform, ascend, frozen_at

# Conserved quantities agree if they do to this share of the states.
_CONSERVED_TOLERANCE = 1e-5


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
    def kinetic(self, precision: Tensor, v: Tensor) -> Tensor:
        """`v·a⁻¹v` at such points."""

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
        if not self.frame.system.gaussian:
            return frozen_at(self.frame, t, y).expansion(torch.zeros_like(y))[2]
        if self._constant is not None:
            return self._constant
        copies = (y[:1] if self.frame.system.additive else y).expand(self.frame.size, -1, -1)
        t = t.reshape(-1)[0] if self.frame.system.additive else t
        covariance = self.frame.response(t, copies, self.identity[:, None].expand_as(copies)).transpose(0, 1)
        self._constant = covariance if self.frame.system.additive else None
        return covariance

    def transform(self, t: Tensor, y: Tensor, v: Tensor, guess: Tensor, slack: Slack | None) -> Transform:
        if not self.frame.system.gaussian:
            return ascend(self.frame, t, y, v, guess, slack)
        covariance, excess, offset = self.covariance(t, y), v - self.frame.drift(t, y), y.new_zeros(())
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

    def kinetic(self, precision: Tensor, v: Tensor) -> Tensor:
        return (v * times_vector(precision, v)).sum(-1)

    def connects(self, start: Tensor, ends: Tensor) -> Tensor:
        mismatch = (ends - self.frame.state(self.frame.reduce(ends))) / self.frame.scale
        return mismatch.norm(dim=-1) <= self.conserved_tolerance(start, ends)

    def derivatives(self, t: Tensor, y: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`∂H/∂y`, `∂²H/∂y²`, and `∂²H/∂θ∂y`, the Jacobian of the velocity."""

        def slope(y: Tensor, theta: Tensor) -> Tensor:
            return pull_back(self.frame.hamiltonian(t, y, theta).sum(), [y], create_graph=True)[0]

        force, (bending, mixed) = linearise(slope, y, theta, outputs=self.frame.size)
        return force, bending, mixed.mT
