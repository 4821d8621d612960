"""`estimate` against closed forms and the Fokker-Planck equation."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.stats import chi2, norm

import ldtorch as ld

OU, BROWNIAN = ld.SDE(lambda x: -x), ld.SDE(lambda x: 0 * x)
OU_VARIANCE = -math.expm1(-2) / 2
GUIDED = ["importance", "cloning", "splitting"]


def first(x):
    return x[0]


def euler_variance(steps):
    """Of the Euler chain for b = −x over unit time."""
    return sum((1 - 1 / steps) ** (2 * n) for n in range(steps)) / steps


def assert_agrees(result, log_exact, precision):
    assert result.relative_error < precision
    assert abs(result.log_value - log_exact) < 3.5 * result.relative_error


def kolmogorov(drift, grid, start, horizon, eps, absorbing=False):
    """The law at the horizon of a one-dimensional diffusion, as a jump process on `grid`."""
    spacing = grid[1] - grid[0]
    lean = drift(grid[:-1] + spacing / 2) * spacing / eps
    rates = (np.diag(np.exp(lean), 1) + np.diag(np.exp(-lean), -1)) * eps / 2 / spacing**2
    rates[-1] *= not absorbing
    return expm(horizon * (rates - np.diag(rates.sum(1))))[np.abs(grid - start).argmin()]


@pytest.mark.parametrize("method", ["monte_carlo", *GUIDED])
def test_unbiased_for_a_coarse_chain_and_calibrated_over_200_runs(method):
    eps = 0.5 if method == "monte_carlo" else 0.15
    exact = norm.logsf(1 / math.sqrt(eps * euler_variance(10)))
    problem = ld.Problem(OU, first, [0.0], 1.0, steps=10)
    result = ld.estimate(problem, above=1, eps=eps, method=method, samples=2000, repeats=200, seed=0)
    assert_agrees(result, exact, 0.02)
    covered = (exact - result.repeat_log_values).expm1().abs() < 1.96 * result.repeat_relative_errors
    assert 0.90 <= covered.double().mean() <= 0.99
    assert result.step_bias == pytest.approx((1 / OU_VARIANCE - 1 / euler_variance(10)) / (2 * eps), rel=1e-3)


@pytest.mark.parametrize("tilt", ["control", "momentum", "path", "feedback", "recomputed"])
def test_every_tilt_with_multiplicative_noise(tilt):
    problem = ld.Problem(ld.SDE(lambda x: 0 * x, lambda x: x), first, [1.0], 1.0)
    result = ld.estimate(problem, above=2, eps=0.03, method=ld.Importance(tilt), samples=2000, starts=1, seed=0)
    precision = {"feedback": 0.03, "recomputed": 0.045, "path": 0.12}.get(tilt, 0.07)
    assert_agrees(result, norm.logsf((math.log(2) + 0.015) / math.sqrt(0.03)), precision)


@pytest.mark.parametrize("method", GUIDED)
def test_beyond_the_convex_part_of_the_rate_function(method):
    problem = ld.Problem(ld.SDE(lambda x: 0 * x, lambda x: x), first, [1.0], 1.0)
    result = ld.estimate(problem, above=4, eps=0.1, method=method, samples=3000, starts=1, seed=0)
    assert_agrees(result, norm.logsf((math.log(4) + 0.05) / math.sqrt(0.1)), 0.15)


@pytest.mark.parametrize("method", GUIDED)
def test_degenerate_noise(method):
    problem = ld.Problem(ld.SDE(lambda x: (x[1], 0 * x[1]), [[0.0], [1.0]]), first, [0.0, 0.0], 1.0)
    result = ld.estimate(problem, below=-1, eps=0.15, method=method, samples=3000, seed=0)
    assert_agrees(result, norm.logsf(math.sqrt(3 / 0.15)), 0.15)


@pytest.mark.parametrize("method", GUIDED)
@pytest.mark.parametrize(
    ("observable", "question", "exact"),
    [
        (ld.TimeIntegral(first), {"above": 0.5}, norm.logsf(0.5 / math.sqrt(0.05 * (1 / 3 - 1 / 4800)))),
        (ld.NoiseIntegral(lambda x: 1.0), {"above": 1}, norm.logsf(20**0.5)),
        (ld.TimeMaximum(first), {"above": 1}, math.log(2) + norm.logsf(20**0.5)),
        (ld.TimeMinimum(first), {"below": -1}, math.log(2) + norm.logsf(20**0.5)),
        (lambda x: x[0] ** 2, {"above": 1}, math.log(2) + norm.logsf(20**0.5)),
        (ld.TimeMaximum(first), {"multiplier": 1}, math.log(2 * norm.cdf(20**0.5)) + 10),
    ],
    ids=["integral", "noise integral", "maximum", "minimum", "two instantons", "moment of a maximum"],
)
def test_every_observable_of_brownian_motion(observable, question, exact, method):
    problem = ld.Problem(BROWNIAN, observable, [0.0], 1.0, steps=20)
    result = ld.estimate(problem, **question, eps=0.05, method=method, samples=3000, seed=0)
    assert_agrees(result, exact, 0.2 if method == "splitting" else 0.06)


def test_a_given_instanton_does_not_hide_its_mirror_image():
    problem = ld.Problem(OU, lambda x: x[0] ** 2, [0.0], 1.0)
    guide = ld.find_instanton(problem, target=1.0, rtol=1e-4)
    result = ld.estimate(problem, above=1, eps=0.05, guide=guide, samples=2000, seed=0)
    assert_agrees(result, math.log(2) + norm.logsf(1 / math.sqrt(0.05 * OU_VARIANCE)), 0.04)


@pytest.mark.parametrize("method", GUIDED)
def test_exponential_moment_of_a_vector(method):
    problem = ld.Problem(OU, lambda x: x, [1.0, 0.0], 1.0, steps=20)
    result = ld.estimate(problem, multiplier=[0.6, -0.8], eps=0.05, method=method, samples=2000, starts=1, seed=0)
    assert_agrees(result, (0.6 * 0.95**20 + euler_variance(20) / 2) / 0.05, 0.15 if method == "splitting" else 1e-6)


@pytest.mark.parametrize("method", GUIDED)
def test_linear_field(method):
    rates = 1 + 0.1 * np.fft.fftfreq(16, 1 / 16) ** 2
    variance = (-np.expm1(-2 * rates) / (4 * np.pi * rates)).sum()
    problem = ld.Problem(ld.SPDE(ld.Grid(16), lambda k: -1 - 0.1 * k**2), first, np.zeros(16), 1.0, steps=30)
    result = ld.estimate(problem, above=1, eps=0.15, method=method, samples=1500, starts=1, seed=0)
    assert_agrees(result, norm.logsf(1 / math.sqrt(0.15 * variance)), 0.2)
    assert abs(result.step_bias) < 0.005


def test_stationary_question_gets_a_burn_in():
    problem = ld.Problem(ld.SDE(lambda x: -x / 10), first, [0.0], math.inf)
    result = ld.estimate(problem, above=4, eps=0.1, samples=3000, starts=1, seed=0)
    assert result.horizon >= 50
    assert_agrees(result, norm.logsf(4 / math.sqrt(0.5)), 0.03)


@pytest.mark.long
def test_a_maximum_that_can_come_at_any_time():
    exact = kolmogorov(lambda x: -x, np.linspace(-1, 1, 301), 0, 6, 0.1, absorbing=True)[-1]
    result = ld.estimate(
        ld.Problem(OU, ld.TimeMaximum(first), [0.0], 6.0), above=1, eps=0.1, samples=3000, starts=1, seed=0
    )
    assert_agrees(result, math.log(exact), 0.04)


@pytest.mark.long
def test_a_passage_between_wells_that_can_come_at_any_time():
    grid = np.linspace(-1.8, 1.8, 361)
    exact = kolmogorov(lambda x: x - x**3, grid, -1, 10, 0.06)[grid > 0.5 - 1e-9] @ np.r_[0.5, np.ones(130)]
    problem = ld.Problem(ld.SDE(lambda x: x - x**3), first, [-1.0], 10.0, steps=200)
    result = ld.estimate(problem, above=0.5, eps=0.06, scheme="second_order", samples=3000, starts=1, seed=0)
    assert_agrees(result, math.log(exact), 0.06)


def test_a_sphere_of_instantons_that_no_mixture_covers_gives_a_warning():
    problem = ld.Problem(BROWNIAN, lambda x: x.square().sum(), np.zeros(5), 1.0, steps=25)
    with pytest.warns(ld.AccuracyWarning, match="collapsed|do not cover"):
        ld.estimate(problem, above=1, eps=0.025, method="importance", samples=3000, seed=0)
    split = ld.estimate(problem, above=1, eps=0.025, method="splitting", guide=False, seed=0)
    assert_agrees(split, chi2.logsf(40, 5), 0.4)


@pytest.mark.parametrize("squeeze", [1.0, 0.9])
def test_a_ring_of_nearly_equal_routes_is_covered(squeeze):
    problem = ld.Problem(BROWNIAN, lambda x: x[0] ** 2 + squeeze * x[1] ** 2, np.zeros(2), 1.0, steps=25)
    angles = np.linspace(0, np.pi, 200, endpoint=False)
    exact = np.exp(-1 / (np.cos(angles) ** 2 + squeeze * np.sin(angles) ** 2) / 0.08).mean()
    assert_agrees(ld.estimate(problem, above=1, eps=0.04, samples=3000, seed=0), np.log(exact), 0.06)


def test_probabilities_below_the_smallest_float():
    result = ld.estimate(ld.Problem(BROWNIAN, first, [0.0], 1.0, 200), above=50, samples=4000, starts=1, seed=0)
    assert_agrees(result, norm.logsf(50), 0.07)


@pytest.mark.parametrize(("eps", "exact", "review"), [(1, 1.2142e-1, 0.1487), (0.01, 6.577e-30, 0.2749)])
def test_sir_beats_the_errors_of_the_review(eps, exact, review):
    """The references are for the Euler chain with dt = 0.1, and `review` is the published error of cloning."""
    options = {"above": 0.2, "eps": eps, "samples": 1000, "starts": 1, "seed": 0}
    result = ld.estimate(ld.examples.sir_problem(), **options)
    assert_agrees(result, math.log(exact), review / 3)
    assert result.step_bias == pytest.approx((0.6471729 - 0.6379927) / eps, rel=2e-3)
    if eps < 1:
        assert_agrees(
            ld.estimate(ld.examples.sir_problem(), method=ld.Cloning(strength=1), **options), math.log(exact), review
        )


@pytest.mark.parametrize(
    "method",
    [
        ld.Cloning(score=lambda t, x: 1e3 * x[0]),
        ld.Cloning(score=first, resampling="multinomial", threshold=1, selections=8),
        ld.Splitting(score=lambda t, x: (x[0] - 1) / (1.1 - t).sqrt()),
        ld.Splitting(score=lambda x: (4 * x[0]).floor(), dropped=0.3),
        ld.Splitting(),
    ],
    ids=["cloning", "multinomial", "splitting", "ties", "observed function"],
)
def test_scores_need_no_gradient(method):
    problem = ld.Problem(ld.SDE(lambda x: -x.detach()), first, [0.0], 1.0, steps=30)
    result = ld.estimate(problem, above=1, eps=0.15, method=method, samples=20_000, seed=0)
    assert_agrees(result, norm.logsf(1 / math.sqrt(0.15 * euler_variance(30))), 0.1)
    assert result.step_bias.isnan()
    assert 0 < result.ancestors < result.hits


def test_staying_below_a_bound():
    problem = ld.Problem(BROWNIAN, ld.TimeMaximum(lambda x: x[0].abs()), [0.0], 8.0, steps=200)
    result = ld.estimate(problem, below=1, method="splitting", guide=False, samples=2000, seed=0)
    assert_agrees(result, math.log(4 / math.pi) - math.pi**2, 0.15)


@pytest.mark.parametrize("method", ["importance", "cloning"])
def test_the_users_own_tilt(method):
    problem = ld.Problem(OU, first, [0.0], 1.0, steps=30)
    result = ld.estimate(problem, above=1, eps=0.1, method=method, guide=lambda t, x: 2.3 * (t - 1).exp(), seed=0)
    assert_agrees(result, norm.logsf(1 / math.sqrt(0.1 * euler_variance(30))), 0.08)


@pytest.mark.parametrize("method", ["importance", ld.Cloning(strength=1, threshold=1, selections=5), "splitting"])
def test_weighted_paths_give_the_conditional_mean(method):
    problem = ld.Problem(BROWNIAN, first, [0.0], 1.0, steps=20)
    result = ld.estimate(problem, above=1, eps=0.1, method=method, paths=[0, 0.25, 1], starts=1, seed=0)
    end = math.sqrt(0.1) * norm.pdf(10**0.5) / norm.sf(10**0.5)
    assert result.paths.states.shape == (3, result.hits, 1)
    assert result.paths.mean()[:, 0].tolist() == pytest.approx([0, end / 4, end], abs=0.02)


@pytest.mark.parametrize("method", GUIDED)
def test_rtol_is_met_in_continuous_time(method):
    rtol = 0.05 if method == "splitting" else 0.005
    result = ld.estimate(
        ld.Problem(OU, first, [0.0], 1.0), above=1, eps=0.15, method=method, rtol=rtol, starts=1, seed=0
    )
    assert_agrees(result, norm.logsf(1 / math.sqrt(0.15 * OU_VARIANCE)), rtol)
    low, high = result.interval()
    assert low < result.value < high


@pytest.mark.parametrize(
    "method", ["monte_carlo", "auto", ld.Importance("recomputed", 2), ld.Cloning(threshold=1), "splitting"]
)
def test_float32_on_the_starts_device_inside_no_grad(method):
    problem, state = ld.Problem(OU, ld.TimeMaximum(first), torch.zeros(1), 1.0, steps=8), torch.get_rng_state()
    with torch.device("meta"), torch.no_grad():
        result = ld.estimate(
            problem, above=1, eps=0.7, method=method, samples=400, paths=True, starts=1, seed=0, scheme="second_order"
        )
    assert result.paths.states.dtype == torch.float32
    assert result.value.device.type == "cpu"
    exact = kolmogorov(lambda x: -x, np.linspace(-3, 1, 81), 0, 1, 0.7, absorbing=True)[-1]
    assert_agrees(result, math.log(exact), 0.25)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("method", GUIDED)
def test_on_cuda(method):
    problem = ld.Problem(OU, first, torch.zeros(1, dtype=torch.float64, device="cuda"), 1.0)
    result = ld.estimate(problem, above=1, eps=0.1, method=method, seed=0)
    assert result.value.is_cuda
    assert_agrees(result, norm.logsf(1 / math.sqrt(0.1 * OU_VARIANCE)), 0.15)
