"""Events that happen in several ways, which every probability and waiting time must count."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.stats import cauchy, norm
from torch.distributions import Cauchy, Normal

import ldtorch as ld

RELAXING = ld.SDE(lambda x: -x)


def mean_exit_time(low, high, eps):
    """From 0, by Green's function of the backward equation."""
    x = np.linspace(low, high, 20_001)
    density = np.exp(x * x / eps)
    scale = cumulative_trapezoid(density, x, initial=0)
    at_rest = np.interp(0, x, scale)
    green = np.minimum(scale, at_rest) * (scale[-1] - np.maximum(scale, at_rest)) / scale[-1]
    return cumulative_trapezoid(green * 2 / eps / density, x)[-1]


def test_the_dearer_side_of_a_nearly_symmetric_event_counts():
    problem, mean = ld.Problem(RELAXING, lambda x: x[0] ** 2, [0.02], 1.0), 0.02 / math.e
    exact = norm.sf([1 - mean, 1 + mean], scale=math.sqrt(0.05 * (1 - math.exp(-2)))).sum()
    assert len(ld.find_instanton(problem, above=1.0, starts=2).minimisers) == 2
    assert ld.tail_probability(problem, above=1.0, eps=0.1).value.item() == pytest.approx(exact, rel=1e-3)
    sampled = ld.estimate(problem, above=1.0, eps=0.1, seed=0)
    assert abs(sampled.value - exact) < 4 * sampled.std_error < 0.1 * exact


def test_the_farther_end_of_an_interval_counts():
    found = ld.exit_time(RELAXING, [0.0], lambda x: (x[0] - 1) * (x[0] + 1.02), eps=0.06)
    assert found.exit_points.flatten().tolist() == pytest.approx([1, -1.02])
    assert found.value.item() == pytest.approx(mean_exit_time(-1.02, 1, 0.06), rel=0.06)


def test_margins_in_different_units_hide_no_route():
    law = ld.RandomParameters([Normal(0.0, 1.0)] * 2)
    problem = ld.Problem(law, lambda x: torch.maximum(x[0] - 5, 1000 * (x[1] - 4)))
    assert ld.find_instanton(problem, above=0.0, starts=3).action.item() == pytest.approx(8)
    sampled = ld.estimate(problem, above=0.0, seed=0)
    assert abs(sampled.value - (1 - norm.cdf(4) * norm.cdf(5))) < 4 * sampled.std_error < 0.2 * sampled.value


@pytest.mark.long
def test_a_domain_that_falls_towards_an_exit_does_not_hide_it():
    found = ld.sample_exit_time(
        RELAXING, [0.0], lambda x: torch.maximum(x[0] - 1, 10 * (-0.8 - x[0])), eps=0.06, samples=4096, steps=20, seed=0
    )
    assert abs(found.value - mean_exit_time(-0.8, 1, 0.06)) < 4 * found.std_error < 0.5 * found.value


def test_any_heavy_tailed_input_can_make_a_sum_large():
    scales = [1.0, 2.0, 0.5, 1.0, 1.0]
    problem = ld.Problem(ld.RandomParameters([Cauchy(0.0, scale) for scale in scales], rate="normal"), torch.sum)
    found = ld.tail_probability(problem, above=1e5)
    assert found.value.item() == pytest.approx(cauchy.sf(1e5, scale=sum(scales)), rel=1e-3)


def test_an_end_from_which_paths_fall_back_is_doubted():
    with pytest.warns(ld.AccuracyWarning, match="reach of the saddle"):
        ld.transition_time(ld.SDE(lambda x: x - x**3), [-1.0], [0.05], eps=0.05)
