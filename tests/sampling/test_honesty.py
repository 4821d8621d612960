"""What `estimate` says when it has no good answer, and what it refuses."""

import math

import pytest
import torch
from scipy.stats import norm

import ldtorch as ld

METHODS = ["auto", "monte_carlo", "importance", "cloning", "splitting"]
PROBLEM = ld.Problem(ld.SDE(lambda x: 0 * x), lambda x: x[0], [0.0], 1.0, steps=10)
BOUNDED = ld.Problem(ld.SDE(lambda x: -x, [1.0, 0.0]), lambda x: x[1], [0.0, 0.0], 1.0, steps=10)


def test_no_hits_gives_a_warning_and_an_upper_bound():
    with pytest.warns(ld.AccuracyWarning, match="0 of 1000 particles.*upper bound 0.00299"):
        result = ld.estimate(PROBLEM, above=7, method="monte_carlo", samples=1000, seed=0)
    assert (result.value, result.hits, result.relative_error) == (0, 0, math.inf)
    assert result.upper_bound == pytest.approx(1 - 0.05**0.001)
    assert result.std_error > 0


def test_collapsed_weights_give_a_warning():
    with pytest.warns(ld.AccuracyWarning) as caught:
        ld.estimate(PROBLEM, above=2, method="importance", guide=lambda x: 9.0, samples=2000, seed=0)
    assert any("collapsed" in str(each.message) for each in caught)
    assert {each.filename for each in caught} == {__file__}


@pytest.mark.parametrize("method", METHODS)
def test_a_certain_event_gives_one_and_a_common_one_its_probability(method):
    assert ld.estimate(BOUNDED, below=1, method=method, samples=200, seed=0).value == pytest.approx(1, abs=1e-12)
    common = ld.estimate(PROBLEM, above=-0.5, method=method, samples=4000, seed=0)
    assert abs(common.value - norm.cdf(0.5)) < 3.5 * common.std_error < 0.04


@pytest.mark.parametrize("method", ["auto", "monte_carlo", "splitting"])
def test_an_impossible_event_says_so(method):
    with pytest.warns(ld.AccuracyWarning, match="may be impossible"):
        assert ld.estimate(BOUNDED, above=1, method=method, samples=200, seed=0).value == 0


def test_splitting_gives_up_on_levels_that_stall():
    problem = ld.Problem(PROBLEM.model, lambda x: -(x[0] ** 2), [0.0], 1.0, steps=10)
    with pytest.warns(ld.AccuracyWarning, match="No hits"):
        assert ld.estimate(problem, above=1, method="splitting", guide=False, samples=400, seed=0).upper_bound < 0.1


@pytest.mark.parametrize("method", ["importance", "cloning"])
def test_a_guided_method_says_why_it_has_no_guide(method):
    with pytest.raises(ld.ConvergenceError, match="needs an instanton.*out of reach"):
        ld.estimate(BOUNDED, above=1, method=method)
    with pytest.raises(ld.InputError, match="cuts the gradient.*splitting"):
        ld.estimate(ld.Problem(ld.SDE(lambda x: -x.detach()), lambda x: x[0], [0.0], 1.0), above=1, method=method)


@pytest.mark.parametrize("method", ["monte_carlo", "importance", ld.Cloning(threshold=1), "splitting"])
def test_particles_that_turn_nan_are_reported(method):
    problem = ld.Problem(ld.SDE(lambda x: 0 * x, torch.sqrt), lambda x: x[0], [0.5], 1.0, steps=10)
    with pytest.warns(ld.AccuracyWarning, match="turned NaN"):
        result = ld.estimate(problem, above=1, method=method, samples=4000, starts=1, seed=0)
    with pytest.warns(ld.AccuracyWarning):
        plain = (
            (ld.simulate(problem.model, [0.5], 1.0, samples=50_000, steps=10, seed=1).states[-1] >= 1).double().mean()
        )
    assert result.failures > 100
    assert abs(result.value - plain) < 3.5 * result.std_error + 0.005


def test_rtol_beyond_the_budget():
    options = {"above": 2, "method": "monte_carlo", "rtol": 1e-3, "samples": 5000, "guide": False, "seed": 0}
    with pytest.raises(ld.ConvergenceError, match="budget of 5000") as caught:
        ld.estimate(PROBLEM, **options)
    lenient = ld.estimate(PROBLEM, **options, strict=False)
    assert not lenient.converged
    assert lenient.value == caught.value.result.value


def test_callback_and_saving(tmp_path):
    figures = []
    result = ld.estimate(PROBLEM, above=1, guide=False, samples=100_000, paths=[1], seed=0, callback=figures.append)
    assert len(figures) > 1
    assert (figures[-1]["samples"], figures[-1]["log_value"]) == (100_000, result.log_value)
    ld.save(result, tmp_path / "estimate.pt")
    assert torch.equal(ld.load(tmp_path / "estimate.pt").paths.states, result.paths.states)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"below": 0}, "exactly one"),
        ({"eps": 0}, "eps"),
        ({"method": "magic"}, "method"),
        ({"samples": 1}, "samples"),
        ({"rtol": 2}, "rtol"),
        ({"rtol": 0.1, "repeats": 3}, "repeats"),
        ({"guide": "instanton"}, "guide"),
        ({"guide": lambda x: (1.0, 2.0)}, "one tilt for each noise"),
        ({"method": ld.Splitting(score=lambda x: (1.0, 2.0))}, "Return one number"),
        ({"paths": [3.0]}, "horizon"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ld.InputError, match=message):
        ld.estimate(PROBLEM, above=1, **options)


@pytest.mark.parametrize(
    "settings",
    [
        lambda: ld.Importance("sideways"),
        lambda: ld.Cloning(resampling="residual"),
        lambda: ld.Cloning(groups=1),
        lambda: ld.Cloning(score=3),
        lambda: ld.Splitting(dropped=1),
    ],
)
def test_bad_settings(settings):
    with pytest.raises(ld.InputError):
        settings()


def test_the_path_tilt_refuses_degenerate_noise():
    with pytest.raises(ld.InputError, match="invertible"):
        ld.estimate(
            ld.Problem(BOUNDED.model, lambda x: x[0], [0.0, 0.0], 1.0, 10), above=1, method=ld.Importance("path")
        )


def test_a_brief_pulse_is_not_stepped_over():
    model = ld.SDE(lambda t, x: 0 * x + 50 * torch.exp(-(((t - 0.7041) / 2e-3) ** 2)))
    end = ld.simulate(model, [0.0], 1.0, eps=1e-6, samples=1000, times=[1.0], seed=0).states.mean()
    assert end == pytest.approx(0.1 * math.pi**0.5, rel=1e-3)
    with pytest.warns(ld.AccuracyWarning, match="pulse"):
        ld.simulate(model, [0.0], 1.0, steps=50)


def test_a_stationary_question_needs_a_gradient_but_no_search():
    options = {"above": 0.5, "method": "monte_carlo", "samples": 2000, "seed": 0}
    found = ld.estimate(ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0], [0.0], math.inf), guide=False, **options)
    assert abs(found.value - norm.sf(0.5**0.5)) < 3.5 * found.std_error
    with pytest.raises(ld.InputError, match="burn-in.*cuts the gradient"):
        ld.estimate(ld.Problem(ld.SDE(lambda x: -x.detach()), lambda x: x[0], [0.0], math.inf), **options)
