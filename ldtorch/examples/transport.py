"""Fluctuating hydrodynamics and growth."""

import math
from typing import Any

import torch
from torch import Tensor

from ldtorch.examples.waves import from_rest, point_at_zero
from ldtorch.models.fields.grid import Grid
from ldtorch.models.fields.spde import SPDE
from ldtorch.models.fields.spectral_term import SpectralTerm
from ldtorch.problems.observables import NoiseIntegral
from ldtorch.problems.problem import Problem


def kmp(*, points: int = 32) -> SPDE:
    """Heat conduction after Kipnis, Marchioro and Presutti: `ρ_t = ρ_xx + √ε (√2 ρ η)_x` on a period of 1."""
    return SPDE(Grid(points, 1.0), lambda k: -(k**2), noise_flux=lambda density: math.sqrt(2) * density)


def kmp_problem(*, horizon: float = 0.5, steps: int | None = None, **parameters: Any) -> Problem:
    """The current round the ring, averaged over space and time, from `ρ = 1`. Other keywords are those of `kmp`.

    Diffusion carries nothing round a ring, so the current is that of the noise, `−√2 ρ η`.
    """
    model = kmp(**parameters)
    current = NoiseIntegral(lambda density: -math.sqrt(2) / horizon * density)
    return Problem(model, current, torch.ones_like(model.grid.x), horizon, steps)


def kpz(*, points: int = 128, length: float = 12.0, nonlinearity: float | Tensor = 1.0) -> SPDE:
    """A growing interface, `h_t = h_xx + nonlinearity · h_x² + √(2ε) η`, on a period centred on 0."""
    slope_squared = SpectralTerm(lambda slope: nonlinearity * slope[0] ** 2, inputs=[lambda k: 1j * k])
    return SPDE(Grid(points, length, -length / 2), lambda k: -(k**2), slope_squared, spectrum=2.0)


def kpz_problem(*, horizon: float = 1.0, steps: int | None = None, **parameters: Any) -> Problem:
    """The height `h(0, T)` from a flat start. Grids converge at first order. Other keywords are those of `kpz`."""
    model = kpz(**parameters)
    return from_rest(model, point_at_zero(model.grid), horizon, steps)
