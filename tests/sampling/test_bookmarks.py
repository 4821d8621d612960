"""SIGTERM in the middle of a round stops every sampler at once, and loses none of its work."""

import math
import signal
from dataclasses import replace

import pytest
import torch

import ldtorch as ld
from ldtorch.runtime.results import to_plain
from ldtorch.sampling.bookmark import Bookmark
from tests.long_calls import EPS, Z, births, black_box, drawn, passage, problem, relaxing
from tests.sampling.chunks import chunks_of

SHORT = problem(0, 15)
MOVING = ld.Problem(
    ld.RandomParameters(drawn(0).model.distribution, lambda x, p: 20 * p), lambda x: x[0], [0.0], 1.0, 3
)
ARRIVING = replace(births(0), observable=ld.FirstPassage(lambda x: x[0]))


def sampled(problem, method, **question):
    question = {"above": Z, "eps": EPS, "samples": 400, "starts": 1} | question
    return lambda **more: ld.estimate(problem, method=method, **question, **more)


def simulated(model, start=(0.0,), horizon=1.0, **options):
    return lambda **more: ld.simulate(model, start, horizon, samples=50, **{"times": [0.3, 1.0]} | options, **more)


RUNS = {
    "monte_carlo": sampled(SHORT, "monte_carlo", paths=True, above=Z / 2),
    "recomputed": sampled(SHORT, ld.Importance("recomputed", 2)),
    "two_routes": sampled(replace(SHORT, observable=lambda x: x[0] ** 2), "importance", above=Z**2, starts=2),
    "cloning": sampled(SHORT, ld.Cloning(threshold=1, strength=1), paths=[0.5]),
    "simulator": sampled(black_box(0), ld.Cloning(lambda x: x[0], 0.05)),
    "splitting": sampled(problem(0, 250), "splitting", guide=False, paths=[0.5], above=Z / 2),
    "splitting_a_mean": sampled(SHORT, "splitting", guide=False, above=None, multiplier=Z),
    "subsets": sampled(MOVING, "splitting", above=2 * Z, eps=1.0, guide=False, samples=2000),
    "passage": sampled(passage(0), "splitting", eps=Z**2 / 4, guide=False, paths=[0.5]),
    "jumps_that_stop": sampled(ARRIVING, "splitting", eps=1.0, guide=False),
    "cloned_jumps": sampled(births(0), ld.Cloning(lambda x: x[0], 0.2), eps=1.0, guide=False),
    "simulate": simulated(relaxing(0), ld.Ensemble([[0.0], [1.0]]), steps=10),
    "exact_jumps": simulated(births(0).model, eps=0.01, times=torch.linspace(0.1, 1, 10)),
    "leaps": simulated(ld.ReactionNetwork([[1], [-1]], lambda x: (5, 9 * x[0])), steps=10),
    "until": simulated(ld.SDE(lambda x: 0 * x), horizon=math.inf, steps=200, until=lambda x: x[0].abs() - 1),
    "scgf": lambda **more: ld.scgf(
        ld.SDE(lambda x: -x), torch.sum, [1.0], start=[0.0], horizon=12, samples=128, **more
    ),
    "sample_exit_time": lambda **more: ld.sample_exit_time(
        ld.SDE(lambda x: -x), [0.0], lambda x: x[0].abs() - 1, samples=256, steps=10, **more
    ),
}


class Terminated(Exception):
    pass


@pytest.fixture
def points(monkeypatch):
    """Counts the safe points of the rounds. SIGTERM comes at the one numbered `fatal`, and ends the call."""

    def counted(method):
        def call(bookmark):
            if bookmark.checkpoint is not None:
                counts["passed"] += 1
                if counts["passed"] == counts["fatal"]:
                    signal.raise_signal(signal.SIGTERM)
            method(bookmark)

        return call

    def terminate(*_):
        raise Terminated

    counts = {"passed": 0, "fatal": 0}
    for name in ("mark", "poll"):
        monkeypatch.setattr(Bookmark, name, counted(getattr(Bookmark, name)))
    previous = signal.signal(signal.SIGTERM, terminate)
    yield counts
    signal.signal(signal.SIGTERM, previous)


def assert_identical(one, other):
    one, other = ({k: v for k, v in to_plain(result).items() if k != "paths"} for result in (one, other))
    numbers = [key for key, value in one.items() if isinstance(value, (torch.Tensor, int, float))]
    torch.testing.assert_close(
        *({key: each[key] for key in numbers} for each in (one, other)), rtol=0, atol=0, equal_nan=True
    )


@pytest.mark.filterwarnings("ignore::ldtorch.errors.AccuracyWarning")  # the runs are tiny
@pytest.mark.parametrize("name", RUNS)
def test_a_run_that_is_terminated_twice_ends_as_if_it_never_was(name, points, tmp_path):
    whole, total = RUNS[name](seed=0), points["passed"]
    for _ in range(2):
        points.update(passed=0, fatal=2 * total // 5)
        with pytest.raises(Terminated):
            RUNS[name](seed=0, checkpoint=tmp_path / "run")
        assert points["passed"] == points["fatal"]
    points.update(passed=0, fatal=0)
    resumed = RUNS[name](seed=0, checkpoint=tmp_path / "run")
    assert_identical(resumed, whole)
    if getattr(whole, "paths", None) is not None:
        assert_identical(resumed.paths, whole.paths)
    assert points["passed"] < total / 2


def test_a_round_is_saved_as_time_passes_and_taken_afresh_if_its_sizes_change(points, tmp_path, monkeypatch):
    def crash(bookmark, mark=Bookmark.mark):
        if points["passed"] == 8:
            raise MemoryError
        mark(bookmark)

    monkeypatch.setenv("LDTORCH_CHECKPOINT_SECONDS", "0")
    for file in ("same", "other"):
        with monkeypatch.context() as patch, pytest.raises(MemoryError):
            patch.setattr(Bookmark, "mark", crash)
            points["passed"] = 0
            RUNS["simulate"](seed=0, checkpoint=tmp_path / file)
    points["passed"] = 0
    resumed = RUNS["simulate"](seed=0, checkpoint=tmp_path / "same")
    assert points["passed"] == 3
    assert_identical(resumed, RUNS["simulate"](seed=0))
    with chunks_of(64):
        assert_identical(RUNS["simulate"](seed=0, checkpoint=tmp_path / "other"), RUNS["simulate"](seed=0))


def test_a_handler_that_returns_lets_the_run_go_on(points, tmp_path):
    seen = []
    signal.signal(signal.SIGTERM, lambda *_: seen.append(points["passed"]))
    points["fatal"] = 5
    assert_identical(RUNS["cloning"](seed=0, checkpoint=tmp_path / "run"), RUNS["cloning"](seed=0))
    assert seen == [5]
