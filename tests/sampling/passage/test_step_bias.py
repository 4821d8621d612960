"""What the time step costs paths that stop."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

import ldtorch as ld

BROWNIAN, OU = ld.SDE(lambda x: 0 * x), ld.SDE(lambda x: -x)


def test_a_small_target_shortens_the_steps_or_warns():
    ask = {"below": 0.2, "method": "monte_carlo", "guide": False, "seed": 0}
    nearest = ld.TimeMinimum(lambda x: x.norm())
    found = ld.estimate(ld.Problem(BROWNIAN, nearest, [0.5, 0, 0], 1.0), samples=3000, **ask)
    assert abs(found.value - 0.4 * 2 * norm.sf(0.3)) < 3.5 * found.std_error and found.steps > 300
    with pytest.warns(ld.AccuracyWarning, match="boundary is curved"):
        ld.estimate(ld.Problem(BROWNIAN, nearest, [0.5, 0, 0], 1.0, steps=10), **ask)


def test_a_wall_that_its_function_hides_from_the_bridges_shortens_the_steps_or_warns():
    ask = {"above": 1, "eps": 0.25, "method": "monte_carlo", "guide": False, "seed": 0}
    passage = ld.FirstPassage(lambda x: torch.maximum(x[0] / 3, -30 * x[0] - 14))
    found = ld.estimate(ld.Problem(BROWNIAN, passage, [0.0], 1.0), **ask)
    assert abs(found.value - 2 * norm.sf(1)) < 3.5 * found.std_error
    with pytest.warns(ld.AccuracyWarning, match="points to it only from nearer"):
        ld.estimate(ld.Problem(BROWNIAN, passage, [0.0], 1.0, steps=20), **ask)


def test_the_step_bias_of_a_committor_accounts_for_its_error():
    y = np.linspace(0, 1, 4001)
    scale = np.exp(y**2 / 0.2)
    exact = scale[y < 0.5].sum() / scale.sum()
    race = ld.Problem(OU, ld.FirstPassage(lambda x: x[0], avoid=lambda x: -x[0]), [0.5], math.inf, steps=8)
    found = ld.estimate(race, above=1, eps=0.2, scheme="euler", samples=30_000, seed=0)
    error = float(found.log_value) - math.log(exact)
    assert abs(error) > 5 * found.relative_error
    assert found.step_bias == pytest.approx(error, rel=0.5)


def test_the_step_bias_of_an_exit_time_accounts_for_its_error():
    y = np.linspace(0, 1, 4001)
    exact = 2 / 0.1 * (math.sqrt(math.pi * 0.1) * norm.cdf(y / math.sqrt(0.05)) * np.exp(y**2 / 0.1)).mean()
    found = ld.sample_exit_time(OU, [0.0], lambda x: x[0] - 1, eps=0.1, steps=5, scheme="euler", seed=0)
    error = float(found.log_value) - math.log(exact)
    assert abs(error) > 5 * found.relative_error
    assert found.step_bias == pytest.approx(error, rel=0.3)
