import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

import ldtorch as ld

EPS, STEPS = 0.15, 30


def first(x):
    return x[0]


def batched(t, x, dt, rng):
    return x + dt * (x - x**3) + math.sqrt(EPS * dt) * rng.standard_normal(x.shape)


def one_state(t, x, dt, rng):
    """On a batch this would run too, and give every row the same noise."""
    x += dt * (x - x**3) + math.sqrt(EPS * dt) * rng.normal()
    return x


def on_tensors(t, x, dt, rng):
    return x + dt * (x - x.pow(3)) + math.sqrt(EPS * dt) * torch.randn(x.shape, generator=rng, dtype=x.dtype)


def switching(model, observable=first):
    return ld.Problem(model, observable, [-1.0], 3.0, STEPS)


@pytest.fixture(scope="module")
def reference():
    return ld.estimate(switching(ld.SDE(lambda x: x - x**3)), above=0, eps=EPS, samples=40_000, starts=1, seed=0)


@pytest.mark.parametrize(
    ("step", "method", "samples"),
    [
        (batched, "monte_carlo", 40_000),
        (batched, ld.Cloning(score=first), 10_000),
        (batched, ld.Splitting(score=lambda t, x: x[0]), 10_000),
        (on_tensors, "auto", 10_000),
        (one_state, "splitting", 2000),
    ],
)
def test_a_wrapped_euler_step_agrees_with_the_sde(reference, step, method, samples):
    result = ld.estimate(switching(ld.Simulator(step)), above=0, method=method, samples=samples, seed=0)
    assert abs(result.value - reference.value) < 3.5 * result.std_error < 0.4 * reference.value


def test_the_users_other_functions_may_be_in_numpy_too():
    def run(reach, avoid):
        problem = switching(ld.Simulator(batched), ld.FirstPassage(reach, avoid))
        return ld.estimate(problem, above=0, method="splitting", samples=400, seed=0).value

    assert run(np.sum, lambda t, x: -1.2 - np.mean(x)) == run(first, lambda x: -1.2 - x[0])


def test_a_step_with_the_global_generator_is_batched_and_probing_leaves_that_alone():
    shapes = []

    def step(t, x, dt, rng):
        shapes.append(x.shape)
        return x + math.sqrt(dt) * np.random.randn(*x.shape)

    np.random.seed(1)
    paths = ld.simulate(ld.Simulator(step), [0.0], 1.0, samples=50, steps=1)
    assert shapes[-1] == (50, 1)
    assert paths.states[-1].flatten().tolist() == np.random.RandomState(1).randn(50).tolist()


def test_stopped_particles_are_not_stepped():
    counts = []

    def step(t, x, dt, rng):
        counts.append(len(x))
        return x + dt

    model, start = ld.Simulator(step, 1.0, batched=True), ld.Ensemble([[0.0], [2.0], [3.0], [9.0]])
    paths = ld.simulate(model, start, 10.0, samples=4, steps=10, until=lambda x: x[0] > 3.5, seed=0)
    assert paths.hitting_times.tolist() == [4, 2, 1, 0]
    assert counts[-4:] == [3, 2, 1, 1]


def test_a_normal_start():
    model = ld.Simulator(lambda t, x, dt, rng: x + math.sqrt(dt) * rng.standard_normal(x.shape), 0.25)
    start = torch.distributions.Normal(torch.zeros(1, dtype=torch.float64), 1.0)
    result = ld.estimate(ld.Problem(model, first, start, 1.0), above=3, method="monte_carlo", seed=0)
    assert abs(result.value - norm.sf(3 / 2**0.5)) < 3.5 * result.std_error


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: ld.find_instanton(switching(model), target=0),
        lambda model: ld.tail_probability(switching(model), above=0),
        lambda model: ld.estimate(switching(model), above=0, method="importance"),
        lambda model: ld.find_fixed_points(model, guesses=[[1.0]]),
        lambda model: ld.find_transition(model, [-1.0], [1.0]),
        lambda model: ld.exit_time(model, [-1.0], first, eps=0.1),
    ],
)
def test_questions_that_need_a_gradient_say_what_works(ask):
    with pytest.raises(ld.InputError, match="gradient.*monte_carlo"):
        ask(ld.Simulator(batched, 0.1))


def test_an_exception_keeps_its_traceback_and_the_checkpoint(tmp_path):
    rounds, is_broken = [], [True]

    def fragile(t, x, dt, rng):
        if rounds and is_broken:
            raise FloatingPointError("the solver diverged")
        return batched(t, x, dt, rng)

    def run(**options):
        problem = switching(ld.Simulator(fragile), ld.FirstPassage(first))
        return ld.estimate(problem, above=0, method="monte_carlo", rtol=0.1, seed=0, **options)

    with pytest.raises(FloatingPointError, match="diverged") as caught:
        run(checkpoint=tmp_path / "run", callback=rounds.append)
    assert caught.traceback[-1].name == "fragile"
    is_broken.clear()
    resumed = run(checkpoint=tmp_path / "run", callback=rounds.append)
    assert rounds[1]["samples"] > rounds[0]["samples"]
    assert torch.equal(resumed.hitting_times, run().hitting_times)


def test_bad_steps_and_ensembles():
    with pytest.raises(ld.InputError, match="step returned shape"):
        ld.simulate(ld.Simulator(lambda t, x, dt, rng: np.zeros(3), 0.1), [0.0, 0.0], 1.0)
    with pytest.warns(ld.AccuracyWarning, match="are a guess"):
        ld.simulate(ld.Simulator(batched), [0.0], 1.0)
    with pytest.raises(ld.InputError, match="2 chances"):
        ld.Ensemble([[0.0], [1.0]], weights=[1, -1])
