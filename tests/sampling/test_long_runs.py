"""What every long call owes: it follows its inputs' device, and resumes."""

import math

import pytest
import torch

import ldtorch as ld
from tests.sampling.chunks import chunks_of

OU = ld.SDE(lambda x: -x)
QUEUE = ld.ReactionNetwork([[1], [-1]], lambda x: (1.0, x[0]))
BLACK_BOX = ld.Simulator(lambda t, x, dt, rng: x - dt * x + dt**0.5 * rng.standard_normal(x.shape), 0.2)


def committor(model, start, **options):
    problem = ld.Problem(model, ld.FirstPassage(lambda x: x[0], lambda x: x[0] < 0.5), start, math.inf, 5)
    return ld.estimate(problem, above=2, samples=600, **options).value


def until(model, start, **options):
    return ld.simulate(model, start, 1.0, until=lambda x: x[0] - 1.5, samples=300, steps=5, **options).hitting_times


def exit_time(model, start, **options):
    return ld.sample_exit_time(model, start, lambda x: x[0] - 2, samples=512, steps=2, **options).value


def scgf(model, start, **options):
    return ld.scgf(model, lambda x: x[0], [0.2], start=start, horizon=16, steps=32, samples=256, **options).values


CALLS = [committor, until, exit_time, scgf]


@pytest.mark.parametrize("model", [OU, QUEUE, BLACK_BOX], ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("call", CALLS)
def test_tensors_follow_the_start(call, model):
    start = torch.ones(1, dtype=torch.float32)
    with torch.device("meta"):
        assert not call(model, start, seed=0).isnan().any()


@pytest.mark.parametrize("call", CALLS)
@chunks_of(500)
@pytest.mark.long("exit_time")
def test_an_interrupted_run_resumes_bit_for_bit(call, tmp_path):
    def interrupt(figures):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        call(OU, [1.0], seed=0, checkpoint=tmp_path / "run", callback=interrupt)
    rest, whole = [], []
    resumed = call(OU, [1.0], seed=0, checkpoint=tmp_path / "run", callback=rest.append)
    assert torch.equal(resumed, call(OU, [1.0], seed=0, callback=whole.append))
    assert 0 < len(rest) == len(whole) - 1
    with pytest.raises(ld.InputError, match="different problem"):
        call(OU, [1.1], seed=0, checkpoint=tmp_path / "run")
