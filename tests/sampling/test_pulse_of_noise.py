import numpy as np
import pytest
import torch
from scipy.linalg import solve_banded

import ldtorch as ld


def strength(t, exp=torch.exp):
    return 0.5 + 1.4 * exp(-8 * (t - 1) ** 2)


def chance_of_passing(eps, horizon=2.0, points=1500, steps=2000):
    """Of reaching 1 from 0, by Crank–Nicolson steps of the backward equation after a few implicit ones."""
    x, dt = np.linspace(-2, 1, points + 1)[1:-1], horizon / steps
    h, chance = x[1] - x[0], np.zeros(points - 1)
    for step in range(steps):
        diffusion, implicit = eps * strength(horizon - (step + 0.5) * dt, np.exp) ** 2 / 2 / h**2, 1 - (step > 8) / 2
        up, down = dt * (diffusion - x / (2 * h)), dt * (diffusion + x / (2 * h))
        change = up * np.r_[chance[1:], 1] + down * np.r_[0, chance[:-1]] - (up + down) * chance
        bands = implicit * np.stack([-np.r_[0, up[:-1]], up + down, -np.r_[down[1:], 0]]) + [[0], [1], [0]]
        chance += solve_banded((1, 1), bands, change)
    return np.interp(0, x, chance)


@pytest.mark.long
def test_the_grid_of_a_maximum_under_multiplicative_noise_is_refined():
    model = ld.SDE(lambda t, x: -x, lambda t, x: strength(t) * torch.ones_like(x))
    found = ld.estimate(ld.Problem(model, ld.TimeMaximum(torch.sum), [0.0], 2.0), above=1.0, eps=0.03, seed=0)
    assert abs(found.step_bias) < 0.01
    assert abs(found.value - chance_of_passing(0.03)) < 3 * found.std_error < 0.15 * found.value
