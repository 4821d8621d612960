"""The checkpoints of a release resume, with a warning, and keep the work that was done."""

import shutil
from pathlib import Path

import pytest

import ldtorch as ld
from tests.long_calls import CALLS, SAMPLERS

FOLDER = Path(__file__).with_name("0.1.0")


def resumed(name, stage, tmp_path):
    """The call's figure, and how often it reported."""
    call, reports = CALLS[name], []
    with pytest.warns(ld.AccuracyWarning, match="begun by ldtorch 0.1.0"):
        result = call.run(0, checkpoint=shutil.copy(FOLDER / f"{name}.{stage}", tmp_path), callback=reports.append)
    assert float(call.read(result)) == pytest.approx(call.expected, rel=call.rtol)
    return float(call.read(result)), len(reports)


@pytest.mark.parametrize("name", [name for name in CALLS if (FOLDER / f"{name}.interrupted").exists()])
def test_an_interrupted_call_is_finished(name, tmp_path):
    resumed(name, "interrupted", tmp_path)


@pytest.mark.parametrize("name", CALLS)
def test_finished_work_is_kept(name, tmp_path):
    figure, reports = resumed(name, "finished", tmp_path)
    assert figure == pytest.approx(float(CALLS[name].read(ld.load(FOLDER / "results.pt")[name])), rel=1e-9)
    if name in SAMPLERS:
        assert reports == 0
    else:
        afresh = []
        CALLS[name].run(0, callback=afresh.append)
        assert reports < len(afresh)


def test_the_old_check_still_refuses_and_the_warning_outlives_a_rewrite(tmp_path):
    file = shutil.copy(FOLDER / "importance.interrupted", tmp_path)
    with pytest.raises(ld.InputError, match="different problem.*eps"):
        CALLS["importance"].run(0, checkpoint=file, eps=1.0)
    for _ in range(2):
        with pytest.warns(ld.AccuracyWarning, match="begun by ldtorch 0.1.0"):
            CALLS["importance"].run(0, checkpoint=file)
