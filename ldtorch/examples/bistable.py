"""Systems with two stable states and a well-studied way between them."""

import math

import torch
from torch import Tensor

from ldtorch.models.fields.grid import Grid
from ldtorch.models.fields.spde import SPDE
from ldtorch.models.sde import SDE

Number = float | Tensor


def maier_stein(*, beta: Number = 10.0) -> SDE:
    """`b = (x − x³ − βxy², −(1 + x²)y)` with unit noise (Maier and Stein, 1993).

    The stable points are `(±1, 0)` and the saddle is 0. Above `β = 4` the best path leaves the axis.
    """

    def drift(state: Tensor) -> tuple[Tensor, Tensor]:
        x, y = state
        return x - x**3 - beta * x * y**2, -(1 + x**2) * y

    return SDE(drift)


def charney_devore(
    *,
    b: Number = 0.5,
    beta: Number = 1.25,
    C: Number = 0.1,
    gamma: Number = 1.0,
    x1_star: Number = 4.5,
    x4_star: Number = -1.8,
) -> SDE:
    """Six modes of a wind over mountains in a channel (Charney and DeVore, 1979), each with noise `σ = √2`.

    `b` is the channel's width, `beta` the gradient of the Coriolis force, `C` the friction, `gamma` the height of the
    mountains, and the starred values the forcing. Grafke and Vanden-Eijnden (2019) give none, so these are our
    choice. With them there is a zonal flow near `(4.30, 0.864, −0.065, −1.54, −0.591, 0.060)` and a blocked one near
    `(0.732, −0.817, −1.26, −0.103, 0.264, 0.291)`.
    """

    def coefficients(m: int) -> tuple[Number, ...]:
        """Advection, rotation, the two mountain terms and the interaction of the meridional wavenumber `m`."""
        unit, waves, overlap = math.sqrt(2) / math.pi, b**2 + m**2, 4 * m / (4 * m**2 - 1)
        return (
            2 * unit * m * overlap * (waves - 1) / waves,
            beta * b**2 / waves,
            gamma * unit * b * overlap * m**2 / waves,
            gamma * unit * b * overlap,
            64 * unit / 15 * (b**2 - m**2 + 1) / waves,
        )

    def drift(x: Tensor) -> tuple[Tensor, ...]:
        x1, x2, x3, x4, x5, x6 = x
        (alpha1, beta1, gamma1, tilde1, delta1), (alpha2, beta2, gamma2, tilde2, delta2) = map(coefficients, (1, 2))
        speed1, speed2, eta = alpha1 * x1 - beta1, alpha2 * x1 - beta2, 16 * math.sqrt(2) / (5 * math.pi)
        return (
            tilde1 * x3 - C * (x1 - x1_star),
            -speed1 * x3 - C * x2 - delta1 * x4 * x6,
            speed1 * x2 - gamma1 * x1 - C * x3 + delta1 * x4 * x5,
            tilde2 * x6 - C * (x4 - x4_star) + eta * (x2 * x6 - x3 * x5),
            -speed2 * x6 - C * x5 - delta2 * x3 * x4,
            speed2 * x5 - gamma2 * x4 - C * x6 + delta2 * x2 * x4,
        )

    return SDE(drift, math.sqrt(2))


def charney_devore_stream(state: Tensor, x: Tensor, y: Tensor, *, b: Number = 0.5) -> Tensor:
    """The stream function ψ of one `state` of `charney_devore` at the points `(x, y)` of `[0, 2π] × [0, πb]`."""
    waves = [
        math.sqrt(2) * zonal * torch.cos(m * y / b) + 2 * (cosine * x.cos() + sine * x.sin()) * torch.sin(m * y / b)
        for m, (zonal, cosine, sine) in enumerate(state.reshape(2, 3), 1)
    ]
    return b * (waves[0] + waves[1])


def burgers_huxley(*, points: int = 256, alpha: Number = 0.25, kappa: Number = 0.01) -> SPDE:
    """`u_t + αuu_x − κu_xx = u − u³ + √ε η` with white noise and period 1, whose stable states are `u = ±1`.

    With `alpha=0` it is the Allen–Cahn equation. Grafke and Vanden-Eijnden (2019) give no α or κ; these are our choice.
    """
    return SPDE(
        Grid(points, length=1.0),
        linear=lambda k: -kappa * k**2,
        nonlinear=lambda u: u - u**3,
        flux=lambda u: alpha / 2 * u**2,
    )
