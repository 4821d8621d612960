"""Diffusions on a line or a ring, whose currents and committors are an eigenvalue and a quadrature."""

import math

import numpy as np
from numpy.random import Generator
from scipy.integrate import quad

from problem_families.case import Case, tensor

_CELLS = 200


def currents(rng: Generator) -> Case:
    """The growth of a displacement in a tilted periodic potential of two harmonics, locked or running."""
    force, first, second, phase = rng.uniform([0, 0.5, 0, 0], [1.2, 1.2, 0.4, 2 * math.pi]).tolist()
    eps, multiplier = 10 ** rng.uniform(-1, 0), rng.choice([-1, 1]) * rng.uniform(0.4, 1.2) - force

    def eigenvalue(cells: int) -> float:
        """ε times the greatest of the tilted generator, for hops that are in local balance with the potential."""
        x, h = np.linspace(0, 2 * math.pi, cells + 1, retstep=True)
        drops = np.diff(force * x + first * np.cos(x) + second / 2 * np.cos(2 * x + phase))
        up, down = (eps / 2 / h**2 * np.exp(side * drops / eps) for side in (1, -1))
        down, gain = np.roll(down, 1), math.exp(multiplier * h / eps)
        hops = np.roll(np.diag(up * gain), 1, 1) + np.roll(np.diag(down / gain), -1, 1)
        return eps * np.linalg.eigvals(hops - np.diag(up + down)).real.max()

    return Case(
        tensor([0.0]),
        tensor([1.0]),
        lambda x: force - first * x.sin() - second * (2 * x + phase).sin(),
        eps=eps,
        call="scgf",
        observable=lambda x: multiplier * x[0],
        horizon=1.0,
        action=(4 * eigenvalue(2 * _CELLS) - eigenvalue(_CELLS)) / 3,
        accuracy=1e-3,
    )


def committors(rng: Generator) -> Case:
    """The chance to cross a rough barrier before falling back, from a start on its near side."""
    tilt, ripple, waves, start = rng.uniform([-0.1, 0, 2, -0.8], [0.1, 0.2, 6, 0.0]).tolist()
    eps = 10 ** rng.uniform(-1.3, -0.5)

    def weight(x: float) -> float:
        return math.exp(2 * (x**4 / 4 - x**2 / 2 - tilt * x + ripple / waves * math.cos(waves * x)) / eps)

    return Case(
        tensor([start]),
        tensor([1.0]),
        lambda x: x - x**3 + tilt + ripple * (waves * x).sin(),
        eps=eps,
        call="committor",
        observable=lambda x: x[0],
        domain=lambda x: -1 - x[0],
        probability=quad(weight, -1, start, epsabs=0)[0] / quad(weight, -1, 1, epsabs=0)[0],
    )
