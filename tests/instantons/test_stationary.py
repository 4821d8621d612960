import math

import numpy as np
import pytest
import scipy.linalg
import torch

import ldtorch as ld


def first(x):
    return x[0]


def stationary(model, start, observable=first, steps=None):
    return ld.Problem(model, observable, start, math.inf, steps)


@pytest.mark.parametrize(("target", "action"), [(-0.3, 0.91**2 / 2), (-2.0, 4.5), (0.5, 0.5)])
def test_double_well_climbs_its_potential_at_zero_energy(target, action):
    found = ld.find_instanton(stationary(ld.SDE(lambda x: x - x**3), [-1]), target=target, starts=1)
    assert abs(found.action - action) <= found.action_error <= 1e-6 * action
    assert found.hamiltonian.abs().max() < 1e-5 * action
    assert found.times[-1] == 0


@pytest.mark.parametrize("seed", range(3))
def test_linear_system_with_one_noise_matches_its_covariance(seed):
    rng = np.random.default_rng(seed)
    matrix, sigma = rng.normal(size=(3, 3)), rng.normal(size=(3, 1))
    matrix -= (np.linalg.eigvals(matrix).real.max() + 0.3) * np.eye(3)
    a = torch.tensor(matrix)
    variance = scipy.linalg.solve_continuous_lyapunov(matrix, -sigma @ sigma.T)[0, 0]
    found = ld.find_instanton(stationary(ld.SDE(lambda x: a @ x, sigma), [0, 0, 0]), above=2)
    assert found.action == pytest.approx(2 / variance, rel=1e-6)


@pytest.mark.long
def test_weakly_damped_spiral_with_noise_on_the_velocity_alone():
    model = ld.SDE(lambda x: (x[1], x[0] - x[0] ** 3 - 0.2 * x[1]), [[0], [math.sqrt(0.4)]])
    found = ld.find_instanton(stationary(model, [-1, 0]), target=-0.6)
    assert found.action == pytest.approx(0.64**2 / 4, rel=1e-6)


def test_neutral_mode_that_the_noise_does_not_reach():
    model = ld.SDE(lambda x: (x[1] - x[0], x[0] - x[1]), [[1], [-1]])
    assert ld.find_instanton(stationary(model, [1, 1]), target=2).action == pytest.approx(2, rel=1e-6)


def test_multiplier_fixed_steps_and_a_rounded_start():
    model = ld.SDE(lambda x: math.pi - x, lambda x: (1 + 0.3 * (x - math.pi) ** 2).sqrt())
    found = ld.find_instanton(stationary(model, [3.14], steps=300), multiplier=2 / 1.3)
    assert len(found.times) == 301
    assert (found.value, found.action) == pytest.approx((math.pi + 1, math.log(1.3) / 0.3), rel=1e-6)


@pytest.mark.long
def test_rate_function_is_the_potential():
    rates = ld.rate_function(stationary(ld.SDE.from_potential(lambda x: x**2 / 2 + x**4), [0]), [-1, 0.5, 1.5])
    assert rates.actions.tolist() == pytest.approx([1.5, 0.1875, 6.1875], rel=1e-6)


@pytest.mark.parametrize(
    ("model", "start", "cause"),
    [
        (ld.SDE(lambda x: x - x**3), [0], "must be stable"),
        (ld.SDE(lambda x: x - x**3), [-0.7], "fixed point"),
        (ld.SDE(lambda x: 0 * x), [0], "neutral mode"),
        (ld.SDE(lambda t, x: -x + t), [0], "time-dependent"),
    ],
)
def test_no_stationary_state_is_refused(model, start, cause):
    with pytest.raises(ld.InputError, match=cause):
        ld.find_instanton(stationary(model, start), target=1)
