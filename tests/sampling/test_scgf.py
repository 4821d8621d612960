import math

import numpy as np
import pytest
import torch

import ldtorch as ld

OU = ld.SDE(lambda x: -x)
QUICK = {"samples": 1024, "seed": 0}


def first(x):
    return x[0]


def agrees(result, exact, error):
    misses = (result.values - torch.as_tensor(exact)).abs()
    return bool((misses <= 3.5 * result.errors).all() and result.errors.max() < error and result.reliable.all())


def leading_eigenvalue(drift, f, multiplier, eps, low, high, points=400):
    """ε times that of the tilted generator, on a ring. That is too wide to matter unless the drift is periodic."""
    x, h = np.linspace(low, high, points, endpoint=False, retstep=True)
    up, down = (eps / 2 / h**2 * np.exp(side * drift(x + side * h / 2) * h / eps) for side in (1, -1))
    jumps = np.roll(np.diag(up), 1, 1) + np.roll(np.diag(down), -1, 1)
    return eps * np.linalg.eigvals(jumps + np.diag(multiplier * f(x) / eps - up - down)).real.max()


@pytest.mark.parametrize("eps", [1.0, 1e-3])
def test_ornstein_uhlenbeck_has_half_the_square_and_so_has_its_transform(eps):
    result = ld.scgf(OU, first, [-1, 0, 0.5, 2], eps=eps, **QUICK)
    assert agrees(result, result.multipliers**2 / 2, 5e-3)
    assert ((result.averages - result.multipliers).abs() < 4 * result.average_errors).all()
    torch.testing.assert_close(result.rates, result.averages**2 / 2, atol=5e-3, rtol=0)
    assert result.legendre([-0.5, 1.2]).tolist() == pytest.approx([0.125, 0.72], abs=5e-3)
    assert result.legendre(3.0).isnan()


@pytest.mark.long
def test_a_square_has_a_limit_only_up_to_one_half():
    result = ld.scgf(OU, lambda x: x[0] ** 2, [-2, 0.45], eps=0.1, **QUICK)
    assert agrees(result, 0.05 * (1 - (1 - 2 * result.multipliers).sqrt()), 1e-3)
    with pytest.warns(ld.AccuracyWarning, match="multipliers 0.7, .* infinite"):
        assert ld.scgf(OU, lambda x: x[0] ** 2, [0.1, 0.7], eps=0.1, **QUICK).reliable.tolist() == [True, False]


def test_the_other_well_is_found_behind_a_barrier_that_no_path_crosses():
    result = ld.scgf(ld.SDE(lambda x: x - x**3), first, 0.05, eps=0.02, start=[-1.0], **QUICK)
    exact = leading_eigenvalue(lambda x: x - x**3, lambda x: x, 0.05, 0.02, 0.4, 1.6)
    assert result.values == pytest.approx(exact, abs=1e-5)


@pytest.mark.long
def test_an_angle_that_winds_on_for_ever_stays_out_of_the_guide():
    result = ld.scgf(ld.SDE(lambda x: 1.5 + x.sin()), lambda x: x[0].sin(), [-1.0], **QUICK)
    assert agrees(result, [leading_eigenvalue(lambda x: 1.5 + np.sin(x), np.sin, -1, 1, 0, 2 * math.pi)], 0.01)


def test_immigration_and_death():
    network = ld.ReactionNetwork([[1], [-1]], lambda x: (1.0, x[0]))
    result = ld.scgf(network, first, [-1, 0.5], eps=0.5, horizon=24, samples=256, seed=0)
    assert agrees(result, result.multipliers / (1 - result.multipliers), 1e-3)


def test_the_energy_of_a_field_is_a_sum_over_modes():
    model = ld.SPDE(ld.Grid(8, 1.0), lambda k: -1 - k**2 / 20)
    rates = 1 + (2 * math.pi * np.arange(-3, 5)) ** 2 / 20
    result = ld.scgf(model, lambda u: u.square().mean(), [-1.0], eps=0.1, **QUICK)
    assert agrees(result, [0.05 * (rates - np.sqrt(rates**2 + 2)).sum()], 1e-3)


def euler_step(t, x, dt, rng):
    """Its long-time variance is that of the continuous process at any step."""
    return x - dt * x + math.sqrt(dt) * rng.standard_normal(x.shape)


@pytest.mark.long
def test_unguided_errors_are_calibrated_and_a_collapse_is_told():
    model = ld.Simulator(euler_step, 0.1)
    result = ld.scgf(model, first, [0.8] * 100, start=[0.0], **QUICK)
    assert 0.9 <= ((result.values - 0.32).abs() < 1.96 * result.errors).double().mean() <= 0.99
    with pytest.warns(ld.AccuracyWarning, match="too low"):
        ld.scgf(model, first, [4.0], start=[0.0], **QUICK)


def test_a_horizon_that_is_too_short_is_told():
    with pytest.warns(ld.AccuracyWarning, match="longer horizon"):
        ld.scgf(ld.Simulator(euler_step, 0.01), first, [1.0], start=[0.0], horizon=1.0, **QUICK)


@pytest.mark.parametrize(
    ("model", "f", "message"),
    [
        (ld.SDE(lambda t, x: t - x), first, "depend on time"),
        (ld.Simulator(euler_step, 0.1), first, "start is missing"),
        (ld.ReactionNetwork([[1, -1], [-1, 1]], lambda x: (x[1], x[0])), first, "start is missing"),
        (OU, 3.0, "f must be a function"),
    ],
)
def test_bad_input(model, f, message):
    with pytest.raises(ld.InputError, match=message):
        ld.scgf(model, f, [1.0])


def test_a_guessed_size_and_a_missing_average_are_told():
    with pytest.warns(ld.AccuracyWarning, match="several sizes"):
        ld.scgf(OU, torch.sum, [0.0], horizon=8, steps=32, samples=128)
    with pytest.raises(ld.ConvergenceError, match="never forgot"):
        ld.scgf(ld.SDE(lambda x: 0 * x), first, [1.0])


def test_the_first_few_jumps_are_not_taken_for_forgetting():
    jumps = [[-1, 1, 0], [1, -1, 0], [0, -1, 1], [0, 1, -1], [1, 0, -1], [-1, 0, 1]]
    ring = ld.ReactionNetwork(jumps, lambda x: (x[0] * (1 + x[1]), x[1] / 2, x[1], x[2] / 2, 2 * x[2], 0.3 * x[0]))
    found = ld.scgf(
        ring, ld.Current([0, 0, 0, 0, 1, -1]), [-1, 0.5], start=[0.3, 0.5, 0.2], eps=0.05, samples=256, seed=1
    )
    assert found.values.tolist() == pytest.approx([-0.216880, 0.181130], abs=3e-4)  # the tilted generator of 231 states


def test_a_total_that_a_network_conserves_is_soon_refused():
    flips = ld.ReactionNetwork([[-1, 1], [1, -1]], lambda x: (x[0], 2 * x[1]))
    with pytest.raises(ld.ConvergenceError, match="never varied"):
        ld.scgf(flips, torch.sum, [0.5], eps=0.125, start=[0.5, 0.5], samples=256, seed=0)
