"""Sampling random parameters: importance sampling and subset simulation against exact probabilities."""

import math

import pytest
import torch
from scipy import stats
from torch import distributions as D

import ldtorch as ld


def ones(size):
    return torch.ones(size, dtype=torch.float64)


def normals(size):
    return D.Normal(0 * ones(size), 1.0)


def static(distribution, observable, **options):
    return ld.Problem(ld.RandomParameters(distribution, **options), observable)


def assert_agrees(estimate, exact, most_error):
    assert abs(estimate.value - exact) <= 3.5 * estimate.std_error
    assert estimate.relative_error <= most_error


# The RPrepo reliability problems, as OpenTURNS' otbenchmark lists them.
RELIABILITY = {
    "RP22": (static(normals(2), lambda x: 2.5 - x.sum() / 2**0.5 + 0.1 * (x[0] - x[1]) ** 2), 4.2073e-3),
    "RP75": (static(normals(2), lambda x: 3 - x[0] * x[1]), 9.8193e-3),
    "RP54": (static(D.Exponential(ones(20)), lambda x: x.sum() - 8.951), 9.906e-4),
    "RP54 normal": (static(D.Exponential(ones(20)), lambda x: x.sum() - 8.951, rate="normal"), 9.906e-4),
}


@pytest.mark.parametrize("name", RELIABILITY)
def test_reliability_benchmarks_are_met_to_one_per_cent(name):
    problem, exact = RELIABILITY[name]
    assert_agrees(ld.estimate(problem, below=0, rtol=0.01, seed=0), exact, 0.01)
    assert_agrees(ld.estimate(problem, below=0, method="splitting", rtol=0.05, seed=0), exact, 0.05)


LAWS = {
    "normal": (D.Normal(ones(2), 2.0), 0.25, 9, stats.norm.sf(9, 2, 2**0.5)),
    "gamma": (D.Gamma(1.25 * ones(2), 2.0), 0.1, 2.5, stats.gamma.sf(50, 25)),
    "poisson": (D.Poisson(ones(3)), 0.1, 5.8, stats.poisson.sf(57, 30)),
    "bernoulli": (D.Bernoulli(0.2 * ones(20)), 1, 13, stats.binom.sf(12, 20, 0.2)),
    "uniform": (D.Uniform(0 * ones(3), 1.0), 1, 2.97, 0.03**3 / 6),
    "laplace": (D.Laplace(0 * ones(1), 1.0), 0.5, 6, (2 + 12) * math.exp(-12) / 4),
    "mixed": ([D.Exponential(1.0), D.Gamma(2.0, 1.0)], 1, 18, stats.gamma.sf(18, 3)),
}


@pytest.mark.parametrize("method", ["importance", "splitting"])
@pytest.mark.parametrize("name", LAWS)
def test_each_law_is_sampled_in_its_own_family(name, method):
    distribution, eps, level, exact = LAWS[name]
    options = {"eps": eps, "method": method, "samples": 20_000, "starts": 1, "seed": 0}
    estimate = ld.estimate(static(distribution, torch.sum), above=level, **options)
    assert_agrees(estimate, exact, 0.04 if method == "importance" else 0.3)


def test_a_heavy_tail_is_sampled_through_normals_far_beyond_float32():
    problem = static(D.Pareto(torch.ones(1), 2.0), torch.sum, rate="normal")
    assert_agrees(ld.estimate(problem, above=1e8, seed=0), 1e-16, 0.05)


def test_the_mixture_finds_every_one_of_many_minimisers():
    estimate = ld.estimate(static(normals(30), torch.max), above=4.5, rtol=0.005, seed=1)
    assert estimate.method == "importance"
    assert_agrees(estimate, 1 - stats.norm.cdf(4.5) ** 30, 0.005)


def test_a_minimiser_that_the_guide_lacks_is_added():
    problem = static(normals(2), lambda x: torch.maximum(x[0], x[1] - 0.1))
    guide = ld.find_instanton(problem, above=4, starts=1)
    estimate = ld.estimate(problem, above=4, method="importance", guide=guide, starts=1, seed=0)
    assert_agrees(estimate, stats.norm.sf(4) + stats.norm.sf(4.1), 0.03)


def test_a_minimum_on_a_kink_is_still_estimated():
    assert_agrees(ld.estimate(static(normals(2), torch.min), above=3, starts=1, seed=0), stats.norm.sf(3) ** 2, 0.1)


def test_a_count_on_the_edge_of_its_range_is_estimated():
    assert_agrees(ld.estimate(static(D.Bernoulli(0.3 * ones(6)), torch.mean), above=1, starts=1, seed=0), 0.3**6, 0.03)


def test_an_event_that_no_tilt_covers_goes_to_subset_simulation():
    problem = static(normals(12), lambda x: x @ x)
    estimate = ld.estimate(problem, below=1, seed=0)  # the mean meets it, and yet it is rare
    assert estimate.method == "splitting"
    assert_agrees(estimate, stats.chi2.cdf(1, 12), 0.3)
    with pytest.warns(ld.AccuracyWarning) as caught:
        ld.estimate(problem, below=1, method="importance", seed=0)
    assert "do not cover" in str(caught[0].message)


def test_an_observable_with_no_gradient_is_estimated():
    estimate = ld.estimate(static(normals(2), lambda x: x.detach().sum()), above=6, seed=0)
    assert_agrees(estimate, stats.norm.sf(6 / 2**0.5), 0.2)


def test_subset_simulation_is_unbiased_in_small_groups_and_knows_its_error():
    options = {"method": ld.Splitting(groups=20), "samples": 2000, "repeats": 400, "guide": False, "seed": 0}
    estimate = ld.estimate(static(normals(2), lambda x: x[0]), above=3.5, **options)
    assert_agrees(estimate, stats.norm.sf(3.5), 0.02)
    scores = (estimate.repeat_log_values - stats.norm.logsf(3.5)) / estimate.repeat_relative_errors
    assert 0.7 < scores.std() < 1.25


@pytest.mark.parametrize("method", ["importance", "splitting"])
def test_an_exponential_moment_matches_the_generating_function(method):
    problem = static(D.Uniform(0 * ones(4), 1.0), lambda x: x.sum() + x[0])
    exact = math.expm1(12) / 12 * (math.expm1(6) / 6) ** 3
    assert ld.estimate(problem, multiplier=6, method=method, rtol=0.02, seed=0).value == pytest.approx(exact, rel=0.07)


def test_an_infinite_exponential_moment_is_refused():
    with pytest.raises(ld.ConvergenceError, match="likely infinite"):
        ld.estimate(static(D.Exponential(ones(1)), torch.sum), multiplier=1.5, starts=1, seed=0)


def test_a_maximum_over_time_is_read_between_the_grid_points():
    # x = θ t e^{−t} peaks at θ/e. Read on this grid alone, the peak would be 2% lower and the probability 40%.
    model = ld.RandomParameters(D.Normal(0.0, 1.0), lambda x: (x[1] - x[0], -x[1]))
    problem = ld.Problem(model, ld.TimeMaximum(lambda x: x[0]), lambda p: (0.0, p), 2.4, steps=6)
    estimate = ld.estimate(problem, above=5 / math.e, samples=40_000, starts=1, seed=0)
    assert (estimate.log_value - estimate.step_bias) == pytest.approx(stats.norm.logsf(5), abs=0.045)
    assert abs(estimate.step_bias) < 0.03


@pytest.mark.parametrize("method", ["auto", "splitting", ld.Splitting(score=lambda t, x: t * x[0])])
def test_an_integral_under_a_random_rate_is_estimated_with_its_paths(method):
    model = ld.RandomParameters(D.Exponential(1.0), lambda x, rate: rate + 0 * x)
    problem = ld.Problem(model, ld.TimeIntegral(lambda x: x[0]), [0.0], 2.0, steps=4)
    estimate = ld.estimate(problem, above=16, method=method, paths=[1.0, 2.0], starts=1, seed=0)
    assert_agrees(estimate, math.exp(-8), 0.2)
    assert estimate.paths.mean()[:, 0] == pytest.approx([9, 18], rel=0.03)


def test_simulate_draws_the_users_law():
    model = ld.RandomParameters(D.Uniform(1.0, 2.0), lambda x, rate: -rate * x)
    rates = -ld.simulate(model, [1.0], 1.0, samples=2000, seed=0).states[-1, :, 0].log()
    assert stats.kstest(rates, stats.uniform(1, 1).cdf).pvalue > 0.01


def test_an_impossible_event_gets_no_probability():
    problem = static(D.Uniform(0 * ones(2), 1.0), torch.sum)
    with pytest.raises(ld.ConvergenceError, match="may be impossible"):
        ld.estimate(problem, above=2.5, rtol=0.1, starts=1, seed=0)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (ld.RandomParameters(D.Uniform(0.0, 1.0)), {"eps": 0.5}, "eps = 0.5 has no meaning"),
        (ld.RandomParameters([D.Normal(0.0, 1.0), D.Bernoulli(0.5)]), {"eps": 0.5}, "Bernoulli"),
        (ld.RandomParameters(D.LogNormal(0.0, 1.0), rate="normal"), {"eps": 0.5}, "LogNormal"),
        (ld.RandomParameters(ld.GeneratingFunction(lambda eta: eta**2)), {}, "no way to draw"),
        (ld.RandomParameters(D.Normal(0.0, 1.0)), {"method": "cloning"}, "noise in time"),
    ],
)
def test_what_has_no_law_to_sample_is_refused(model, options, message):
    with pytest.raises(ld.InputError, match=message):
        ld.estimate(ld.Problem(model, torch.sum), above=0.9, **options)


def test_an_interrupted_run_resumes_bit_for_bit(tmp_path):
    problem, options = RELIABILITY["RP22"][0], {"below": 0, "method": "splitting", "rtol": 0.03, "seed": 0}

    def interrupt(figures):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ld.estimate(problem, **options, checkpoint=tmp_path / "run", callback=interrupt)
    assert ld.estimate(problem, **options, checkpoint=tmp_path / "run").value == ld.estimate(problem, **options).value
