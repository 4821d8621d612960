import dataclasses
import os
import signal
import subprocess
import sys

import pytest
import torch

import ldtorch as ld

PROBLEM = ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0], [0.0], 1.0)


@pytest.fixture(scope="module")
def rates():
    return ld.rate_function(PROBLEM, [0.5, 1.0])


def test_nested_results_come_back_whole(rates, tmp_path):
    ld.save({"rates": rates}, tmp_path / "new" / "rates.pt")
    loaded = ld.load(tmp_path / "new" / "rates.pt")["rates"]
    for field in dataclasses.fields(ld.Instanton):
        before, after = (getattr(result.instantons[1], field.name) for result in (rates, loaded))
        if field.name == "search":
            before, after = vars(before), vars(after)
        assert torch.equal(before, after) if isinstance(before, torch.Tensor) else before == after
    assert repr(loaded) == repr(rates)
    assert torch.load(tmp_path / "new" / "rates.pt", weights_only=True)["version"] == 1
    assert ld.find_instanton(PROBLEM, target=1, guess=loaded.instantons[1]).converged


def flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes(byte ^ 0xFF for byte in data[middle : middle + 400]) + data[middle + 400 :]


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: b"text", flipped]
)
def test_a_damaged_file_is_refused(rates, tmp_path, damage):
    file = tmp_path / "rates.pt"
    ld.save(rates, file)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(ld.InputError, match="truncated, damaged"):
        ld.load(file)


@pytest.mark.parametrize(
    ("content", "cause"),
    [({"weights": torch.ones(2)}, "not written by"), ({"format": "ldtorch", "version": 99, "content": 1}, "Upgrade")],
)
def test_a_foreign_or_newer_file_is_refused(tmp_path, content, cause):
    torch.save(content, tmp_path / "other.pt")
    with pytest.raises(ld.InputError, match=cause):
        ld.load(tmp_path / "other.pt")


def test_a_failed_save_leaves_the_old_file(rates, tmp_path, monkeypatch):
    def full_disk(content, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    ld.save(rates, tmp_path / "rates.pt")
    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(ld.InputError, match="No space"):
        ld.save(rates.instantons[0], tmp_path / "rates.pt")
    assert isinstance(ld.load(tmp_path / "rates.pt"), ld.RateFunction)
    assert os.listdir(tmp_path) == ["rates.pt"]


@pytest.mark.parametrize(("ending", "interval"), [(signal.SIGTERM, "1000"), (signal.SIGKILL, "0")])
@pytest.mark.long("9-0")
def test_a_killed_process_resumes(tmp_path, ending, interval):
    file = tmp_path / "solve.checkpoint"
    script = (
        "import os, ldtorch as ld\n"
        f"stop = lambda figures: figures['iteration'] == 8 and os.kill(os.getpid(), {int(ending)})\n"
        f"ld.find_instanton(ld.examples.lotka_volterra_problem(), target=0.35, checkpoint={str(file)!r}, callback=stop)"
    )
    killed = subprocess.run([sys.executable, "-c", script], env={**os.environ, "LDTORCH_CHECKPOINT_SECONDS": interval})
    assert killed.returncode == -ending
    problem = ld.examples.lotka_volterra_problem()
    resumed = ld.find_instanton(problem, target=0.35, checkpoint=file)
    assert resumed.action == pytest.approx(0.02983289, rel=1e-6)
    assert resumed.iterations <= ld.find_instanton(problem, target=0.35).iterations - 5


@pytest.mark.parametrize(
    "changed", [lambda t, x: (x - 1.2).relu() - x + 0 * t, lambda t, x: (t - 8).relu() - x], ids=["far", "late"]
)
def test_a_checkpoint_tells_models_apart_that_agree_at_the_start(changed, tmp_path):
    def run(drift):
        problem = ld.Problem(ld.SDE(drift), lambda x: x[0], [0.0], 10.0, 20)
        return ld.estimate(problem, above=0.0, method="monte_carlo", samples=200, seed=0, checkpoint=tmp_path / "run")

    run(lambda t, x: 0 * t - x)
    with pytest.raises(ld.InputError, match="different problem"):
        run(changed)
