import math

import pytest
import torch
from scipy import integrate

import ldtorch as ld

BROWNIAN, OU, WELL = ld.SDE(lambda x: 0 * x), ld.SDE(lambda x: -x), ld.SDE(lambda x: x - x**3)


def mean_time(potential, start, end, eps):
    """Pontryagin's double integral, with the other side open."""

    def inner(y):
        return integrate.quad(lambda z: math.exp(2 * (potential(y) - potential(z)) / eps), -3, y, epsabs=0)[0]

    return 2 / eps * integrate.quad(inner, start, end, epsabs=0)[0]


def agrees(result, exact, error):
    return abs(result.value - exact) < 3.5 * result.std_error and result.relative_error < error


def test_a_wait_of_1e10_against_the_flow():
    result = ld.sample_exit_time(OU, [0.0], lambda x: x[0] - 1, eps=0.04, seed=0)
    assert agrees(result, mean_time(lambda x: x**2 / 2, 0, 1, 0.04), 0.08)
    assert result.return_time == pytest.approx(float(result.value), rel=1e-6)


@pytest.mark.long
def test_a_wait_beyond_a_separatrix_three_ways():
    exact = mean_time(lambda x: x**4 / 4 - x**2 / 2, -1, 0.5, 0.025)
    assert agrees(ld.sample_exit_time(WELL, [-1.0], lambda x: x[0] - 0.5, eps=0.025, seed=0), exact, 0.07)
    assert ld.exit_time(WELL, [-1.0], lambda x: x[0] - 0.5, eps=0.025).value == pytest.approx(exact, rel=0.03)


def test_a_disc_is_left_before_any_steady_rate():
    result = ld.sample_exit_time(BROWNIAN, [0.6, 0.0], lambda x: x @ x - 1, steps=200, seed=0)
    assert agrees(result, (1 - 0.6**2) / 2, 0.02)
    # Each coordinate is a martingale.
    assert (result.exit_weights @ result.exit_states).tolist() == pytest.approx([0.6, 0], abs=0.04)


@pytest.mark.long
def test_the_expansion_and_the_samples_agree_on_when_and_where_without_a_gradient_flow():
    model, domain = ld.SDE(lambda x: (-x[0] + x[1], -2 * x[1] - x[0] ** 3)), lambda x: x[0] + 0.3 * x[1] ** 2 - 1
    expanded = ld.exit_time(model, [0.0, 0.0], domain, eps=0.03)
    sampled = ld.sample_exit_time(model, [0.0, 0.0], domain, eps=0.03, samples=16_000, steps=20, seed=0)
    assert abs(sampled.log_value - expanded.log_value) < 3.5 * sampled.relative_error < 0.4
    torch.testing.assert_close(sampled.exit_weights @ sampled.exit_states, expanded.exit_point, atol=0.05, rtol=0)


def test_the_extinction_time_of_a_network():
    size, ratio = 20, 2.0
    up, down = (lambda n: ratio * n * (1 - n / size)), float
    times = [0.0]  # from each count to the one below, from the top down
    for count in range(size, 0, -1):
        times.append((1 + up(count) * times[-1]) / down(count))
    network = ld.ReactionNetwork([[1], [-1]], lambda x: (up(x[0]), x[0]))
    assert agrees(ld.sample_exit_time(network, [10.0], lambda x: -x[0], samples=1024, seed=0), sum(times[-10:]), 0.1)


@pytest.mark.long
def test_error_bars_are_calibrated():
    exact, ask = (
        mean_time(lambda x: x**2 / 2, 0, 1, 0.2),
        {"eps": 0.2, "steps": 10, "samples": 1024},
    )
    runs = [ld.sample_exit_time(OU, [0.0], lambda x: x[0] - 1, seed=seed, **ask) for seed in range(20)]
    scores = torch.stack([(run.value - exact) / run.std_error for run in runs])
    assert 0.7 < scores.square().mean().sqrt() < 1.35


def test_bad_questions():
    assert ld.sample_exit_time(OU, [2.0], lambda x: x[0] - 1, steps=10, samples=128).value == 0
    with pytest.raises(ld.ConvergenceError, match="max_steps=200.*none may ever come"):
        ld.sample_exit_time(ld.SDE(lambda x: -x, [1.0, 0.0]), [0, 0], lambda x: x[1] - 1, samples=128, max_steps=200)
    with pytest.raises(ld.InputError, match="depend on time"):
        ld.sample_exit_time(ld.SDE(lambda t, x: t - x), [0.0], lambda x: x[0] - 1)
    for call in (ld.exit_time, ld.sample_exit_time):
        with pytest.raises(ld.InputError, match="True or False"):
            call(OU, [0.0], lambda x: x[0] > 1, eps=0.1)
