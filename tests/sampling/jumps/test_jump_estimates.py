import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import ldtorch as ld

POISSON = ld.ReactionNetwork([[1]], lambda x: 2.0)
QUEUE = ld.ReactionNetwork([[1], [-1]], lambda x: (1.0, x[0]))
QUEUE_MEAN = 10 * (1 - math.exp(-1))


def first(x):
    return x[0]


def assert_covers(estimate, truth, error):
    assert estimate.relative_error < error
    assert abs(estimate.value - truth) < 3.5 * estimate.std_error


def queue_generator(states):
    """Of the queue at eps = 0.1, on the counts below `states`. What arrives beyond them is lost."""
    counts = np.arange(states)
    return np.diag(np.full(states - 1, 10.0), 1) + np.diag(counts[1:], -1) - np.diag(10.0 + counts)


def test_a_poisson_tail_of_1e_minus_20():
    estimate = ld.estimate(ld.Problem(POISSON, first, [0], 1.0), above=7.4, eps=0.1, samples=100_000, seed=0)
    assert_covers(estimate, stats.poisson(20).sf(73), 0.02)
    assert estimate.value < 1e-19 and estimate.step_bias == 0


@pytest.mark.parametrize(
    ("method", "count"), [("monte_carlo", 11), ("importance", 22), ("cloning", 22), ("splitting", 18)]
)
def test_every_method_counts_a_threshold_on_the_lattice(method, count):
    problem = ld.Problem(QUEUE, first, [0], 1.0)
    estimate = ld.estimate(problem, above=count * 0.1, eps=0.1, method=method, samples=3000, seed=0)
    assert_covers(estimate, stats.poisson(QUEUE_MEAN).sf(count - 1), 0.25)


def test_an_exponential_moment():
    estimate = ld.estimate(ld.Problem(QUEUE, first, [0], 1.0), multiplier=1.0, eps=0.1, samples=2000, seed=0)
    assert_covers(estimate, math.exp(QUEUE_MEAN * (math.e - 1)), 0.02)


def test_a_time_integral_against_feynman_kac():
    problem = ld.Problem(QUEUE, ld.TimeIntegral(lambda x: x[0]), [0], 1.0)
    estimate = ld.estimate(problem, multiplier=0.8, eps=0.1, method="importance", samples=2000, starts=1, seed=0)
    assert_covers(estimate, linalg.expm(queue_generator(70) + 0.8 * np.diag(np.arange(70)))[0].sum(), 0.02)


@pytest.mark.parametrize("steps", [None, 10])
def test_a_maximum_is_watched_at_every_event(steps):
    problem = ld.Problem(QUEUE, ld.TimeMaximum(first), [1], 1.0, steps=steps)
    estimate = ld.estimate(problem, above=2.5, eps=0.1, method="importance", samples=4000, seed=0)
    assert_covers(estimate, 1 - linalg.expm(queue_generator(25))[10].sum(), 0.1)


def test_tilted_rates_that_depend_on_time():
    problem = ld.Problem(ld.ReactionNetwork([[1]], lambda t, x: 3 * t**2), first, [0], 1.0)
    estimate = ld.estimate(problem, above=4.0, eps=0.2, method="importance", samples=2000, seed=0)
    assert_covers(estimate, stats.poisson(5).sf(19), 0.1)


def test_many_reactions_are_weighted_one_by_one():
    shares = torch.linspace(0, 2, 30, dtype=torch.float64)
    problem = ld.Problem(ld.ReactionNetwork([[1]] * 30, lambda x: shares), first, [0], 0.1)
    options = {"method": "importance", "guide": lambda t, x: 1 + shares / 10, "samples": 2000, "seed": 0}
    assert_covers(ld.estimate(problem, above=10, **options), stats.poisson(3).sf(9), 0.06)


def test_a_guide_of_the_users_own_is_a_log_tilt():
    problem = ld.Problem(POISSON, first, [0], 1.0)
    options = {"method": "importance", "guide": lambda t, x: math.log(3) + 0 * x, "samples": 2000, "seed": 0}
    with torch.device("meta"):
        assert_covers(ld.estimate(problem, above=6.0, eps=0.1, **options), stats.poisson(20).sf(59), 0.1)


def test_leaps_are_unbiased_for_their_own_chain_and_report_the_step():
    problem = ld.Problem(ld.ReactionNetwork([[1]], lambda t, x: 1 + 2 * t), first, [0], 1.0, steps=10)
    estimate = ld.estimate(problem, above=5.0, eps=0.1, method="importance", samples=4000, seed=0)
    assert_covers(estimate, stats.poisson(19).sf(49), 0.05)
    assert estimate.step_bias == pytest.approx(50 * math.log(19 / 20) + 1, rel=0.01)


def test_a_leap_that_is_redone_keeps_its_weight():
    problem = ld.Problem(ld.ReactionNetwork([[-1]], lambda x: x), first, [1], 1.0, steps=1)
    options = {"method": "importance", "guide": lambda t, x: 0.5 + 0 * x, "samples": 20_000, "seed": 0}
    # The one molecule is gone after exactly one firing, or after two or more and then an exact step.
    truth = 1 / math.e + (1 - 2 / math.e) * (1 - 1 / math.e)
    assert_covers(ld.estimate(problem, below=0, **options), truth, 0.02)


def test_an_epidemic_dies_out_as_its_master_equation_says():
    counts = np.arange(41)
    generator = np.diag((2 * counts * (1 - counts / 40))[:-1], 1) + np.diag(counts[1:], -1)
    truth = linalg.expm(2 * (generator - np.diag(generator.sum(1))))[20, 0]
    problem = ld.Problem(ld.examples.sis(), first, [0.5], 2.0)
    assert_covers(ld.estimate(problem, below=0, eps=1 / 40, method="importance", samples=4000, seed=0), truth, 0.15)
