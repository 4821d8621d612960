"""Long-time averages whose tilted paths do not stay where the plain ones rest."""

import math

import numpy as np
import pytest
import torch

import ldtorch as ld

RING = ld.SDE(lambda x: 0.5 - x.sin())
QUICK = {"samples": 256, "seed": 0}


def agrees(result, exact, error):
    misses = (result.values - torch.as_tensor(exact)).abs()
    return bool((misses <= 3.5 * result.errors).all() and result.errors.max() < error and result.reliable.all())


def test_the_displacement_on_a_ring_has_the_symmetry_of_gallavotti_and_cohen():
    assert agrees(ld.scgf(RING, ld.Current([1.0]), [-1.5, 0.5], eps=0.5, steps=8, **QUICK), [0.206874] * 2, 3e-3)


def test_a_velocity_is_not_cancelled_by_a_guide_in_the_position():
    motor = ld.SDE(lambda s: (s[1], 0.5 - s[0].sin() - s[1]), noise=[0.0, 1.0])
    result = ld.scgf(motor, lambda s: s[1], 0.5, eps=0.5, start=[0.0, 0.0], steps=12, samples=512, seed=0)
    assert agrees(result, 0.2578, 0.01)


def test_a_state_that_only_the_tilt_holds_is_found():
    x, h = np.linspace(1, 3, 400, retstep=True)
    # After the similarity that makes it symmetric, the tilted generator is a Schrödinger operator.
    potential = 3 * np.exp(-2 * (x - 2) ** 2) - x**2 / 2 + 0.02 / 2
    exact = np.linalg.eigvalsh(np.diag(potential - (0.02 / h) ** 2) + np.eye(400, k=-1) * (0.02 / h) ** 2 / 2)[-1]
    result = ld.scgf(ld.SDE(lambda x: -x), lambda x: (-2 * (x[0] - 2) ** 2).exp(), 3.0, eps=0.02, **QUICK)
    assert agrees(result, exact, 1e-3)


def test_a_network_has_the_eigenvalue_of_its_tilted_generator_and_its_symmetry():
    rates, weights = np.array([2.0, 1.0, 1.0, 0.5]), np.array([1, -1, 0, 0])
    affinity = np.log(rates[0] * rates[2] / rates[1] / rates[3])
    pump = ld.ReactionNetwork([[1], [-1], [-1], [1]], lambda x: (2 * (1 - x[0]), x[0], x[0], 0.5 * (1 - x[0])))
    tilted = rates * np.exp(0.6 * weights)
    exact = np.linalg.eigvals([[-2.5, tilted[0] + tilted[3]], [tilted[1] + tilted[2], -2.0]]).max()
    result = ld.scgf(pump, ld.Current(weights), [0.6, -affinity - 0.6], eps=0.25, start=[0.5], **QUICK)
    assert agrees(result, [exact] * 2, 0.01)


def test_a_network_finds_its_other_well():
    switch = ld.ReactionNetwork([[1], [-1]], lambda x: (0.1 + 2 * (x[0] > 0.75), x[0]))
    assert ld.scgf(switch, lambda x: x[0], 0.1, eps=0.125, start=[0.125], horizon=16, **QUICK).averages > 2


def test_steps_that_ignore_the_state_have_nothing_to_forget():
    walk = ld.ReactionNetwork([[1], [-1]], lambda x: (2.0, 1.0), signed=True)
    exact = 2 * np.expm1(0.5) + np.expm1(-0.5)
    assert ld.scgf(walk, ld.Current([1, -1]), 0.5, eps=8.0, **QUICK).values == pytest.approx(exact)


def test_a_flat_profile_of_heat_carries_a_gaussian_current():
    kmp = ld.SPDE(ld.Grid(4, 1.0), lambda k: -(k**2), noise_flux=lambda u: 2**0.5 * u)
    result = ld.scgf(kmp, ld.Current(1.0), 0.5, eps=1e-4, start=[1.0] * 4, horizon=0.5, steps=64, **QUICK)
    assert result.values == pytest.approx(0.25, rel=1e-3)


def test_a_forced_model_is_averaged_over_whole_periods():
    forced = ld.SDE(lambda t, x: (2 * t).cos() - x, time_period=math.pi)
    result = ld.scgf(forced, lambda x: x[0] ** 2, -1.5, eps=0.5, steps=8, **QUICK)
    # The tilt stiffens the well from 1 to √(1 − 2λ) = 2, and the forcing has the frequency 2.
    assert agrees(result, 0.5 * (1 - 2) / 2 - 1.5 / (2 * (2**2 + 2**2)), 0.01)
    assert result.horizon / math.pi == pytest.approx(32)
    with pytest.raises(ld.InputError, match="time_period"):
        ld.scgf(forced, lambda t, x: x[0] * t.cos(), 1.0)
