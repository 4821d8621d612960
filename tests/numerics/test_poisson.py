import math

import pytest
import torch
from scipy import stats

import ldtorch as ld
from ldtorch.numerics.poisson import _log_probability, poisson, poisson_on_device


def generator():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("draw", [poisson, poisson_on_device])
@pytest.mark.parametrize("mean", [0.01, 3.0, 9.99, 10.0, 70.0, 5000.0, 1e10, 4e15])
def test_counts_follow_the_law(draw, mean):
    counts = draw(torch.full((200_000,), mean, dtype=torch.float64), generator())
    law = stats.poisson(mean) if mean < 1e9 else stats.norm(mean, mean**0.5)
    edges = torch.tensor(law.ppf(stats.norm.cdf(torch.linspace(-3.6, 3.6, 25)))).floor().unique()
    shares = torch.tensor([0, *law.cdf(edges), 1]).diff()
    assert torch.equal(counts, counts.round())
    assert stats.chisquare(torch.bucketize(counts, edges).bincount(), shares * len(counts)).pvalue > 1e-3


def test_a_large_mean_keeps_its_skew():
    counts = poisson_on_device(torch.full((3_000_000,), 4100.0, dtype=torch.float64), generator())
    assert stats.skew(counts) == pytest.approx(4100**-0.5, abs=3.5 * math.sqrt(6 / len(counts)))


@pytest.mark.parametrize(("gap", "count"), [(0.99e-9, 1), (1.01e-9, 0), (2**-53, 1)])
def test_a_tiny_mean_fires_with_its_own_chance(gap, count, monkeypatch):
    monkeypatch.setattr(torch, "rand", lambda shape, **_: torch.full(shape, 1 - gap, dtype=torch.float64))
    assert poisson_on_device(torch.tensor([1e-9], dtype=torch.float64), generator()).item() == count


def test_the_test_of_acceptance_keeps_its_digits():
    means = torch.tensor([20.0, 990.0, 1010.0, 1e15], dtype=torch.float64)
    counts = (means + 2 * means.sqrt()).round()
    expected = [*stats.poisson.logpmf(counts[:3], means[:3]), stats.norm.logpdf(counts[3], 1e15, 1e15**0.5)]
    assert _log_probability(counts, means).tolist() == pytest.approx(expected, abs=1e-6)


def test_means_of_every_kind_keep_their_places():
    counts = poisson(torch.tensor([[0.0, math.nan, 1e12], [math.inf, 1e-30, 1e6]]).T, generator()).T
    expected = torch.tensor([[0.0, math.nan, 1e12], [math.inf, 0.0, 1e6]]).double()
    torch.testing.assert_close(counts, expected, rtol=5e-3, atol=0, equal_nan=True)


def test_neither_leaps_nor_laws_use_torchs_own_counts(monkeypatch):
    monkeypatch.delattr(torch, "poisson")
    births = ld.ReactionNetwork([[1]], lambda x: 1e12 + 0 * x)
    ends = ld.simulate(births, [0.0], 1.0, steps=10, samples=400, seed=0).states[-1]
    assert abs(ends.mean() - 1e12) < 4 * 1e6 / 20 and ends.std().item() == pytest.approx(1e6, rel=0.15)
    law = ld.RandomParameters(torch.distributions.Poisson(torch.tensor([5000.0], dtype=torch.float64)))
    found = ld.estimate(ld.Problem(law, torch.sum), above=5354, method="importance", seed=0)
    assert abs(found.value - stats.poisson.sf(5353, 5000)) < 4 * found.std_error < 0.12 * found.value
