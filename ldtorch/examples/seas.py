"""Random seas, of long waves and on deep water."""

from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import placement
from ldtorch.models.fields.grid import Grid
from ldtorch.models.fields.spde import SPDE
from ldtorch.models.fields.spectral_term import SpectralTerm
from ldtorch.models.laws.field import GaussianField
from ldtorch.models.parameters import RandomParameters
from ldtorch.problems.problem import Problem


def random_sea(
    *,
    points: int = 256,
    length: float = 160.0,
    rms: float | Tensor = 0.02,
    peak: float = 0.7,
    cutoff: float = 2.0,
    nonlinearity: float | Tensor = 6.0,
    dtype: torch.dtype = torch.float64,
) -> RandomParameters:
    """`u_t + nonlinearity·uu_x + u_xxx = 0` on a period centred on 0, from a normal field of this `rms` height.

    The spectrum is `k² exp(−k²/peak²)` up to `|k| = cutoff`, which with the defaults is 100 modes. The parameters are
    the first field, so a problem takes `start=lambda u: u`. It is on the device of any tensor among the arguments.
    """
    grid = Grid(points, length, -length / 2)

    def profile(k: Tensor) -> Tensor:
        return k**2 * torch.exp(-((k / peak) ** 2)) * (k.abs() <= cutoff)

    wavenumbers = 2 * torch.pi / length * torch.arange(1, points // 2, dtype=torch.float64, device="cpu")
    variance = 2 * float(profile(wavenumbers).sum()) / length
    like = torch.empty(0, dtype=dtype, device=placement([rms, nonlinearity]).device)
    sea = GaussianField(grid, lambda k: rms**2 / variance * profile(k), like=like)
    return RandomParameters(sea, SPDE(grid, linear=lambda k: 1j * k**3, flux=lambda u: nonlinearity / 2 * u**2))


def random_sea_problem(*, horizon: float = 10.0, steps: int | None = None, **parameters: Any) -> Problem:
    """The height `u(0, T)` in `random_sea(**parameters)`."""
    model = random_sea(**parameters)
    return Problem(model, lambda u: u[len(u) // 2], lambda u: u, horizon, steps)


def deep_sea(
    *,
    points: int = 128,
    length: float = 16.0,
    rms: float | Tensor = 0.25,
    cutoff: float = 4.0,
    nonlinearity: float | Tensor = 1.0,
    dtype: torch.dtype = torch.float64,
) -> RandomParameters:
    """The envelope of waves on deep water, `iψ_t + ψ_xx/2 + nonlinearity·|ψ|²ψ = 0`, on a period centred on 0.

    The parameters are the two parts of the first envelope. Each is a normal field of this `rms` height, with the
    spectrum `exp(−k²/2)` up to `|k| = cutoff` (after Dematteis, Grafke and Vanden-Eijnden, 2018).
    """
    grid = Grid(points, length, -length / 2)

    def profile(k: Tensor) -> Tensor:
        return torch.exp(-(k**2) / 2) * (k.abs() <= cutoff)

    variance = (2 * float(profile(grid.k).sum()) - 1) / length
    like = torch.empty(0, dtype=dtype, device=placement([rms, nonlinearity]).device)
    sea = GaussianField(grid, lambda k: rms**2 / variance * profile(k), components=2, like=like)
    focusing = SpectralTerm(lambda psi: 1j * nonlinearity * (psi[0].real ** 2 + psi[0].imag ** 2) * psi[0])
    return RandomParameters(sea, SPDE(grid, lambda k: -0.5j * k**2, focusing))


def deep_sea_problem(*, horizon: float = 2.0, steps: int | None = None, **parameters: Any) -> Problem:
    """The height `Re ψ(0, T)` in `deep_sea(**parameters)`."""
    model = deep_sea(**parameters)
    return Problem(model, lambda psi: psi[len(psi) // 2].real, lambda parts: torch.complex(*parts), horizon, steps)
