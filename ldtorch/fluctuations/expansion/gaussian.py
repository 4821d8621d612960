"""The second-order expansion around one instanton, whichever route finds it.

By Laplace's method the observable has the density `D exp(−S/ε) / √(2πε)^(1 + zero modes)` at the threshold, where `D`
holds the determinant of the second variation (Schorlepp, Grafke and Grauer, 2021 and 2023).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.fluctuations.contribution import Doubts, doubt
from ldtorch.fluctuations.expansion.hamilton import Trajectory
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD

# A curvature this far below the cost's own cannot be told from zero, and no practical ε would make it count.
FLAT = 2e-3


class GaussianPaths(ABC):
    """Given the observable's value, paths are those of `trajectory` plus `√ε δ`, with a Gaussian `δ`."""

    trajectory: Trajectory
    route: str
    zero_modes: int = 0
    """The number of translations that were integrated over."""
    products: int = 0
    """The number of products with the second variation that a matrix-free route took."""

    @abstractmethod
    def covariance(self, forces: Tensor) -> Tensor:
        """The covariance of `δ`, applied to `forces` `(k, steps + 1, width)`."""

    @torch.no_grad()
    def last_variance(self, direction: Tensor) -> float:
        """The variance of `direction·δ` at the event."""
        forces = torch.zeros_like(self.trajectory.states)[None]
        forces[0, -1, : len(direction)] = direction
        return float((self.covariance(forces) * forces).sum())


@dataclass(frozen=True)
class Expansion:
    """`S` and `log D` around the `paths`, with their numerical errors.

    `softest` is the least curvature of the second variation, or 1 if none is far below that.
    """

    paths: GaussianPaths
    action: Tensor
    action_error: float
    log_density: Tensor
    density_error: float
    softest: float

    @property
    def trajectory(self) -> Trajectory:
        return self.paths.trajectory


def log_zero_modes(count: int, eps: Tensor) -> Tensor:
    """The log of `√(2πε)^−count`."""
    return -count / 2 * (2 * math.pi * eps).log()


def softness_doubts(softest: float, action: float, eps: float) -> Doubts:
    """A mode with under half the cost's curvature is Gaussian while its curvature squared, times 2S/ε, exceeds ½."""
    message = (
        f"The second variation is nearly degenerate: its softest mode has the curvature {softest:.2g}, so at "
        f"eps = {eps:g} the fluctuations along it are not Gaussian."
    )
    return doubt("softness", max(softest, softest**2 * 2 * action / eps) < 0.5, message)


def require_minimum(softest: float) -> None:
    """Refuse an instanton whose second variation has the least curvature `softest`, unless that is positive."""
    if softest < -FLAT:
        raise InputError(
            f"The second variation of the action is negative ({softest:.2g}), so the path is a saddle of the action "
            f"and has no prefactor. Give more starts, or a guess. {SAMPLE_INSTEAD}"
        )
    if not softest > FLAT:
        raise InputError(
            "The second variation of the action is degenerate: it has a zero mode, as when a continuous symmetry such "
            "as a rotation, or a shift in time, gives a whole family of instantons, or at a bifurcation. Only "
            f"translations on a periodic grid are integrated over. {SAMPLE_INSTEAD}"
        )
