"""Plain Monte Carlo for the SIR outbreak, one path at a time in a compiled loop."""

import math

import numba
import numpy as np


@numba.njit(fastmath=True)
def outbreak_share(generator: np.random.Generator, samples: int, steps: int, dt: float, eps: float) -> float:
    """The share of Euler–Maruyama paths that end with at least a fifth of the population infected."""
    variance, outbreaks = eps * dt / 1500, 0
    for _ in range(samples):
        s, i = 0.375, 0.175
        for _ in range(steps):
            infections, deaths, removals = 0.8 * s * i, 0.1 * s, 0.3 * i
            s_kick = math.sqrt(variance * (0.09 + deaths + infections)) * generator.standard_normal()
            i_kick = math.sqrt(variance * (infections + removals)) * generator.standard_normal()
            s, i = s + dt * (0.09 - deaths - infections) + s_kick, i + dt * (infections - removals) + i_kick
        outbreaks += i >= 0.2
    return outbreaks / samples
