"""Randomly forced waves and flows."""

import math
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.fields.grid import Grid
from ldtorch.models.fields.spde import SPDE
from ldtorch.models.fields.spectral_term import SpectralTerm
from ldtorch.problems.problem import Problem

Number = float | Tensor


def kdv(*, points: int = 256, viscosity: Number = 0.04, dispersion: Number = 0.04) -> SPDE:
    """`u_t + uu_x + κu_xxx − νu_xx = √ε η` on `[−π, π)`, forced at `|k| = 1` (Grafke and Vanden-Eijnden, 2019)."""
    return SPDE(
        Grid(points, origin=-math.pi),
        linear=lambda k: 1j * dispersion * k**3 - viscosity * k**2,
        flux=_advection,
        spectrum=lambda k: k.abs().round() == 1,
    )


def kdv_problem(
    *, horizon: float = 1.0, height: float = 0.25, width: float = 0.1, steps: int | None = None, **parameters: Any
) -> Problem:
    """A tall wave from rest: `F = ∫ height · exp(−x²/width²) u(x, T) dx`. The other keywords are those of `kdv`."""
    model = kdv(**parameters)
    window = height * torch.exp(-((model.grid.x / width) ** 2))
    return from_rest(model, window, horizon, steps)


def burgers(*, points: int = 128, length: float = 8 * math.pi, viscosity: Number = 0.5, cutoff: float = 3.0) -> SPDE:
    """`u_t + uu_x − νu_xx = √ε η` on a period centred on 0, with the spectrum `k² exp(−k²/2)` up to `|k| = cutoff`.

    With the defaults the slowest wave decays in a time of 32, and the mean of `u` is conserved.
    """
    return SPDE(
        Grid(points, length, -length / 2),
        linear=lambda k: -viscosity * k**2,
        flux=_advection,
        spectrum=lambda k: k**2 * torch.exp(-(k**2) / 2) * (k.abs() < cutoff + math.pi / length),
    )


def burgers_problem(
    *, horizon: float = math.inf, width: float = 0.2, steps: int | None = None, **parameters: Any
) -> Problem:
    """A steep gradient from rest: `F` is `u_x` at 0, averaged with a Gaussian of standard deviation `width`.

    Shocks have negative gradients. The other keywords are those of `burgers`.
    """
    model = burgers(**parameters)
    grid = model.grid
    bump = grid.filter(torch.exp(-((width * grid.k) ** 2) / 2), point_at_zero(grid))
    return from_rest(model, -grid.derivative(bump), horizon, steps)


def navier_stokes_2d(*, points: int = 64, viscosity: Number = 0.05, drag: Number = 0.1, cutoff: float = 4.0) -> SPDE:
    """The vorticity of a flow on `[−π, π)²`: `ω_t + v·∇ω = ν∇²ω − drag · ω + √ε η`.

    The velocity is `v = (−ψ_y, ψ_x)` with `∇²ψ = ω`. The spectrum is `k⁴ exp(−k²/2)` up to `|k| = cutoff`.
    """

    def spectrum(kx: Tensor, ky: Tensor) -> Tensor:
        squares = kx**2 + ky**2
        return squares**2 * torch.exp(-squares / 2) * (squares.round() <= cutoff**2)

    def stresses(velocity: Tensor) -> tuple[Tensor, Tensor]:
        u, v = velocity
        return u * v, v * v - u * u

    # Basdevant's (1983) form, v·∇ω = (∂ₓ² − ∂ᵧ²)(uv) + ∂ₓ∂ᵧ(v² − u²), takes four transforms.
    advection = SpectralTerm(
        stresses,
        inputs=[
            lambda kx, ky: 1j * ky / (kx**2 + ky**2).clamp(min=1),
            lambda kx, ky: -1j * kx / (kx**2 + ky**2).clamp(min=1),
        ],
        outputs=[lambda kx, ky: kx**2 - ky**2, lambda kx, ky: kx * ky],
    )
    grid = Grid((points, points), origin=-math.pi)
    return SPDE(grid, lambda kx, ky: -viscosity * (kx**2 + ky**2) - drag, advection, spectrum=spectrum)


def navier_stokes_2d_problem(
    *, horizon: float = 2.0, steps: int | None = None, observable: str = "vorticity", **parameters: Any
) -> Problem:
    """From rest, a strong vortex, with the "vorticity" `ω(0, T)`, or a sharp front, with its "gradient" `∂ω/∂x(0, T)`.

    The vortex is nearly round, so advection hardly acts on it. The other keywords are those of `navier_stokes_2d`.
    """
    if observable not in ("vorticity", "gradient"):
        raise InputError(f'observable must be "vorticity" or "gradient", not {observable!r:.60}.')
    model = navier_stokes_2d(**parameters)
    point = point_at_zero(model.grid)
    return from_rest(model, point if observable == "vorticity" else -model.grid.derivative(point, 1, 0), horizon, steps)


def _advection(u: Tensor) -> Tensor:
    return u.square() / 2


def point_at_zero(grid: Grid) -> Tensor:
    """The weight whose integral against a field is its value at 0, which need not be a point of the grid."""
    corner = torch.zeros(grid.shape, dtype=torch.float64, device="cpu")
    corner.view(-1)[0] = 1 / grid.cell_volume
    return grid.convolve(corner, corner)  # the grids are centred, so twice the corner is a whole period from 0


def from_rest(model: SPDE, weight: Tensor, horizon: float, steps: int | None) -> Problem:
    grid = model.grid
    return Problem(model, lambda u: grid.integral(weight.to(u) * u), torch.zeros_like(weight), horizon, steps)
