"""The Lagrangian of a large state with additive noise, in modes that make the noise diagonal.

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
from ldtorch.numerics.derivatives import autograd_on, linearise, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.runtime.memory import require_memory
from ldtorch.transitions.mam.frame import Frame
from ldtorch.transitions.mam.lagrangian import Lagrangian
from ldtorch.transitions.mam.legendre import Slack, Transform

# Modes with less than this share of the strongest noise count as undriven.
_UNDRIVEN = 1e-9
# The Jacobians of a state with no modes of its own are averaged over this many points of the path.
_JACOBIANS = 6

Map = Callable[[Tensor], Tensor]


class _Modes(ABC):
    """Modes in which the noise has the `variances`, in the frame. Those that are not `moving` are conserved."""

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
class _FieldModes(_Modes):
    frame: Frame
    unit: Operator
    variances: Tensor
    moving: Tensor
    rotation: Tensor | None = None

    def _coefficients(self, y: Tensor) -> Tensor:
        coefficients = self.unit.basis.from_flat(y.to(self.frame.system.start.dtype))
        return coefficients if self.rotation is None else self.unit.multiply(self.rotation.mH, coefficients)

    def apply(self, factors: Tensor, y: Tensor) -> Tensor:
        coefficients = self._coefficients(y) * factors.to(self.frame.system.start.dtype)
        coefficients = coefficients if self.rotation is None else self.unit.multiply(self.rotation, coefficients)
        return self.unit.basis.to_flat(coefficients).double()

    def whitening(self, t: Tensor, y: Tensor, spread: Tensor, frequencies: Tensor) -> tuple[Map, Map]:
        probes = fixed_normals(y.shape, y)
        with autograd_on():
            y = y.clone().requires_grad_()
            (images,) = pull_back(self.frame.drift(t, y), [y], self.apply(_reciprocal(spread), probes))
        power, probed = (self._coefficients(rows).abs().square().mean(0) for rows in (images, probes))
        squares = frequencies.reshape(-1, *(1,) * spread.ndim) ** 2 + spread**2 * power / probed
        factors = spread * squares.rsqrt()
        return (lambda rows: self.apply(factors, rows),) * 2


@dataclass
class _DenseModes(_Modes):
    frame: Frame
    vectors: Tensor
    variances: Tensor
    moving: Tensor

    def apply(self, factors: Tensor, y: Tensor) -> Tensor:
        return (y @ self.vectors * factors) @ self.vectors.T

    def whitening(self, t: Tensor, y: Tensor, spread: Tensor, frequencies: Tensor) -> tuple[Map, Map]:
        chosen = torch.linspace(0, len(y) - 1, _JACOBIANS, device=y.device).long()
        t = t.expand(len(y))[chosen]
        (jacobians,) = linearise(lambda y: self.frame.drift(t, y), y[chosen], outputs=y.shape[1])[1]
        white = ((self.vectors * _reciprocal(spread)).T @ jacobians @ (self.vectors * spread)).flatten(0, 1)
        squares, turn = torch.linalg.eigh(white.T @ white / _JACOBIANS)
        matrix, factors = (self.vectors * spread) @ turn, (frequencies[:, None] ** 2 + squares.clamp(min=0)).rsqrt()
        return lambda rows: (rows * factors) @ matrix.T, lambda rows: rows @ matrix * factors


def _reciprocal(values: Tensor) -> Tensor:
    return torch.where(values > 0, 1 / values, 0.0)


def _modes(frame: Frame, samples: Tensor) -> _Modes:
    system, unit = frame.system, frame.scale[0] ** -2
    covariance = None if system.stiff is None else system.stiff.covariance
    if covariance is not None and len(covariance.basis.point_shape):
        symbol, conserved = covariance.symbol.detach(), conserved_modes(system)
        if not covariance.mixes:
            variances = unit * symbol.real.double().expand(covariance.basis.shape)
            return _FieldModes(frame, covariance, variances, ~conserved)
        strengths, rotation = torch.linalg.eigh(symbol)
        variances = unit * strengths.movedim(-1, 0).double().clamp(min=0)
        return _FieldModes(frame, covariance, variances, ~conserved.all(0).expand_as(conserved), rotation)
    require_memory(
        8 * 10 * _JACOBIANS * system.size**2, samples.device, "A state of this size", "Write it as an ld.SPDE."
    )
    strengths, vectors = torch.linalg.eigh(diffusion_matrix(system, system.start.detach()[None])[0].double())
    strengths = torch.where(strengths > system.size * frame.rounding * strengths[-1], strengths, 0.0)
    beside = samples + 0.1 * fixed_normals(samples.shape, samples) / system.size**0.5
    motion = (frame.drift(samples.new_zeros(()), beside) @ vectors).abs().amax(0)
    return _DenseModes(
        frame, vectors, unit * strengths, (strengths > 0) | (motion > 100 * frame.rounding * motion.max())
    )


class WideLagrangian(Lagrangian):
    """`L = ½ (v − b)·a⁻¹(v − b)` for a constant `a`. All points of one call share their slack's variance."""

    def __init__(self, frame: Frame, samples: Tensor) -> None:
        super().__init__(frame)
        self.modes = _modes(frame, samples)
        self.noise = float(self.modes.variances.max()) or 1.0

    def is_degenerate(self) -> bool:
        """Whether the drift moves a mode that the noise does not."""
        return bool((self.modes.moving & (self.modes.variances <= _UNDRIVEN * self.noise)).any())

    def connects(self, start: Tensor, ends: Tensor) -> Tensor:
        change = self.frame.reduce(ends - start)
        return self.modes.apply(~self.modes.moving, change).norm(dim=-1) <= self.conserved_tolerance(start, ends)

    def direction(self, draws: Tensor) -> Tensor:
        return self.modes.apply(self.modes.moving, super().direction(draws)[None])[0]

    def variances(self, slack: Tensor | float) -> Tensor:
        """The variance of each mode with that much `slack`, and zero for conserved ones."""
        return (self.modes.variances + slack) * self.modes.moving

    def transform(self, t: Tensor, y: Tensor, v: Tensor, guess: Tensor, slack: Slack | None) -> Transform:
        return self.from_excess(v - self.frame.drift(t, y), slack)

    def from_excess(self, excess: Tensor, slack: Slack | None) -> Transform:
        """The transform where the velocity exceeds the drift by `excess`."""
        variance, offset = excess.new_zeros(1), excess.new_zeros(())
        if slack is not None:
            variance, excess = slack.variance, excess + slack.variance[:, None] * slack.anchor
            offset = slack.variance * slack.anchor.square().sum(-1)
        variance = variance.reshape(-1, *(1,) * self.modes.variances.ndim)
        theta = self.modes.apply(_reciprocal(self.variances(variance)), excess)
        return Transform(((theta * excess).sum(-1) - offset) / 2, theta, theta.new_empty(len(theta), 0, 0))

    def spread(self, precision: Tensor, theta: Tensor) -> Tensor:
        return (theta * self.modes.apply(self.modes.variances, theta)).sum(-1)

    def kinetic(self, precision: Tensor, v: Tensor) -> Tensor:
        return 2 * self.from_excess(v, None).value
