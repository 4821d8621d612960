import math
import pickle

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import ldtorch as ld
from tests.models.sbml_files import event, level_2, parameter, reaction, rule, sbml, species


def queue(events, birth="k", **parts):
    """A, from none, arrives at the rate `birth` and leaves at A/10. The parameters are k = 1, and p = q = 0."""
    lists = {
        "Species": species("A", 'initialAmount="0"'),
        "Parameters": parameter("k", 1) + parameter("p", 0) + parameter("q", 0),
        "Reactions": reaction("birth", birth, gives={"A": 1}) + reaction("death", "0.1 * A", {"A": 1}),
    }
    return sbml(Events=events, **lists | parts)


def column(network, name, times, samples=2, dtype=torch.float64, **options):
    paths = ld.simulate(network, network.start.to(dtype), times[-1], times=times, samples=samples, seed=0, **options)
    return paths.states[..., network.species.index(name)]


def assert_moments(counts, mean, variance):
    """The rule of the SBML test suite, a little wider for the means as it allows no miss."""
    counts, samples = counts.numpy(), counts.shape[-1]
    assert (np.abs(counts.mean(-1) - mean) <= 4 * np.sqrt(variance / samples)).all()
    assert (np.abs(counts.var(-1) - variance) <= 5 * variance * np.sqrt(2 / samples)).all()


RESET = queue(event("reset", "time >= 25", {"A": "50"}))
OVERFLOW = queue(event("overflow", "A >= 6", {"A": "1"}))


def overflow_generator():
    generator = np.diag(np.ones(5), 1) + np.diag(0.1 * np.arange(1, 6), -1)
    generator[5, 1] += 1
    return generator - np.diag(generator.sum(1))


@pytest.mark.parametrize(("moment", "steps"), [(25, None), (22.5, 5)])
def test_a_reset_in_time(read, moment, steps):
    network, times = read(queue(event("reset", f"time >= {moment}", {"A": "50"}))), np.arange(5.0, 51, 5)
    decay = np.exp(-0.1 * np.where(times >= moment, times - moment, times))
    old, new = 50 * (times >= moment) * decay, 10 * (1 - decay)
    assert_moments(column(network, "A", times, 2000, steps=steps), old + new, old * (1 - decay) + new)


def test_a_reset_by_the_state_follows_the_master_equation(read):
    dimers = reaction("bind", "0.001 * P * (P - 1) / 2", {"P": 2}, {"D": 1}) + reaction(
        "part", "0.01 * D", {"D": 1}, {"P": 2}
    )
    start = species("P", 'initialAmount="100"') + species("D", 'initialAmount="0"')
    network = read(sbml(Species=start, Reactions=dimers, Events=event("reset", "D > 30", {"P": "100", "D": "0"})))
    n, times = np.arange(31), np.arange(10.0, 51, 10)
    generator = np.diag(0.01 * n[1:], -1)
    generator[n, (n + 1) % 31] += 0.001 * (100 - 2 * n) * (99 - 2 * n) / 2
    laws = np.stack([linalg.expm(t * (generator - np.diag(generator.sum(1))))[0] for t in times])
    assert_moments(column(network, "D", times, 2000), laws @ n, laws @ n**2 - (laws @ n) ** 2)


def test_an_event_changes_a_rate_that_depends_on_time(read):
    switch = event("on", "time > 1.3", {"p": "time", "q": "40"})
    network = read(queue(switch, Reactions=reaction("birth", "q * (time - p)", gives={"A": 1})))
    assert network.species == ["A", "p", "q"]
    assert_moments(column(network, "A", [2.0], 2000), 9.8, 9.8)


def test_a_moment_that_each_path_sets_for_itself(read):
    """The first birth stops all others for one unit of time."""
    events = event("rest", "A > 0", {"p": "time + 1", "k": "0"}) + event("wake", "p > 0 && time >= p", {"k": "1"})
    network = read(queue(events, Reactions=reaction("birth", "k", gives={"A": 1})))
    chance = stats.gamma(2).cdf(2.5 - 1)
    assert_moments((column(network, "A", [2.5], 4000) >= 2).double(), chance, chance * (1 - chance))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("trigger", "firings"),
    [
        ("time >= 0.3", [0, 1, 1, 1]),
        ("time == 0.3 || 2 * time == 1.1", [0, 1, 1, 2]),
        ("time >= 0", [1, 1, 1, 1]),
        ("time > 0", [0, 1, 1, 1]),
        ("rem(time, 0.1) == 0", [1, 4, 6, 11]),
        ("time - floor(time / 0.25) * 0.25 > 0.125", [0, 1, 2, 4]),
        ("time >= 0.1 * (p + 1)  && time < 0.1 * (p + 1.5) && p < 7", [0, 3, 5, 7]),
        ("abs(time - 0.4) < 1e-6", [0, 0, 1, 1]),
    ],
)
def test_a_trigger_in_time_fires_once_each_time_it_turns_true(read, trigger, firings, dtype):
    network = read(queue(event("tick", trigger, {"p": "p + 1"})))
    assert column(network, "p", [0.0, 0.3, 0.5, 1.0], dtype=dtype).T.tolist() == [firings] * 2


def test_kept_times_that_almost_meet_fire_nothing_twice(read):
    network = read(queue(event("tick", "time > 0.9997", {"p": "p + 1"})))
    assert column(network, "p", [0.9995, 0.9997, 1.0])[:, 0].tolist() == [0, 0, 1]


def test_a_trigger_that_starts_true_has_to_fall_first(read):
    text = queue(event("tick", "time >= 0", {"p": "1"}, starts=True))
    for written in (text, level_2(text).replace(' initialValue="true" persistent="true"', "")):
        assert column(read(written), "p", [1.0]).tolist() == [[0, 0]]


def test_the_members_of_an_ensemble_meet_the_events_at_time_zero(read):
    paths = ld.simulate(read(OVERFLOW), ld.Ensemble([[3.0], [9.0]]), 1.0, times=[0.0], samples=2, seed=0)
    assert paths.states.flatten().tolist() == [3, 1]


FIRST = event("first", "time > 1", {"p": "5"}, priority="2")


@pytest.mark.parametrize(
    ("events", "q"),
    [
        (event("second", "time > 1", {"q": "p + 1"}, priority="1") + FIRST, 1),
        (event("second", "time > 1", {"q": "p + 1"}, priority="1", early=False) + FIRST, 6),
        (event("second", "time > 1", {"q": "p + 1"}, priority="3", early=False) + FIRST, 1),
        (event("second", "time > 1 && p < 1", {"q": "7"}, priority="1") + FIRST, 7),
        (event("second", "time > 1 && p < 1", {"q": "7"}, priority="1", persistent=False) + FIRST, 0),
        (event("second", "p > 4", {"q": "p * time"}) + FIRST, 5),
        (event("swap", "time > 1", {"k": "q", "q": "k"}, delay="0"), 1),
    ],
    ids=range(7),
)
def test_events_of_one_moment(read, events, q):
    assert column(read(queue(events)), "q", [2.0])[0].tolist() == pytest.approx([q, q])


def test_chance_settles_a_tie_of_priorities(read):
    events = "".join(event(f"to{value}", "time > 1", {"p": value}, priority="1") for value in "01")
    assert float(column(read(queue(events)), "p", [2.0], 1000).mean()) == pytest.approx(0.5, abs=0.06)


def test_an_event_assigns_in_the_units_of_the_file(read):
    events = event("swell", "time >= 1", {"cell": "8"}) + event("dose", "time >= 2", {"A": "A + 2"})
    both = species("A", amounts=False) + species("twice", "")
    text = sbml("0 * A", Species=both, Rules=rule("twice", "2 * A"), Events=events)
    network = read(text.replace('"3" constant="true"', '"3" constant="false"'), molecules_per_unit=10)
    states = ld.simulate(network, network.start, 2.0, times=[0.5, 1.5, 2.0]).states[:, 0]
    assert (network.species, states.tolist()) == (["A", "cell"], [[100, 4], [100, 8], [260, 8]])
    assert network.derived["twice"](states).tolist() == [50, 25, 65]


def test_faulty_events_are_named(read, monkeypatch):
    monkeypatch.setattr("ldtorch.sampling.kernels.jumps.triggers._LONGEST_CASCADE", 20)
    loop = event("up", "p < 1", {"p": "1"}) + event("down", "p > 0", {"p": "0"})
    for events, message in {loop: "event (up|down) keeps", event("take", "true", {"A": "-3"}): "take makes"}.items():
        with pytest.raises(ld.InputError, match=message):
            column(read(queue(events)), "A", [1.0])
    with pytest.warns(ld.AccuracyWarning, match="event halve gives A a count that is not whole"):
        column(read(queue(event("halve", "true", {"A": "2.5"}))), "A", [1.0])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "splitting"},
        {"method": "importance", "guide": lambda t, x: torch.tensor([0.8, -0.8]) * (t > 0.5), "starts": 1},
        {"method": "cloning", "guide": lambda t, x: torch.tensor([0.8, -0.8]) * (t > 0.5), "starts": 1},
    ],
    ids=range(3),
)
def test_the_samplers_honour_an_event(read, options):
    problem = ld.Problem(read(queue(event("wash", "time >= 0.55", {"A": "2"}))), lambda x: x[0], [0.0], 3.0, 6)
    stays = math.exp(-0.245)
    exact = stats.binom(2, stays).pmf([0, 1, 2]) @ stats.poisson(10 * (1 - stays)).sf([7, 6, 5])
    found = ld.estimate(problem, above=8, samples=2000, seed=0, **options)
    assert abs(found.value - exact) < 4 * found.std_error < 0.9 * exact


def test_a_path_that_has_stopped_meets_no_event(read):
    network = read(queue(event("wash", "time >= 2", {"A": "50"}), Reactions=reaction("birth", "k", gives={"A": 1})))
    paths = ld.simulate(network, network.start, 3.0, samples=2000, until=lambda x: x[0] >= 2, times=[3.0], seed=0)
    is_early, chance = paths.hitting_states[:, 0] == 2, stats.gamma(2).cdf(2)
    assert_moments(is_early.double(), chance, chance * (1 - chance))
    assert paths.hitting_times[~is_early].tolist() == pytest.approx([2] * int((~is_early).sum()))


def test_integrals_and_extremes_see_only_the_states_that_last(read):
    network = read(OVERFLOW)
    tilted = linalg.expm(8 * (overflow_generator() - 0.05 * np.diag(np.arange(6))))[0].sum()
    found = ld.estimate(
        ld.Problem(network, ld.TimeIntegral(lambda x: x[0]), [0.0], 8.0, 2),
        multiplier=-0.05,
        method="monte_carlo",
        samples=2000,
        seed=0,
    )
    assert abs(found.value - tilted) < 4 * found.std_error
    highest = ld.Problem(network, ld.TimeMaximum(lambda x: x[0]), [0.0], 8.0, 2)
    assert ld.estimate(highest, multiplier=1.0, method="monte_carlo", samples=2000, seed=0).log_value <= 5


def test_calls_that_cannot_honour_an_event_name_it(read):
    network = read(RESET)
    problem = ld.Problem(network, lambda x: x[0], [0.0], 30.0)
    drawn = ld.RandomParameters(torch.distributions.Normal(5.0, 1.0), drift=network)
    calls = [
        network.langevin,
        lambda: ld.find_instanton(problem, target=60.0),
        lambda: ld.tail_probability(problem, above=60.0, eps=1.0),
        lambda: ld.find_transition(network, [10.0], [20.0]),
        lambda: ld.find_fixed_points(network, guesses=[[10.0]]),
        lambda: ld.estimate(problem, above=60.0, method="importance"),
        lambda: ld.estimate(problem, above=60.0, differentiable=True),
        lambda: ld.estimate(ld.Problem(network, lambda x: x[0], [0.0], math.inf), above=60.0),
        lambda: ld.find_instanton(
            ld.Problem(network, lambda x, a=1.0: a * x[0], [0.0], 1.0, sweep={"a": [1, 2]}), target=9
        ),
        lambda: ld.scgf(network, lambda x: x[0], [0.1]),
        lambda: ld.sample_exit_time(network, [0.0], lambda x: x[0] - 20),
        lambda: ld.simulate(drawn, lambda theta: theta.reshape(1), 30.0),
    ]
    for call in calls:
        with pytest.raises((ld.InputError, ld.ConvergenceError), match="the event reset"):
            call()
    network.events = None
    assert float(ld.find_instanton(ld.Problem(network, lambda x: x[0], [0.0], 1.0, 10), target=2.0).action) > 0


def test_a_checkpoint_tells_one_event_from_another(read, tmp_path):
    options = {"times": [30.0], "seed": 0, "checkpoint": tmp_path / "run.pt"}
    first = ld.simulate(read(RESET), [0.0], 30.0, **options)
    assert torch.equal(
        ld.simulate(pickle.loads(pickle.dumps(read(RESET))), [0.0], 30.0, **options).states, first.states
    )
    with pytest.raises(ld.InputError, match="model"):
        ld.simulate(read(RESET.replace("> 50 <", "> 51 <")), [0.0], 30.0, **options)


def test_events_follow_no_default_device(read):
    text, start = queue(event("tick", "rem(time, 1) == 0.5", {"p": "p + factorial(A - A)"})), torch.zeros(2)
    with torch.device("meta"):
        assert ld.simulate(read(text), start, 2.0, times=[2.0]).states[0, 0, 1] == 2


def test_an_event_that_empties_a_species_too_far_is_refused(read):
    network = read(queue(event("toll", "time >= 1", {"A": "A - 50"}), Reactions=reaction("birth", "k", gives={"A": 1})))
    with pytest.raises(ld.InputError, match="toll makes the count of A negative"):
        column(network, "A", [2.0])
