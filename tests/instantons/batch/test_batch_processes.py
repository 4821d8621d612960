"""A batch that is killed, and then resumed by two ranks on the loopback address."""

import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import ldtorch as ld

WORKER = Path(__file__).with_name("batch_worker.py")
LAUNCHER = WORKER.parents[3] / "scripts" / "launch"
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1", "PYTHON": sys.executable, "LDTORCH_CHECKPOINT_SECONDS": "0"}


def run(*command):
    return subprocess.run(list(map(str, command)), env=ENVIRONMENT, capture_output=True, text=True, timeout=600)


@pytest.mark.long
def test_two_ranks_finish_a_killed_batch_and_each_has_the_whole_gradient(tmp_path):
    assert run(sys.executable, WORKER, "kill", tmp_path).returncode == -signal.SIGKILL
    resumed = run(LAUNCHER, 2, WORKER, "ranks", tmp_path)
    assert resumed.returncode == 0, resumed.stderr
    expected = runpy.run_path(str(WORKER))["solve"]()
    for rank in range(2):
        found, seen = ld.load(tmp_path / f"rank{rank}.pt")
        torch.testing.assert_close(found, expected, rtol=2e-6, atol=0)
        assert {figures["item"] for figures in seen if "item" in figures} == {rank + 1}
