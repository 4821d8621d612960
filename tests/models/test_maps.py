import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import norm

import ldtorch as ld

AUTOREGRESSION = ld.Map(lambda x: 0.9 * x, 0.3)


def first(x):
    return x[0]


def variance(steps):
    return 0.09 * (1 - 0.81**steps) / 0.19


def test_the_action_at_the_end_at_any_step_and_in_the_long_run():
    for observable, horizon in ((first, 50), (ld.TimeMaximum(first), 50), (first, math.inf)):
        found = ld.find_instanton(ld.Problem(AUTOREGRESSION, observable, [0.0], horizon), above=4, starts=1)
        assert found.action == pytest.approx(8 / variance(horizon), rel=1e-9)


def test_the_control_is_the_noise_of_each_step_and_a_sum_leaves_out_the_start():
    found = ld.find_instanton(ld.Problem(AUTOREGRESSION, ld.TimeIntegral(first), [1.0], 2), target=4, starts=1)
    assert found.path[1:] == pytest.approx(0.9 * found.path[:-1] + 0.3 * found.control[:-1])
    assert found.path[1:].sum() == pytest.approx(4)
    assert found.action == pytest.approx((4 - 1.71) ** 2 / (2 * 0.09 * (1.9**2 + 1)))


def test_an_extreme_finds_its_step_on_a_map_that_flips_sides():
    found = ld.find_instanton(ld.Problem(ld.Map(lambda x: -0.9 * x, 0.3), ld.TimeMaximum(first), [2.0], 100), above=3)
    actions = [(3 - 2 * (-0.9) ** n) ** 2 / (2 * variance(n)) for n in range(1, 101)]
    assert (found.event_time, found.action) == pytest.approx((1 + np.argmin(actions), min(actions)))


def test_a_driven_map_indexes_its_tables_and_agrees_with_its_unrolled_form():
    gains = torch.tensor([0.5, -0.9, 1.2], dtype=torch.float64)

    def step(n, x, xi):
        return gains[n] * x + xi[0] * (1 + 0.3 * x.tanh()) + 0.1 * xi[1] ** 2

    def unrolled(xi):
        x = xi.new_zeros(1)
        for n in range(3):
            x = step(n, x, xi[n])
        return x[0]

    static = ld.RandomParameters(torch.distributions.Normal(torch.zeros(3, 2, dtype=torch.float64), 1.0))
    problems = ld.Problem(ld.Map.driven(step, 2), first, [0.0], 3), ld.Problem(static, unrolled)
    own, other = (ld.tail_probability(problem, above=8, starts=1) for problem in problems)
    assert own.log_value == pytest.approx(other.log_value.item(), abs=1e-5)


def test_a_state_may_be_an_image():
    model = ld.Map(lambda x: 0.5 * x.roll(1, 0), 0.3)
    problem = ld.Problem(model, torch.mean, torch.zeros(12, 12, dtype=torch.float64), 5)
    deviation = 0.3 / 12 * math.sqrt((1 - 0.25**5) / 0.75)
    assert ld.tail_probability(problem, above=0.15, starts=1).value == pytest.approx(
        norm.sf(0.15 / deviation), rel=1e-4
    )


def chance_of_any_step(steps, level):
    edges = np.linspace(-5, level, 1500)
    x = (edges[1:] + edges[:-1]) / 2
    moves, mass, total = np.diff(norm.cdf((edges - 0.9 * x[:, None]) / 0.3)), np.diff(norm.cdf(edges / 0.3)), 0
    for _ in range(steps - 1):
        total, mass = total + mass @ norm.sf((level - 0.9 * x) / 0.3), mass @ moves
    return total


def test_the_chance_of_any_step_counts_each_cluster_once():
    problem, exact = ld.Problem(AUTOREGRESSION, ld.TimeMaximum(first), [0.0], 12), chance_of_any_step(12, 3.5)
    assert ld.tail_probability(problem, above=3.5, starts=1).value == pytest.approx(exact, rel=0.02)
    sampled = ld.estimate(problem, above=3.5, starts=1, seed=0)
    assert abs(sampled.value - exact) < 4 * sampled.std_error < 0.1 * exact


def test_a_fixed_point_is_stable_inside_the_unit_circle():
    for rate, stable in ((2.8, True), (3.2, False)):
        (point,) = ld.find_fixed_points(ld.Map(lambda x, rate=rate: rate * x * (1 - x)), guesses=[[0.6]])
        assert (point.state.item(), point.eigenvalues.real.item()) == pytest.approx((1 - 1 / rate, 2 - rate))
        assert point.stable == stable


def test_the_barrier_is_that_of_the_best_chain():
    def action(inner):
        chain = np.r_[-0.957504024077, inner, 0]
        return ((chain[1:] - np.tanh(2 * chain[:-1])) ** 2).sum() / 2

    guesses = (-0.9575 / (1 + np.exp(np.arange(-8, 22) + shift)) for shift in (0, 0.3, 0.6))
    least = min(minimize(action, guess, tol=1e-9).fun for guess in guesses)
    found = ld.find_transition(ld.Map(lambda x: torch.tanh(2 * x)), [-0.9575], [0.0], rtol=1e-5, starts=1)
    assert found.action == pytest.approx(least, rel=1e-5)
    assert found.saddle.item() == pytest.approx(0, abs=1e-9)


def test_waits_and_long_time_averages_count_steps():
    coins = ld.Map(lambda x: 0 * x)
    wait = ld.sample_exit_time(coins, [0.0], lambda x: x[0] - 2, samples=2048, seed=0)
    assert abs(wait.value - 1 / norm.sf(2)) < 4 * wait.std_error
    growth = ld.scgf(coins, first, [0.3], start=[0.0], seed=0)
    assert abs(growth.values - 0.045) < 4 * growth.errors
    assert ld.simulate(AUTOREGRESSION, [1.0], 3, eps=1e-30).states.flatten() == pytest.approx([1, 0.9, 0.81, 0.729])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ld.Problem(AUTOREGRESSION, first, [0.0], 2.5), "counts steps.*whole number"),
        (lambda: ld.Problem(AUTOREGRESSION, first, [0.0], 5, steps=10), "Leave steps out"),
        (lambda: ld.simulate(AUTOREGRESSION, [0.0], 5, times=[0.5]), "whole numbers"),
        (lambda: ld.simulate(ld.Map(lambda x: x[:1]), [0.0, 0.0], 5), "next state"),
        (lambda: ld.exit_time(AUTOREGRESSION, [0.0], lambda x: x[0] - 1, eps=0.1), "sample_exit_time"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ld.InputError, match=cause):
        call()
