import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import ldtorch as ld

PLANE = ld.RandomParameters(D.Normal(torch.zeros(2, dtype=torch.float64), 1.0))
QUICK = {"method": "monte_carlo", "guide": False}


def first(x):
    return x[0]


def assert_close(found, exact):
    assert abs(found.value - exact) < 4 * found.std_error < 0.5 * abs(exact)


def test_a_far_quantile_and_its_shortfall():
    found, z = ld.quantile(ld.Problem(PLANE, lambda x: x[0].exp()), 1e-6, rtol=3e-3, seed=0), stats.norm.isf(1e-6)
    assert abs(found.value - math.exp(z)) < 4 * found.std_error <= 4 * 3e-3 * found.value
    assert abs(found.shortfall - math.exp(0.5) * stats.norm.sf(z - 1) / 1e-6) < 4 * found.shortfall_error


def test_the_errors_of_a_lower_quantile_cover():
    problem, z = ld.Problem(PLANE, first), stats.norm.ppf(0.1)
    runs = [ld.quantile(problem, 0.1, "below", seed=seed, samples=1000, method="monte_carlo") for seed in range(100)]
    assert 90 <= sum(abs(run.value - z) < 1.96 * run.std_error for run in runs) <= 99
    assert 90 <= sum(abs(run.shortfall + 10 * stats.norm.pdf(z)) < 1.96 * run.shortfall_error for run in runs) <= 99


def test_the_quantile_of_a_count_is_a_count():
    found = ld.quantile(ld.Problem(ld.RandomParameters(D.Poisson(4.0)), lambda x: x), 1e-7, seed=0)
    assert found.value == stats.poisson(4).isf(1e-7)


@pytest.mark.parametrize("method", ["importance", "cloning", "splitting"])
def test_a_weight_may_be_negative_and_read_the_whole_path(method):
    problem, weight = ld.Problem(ld.SDE(torch.zeros_like), first, [0.0], 1.0, 8), ld.TimeIntegral(lambda x: -x[0])
    found = ld.estimate(problem, above=3, weight=weight, method=method, starts=1, seed=0)
    assert_close(found, -stats.norm.pdf(3) / 2)
    assert found.interval()[1] < 0


def test_a_joint_event_does_not_depend_on_units():
    problem = ld.Problem(PLANE, lambda x: (x[0], 1e3 * x[1]))
    assert_close(ld.estimate(problem, above=[3, 4e3], seed=0), stats.norm.sf([3, 4]).prod())


def test_a_joint_event_of_integrals():
    problem = ld.Problem(ld.Map(torch.zeros_like), ld.TimeIntegral(lambda x: x), [0.0, 0.0], 4)
    assert_close(ld.estimate(problem, below=[-6, -4], starts=1, seed=0), stats.norm.sf([3, 2]).prod())


def test_a_threshold_that_fails_loses_no_other():
    with pytest.raises(ld.ConvergenceError, match="1 of 2 thresholds") as failure:
        ld.estimate(ld.Problem(PLANE, first), above=[0, 9], rtol=0.05, samples=4000, seed=0, **QUICK)
    assert failure.value.result.converged.tolist() == [True, False]


def test_scipys_laws_have_prefactors():
    problem = ld.Problem(ld.RandomParameters(stats.gumbel_r()), lambda x: x)
    assert ld.tail_probability(problem, above=14, starts=1).value == pytest.approx(stats.gumbel_r.sf(14), rel=1e-5)


def test_a_discrete_law_beside_a_heavy_tail():
    problem = ld.Problem(ld.RandomParameters([stats.t(4), stats.bernoulli(0.01)]), lambda x: x[0] + 20 * x[1])
    assert_close(ld.estimate(problem, above=30, seed=0), stats.t(4).sf([30, 10]) @ [0.99, 0.01])


@pytest.mark.parametrize(
    ("law", "level", "exact"),
    [
        (stats.skellam(3, 2), 4, stats.skellam(3, 2).sf(3)),
        (stats.rv_discrete(values=([0.5, 2.5, 7], [0.5, 0.4, 0.1])), 2.6, 0.1),
        (D.Binomial(20, torch.tensor(0.25)), 8, stats.binom(20, 0.25).sf(7)),
        (D.Categorical(torch.tensor([0.7, 0.2, 0.0, 0.1])), 2, 0.1),
    ],
)
def test_discrete_laws_are_drawn_exactly(law, level, exact):
    problem = ld.Problem(ld.RandomParameters(law, rate="normal"), lambda x: x)
    assert_close(ld.estimate(problem, above=level, samples=50_000, seed=0, **QUICK), exact)


def test_named_inputs_in_a_copula():
    model = ld.RandomParameters({"load": stats.lognorm(0.5), "wind": D.Normal(0.0, 1.0)}, copula=[[1, 0.5], [0.5, 1]])
    problem = ld.Problem(model, lambda inputs: 2 * inputs["load"].log() + inputs["wind"])
    found = ld.find_instanton(problem, above=6, guess={"wind": 1.0, "load": 2.0})
    assert (found.action, found.parameters["wind"]) == pytest.approx((6, 3))


@pytest.mark.parametrize(
    ("copula", "cause"),
    [
        ([[1, 2], [2, 1]], "positive definite"),
        ([[2, 0], [0, 1]], "diagonal"),
        ([[1, 0.1], [0, 1]], "symmetric"),
        ([[1]], "shape"),
    ],
)
def test_a_copula_must_be_a_correlation_matrix(copula, cause):
    with pytest.raises(ld.InputError, match=f"correlation matrix.*{cause}"):
        ld.RandomParameters([stats.expon(), stats.expon()], copula=copula)


def test_a_numpy_limit_state_takes_hundreds_of_calls():
    calls = []

    def total(x):
        calls.append(x)
        return np.log(np.exp(x).prod())

    problem, exact = ld.Problem(PLANE, total, derivatives="differences"), stats.norm.sf(7 / 2**0.5)
    assert ld.tail_probability(problem, above=7).value == pytest.approx(exact, rel=1e-3)
    assert len(calls) < 800
    calls.clear()
    assert_close(ld.estimate(problem, above=7, seed=0), exact)
    assert len(calls) < 800


def test_a_shortfall_that_is_infinite_is_doubted():
    def of(power):
        return ld.quantile(
            ld.Problem(ld.RandomParameters(D.Pareto(1.0, power), rate="normal"), torch.sum), 1e-4, seed=0
        )

    with pytest.warns(ld.AccuracyWarning, match="shortfall may be infinite"):
        found = of(0.8)
    assert abs(found.value - 1e5) < 4 * found.std_error
    found = of(1.5)
    assert abs(found.shortfall - 3 * 1e4 ** (2 / 3)) < 4 * found.shortfall_error


def test_a_quantile_can_skip_the_search_for_instantons():
    inputs = ld.RandomParameters(D.Normal(torch.zeros(12, dtype=torch.float64), 1.0))
    found = ld.quantile(ld.Problem(inputs, lambda x: (x > 1).sum()), 1e-5, guide=False, seed=0)
    assert found.value == stats.binom.isf(1e-5, 12, stats.norm.sf(1))


def test_a_count_of_defaults_needs_no_route_for_each_set_of_them():
    inputs = ld.RandomParameters(D.Normal(torch.zeros(12, dtype=torch.float64), 1.0))
    found = ld.estimate(ld.Problem(inputs, lambda x: (1.0 * (x > 1.5)).sum()), above=5, samples=12_000, seed=0)
    assert_close(found, stats.binom.sf(4, 12, stats.norm.sf(1.5)))


def test_the_errors_of_a_guided_mean_on_an_event_cover():
    problem, exact = ld.Problem(PLANE, torch.sum), stats.norm.pdf(5 / math.sqrt(2)) / math.sqrt(2)
    runs = [ld.estimate(problem, above=5, weight=first, seed=seed) for seed in range(100)]
    assert 90 <= sum(abs(run.value - exact) < 1.96 * run.std_error for run in runs) <= 99


SHOCKED = ld.Problem(ld.RandomParameters([stats.bernoulli(1e-5), stats.norm()]), lambda x: 1000 * x[0] + x[1])


def test_a_shortfall_includes_a_shock_that_is_rarer_than_its_particles():
    found = ld.quantile(SHOCKED, 0.01, seed=1)
    exact = (stats.norm.pdf(stats.norm.isf(0.01 - 1e-5)) + 0.01) / 0.01
    assert abs(found.shortfall - exact) < 4 * found.shortfall_error < 0.4


def test_a_weighted_mean_that_misses_such_a_shock_says_so():
    with pytest.warns(ld.AccuracyWarning, match=r"beyond the furthest hit .* add about 0\.0(09|1)"):
        ld.estimate(SHOCKED, above=2.3, weight=SHOCKED.observable, seed=0)


@pytest.mark.parametrize("is_own", [True, False])
def test_a_sweep_reaches_the_weight(is_own):
    problem, width = ld.Problem(PLANE, lambda x, h=1.0: x[0] + h * x[1], sweep={"h": [1.0, 2.0]}), math.sqrt(5)
    found = ld.estimate(problem, above=6, weight=problem.observable if is_own else lambda x, h=1.0: h * x[1], seed=0)
    exact = (5 if is_own else 4) / width * stats.norm.pdf(6 / width)
    assert abs(found.value[1] - exact) < 4 * found.std_error[1] < 0.1 * exact
