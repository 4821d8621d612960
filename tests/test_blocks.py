"""What a GPU is asked to do: no wait within a block of steps, and replays that equal the plain calls."""

import math
import warnings

import pytest
import torch
from benchmarks.operations import Recording, as_on_a_gpu, counted
from scipy import stats
from torch.testing import assert_close

import ldtorch as ld
from ldtorch.numerics.counters import counted_normals, mixed_bits
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.fourier import NEEDS_DENSE_ROWS
from ldtorch.numerics.replay import Replayer

RING = ld.Grid(32)
WELL = ld.SDE(lambda x: (x[1], x[0] - x[0] ** 3 - x[1]), noise=[0.0, 1.0])


def field(steps, nonlinear=lambda u: u - u**3, observable=lambda u: u[0], **more):
    model = ld.SPDE(RING, lambda k: -(k**2) / 2, nonlinear, spectrum=lambda k: k.abs() <= 2, **more)
    return ld.Problem(model, observable, torch.zeros(32, dtype=torch.float64), 1.0, steps)


FIELDS = {
    "additive": (field, 50),
    "multiplicative": (lambda steps: field(steps, noise=lambda u: 1 + 0.1 * u), 120),
    "integral": (lambda steps: field(steps, observable=ld.TimeIntegral(lambda u: u[0] ** 2 + u[1])), 120),
    "not pointwise": (lambda steps: field(steps, lambda u: -u * RING.derivative(u)), 160),
}


def gradient(control):
    control.scaled.grad, value = None, control().value.sum()
    value.backward()
    return value.detach(), control.scaled.grad


def moved(problem, **options):
    control = ld.Control(problem, **options)
    control.scaled.data = fixed_normals(control.scaled.shape, control.scaled) / 20
    return control


def prepared(problem, **options):
    gradient(control := moved(problem, **options))
    return lambda: gradient(control)


def growth(call, few=24, many=56):
    """The launches and waits that each further step adds."""
    counts = [counted(call(steps)) for steps in (few, many)]
    return (counts[1].launches - counts[0].launches) / (many - few), counts[1].own_waits - counts[0].own_waits


@pytest.mark.parametrize("name", FIELDS)
def test_a_step_of_a_fields_gradient_has_few_launches_and_no_wait(name):
    with as_on_a_gpu(graphs=False):
        launches, waits = growth(lambda steps: prepared(FIELDS[name][0](steps)))
    assert waits == 0
    assert launches <= FIELDS[name][1] or NEEDS_DENSE_ROWS  # an older torch needs copies for its FFT on the CPU


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("memory", [None, 2e6])
@pytest.mark.long("2000000.0-multiplicative", "2000000.0-not pointwise")
def test_a_replayed_gradient_is_the_plain_one(name, memory):
    expected = moved(FIELDS[name][0](150))
    with as_on_a_gpu():
        control = moved(FIELDS[name][0](150), memory=memory)
        for _ in range(3):
            gradient(control)
        control.scaled.data *= -2
        launches = counted(lambda: gradient(control)).launches
        found = gradient(control)
    expected.scaled.data *= -2
    assert_close(found, gradient(expected), rtol=1e-11, atol=1e-13)
    assert launches < 4 * 150 or memory  # on a tight budget the weights are worked out again


def test_a_replay_follows_a_model_that_has_changed():
    state = {"number": 1.0, "tensor": torch.ones(32, dtype=torch.float64)}
    problem = field(8, lambda u: -state["number"] * state["tensor"] * u**3)
    with as_on_a_gpu():
        control = moved(problem)
        control.scaled.data *= 5
    plain = ld.Control(problem)
    plain.scaled.data = control.scaled.data
    changes = {"number": 3.0}, {"tensor": 2 * state["tensor"]}
    for change in [*(lambda new=new: state.update(new) for new in changes), lambda: state["tensor"].mul_(2)]:
        with as_on_a_gpu():
            for _ in range(3):
                gradient(control)
            change()
            found = gradient(control)
        assert_close(found, gradient(plain), rtol=1e-11, atol=1e-13)


def test_a_whole_solve_is_the_same_in_replays():
    expected, before = ld.find_instanton(field(16), target=1.0), Recording.replays
    with as_on_a_gpu():
        found = ld.find_instanton(field(16), target=1.0)
    assert Recording.replays > before
    assert_close((found.action, found.momentum), (expected.action, expected.momentum), rtol=1e-6, atol=1e-6)


def test_a_block_that_waits_or_keeps_state_falls_back_with_a_warning():
    calls = iter(range(99))
    for block, cause in (lambda x: (x * float(x[0]),), "synchroniz"), (lambda x: (x + next(calls),), "another result"):
        replayer, x = Replayer(), torch.ones(3)
        with as_on_a_gpu(), pytest.warns(ld.PerformanceWarning, match=cause) as caught:
            results = [replayer("block", block, n * x)[0] for n in range(1, 6)]
        assert len(caught) == 1 and results[-1][0] >= 9


def passage(steps):
    return ld.Problem(WELL, ld.TimeMaximum(lambda x: x[0]), [-1.0, 0.0], 3.0, steps)


def final(steps):
    return ld.Problem(WELL, lambda x: x[0], [-1.0, 0.0], 3.0, steps)


def sampled(problem, method, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ld.AccuracyWarning)
        return ld.estimate(problem, above=-0.6, eps=0.05, method=method, samples=400, seed=0, **options)


RUNS = {
    "plain": lambda steps: sampled(final(steps), "monte_carlo", guide=False).value,
    "audited": lambda steps: sampled(final(steps), "importance", paths=[1.0, 2.0]).paths.states,
    "momentum": lambda steps: sampled(final(steps), ld.Importance("momentum"), starts=1).value,
    "extreme": lambda steps: sampled(passage(steps), "importance", starts=1).value,
    "cloning": lambda steps: sampled(final(steps), ld.Cloning(selections=8), starts=1).value,
    "field": lambda steps: ld.simulate(field(1).model, RING.x, 1.0, samples=4, steps=steps, times=[1], seed=0).states,
    "in time": lambda steps: (
        ld.simulate(ld.SDE(lambda t, x: t.sin() - x, torch.cos), [0.0], 9.0, steps=steps, times=[2, 9], seed=0).states
    ),
    "own grid": lambda _: ld.simulate(WELL, [0.0, 1.0], 9.0, samples=5, times=[9], seed=0).states,
    "growth": lambda steps: (
        ld.scgf(ld.SDE(lambda x: -x), lambda x: x[0], [0.5], start=[0.0], eps=0.5, samples=256, seed=0).values
    ),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.long("growth")
def test_replayed_particles_are_the_plain_ones(name):
    with as_on_a_gpu(graphs=False):
        expected = RUNS[name](90)
    before = Recording.replays
    with as_on_a_gpu():
        found = RUNS[name](90)
    assert Recording.replays > before + 2
    assert_close(found, expected, rtol=1e-8, atol=0)


@pytest.mark.parametrize(
    "method", ["monte_carlo", ld.Cloning(lambda x: x[0], 5.0, selections=8, threshold=1), ld.Cloning(torch.sum, 5.0)]
)
def test_steps_and_selections_of_particles_never_wait(method):
    with as_on_a_gpu(graphs=False):
        assert growth(lambda n: lambda: sampled(final(n), method, guide=lambda t, x: x + 1, starts=1), 16, 32)[1] <= 2


def test_the_reference_engine_waits_once_in_many_steps():
    assert growth(lambda steps: prepared(final(steps), engine="torchdiffeq"))[1] == 0


def test_a_default_solve_keeps_within_its_launches_and_waits():
    with as_on_a_gpu(graphs=False):
        count = counted(lambda: ld.find_instanton(ld.Problem(WELL, lambda x: x[0], [-1.0, 0.0], 5.0), target=-0.5))
    assert count.launches <= 15_000 and count.own_waits <= 200


def test_the_counted_bits_are_splitmix64():
    # The first outputs for this seed of Vigna's reference program.
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]
    place = (1234567 * pow(0x9E3779B97F4A7C15, -1, 2**64) + 2**63) % 2**64 - 2**63
    assert [bits % 2**64 for bits in mixed_bits(torch.tensor(place), 4).tolist()] == expected


def test_counted_normals_are_independent_normals():
    draws = torch.stack([counted_normals(torch.tensor(key), 400_001)[:-1].double() for key in (0, 2**20, -(2**63))])
    assert stats.kstest(draws.flatten(), "norm").pvalue > 1e-4
    assert (draws.abs() > 4).sum() == pytest.approx(draws.numel() * 2 * stats.norm.sf(4), abs=27)
    parts = torch.cat([draws, draws.roll(1, 1), draws.roll(200_001, 1)])
    for values in (parts, parts**2):
        assert (values.corrcoef() - torch.eye(9)).abs().max() < 4.5 / 400_000**0.5


def test_a_repeated_call_compiles_nothing_and_sees_a_changed_model(monkeypatch):
    compiled, rate, state = [], torch.tensor(1.0, dtype=torch.float64), {"push": 0.0}
    compile = torch.compile
    monkeypatch.setattr(torch, "compile", lambda graph, **_: compiled.append(graph) or compile(graph, backend="eager"))
    monkeypatch.setenv("LDTORCH_COMPILE", "1")
    model = ld.SDE(lambda x: state["push"] - rate * x)

    def check(compilations):
        ends = ld.simulate(model, [1.0], 1.0, samples=2**15, steps=20, times=[1], scheme="euler", seed=0).states
        factor = 1 - float(rate) / 20
        mean = factor**20 + state["push"] / float(rate) * (1 - factor**20)
        deviation = math.sqrt((1 - factor**40) / (1 - factor**2) / 20)
        assert stats.kstest(ends.flatten(), "norm", (mean, deviation)).pvalue > 1e-4
        assert len(compiled) == compilations

    check(1)
    rate = rate * 3
    check(1)
    state["push"] = 2.0
    check(2)


def test_a_repeated_call_looks_at_each_function_once():
    calls = []
    model = ld.SDE(lambda x: calls.append(1) or -x)
    counts = [(model.bind([0.0]), len(calls))[1] for _ in range(3)]
    assert counts[2] - counts[1] == counts[1] - counts[0] == 1 < counts[0]
