import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import Exponential, Normal

import ldtorch as ld


def normals(count, observable):
    return ld.Problem(ld.RandomParameters(Normal(torch.zeros(count, dtype=torch.float64), 1)), observable)


def test_the_measured_error_is_that_of_breitungs_formula():
    tail = ld.tail_probability(normals(6, lambda x: x[0] - 0.1 * x[1:].square().sum()), above=3)
    exact = integrate.quad(lambda s: stats.chi2.pdf(s, 5) * stats.norm.sf(3 + 0.1 * s), 0, 100)[0]
    miss = abs(float(tail.log_value) - math.log(exact))
    assert 0.9 * miss < tail.expansion_error < 1.3 * miss
    assert "RouteSearch(starts=" in repr(tail)


def test_a_monotone_function_of_a_linear_observable_passes():
    problem = ld.Problem(ld.SDE(lambda x: -x), lambda x: (3 * x.sum()).exp(), [0.0, 0.0], 1.0)
    assert ld.tail_probability(problem, above=math.exp(9), starts=1).expansion_error < 0.02


@pytest.mark.parametrize(
    ("problem", "level"),
    [
        (normals(30, lambda x: x.relu().sum()), 27),
        (normals(9, lambda x: x[0] - (x[1:].abs() - 0.5).relu().sum()), 4),
        (ld.Problem(ld.SDE(lambda x: -x), lambda x: x.relu().sum(), [0.0] * 12, 1.0), 8),
        (ld.Problem(ld.SDE(lambda x: (6 * (x[1].abs() - 0.3).relu(), -x[1])), lambda x: x[0], [0, 0], 1.0), 3),
    ],
    ids=["too low", "too high", "in the observable", "in the drift"],
)
def test_kinks_beside_the_instanton_fail_the_test(problem, level):
    with pytest.warns(ld.AccuracyWarning, match="fails its own test"):
        assert ld.tail_probability(problem, above=level, starts=1).expansion_error > 0.4


def test_skewed_inputs_are_drawn_from_their_own_law():
    model = ld.RandomParameters(Exponential(torch.ones(20, dtype=torch.float64)))
    assert ld.tail_probability(ld.Problem(model, torch.sum), above=45, starts=1).expansion_error < 0.2
    with pytest.warns(ld.AccuracyWarning, match="fails its own test"):
        ld.tail_probability(ld.Problem(model, lambda x: x[0] + 3 * (x[1:] - 2).relu().sum()), above=12, starts=1)


def test_a_test_that_does_not_fit_says_so(monkeypatch):
    monkeypatch.setattr("ldtorch.fluctuations.tails.check._COPIES", 2**60)
    with pytest.warns(ld.AccuracyWarning, match="skipped for its cost"):
        assert ld.tail_probability(normals(2, torch.sum), above=5).expansion_error.isnan()


def tilted_wells(observable, start, idle=0):
    model = ld.SDE(lambda x: torch.cat([x[:1] - x[:1] ** 3 + 0.1, -x[1:]]))
    return ld.Problem(model, observable, [start] + [0] * idle, math.inf)


@pytest.mark.parametrize(
    ("observable", "start", "idle", "level"),
    [
        (lambda x: -x[0], -0.946, 15, 1.3),
        (lambda x: (x[0] - 0.2).abs(), 1.047, 0, 1.2),
        (lambda x: -x[0], 1.047, 0, 0.5),
    ],
)
@pytest.mark.long("<lambda>--0.946-15-1.3")
def test_a_stationary_tail_is_summed_over_the_wells(observable, start, idle, level):
    tail = ld.tail_probability(tilted_wells(observable, start, idle), above=level, eps=0.02, rtol=1e-4)
    x = torch.linspace(-2, 2.4, 44001, dtype=torch.float64)
    density = torch.exp((x**2 - x**4 / 2 + 0.2 * x) / 0.02)
    exact = float(density[observable(x[None]) > level].sum() / density.sum())
    assert math.log(tail.value) == pytest.approx(math.log(exact), abs=0.1) and len(tail.wells) == 2


def test_an_endless_row_of_wells_is_warned_of():
    problem = ld.Problem(ld.SDE(lambda x: -x.sin()), torch.sum, [0.0], math.inf)
    with pytest.warns(ld.AccuracyWarning, match="within the well.*more wells"):
        ld.tail_probability(problem, above=1.0, eps=0.1, rtol=1e-3)


def test_a_well_that_does_not_matter_is_not_warned_of():
    tail = ld.tail_probability(tilted_wells(lambda x: x[0], 1.047), above=1.4, eps=0.03, rtol=1e-4)
    x = np.linspace(-2, 2.4, 44001)
    density = np.exp((x**2 - x**4 / 2 + 0.2 * x) / 0.03)
    assert tail.value == pytest.approx(density[x > 1.4].sum() / density.sum(), rel=0.1)


@pytest.mark.parametrize(("size", "rate", "level", "count"), [(100, 1e-9, 1.7, 100), (30, 1e-6, 1.8, 50)])
def test_a_tail_that_one_rare_burst_makes_is_warned_of(size, rate, level, count):
    problem = ld.Problem(ld.ReactionNetwork([[1], [size]], lambda x: (1.0, rate)), torch.sum, [0.0], 1.0)
    with pytest.warns(ld.AccuracyWarning, match="few large jumps"):
        ld.tail_probability(problem, above=level, eps=1 / count, starts=1)


def test_a_tail_that_many_small_bursts_make_is_right():
    problem = ld.Problem(ld.ReactionNetwork([[1], [3]], lambda x: (1.0, 0.2)), torch.sum, [0.0], 1.0)
    right = sum(stats.poisson.pmf(n, 10) * stats.poisson.sf(149 - 3 * n, 50) for n in range(80))
    assert ld.tail_probability(problem, above=3.0, eps=0.02, starts=1).value.item() == pytest.approx(right, rel=0.03)
