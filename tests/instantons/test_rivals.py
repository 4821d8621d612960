"""Lower minima than the one that grows from rest. Brownian motion over a unit time reaches `x` for `‖x‖²/2`."""

import pytest
import torch
from scipy.optimize import minimize_scalar
from torch import distributions

import ldtorch as ld

BROWNIAN = ld.SDE(lambda x: 0 * x)


def hidden_route(x):
    """Near the first axis it is linear, with no sign of the second."""
    return x[0] + x[1] ** 4


def cheapest(z):
    aside = minimize_scalar(lambda y: ((z - y**4) ** 2 + y**2) / 2, bounds=(0.9 * z**0.25, z**0.25), method="bounded")
    return min(z**2 / 2, aside.fun)


def test_a_route_that_the_linear_response_hides():
    found = ld.find_instanton(ld.Problem(BROWNIAN, hidden_route, [0, 0], 1), target=4)
    assert found.action == pytest.approx(cheapest(4), rel=1e-6)


def test_a_rate_function_changes_to_the_lower_branch_where_they_cross():
    targets = [0.5, 1.0, 1.5, 2.0, 3.0]
    rates = ld.rate_function(ld.Problem(BROWNIAN, hidden_route, [0, 0], 1), targets, rtol=1e-4)
    assert rates.actions.tolist() == pytest.approx([cheapest(z) for z in targets], rel=1e-4)


def test_a_batch_takes_the_lower_branch_too():
    targets = [0.5, 1.5, 2.0, 3.0]
    found = ld.find_instanton(ld.Problem(BROWNIAN, hidden_route, [0, 0], 1), target=targets, batch=True, rtol=1e-4)
    assert found.action.tolist() == pytest.approx([cheapest(z) for z in targets], rel=1e-4)


def test_a_resonance_that_slow_controls_miss():
    model = ld.SDE(lambda x: (0 * x[0], 30 * x[2], -30 * x[1]))
    problem = ld.Problem(model, lambda x: hidden_route(x[:2]), [0, 0, 0], 1)
    assert ld.find_instanton(problem, target=4, rtol=1e-4).action == pytest.approx(cheapest(4), rel=1e-4)


def test_a_lesser_peak_that_is_cheaper_to_raise():
    """The first crest is higher at the mean, and the second has the greater variance."""

    def crests(t, x):
        first, second = (torch.exp(-(((t - moment) / 0.1) ** 2)) for moment in (0.25, 0.75))
        return first * (0.2 + x[0]) + second * (1.05 * x[0] + 0.2 * x[1])

    model = ld.RandomParameters(distributions.Normal(torch.zeros(2, dtype=torch.float64), 1), lambda x: 0 * x)
    found = ld.find_instanton(ld.Problem(model, ld.TimeMaximum(crests), lambda theta: theta, 1), target=4)
    assert found.action == pytest.approx(4**2 / (2 * (1.05**2 + 0.2**2)), rel=1e-6)


def test_an_extreme_that_is_flat_at_rest_and_blows_up_beyond_the_target():
    problem = ld.Problem(ld.SDE(lambda x: x**3 - x), ld.TimeMaximum(lambda x: x[0] ** 2), [0], 6)
    assert ld.find_instanton(problem, target=0.64, rtol=1e-3).action == pytest.approx(0.64 - 0.64**2 / 2, rel=1e-3)
