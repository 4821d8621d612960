"""`python -m ldtorch check`, and by its cells what a GPU would trip over."""

import os
import subprocess
import sys
import traceback
import warnings
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import ldtorch as ld
from ldtorch.__main__ import main
from ldtorch.check import table
from ldtorch.check.cases import CASES
from ldtorch.check.cells import Answer, Cell, Run, model_cells
from ldtorch.check.extras import extra_cells

FAKE_GPU = Path(__file__).parents[2] / "shared" / "tools" / "fake_gpu.py"


def test_the_quick_form_passes_with_every_model_and_every_call(capsys):
    assert main(["check", "--quick"]) == 0
    printed = capsys.readouterr().out
    assert [name for name in [*CASES, *{cell.call for cell in model_cells(False)}] if name not in printed] == []
    assert "42 of 42 answers are right" in printed and "MISSED" not in printed


@pytest.mark.long
def test_the_quick_form_passes_on_two_ranks():
    root = Path(__file__).parents[1]
    command = [root / "scripts" / "launch", "2", root / "ldtorch" / "__main__.py", "check", "--quick"]
    done = subprocess.run(command, env={**os.environ, "PYTHON": sys.executable}, capture_output=True, text=True)
    assert done.returncode == 0 and "2 ranks" in done.stdout and "42 of 42" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("answer", "told"),
    [
        (lambda run: Answer(run.like.new_ones(()), 1.1, 0.01), "1 is off 1.1"),
        (lambda run: Answer(run.like.new_full((), torch.nan), 1.0, 0.01), "nan is off"),
        (lambda run: 1 / 0, "ZeroDivisionError"),
        (lambda run: warnings.warn("a doubt", ld.AccuracyWarning, stacklevel=1), "AccuracyWarning: a doubt"),
    ],
)
def test_a_miss_is_named_and_fails_the_command(answer, told, capsys, monkeypatch):
    right = Cell("a model", "a call", lambda run: Answer(run.like.new_ones(()), 1.0, 0.0))
    monkeypatch.setattr(table, "model_cells", lambda quick: [right._replace(answer=answer), right])
    monkeypatch.setattr(table, "extra_cells", lambda quick: [])
    assert main(["check"]) == 1
    printed = capsys.readouterr().out
    assert f"MISSED a model, a call, torch.float32 on cpu: {told}" in printed and "2 of 4 answers" in printed


def test_a_device_that_is_missing_is_named(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["check", "--device", "cuda:99"])
    assert "cannot use the device 'cuda:99'" in capsys.readouterr().err


class Unrepeatable(TorchDispatchMode):
    """Notes the operations whose last bits vary on CUDA, or which its deterministic mode refuses."""

    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__.rstrip("_")
        is_flagged = name in ("kthvalue", "put", "histc") or (name in ("median", "nanmedian") and len(args) > 1)
        if name in ("cumsum", "cumprod", "logcumsumexp"):
            is_flagged = args[0].is_floating_point() and args[0].numel() == args[0].shape[args[1]] > 2
        elif name in ("index_add", "scatter_add") and args[0].dtype != torch.long and args[2].numel():
            sums, axis, index = args[:3]
            terms = operation((sums != 0).to(sums.dtype), axis, index, (args[3] != 0).to(sums.dtype))
            is_flagged = terms.abs().max() > 2  # two numbers add alike in either order
        if is_flagged:
            frames = [frame for frame in traceback.extract_stack() if "ldtorch" in Path(frame.filename).parts]
            self.found.add(f"{name} at {frames[-1].filename}:{frames[-1].lineno}")
        return operation(*args, **(kwargs or {}))


def test_nothing_adds_in_an_order_that_varies_on_cuda():
    chosen = {("SDE, a module", call) for call in ("transition", "cloning", "splitting")}
    chosen |= {("SPDE between walls", "importance"), ("SDE", "FirstPassage"), ("RandomParameters", "splitting")}
    cells = [cell for cell in [*model_cells(False), *extra_cells(False)] if cell[:2] in chosen]
    with Unrepeatable() as watch:
        misses = [table.outcome_of(cell, Run(torch.empty(0, dtype=torch.float64), None, 0)).miss for cell in cells]
    assert watch.found == set() and misses == [None] * len(chosen)


@pytest.mark.skipif(not FAKE_GPU.exists(), reason="needs a pretend CUDA device")
@pytest.mark.long
def test_a_random_sea_stays_on_a_pretend_gpu(tmp_path):
    script = f"""
import runpy, matplotlib
matplotlib.use("Agg")
fake = runpy.run_path({str(FAKE_GPU)!r})
fake["install"]()
import ldtorch as ld
from ldtorch.__main__ import main
main(["rogue_wave", "--quick", "--device", "cuda", "--out", {str(tmp_path)!r}])
sea = ld.GaussianField(ld.Grid(8, device="cuda"), lambda k: 1 / (1 + k**2))
found = ld.find_instanton(ld.Problem(ld.RandomParameters(sea), lambda u: u[0]), target=1.0)
print(found.action.is_cuda, fake["drain"]())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1] == "True {}"
