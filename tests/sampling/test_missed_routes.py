"""Events with a part that the first instanton, or the observed function, does not lead to."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import chi2, norm

import ldtorch as ld
from ldtorch.instantons.multistart.search import Search

BROWNIAN = ld.SDE(lambda x: 0 * x)
TURN = torch.linalg.qr(torch.randn(10, 10, dtype=torch.float64, generator=torch.Generator().manual_seed(0)))[0]
EITHER = 1 - norm.cdf(5) * norm.cdf(3.5)
SHOCKED = norm.sf(3.5) * norm.sf(1.5) + norm.cdf(3.5) * norm.sf(5.5)


def hidden(x):
    """It is 1 where one coordinate is 1 or another is 0.7, and the second does not show until it is nearly there."""
    return torch.maximum(TURN[0] @ x, 20 * (TURN[1] @ x) - 13)


def shock(x):
    return x[0] + 4 * (x[1] > 3.5)


def normals(size):
    return ld.RandomParameters(torch.distributions.Normal(torch.zeros(size, dtype=torch.float64), 1.0))


def assert_agrees(result, exact, precision):
    assert abs(result.value - exact) < 3.5 * result.std_error < 3.5 * precision * exact


@pytest.fixture
def blind_search(monkeypatch):
    """A search that stops at its first minimum and says so, which leaves the others to the sampler."""

    async def widen(self):
        self.caveats.append("The search was cut short.")

    monkeypatch.setattr(Search, "widen", widen)


@pytest.mark.parametrize(("observable", "factor"), [(hidden, 1), (ld.TimeMaximum(hidden), 2)], ids=["final", "maximum"])
def test_a_hit_that_no_route_explains_starts_a_descent(blind_search, observable, factor):
    problem = ld.Problem(BROWNIAN, observable, np.zeros(10), 1.0, steps=16)
    found = ld.estimate(problem, above=1, eps=0.04, method="importance", samples=3000, seed=0)
    assert_agrees(found, factor * EITHER, 0.06)
    assert found.search.minimisers >= 2 and "search=RouteSearch(starts=" in repr(found)


def test_the_doubts_of_a_search_are_passed_on_where_nothing_checks_it(blind_search):
    problem = ld.Problem(ld.ReactionNetwork([[1]], lambda x: (1.0,)), lambda x: x[0], [0.0], 1.0)
    with pytest.warns(ld.AccuracyWarning, match="cut short.*splitting"):
        ld.estimate(problem, above=6, method="importance", samples=200, seed=0)


@pytest.mark.parametrize("model", [normals(3), BROWNIAN], ids=["parameters", "paths"])
def test_a_route_behind_a_jump_of_the_observable(model):
    problem = ld.Problem(model, shock, np.zeros(3), 1.0, steps=8) if model is BROWNIAN else ld.Problem(model, shock)
    assert_agrees(ld.estimate(problem, above=5.5, method="importance", seed=0), SHOCKED, 0.12)


@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (ld.Problem(BROWNIAN, hidden, np.zeros(10), 1.0, steps=16), EITHER),
        (ld.Problem(BROWNIAN, ld.FirstPassage(hidden), np.zeros(10), 1.0, steps=32), 2 * EITHER),
        (ld.Problem(normals(10), hidden), EITHER),
    ],
    ids=["final", "passage", "parameters"],
)
def test_splitting_along_a_function_that_first_falls(problem, exact):
    assert_agrees(ld.estimate(problem, above=1, eps=0.04, method="splitting", guide=False, seed=0), exact, 0.2)


def test_splitting_says_when_the_dynamics_hide_a_route_from_its_score():
    """The second coordinate drives the first only from 0.5 on, and then at once."""
    model = ld.SDE(lambda x: (200 * (x[1] - 0.5).relu(), 0 * x[1]))
    problem = ld.Problem(model, lambda x: x[0], np.zeros(2), 1.0, steps=16)
    with pytest.warns(ld.AccuracyWarning, match="score misses a route|No hits") as caught:
        ld.estimate(problem, above=0.8, eps=0.01, method="splitting", guide=False, samples=4000, seed=0)
    assert any("score misses a route" in str(each.message) for each in caught)


def test_an_exit_that_the_domains_function_hides_in_many_coordinates():
    ask = {"eps": 0.06, "steps": 30, "samples": 1024, "seed": 0}
    found = ld.sample_exit_time(ld.SDE(lambda x: -x), np.zeros(10), lambda x: hidden(x) - 1, **ask)
    y = np.linspace(0, 0.7, 2001)  # Pontryagin's integral for the nearer wall. The other is 3000 times as rare.
    inner = math.sqrt(math.pi * 0.06) * norm.cdf(y / math.sqrt(0.03)) * np.exp(y**2 / 0.06)
    assert_agrees(found, 2 / 0.06 * inner.mean() * 0.7, 0.2)


@pytest.mark.parametrize("kind", [lambda f: f, ld.TimeMaximum], ids=["final", "maximum"])
def test_a_sphere_of_routes_goes_to_splitting(kind):
    problem = ld.Problem(BROWNIAN, kind(lambda x: x[:3].square().sum()), np.zeros(4), 1.0, steps=16)
    found = ld.estimate(problem, above=1, eps=0.04, seed=0)
    passage = 2 * math.sqrt(2 / math.pi / 0.04) * math.exp(-1 / 0.08)  # of the three-dimensional Bessel process
    assert_agrees(found, passage if kind is ld.TimeMaximum else chi2.sf(1 / 0.04, 3), 0.3)
    assert found.method == "splitting"


def test_a_ridge_that_leads_down_to_the_only_route_is_covered():
    problem = ld.Problem(BROWNIAN, lambda x: x[0] + 0.46 * x[1] ** 2, np.zeros(2), 1.0, steps=16)
    y, deviation = np.linspace(-2, 2, 4001), 0.02**0.5
    exact = 4 * (norm.pdf(y, scale=deviation) * norm.sf((1 - 0.46 * y**2) / deviation)).mean()
    assert_agrees(ld.estimate(problem, above=1, eps=0.02, method="importance", seed=0), exact, 0.05)
