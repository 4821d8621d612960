"""Errors, signals and delays on one of two real ranks."""

import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
from scipy.stats import norm

import ldtorch as ld

WORKER = Path(__file__).with_name("mishaps_worker.py")
VARIANCE = (1 - math.exp(-2)) / 2


@pytest.mark.long
def test_two_ranks_meet_every_mishap_together(tmp_path):
    command = [WORKER.parents[2] / "scripts" / "launch", "2", WORKER, tmp_path]
    ended = subprocess.run(command, env={**os.environ, "PYTHON": sys.executable}, capture_output=True, timeout=300)
    assert ended.returncode == 0, ended.stderr.decode()
    first, second = (ld.load(tmp_path / f"rank{rank}.pt") for rank in range(2))

    for where, error in first["errors"].items():
        assert "Rank 1 raised" in error and "the disk is full" in error, where
        assert "Rank 1 raised" not in second["errors"][where] and "the disk is full" in second["errors"][where], where

    for notes in (first, second):
        for name in ("cloning", "plain"):
            ending, steps, resumed, whole = notes["terminations"][name]
            assert ending == "Terminated: " and steps <= 10 and resumed == whole, name
        ending, actions = notes["terminations"]["batch"]
        assert ending == "Terminated: " and actions.tolist() == pytest.approx([0.5 / VARIANCE, 2 / VARIANCE], rel=1e-5)

    assert set(first["written"]) == {"cloning", "plain", "batch", "alone0", "own0"} and first["warnings"] == []
    assert set(second["written"]) == {"own1"} and "only rank 0 writes" in second["warnings"][0]

    # The pilot outlasted the timeout, which a rank that never comes does trip.
    assert abs(second["piloted"].value - norm.sf(VARIANCE**-0.5)) < 4 * second["piloted"].std_error
    assert "no sign of life within the group's timeout" in first["silence"]
