import math

import pytest
import torch
from scipy import stats

import ldtorch as ld

OU = ld.SDE(lambda x: -x)
VARIANCE = (1 - math.exp(-2)) / 2
BIRTHS = ld.ReactionNetwork([[1], [-1]], lambda x: (1.0, x[0]))
RING = ld.Grid(8, 1.0)


def agrees(found, exact):
    return abs(found.value - exact) < 3.5 * found.std_error < 0.2 * exact


def test_the_current_of_a_gradient_is_its_change_as_the_chain_rule_says():
    problem = ld.Problem(OU, ld.Current(torch.exp), [0.0], 1.0)
    path = ld.find_instanton(problem, above=math.e - 1, starts=1)
    assert (path.action, path.path.shape[1]) == (pytest.approx(0.5 / VARIANCE, rel=1e-6), 1)
    exact = stats.norm.sf((0.05 * VARIANCE) ** -0.5)
    assert agrees(ld.estimate(problem, above=math.e - 1, eps=0.05, samples=1000, starts=1, seed=0), exact)
    assert ld.tail_probability(problem, above=math.e - 1, eps=0.05, starts=1).value == pytest.approx(exact, rel=0.05)


def test_the_chain_rule_holds_under_multiplicative_noise():
    growth = ld.SDE(lambda x: 0 * x, noise=lambda x: x)
    problem = ld.Problem(growth, ld.Current(torch.reciprocal), ld.Ensemble([1.0, 2.0]), 1.0, steps=20)
    found = ld.estimate(problem, above=0.0, method="monte_carlo", scheme="second_order", samples=4000, seed=0)
    assert agrees(found, stats.norm.sf(0.5))


def test_births_are_poisson_whatever_dies():
    problem = ld.Problem(BIRTHS, ld.Current([1, 0]), [1.0], 1.0)
    assert ld.find_instanton(problem, above=2.0, starts=1).action == pytest.approx(2 * math.log(2) - 1, rel=1e-5)
    assert agrees(ld.estimate(problem, above=2.0, eps=0.05, samples=2000, starts=1, seed=0), stats.poisson.sf(39, 20))


def test_the_steps_of_a_map_are_weighed_at_their_midpoints():
    problem = ld.Problem(ld.Map(lambda x: 0.5 * x), ld.Current(lambda x: 2 * x), [0.1], 2)
    assert ld.find_instanton(problem, above=1 - 0.01, starts=1).action == pytest.approx(0.975**2 / 2.5, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "mean"),
    [
        (ld.SPDE(RING, lambda k: -(k**2), noise_flux=lambda u: 2**0.5 * u), 0.0),
        (ld.SPDE(RING, lambda k: -(k**2), flux=lambda u: 0.5 * u, noise_flux=lambda u: 2**0.5 * u), 0.5),
    ],
    ids=["still", "drifting"],
)
def test_a_small_current_of_heat_costs_a_quarter_of_its_square(model, mean):
    problem = ld.Problem(model, ld.Current(1.0), torch.ones(8).double(), 0.1, steps=8)
    assert ld.find_instanton(problem, target=0.1 * (mean + 2), starts=1).action == pytest.approx(0.1, rel=1e-6)


def test_reservoirs_drive_ficks_current():
    grid = ld.Grid(8, 1.0, boundary="dirichlet")
    model = ld.SPDE(grid, lambda k: -3 * k**2, noise_flux=lambda u: 1.0, walls=(2.0, 1.0))
    problem = ld.Problem(model, ld.Current(1.0), 2 - grid.x + 0.1 * (math.pi * grid.x).sin(), 0.1, steps=8)
    found = ld.find_instanton(problem, multiplier=0.5, starts=1)
    assert found.value == pytest.approx(0.1 * (3 + 0.5), rel=1e-6)


@pytest.mark.parametrize(
    ("model", "g", "start", "message"),
    [
        (OU, [1.0, 2.0], [0.0], "each coordinate, 1 in all"),
        (OU, lambda x: x.sum(), [0.0, 0.0], "g returned shape"),
        (OU, lambda x: (x > 0).double(), [0.3], "g jumps"),
        (BIRTHS, lambda x: x, [1.0], "not a function"),
        (BIRTHS, [1.0], [1.0], "each reaction, 2 in all"),
        (ld.SPDE(RING, lambda k: -(k**2)), 1.0, [0.0] * 8, "noise_flux"),
        (ld.SPDE(RING, lambda k: 1j * k - k**2, noise_flux=torch.exp), 1.0, [0.0] * 8, "whole flux"),
        (ld.SPDE(RING, lambda k: -(k**2), noise_flux=torch.exp), [1.0, 2.0], [0.0] * 8, "one field of shape"),
    ],
)
def test_bad_input(model, g, start, message):
    with pytest.raises(ld.InputError, match=message):
        ld.find_instanton(ld.Problem(model, ld.Current(g), start, 1.0), above=1.0)


def test_the_prefactor_of_a_network_current_is_poissons():
    found = ld.tail_probability(ld.Problem(BIRTHS, ld.Current([1, 0]), [1.0], 1.0), above=2.0, eps=0.05, starts=1)
    assert found.value == pytest.approx(stats.poisson.sf(39, 20), rel=0.02)


def test_the_prefactor_of_a_field_current_counts_its_mean_flux():
    model = ld.SPDE(RING, lambda k: -0.05 * k**2, flux=lambda u: 0.5 * u, noise_flux=lambda u: 1.0)
    problem = ld.Problem(model, ld.Current(1.0), torch.ones(8).double(), 0.5, steps=16)
    found = ld.tail_probability(problem, above=0.25 + 0.8, eps=0.05, starts=1)
    assert found.value == pytest.approx(stats.norm.sf(0.8 / (0.05 * 0.5) ** 0.5), rel=0.05)
