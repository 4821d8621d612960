import csv
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import ldtorch as ld

SUITE = Path(__file__).parents[4] / "shared" / "sbml"
DEATH = ld.ReactionNetwork([[-1]], lambda x: x)
QUEUE = ld.ReactionNetwork([[1], [-1]], lambda x: (1.0, x[0]))


def final(model, start, horizon, **options):
    return ld.simulate(model, start, horizon, times=[horizon], seed=1, **options).states[0]


def assert_law(counts, law):
    """A chi-square test of whole `counts` against a SciPy distribution, with its tails pooled."""
    low, high = law.ppf([0.002, 0.998])
    edges = np.arange(low, high)
    observed = np.bincount(np.searchsorted(edges, counts.round().numpy()), minlength=len(edges) + 1)
    assert stats.chisquare(observed, len(counts) * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_queue_that_starts_empty_is_poisson(dtype):
    x = final(QUEUE, torch.zeros(1, dtype=dtype), 1.5, eps=0.05, samples=20_000)
    assert x.dtype == dtype
    assert_law(x[:, 0] / 0.05, stats.poisson(20 * (1 - math.exp(-1.5))))


def test_pure_birth_outgrows_every_table_and_is_geometric():
    x = final(ld.ReactionNetwork([[1]], lambda x: x), [1], 5.0, samples=3000)
    assert stats.kstest(x[:, 0] - torch.linspace(0, 1, 3000), stats.expon(scale=math.exp(5) - 0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("species", [3, 20])
def test_independent_queues_choose_their_reactions_fairly(species):
    arrivals = torch.linspace(1, 4, species, dtype=torch.float64)
    network = ld.ReactionNetwork(torch.cat([torch.eye(species), -torch.eye(species)]), lambda x: [*arrivals, *x])
    x = final(network, [0] * species, 1.0, samples=4000)
    for index in (0, 1, species - 1):
        assert_law(x[:, index], stats.poisson(float(arrivals[index]) * (1 - math.exp(-1))))


def test_jumps_need_not_be_whole_nor_counts_positive():
    x = final(ld.ReactionNetwork([[0.5], [-0.5]], lambda x: (3.0, 5.0)), [0.1], 1.0, samples=5000)
    assert_law(2 * (x[:, 0] - 0.1), stats.skellam(3, 5))
    for steps in (None, 3):
        x = final(
            ld.ReactionNetwork([[1], [-1]], lambda x: (3.0, 5.0), signed=[0]), [0], 1.0, samples=5000, steps=steps
        )
        assert_law(x[:, 0], stats.skellam(3, 5))


@pytest.mark.parametrize(
    "rate",
    [lambda t: 1 + torch.sin(20 * t), lambda t: torch.where((t > 0.313) & (t < 0.321), 100.0, 0.0)],
    ids=["wave", "pulse"],
)
def test_rates_that_depend_on_time_are_exact(rate):
    hazard = integrate.quad(
        lambda t: float(rate(torch.tensor(t, dtype=torch.float64))), 0, 1, points=[0.313, 0.321], limit=200
    )[0]
    x = final(ld.ReactionNetwork([[-1]], lambda t, x: rate(t) * x), [10], 1.0, samples=1500)
    assert_law(x[:, 0], stats.binom(10, math.exp(-hazard)))


def test_leaps_have_the_mean_of_eulers_method():
    for steps in (4, 8):
        x = final(DEATH, [1.0], 1.0, eps=1e-4, samples=2000, steps=steps)
        assert x.mean() == pytest.approx((1 - 1 / steps) ** steps, abs=4 * float(x.std()) / 2000**0.5)


@pytest.mark.parametrize("steps", [None, 40])
def test_an_epidemic_stays_within_its_bounds_and_extinct_once_it_is(steps):
    paths = ld.simulate(ld.examples.sis(R=1.5), [0.4], 30.0, eps=1 / 7, samples=300, steps=steps, seed=0)
    counts = paths.states[..., 0] * 7
    assert (counts[0] == 3).all() and (counts - counts.round()).abs().max() < 1e-12
    assert (counts.min(), counts.max()) == (0, 7)
    assert (counts[1:][counts[:-1] == 0] == 0).all() and (counts[-1] == 0).double().mean() > 0.9


@pytest.mark.parametrize("steps", [None, 5])
def test_a_conserved_total_is_kept_exactly(steps):
    dimers = ld.ReactionNetwork([[-2, 1], [2, -1]], lambda x: (x[0] * (x[0] - 1) / 2, x[1]))
    states = ld.simulate(dimers, [11, 0], 1.0, samples=200, steps=steps, seed=0).states
    assert (states[..., 0] + 2 * states[..., 1] == 11).all() and states.min() >= 0


def test_a_seed_repeats_a_run_on_any_default_device():
    state = torch.get_rng_state()
    forced = ld.ReactionNetwork([[1], [-1]], lambda t, x: (1 + t, x[0]))
    for model, steps in ((QUEUE, None), (QUEUE, 2), (forced, None)):
        first = final(model, [1.0], 2.0, eps=0.5, samples=5, steps=steps)
        with torch.device("meta"):
            assert torch.equal(final(model, [1.0], 2.0, eps=0.5, samples=5, steps=steps), first)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_resumed_run_is_the_uninterrupted_one(tmp_path):
    def interrupt(figures):
        raise KeyboardInterrupt

    options = {"eps": 0.1, "samples": 40_000, "checkpoint": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt):
        final(QUEUE, [1.0], 1.0, callback=interrupt, **options)
    assert torch.equal(final(QUEUE, [1.0], 1.0, **options), final(QUEUE, [1.0], 1.0, eps=0.1, samples=40_000))


@pytest.mark.parametrize(("power", "steps"), [(1, None), (2, None), (2, 100)])
def test_an_exploding_population_hits_a_stated_limit(power, steps):
    with pytest.raises(ld.ConvergenceError, match="limit of .* events.*explodes"):
        final(ld.ReactionNetwork([[1]], lambda x: x**power), [5], 50.0, samples=10, steps=steps)


def test_the_limit_spares_a_fast_transient_and_can_be_lowered():
    assert final(ld.ReactionNetwork([[-1]], lambda x: 1e6 * x), [20_000], 1.0, samples=2).max() == 0
    with pytest.raises(ld.ConvergenceError, match="limit of 100 events"):
        final(ld.ReactionNetwork([[1]], lambda x: 500.0, max_events=100), [0], 1.0)


@pytest.mark.parametrize("steps", [None, 20])
def test_a_rate_that_turns_negative_on_a_path_is_refused(steps):
    network = ld.ReactionNetwork([[1], [-1]], lambda x: (5.0, 2.5 - x[0]), signed=True)
    with pytest.raises(ld.InputError, match="negative rate .* reaction 1"):
        final(network, [0], 3.0, samples=20, steps=steps)


@pytest.mark.parametrize("steps", [None, 20])
def test_paths_whose_rates_turn_nan_are_counted(steps):
    network = ld.ReactionNetwork([[1]], lambda x: 1 + 0 * (1.5 - x).sqrt())
    with pytest.warns(ld.AccuracyWarning, match="of 2000 paths turned NaN"):
        x = final(network, [0], 1.0, samples=2000, steps=steps)
    assert x.isnan().double().mean() == pytest.approx(1 - 2 / math.e, abs=0.04)


def test_counts_that_the_dtype_cannot_hold_are_refused():
    with pytest.raises(ld.InputError, match="too many for torch.float32"):
        final(DEATH, torch.ones(1), 1.0, eps=1e-8, steps=2)


def test_a_hamiltonian_cannot_be_simulated():
    with pytest.raises(ld.InputError, match="no law to draw"):
        final(ld.Hamiltonian(lambda x, theta: theta**2 / 2), [0.0], 1.0)


@pytest.mark.skipif(not SUITE.is_dir(), reason="the files of the SBML test suite are not here")
@pytest.mark.parametrize("case", ["00001-sbml-l2v4", "00001-sbml-l3v2", *(f"000{n}-sbml-l3v2" for n in (20, 30, 37))])
def test_cases_of_the_sbml_suite_pass_its_rule(case):
    pytest.importorskip("libsbml")
    network, samples = ld.ReactionNetwork.from_sbml(SUITE / f"{case}.xml"), 2000
    with (SUITE / f"{case[:5]}-results.csv").open() as file:
        rows = list(csv.DictReader(file))[1:]
    states = ld.simulate(network, network.start, 50.0, samples=samples, times=range(1, 51), seed=0).states
    for name, counts in zip(network.species, states.unbind(-1), strict=True):
        mean, sd = (torch.tensor([float(row[f"{name}-{what}"]) for row in rows]) for what in ("mean", "sd"))
        z = samples**0.5 * (counts.mean(1) - mean) / sd
        y = (samples / 2) ** 0.5 * (counts.var(1) / sd**2 - 1)
        assert (z.abs() >= 3).sum() + (y.abs() >= 5).sum() <= 1


@pytest.mark.parametrize("steps", [None, 40])
def test_a_count_that_goes_negative_is_named_and_not_clamped(steps):
    jumps = [[1, 0], [-1, 0], [0, -1], [0, -2]]
    network = ld.ReactionNetwork(jumps, lambda x: (1.0, x[0], 0 * x[1], 0.5))
    network.species, network.reactions = ["A", "B"], ["birth", "death", "decay", "export"]
    with pytest.warns(ld.AccuracyWarning, match="species B went negative: reaction export fires") as caught:
        end = ld.simulate(network, [3.0, 3.0], 8.0, samples=2000, steps=steps, seed=0).states[-1]
    assert len(caught) == 1
    assert end[:, 1].mean() == pytest.approx(3 - 8, abs=0.3)
