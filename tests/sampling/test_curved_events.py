"""Questions on which a first-order view of the step, the start or the event goes wrong."""

import math

import pytest
import torch
from scipy.stats import gamma, norm

import ldtorch as ld

BROWNIAN, RELAXING = ld.SDE(lambda x: 0 * x), ld.SDE(lambda x: -x)


def assert_agrees(result, exact, precision):
    assert abs(result.value - exact) < 3.5 * result.std_error < 3.5 * precision * exact


@pytest.mark.parametrize("kind", [ld.TimeMaximum, ld.FirstPassage])
def test_a_maximum_does_not_depend_on_the_scale_it_is_read_on(kind):
    problem = ld.Problem(BROWNIAN, kind(lambda x: (3 * x[0]).exp()), [0.0], 1.0, steps=20)
    found = ld.estimate(problem, above=math.exp(3), method="monte_carlo", guide=False, samples=100_000, seed=0)
    assert_agrees(found, 2 * norm.sf(1), 0.01)


def test_a_minimum_sees_a_window_that_a_step_jumps_over():
    problem = ld.Problem(BROWNIAN, ld.TimeMinimum(lambda x: (x[0] - 1).abs()), [0.0], 1.0, steps=400)
    found = ld.estimate(problem, below=0.1, method="monte_carlo", guide=False, samples=20_000, seed=0)
    assert_agrees(found, 2 * norm.sf(0.9), 0.02)


@pytest.mark.long
def test_a_step_bias_that_vanishes_on_one_grid_by_chance_is_not_trusted():
    model = ld.SDE(lambda x: 1 - x, lambda x: x.clamp(min=0).sqrt())
    found = ld.estimate(ld.Problem(model, lambda x: x[0], [1.0], math.inf), below=0.05, eps=0.4, samples=3000, seed=0)
    assert_agrees(found, gamma.cdf(0.05, 5, scale=0.2), 0.05)


@pytest.mark.filterwarnings("ignore:On .* steps, the time step still shifts")  # float32 cannot tell so small a bias
def test_rounding_in_float32_is_not_taken_for_the_error_of_a_step():
    problem = ld.Problem(ld.SDE(lambda x: 300 - x), lambda x: x[0], torch.tensor([300.0]), 1.0)
    found = ld.estimate(problem, above=300.125, eps=1e-3, seed=0)
    assert_agrees(found, norm.sf(0.125 / math.sqrt(5e-4 * (1 - math.exp(-2)))), 0.1)
    assert found.steps <= 200


def test_a_member_too_light_to_be_drawn_is_told_of():
    problem = ld.Problem(RELAXING, lambda x: x[0], ld.Ensemble([[0.0], [3.0]], [1, 1e-5]), 1.0, steps=20)
    with pytest.warns(ld.AccuracyWarning, match="too light"):
        ld.estimate(problem, above=1.0, eps=0.1, seed=2)


@pytest.mark.long
def test_a_stationary_event_in_another_basin_is_told_of():
    problem = ld.Problem(ld.SDE(lambda x: x - x**3), lambda x: x[0], [1.0], math.inf)
    with pytest.warns(ld.AccuracyWarning, match="outside the basin"):
        ld.estimate(problem, below=-0.5, eps=0.25, samples=1000, seed=0)


def test_an_expansion_doubts_a_narrow_window():
    with pytest.warns(ld.AccuracyWarning, match="narrow"):
        ld.tail_probability(ld.Problem(RELAXING, lambda x: (x[0] - 1).abs(), [0.0], 1.0), below=0.02, eps=0.1)
