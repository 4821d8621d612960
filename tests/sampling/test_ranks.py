"""Real processes: two ranks on the loopback address, and runs that are killed and resumed."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from scipy.stats import norm

import ldtorch as ld
from ldtorch.sampling.estimators.paths import Paths
from ldtorch.sampling.estimators.result import Estimate
from tests.sampling.chunks import chunks_of

WORKER = Path(__file__).with_name("rank_worker.py")
LAUNCHER = WORKER.parents[2] / "scripts" / "launch"
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1", "PYTHON": sys.executable, "LDTORCH_CHECKPOINT_SECONDS": "0"}
worker = runpy.run_path(str(WORKER))


def run(*command):
    return subprocess.run(list(map(str, command)), env=ENVIRONMENT, capture_output=True, text=True, timeout=600)


@pytest.fixture(autouse=True)
def many_rounds():
    with chunks_of(worker["SMALL_CHUNK"]):
        yield


def test_two_ranks_share_the_work_and_survive_the_loss_of_one(tmp_path):
    died = run(LAUNCHER, 2, WORKER, "share", tmp_path)
    assert (tmp_path / "rank1.pt").exists(), died.stderr
    assert died.returncode != 0
    first, second = (ld.load(tmp_path / f"rank{rank}.pt") for rank in range(2))

    for one, other in zip(first["estimates"], second["estimates"], strict=True):
        assert isinstance(one, Estimate)
        assert (one.log_value, one.samples) == (other.log_value, other.samples)
        assert abs(one.value - norm.sf(2.5)) < 3.5 * one.std_error < 0.35 * one.value
        assert one.paths.mean()[0, 0] == pytest.approx(norm.pdf(2.5) / norm.sf(2.5) / 2, abs=0.15)
    assert isinstance(first["paths"], Paths)
    assert torch.equal(first["paths"].states, second["paths"].states)
    assert len(first["paths"].states.sin().sum(0).unique()) == 5001
    for name, exact in (("passage", 2 * norm.sf(4)), ("exit", 1)):
        assert first[name].value == second[name].value
        assert abs(first[name].value - exact) < 3.5 * first[name].std_error < 0.5 * exact
    assert first["stops"].hitting_times.isfinite().double().mean() == pytest.approx(2 * norm.sf(1), abs=0.02)
    assert first["scgf"].values == second["scgf"].values == pytest.approx(0.5, abs=0.01)
    # Offspring stay where they are while there is room, and only the surplus moves.
    assert first["selected"].tolist() == [[1, 1, 1, 2, 4, 5, 17, 17], [10, 12, 2, 3, 15, 15, 15, 15]]
    assert (first["refusal"], second["refusal"]) == ("Rank 1 raised InputError: no second item", "no second item")

    resumed = run(LAUNCHER, 2, WORKER, "resume", tmp_path)
    assert resumed.returncode == 0, resumed.stderr
    result, figures = ld.load(tmp_path / "resumed.pt")
    assert figures[0]["samples"] > 5000
    assert (result.log_value, result.std_error) == (first["estimates"][2].log_value, first["estimates"][2].std_error)


@pytest.mark.long
def test_killed_runs_resume_bit_for_bit(tmp_path):
    died = run(sys.executable, WORKER, "die", tmp_path)
    assert died.returncode == 0, died.stderr
    for index, method in enumerate([*worker["METHODS"], "importance"]):
        whole, rest = [], []
        expected = worker["estimate"](method, callback=whole.append)
        resumed = worker["estimate"](method, checkpoint=tmp_path / f"{index}.checkpoint", callback=rest.append)
        assert len(rest) <= len(whole) - 2
        assert (resumed.log_value, resumed.std_error, resumed.hits) == (
            expected.log_value,
            expected.std_error,
            expected.hits,
        )


def test_simulate_resumes_with_its_fresh_seed_after_an_error(tmp_path):
    def fail(figures):
        raise KeyError("the user's own")

    options = {"samples": 5000, "steps": 4}
    with pytest.raises(KeyError):
        ld.simulate(worker["MODEL"], [0.0], 1.0, **options, checkpoint=tmp_path / "run", callback=fail)
    figures = []
    resumed = ld.simulate(worker["MODEL"], [0.0], 1.0, **options, checkpoint=tmp_path / "run", callback=figures.append)
    assert [each["samples"] for each in figures] == [4000, 5000]
    assert torch.equal(resumed.states, ld.simulate(worker["MODEL"], [0.0], 1.0, **options, seed=resumed.seed).states)


@pytest.mark.parametrize(
    "change", [{"above": 0.5}, {"eps": 2}, {"seed": 1}, {"samples": 500}, {"method": ld.Splitting(lambda x: -x[0])}]
)
def test_a_checkpoint_of_another_run_is_refused(tmp_path, change):
    options = {"above": 1, "method": ld.Splitting(lambda x: x[0]), "samples": 400, "guide": False, "seed": 0}
    ld.estimate(worker["PROBLEM"], **options, checkpoint=tmp_path / "run")
    with pytest.raises(ld.InputError, match=f"different problem.*{next(iter(change))}"):
        ld.estimate(worker["PROBLEM"], **options | change, checkpoint=tmp_path / "run")
