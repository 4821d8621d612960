import json
import runpy
import sys
from pathlib import Path

import pytest

EXPERIMENTS = sorted((Path(__file__).parent.parent / "experiments").glob("[a-z]*.py"))


@pytest.mark.parametrize("script", EXPERIMENTS, ids=lambda script: script.stem)
@pytest.mark.long(
    "birhythmic_escape", "burgers", "charney_devore", "classifier_failure", "feedback_control", "tail_curves"
)
def test_a_quick_run_leaves_settings_a_log_and_a_picture(script, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    assert json.loads((tmp_path / "settings.json").read_text())["quick"]
    assert "report" in {json.loads(line)["stage"] for line in (tmp_path / "log.jsonl").read_text().splitlines()}
    assert list(tmp_path.glob("*.png"))
