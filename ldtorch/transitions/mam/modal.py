"""The Lagrangian `½ (v − b)·a⁻¹(v − b)` of a large state with additive noise, in modes that make `a` diagonal.

It holds no matrix for any point of the path. A field uses its own modes, and any other state dense ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.equilibria.linear import diffusion_matrix
from ldtorch.equilibria.matrix_free import conserved_modes
from ldtorch.models.operators import Operator
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.linear.interpolation import PROBES, few
from ldtorch.runtime.memory import require_memory
from ldtorch.transitions.mam.frame import Frame
from ldtorch.transitions.mam.lagrangian import Lagrangian
from ldtorch.transitions.mam.legendre import LegendreTransform

Map = Callable[[Tensor], Tensor]


@dataclass
class NoiseModes(ABC):
    """Modes in which the noise has the `variances`, in the `frame`. Those that are not `moving` are conserved."""

    frame: Frame
    variances: Tensor
    moving: Tensor

    @abstractmethod
    def apply(self, factors: Tensor, y: Tensor) -> Tensor:
        """Multiply each mode of the rows `y` by its factor."""

    @abstractmethod
    def whitening(self, t: Tensor, y: Tensor, spread: Tensor, frequencies: Tensor) -> tuple[Map, Map]:
        """A map `spread · (ω² + JᵀJ)^(−1/2)` and its transpose, for one of the `frequencies` ω in each row.

        `J` is the Jacobian, in the units of the noise and averaged along the states `y`.
        """


@dataclass
class _FieldModes(NoiseModes):
    covariance: Operator
    rotation: Tensor | None = None

    def _coefficients(self, y: Tensor) -> Tensor:
        coefficients = self.covariance.basis.from_flat(y.to(self.frame.system.start.dtype))
        return coefficients if self.rotation is None else self.covariance.multiply(self.rotation.mH, coefficients)

    def apply(self, factors: Tensor, y: Tensor) -> Tensor:
        coefficients = self._coefficients(y) * factors.to(self.frame.system.start.dtype)
        coefficients = coefficients if self.rotation is None else self.covariance.multiply(self.rotation, coefficients)
        return self.covariance.basis.to_flat(coefficients).double()

    def whitening(self, t: Tensor, y: Tensor, spread: Tensor, frequencies: Tensor) -> tuple[Map, Map]:
        probes = fixed_normals(y.shape, y)
        images = gradient(lambda y: self.frame.drift(y, t) * self.apply(_reciprocal(spread), probes), y)
        power, probed = (self._coefficients(rows).abs().square().mean(0) for rows in (images, probes))
        squares = frequencies.reshape(-1, *(1,) * spread.ndim) ** 2 + spread**2 * power / probed
        factors = spread * squares.rsqrt()
        return (lambda rows: self.apply(factors, rows),) * 2


@dataclass
class _DenseModes(NoiseModes):
    vectors: Tensor

    def apply(self, factors: Tensor, y: Tensor) -> Tensor:
        return (y @ self.vectors * factors) @ self.vectors.T

    def whitening(self, t: Tensor, y: Tensor, spread: Tensor, frequencies: Tensor) -> tuple[Map, Map]:
        jacobians = self.frame.jacobians(few(y), few(t.expand(len(y))))[1]
        white = ((self.vectors * _reciprocal(spread)).T @ jacobians @ (self.vectors * spread)).flatten(0, 1)
        squares, turn = torch.linalg.eigh(white.T @ white / len(jacobians))
        matrix, factors = (self.vectors * spread) @ turn, (frequencies[:, None] ** 2 + squares.clamp(min=0)).rsqrt()
        return lambda rows: (rows * factors) @ matrix.T, lambda rows: rows @ matrix * factors


def _reciprocal(values: Tensor) -> Tensor:
    return torch.where(values > 0, 1 / values, 0.0)


def noise_modes(frame: Frame, samples: Tensor) -> NoiseModes:
    """The modes of the frame's model. What its drift conserves is found beside the states `samples`."""
    system, unit = frame.system, frame.scale[0] ** -2
    covariance = None if system.flow.stiff is None else system.flow.stiff.covariance
    if covariance is not None and len(covariance.basis.point_shape):
        symbol, conserved = covariance.symbol.detach(), conserved_modes(system)
        if not covariance.mixes:
            variances = unit * symbol.real.double().expand(covariance.basis.shape)
            return _FieldModes(frame, variances, ~conserved, covariance)
        strengths, rotation = torch.linalg.eigh(symbol)
        variances = unit * strengths.movedim(-1, 0).double().clamp(min=0)
        return _FieldModes(frame, variances, ~conserved.all(0).expand_as(conserved), covariance, rotation)
    require_memory(8 * 8 * PROBES * system.size**2, samples.device, "A state of this size", "Write it as an ld.SPDE.")
    strengths, vectors = torch.linalg.eigh(diffusion_matrix(system, system.start.detach()[None])[0].double())
    strengths = torch.where(strengths > system.size * frame.rounding * strengths[-1], strengths, 0.0)
    beside = samples + 0.1 * fixed_normals(samples.shape, samples) / system.size**0.5
    motion = (frame.drift(beside) @ vectors).abs().amax(0)
    moving = (strengths > 0) | (motion > 100 * frame.rounding * motion.max())
    return _DenseModes(frame, unit * strengths, moving, vectors)


@dataclass(frozen=True)
class ModalLagrangian(Lagrangian):
    """The Lagrangian for a constant `a`. Its transforms have empty precisions."""

    modes: NoiseModes

    def direction(self, draws: Tensor) -> Tensor:
        return self.modes.apply(self.modes.moving, super().direction(draws)[None])[0]

    def variances(self, slack: Tensor | None) -> Tensor:
        """The variance of each mode, after an axis for the rows of `slack` if there is any. Conserved ones have 0."""
        variances = self.modes.variances
        return (variances if slack is None else variances + slack.view(-1, *(1,) * variances.ndim)) * self.modes.moving

    def spread(self, precision: Tensor, theta: Tensor) -> Tensor:
        return (theta * self.modes.apply(self.modes.variances, theta)).sum(-1)

    def kinetic(self, precision: Tensor, v: Tensor) -> Tensor:
        return (v * self.modes.apply(_reciprocal(self.variances(None)), v)).sum(-1)

    def _solve(self, t: Tensor, y: Tensor, excess: Tensor, variance: Tensor | None) -> LegendreTransform:
        theta = self.modes.apply(_reciprocal(self.variances(variance)), excess)
        return LegendreTransform((theta * excess).sum(-1) / 2, theta, theta.new_empty(len(theta), 0, 0))

    def _conserved_change(self, start: Tensor, ends: Tensor) -> Tensor:
        return self.modes.apply(~self.modes.moving, self.frame.reduce(ends - start))
