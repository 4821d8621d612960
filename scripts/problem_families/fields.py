"""Fields with conserved noise, complex values or no divergence, whose stationary or finite-time laws are known."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from scipy import optimize, special

import ldtorch as ld
from problem_families.case import Case, tensor
from problem_families.normals import draw_eps


def lattice_gases(rng: Generator) -> Case:
    """A wave in the density of an exclusion process, on a ring or between no-flux walls. Its law is Bernoulli's."""
    length, mean, diffusivity = rng.uniform(0.7, 2), rng.uniform(0.35, 0.65), rng.uniform(0.5, 2)
    boundary, height = rng.choice(["periodic", "neumann"]), rng.uniform(0.1, 0.2)
    grid, k = ld.Grid(16, length, boundary=str(boundary)), (2 if boundary == "periodic" else 1) * math.pi / length
    # The least relative entropy at a given mass and amplitude has a logit that is linear in the wave.
    wave = np.cos(math.pi * (np.arange(400) + 0.5) / 400)

    def misses(weights: np.ndarray) -> list[float]:
        density = special.expit(weights[0] + weights[1] * wave)
        return [density.mean() - mean, 2 * (density * wave).mean() - height]

    offset, slope = optimize.fsolve(misses, [0.0, 0.0], xtol=1e-12)
    density, weight = special.expit(offset + slope * wave), 2 / length * torch.cos(k * grid.x)
    entropy = special.rel_entr(density, mean) + special.rel_entr(1 - density, 1 - mean)
    return Case(
        start=torch.full_like(grid.x, mean),
        written=ld.SPDE(
            grid, lambda k: -diffusivity * k**2, noise_flux=lambda rho: (2 * diffusivity * rho * (1 - rho)).sqrt()
        ),
        observable=lambda rho: grid.integral(weight * rho),
        threshold=height,
        horizon=math.inf,
        action=length * float(entropy.mean()),
    )


def reservoirs(rng: Generator) -> Case:
    """A bump in independent walkers between reservoirs at unequal densities. Their law is Poisson's."""
    (low, high), length, bump = rng.uniform(0.5, 2, 2), rng.uniform(0.7, 2), rng.uniform(0.1, 0.3)
    grid, way = ld.Grid(24, length, boundary="dirichlet"), (np.arange(4000) + 0.5) / 4000
    rest = low + (high - low) * way
    density = rest + bump * np.sin(math.pi * way) ** 3
    start = low + (high - low) * grid.x / length
    return Case(
        start=start,
        written=ld.SPDE(grid, lambda k: -(k**2), noise_flux=lambda rho: (2 * rho).sqrt(), walls=(low, high)),
        end=start + bump * torch.sin(math.pi * grid.x / length) ** 3,
        action=length * float(special.kl_div(density, rest).mean()),
    )


def complex_waves(rng: Generator) -> Case:
    """The real part, at a point, of a damped and dispersive complex field under a lopsided spectrum."""
    (damping, dispersion, speed), centre = rng.uniform(0.2, 1.5, 3), rng.uniform(-1, 1)

    def spectrum(k: torch.Tensor) -> torch.Tensor:
        return torch.exp(-((k - centre) ** 2) / 2) * (k.abs() < 3.5)

    k = tensor(range(-3, 4))
    rates = 2 * (damping + k**2 / 4)
    model = ld.SPDE(
        ld.Grid(12), lambda k: -damping - (0.25 + 1j * dispersion) * k**2 + 1j * speed * k, spectrum=spectrum
    )
    case = Case(torch.zeros(12, dtype=torch.complex128), written=model, observable=lambda z: z[0].real)
    return _normal(case, float((spectrum(k) * -torch.expm1(-rates) / rates).sum()) / (2 * math.pi), rng)


def stokes_flows(rng: Generator) -> Case:
    """A random mixture of the velocity's derivatives at a point, in incompressible flow in two or three dimensions."""
    axes, viscosity = int(rng.integers(2, 4)), rng.uniform(0.3, 1.5)
    grid, mixture = ld.Grid((6,) * axes), tensor(rng.normal(size=(axes, axes)))

    def spectrum(*k: torch.Tensor) -> torch.Tensor:
        squares = sum(part**2 for part in k)
        return squares * torch.exp(-squares / 2) * (squares < 4.5)

    k = torch.cartesian_prod(*[tensor(range(-2, 3))] * axes)
    k = k[k.any(1)]
    squares, response = k.square().sum(1), k @ mixture.T
    response = response.square().sum(1) - (response * k).sum(1) ** 2 / squares
    variances = spectrum(*k.T) * response * -torch.expm1(-2 * viscosity * squares) / (2 * viscosity * squares)
    case = Case(
        start=torch.zeros(axes, *grid.shape, dtype=torch.float64),
        written=ld.SPDE(grid, lambda *k: -viscosity * sum(q**2 for q in k), spectrum=spectrum, incompressible=True),
        observable=lambda u: (mixture * grid.gradient(u).flatten(2)[..., 0]).sum(),
    )
    return _normal(case, float(variances.sum()) / (2 * math.pi) ** axes, rng)


def _normal(case: Case, variance: float, rng: Generator) -> Case:
    """The case whose observable has this `variance` after a unit of time, at ε = 1."""
    eps = draw_eps(action := 1 / (2 * variance), rng)
    probability = float(special.ndtr(-((2 * action / eps) ** 0.5)))
    return replace(case, horizon=1.0, steps=16, eps=float(eps), action=action, probability=probability)
