"""Randomly stirred flow in three dimensions, after Schorlepp, Grafke, May and Grauer (Phil. Trans. R. Soc. A, 2022)."""

import math
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.examples.waves import point_at_zero
from ldtorch.models.fields.grid import Grid
from ldtorch.models.fields.spde import SPDE
from ldtorch.problems.problem import Problem


def navier_stokes_3d(
    *, points: int = 32, viscosity: float | Tensor = 1.0, cutoff: float = 4.0, advection: float | Tensor = 1.0
) -> SPDE:
    """`u_t + advection · u·∇u + ∇p = ν∇²u + √ε η` with `∇·u = 0`, on `[−π, π)³`.

    The spectrum of η is `(2π)^{3/2} k² exp(−k²/2)/2` up to `|k| = cutoff`, which gives each component a variance near
    1. With `advection=0` it is Stokes flow.
    """

    def spectrum(kx: Tensor, ky: Tensor, kz: Tensor) -> Tensor:
        squares = kx**2 + ky**2 + kz**2
        return (2 * math.pi) ** 1.5 / 2 * squares * torch.exp(-squares / 2) * (squares.round() <= cutoff**2)

    return SPDE(
        Grid((points,) * 3, origin=-math.pi),
        lambda kx, ky, kz: -viscosity * (kx**2 + ky**2 + kz**2),
        flux=lambda u: (advection * u)[:, None] * u,
        spectrum=spectrum,
        incompressible=True,
    )


def navier_stokes_3d_problem(
    *, observable: str = "vorticity", horizon: float = 1.0, steps: int | None = None, **parameters: Any
) -> Problem:
    """From rest, the "vorticity" `ω_z(0, T)` or the "strain" `∂u_z/∂z(0, T)`.

    The other keywords are those of `navier_stokes_3d`.
    """
    if observable not in ("vorticity", "strain"):
        raise InputError(f'observable must be "vorticity" or "strain", not {observable!r:.60}.')
    model = navier_stokes_3d(**parameters)
    grid = model.grid
    # By parts, either is the integral of the velocity against a derivative of the point at 0.
    along_x, along_y, along_z = grid.gradient(point_at_zero(grid))
    zero = torch.zeros_like(along_z)
    weight = torch.stack([along_y, -along_x, zero] if observable == "vorticity" else [zero, zero, -along_z])
    return Problem(model, lambda u: grid.integral(weight.to(u) * u).sum(), torch.zeros_like(weight), horizon, steps)
