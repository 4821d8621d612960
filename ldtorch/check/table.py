"""Running the cells, and printing the table of their errors and times."""

import argparse
import platform
import time
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch

from ldtorch.check.cells import Cell, Run, model_cells
from ldtorch.check.extras import extra_cells
from ldtorch.errors import AccuracyWarning
from ldtorch.runtime.job import is_first_rank, torchrun_group
from ldtorch.runtime.ranks import Ranks

_DTYPES = (torch.float64, torch.float32)
_CPU = torch.device("cpu")


class Outcome(NamedTuple):
    """A cell's relative `error` and its time. `miss` says what is wrong with it, if anything."""

    error: float
    seconds: float
    miss: str | None


def outcome_of(cell: Cell, run: Run) -> Outcome:
    """An exception and an `AccuracyWarning` are misses, as is an answer that has left the device."""
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="error", category=AccuracyWarning):
            found, exact, allowed = cell.answer(run)
        error = abs(found.item() / exact - 1)
    except Exception as failure:
        return Outcome(torch.nan, time.perf_counter() - began, f"{type(failure).__name__}: {failure}")
    miss = None if error <= allowed else f"{found.item():.8g} is off {exact:.8g} by more than {allowed:.2g} of it"
    if found.device.type != run.like.device.type:
        miss = f"the answer is on the {found.device.type}"
    return Outcome(error, time.perf_counter() - began, miss)


def main(arguments: list[str]) -> int:
    """Print the table, and return the exit status: 1 if any cell is missed."""
    options = _options(arguments)
    group = torchrun_group()
    ranks, devices = Ranks(group), list(dict.fromkeys([options.device, _CPU]))
    # The problems are so small that more threads would only wait for each other.
    torch.set_num_threads(1)
    runs = [
        Run(torch.empty(0, dtype=dtype, device=device), group, options.seed) for dtype in _DTYPES for device in devices
    ]
    cells, began = [*model_cells(options.quick), *extra_cells(options.quick)], time.perf_counter()
    _say(_machine(options.device, ranks.size))
    for run in runs:  # torch's lazy imports, and a GPU's start, belong to no cell
        outcome_of(cells[0], run)
    _say(_header("model", "call", devices))
    found: list[list[Outcome]] = []
    for cell in cells:
        # Not `gather`: the cell's own exchanges would cross with its signs of life.
        shares = ranks.share([outcome_of(cell, run) for run in runs])
        found.append([next((one for one in alike if one.miss), alike[0]) for alike in zip(*shares, strict=True)])
        _say(_row(cell.model, cell.call, found[-1], len(devices)))
    _say("\nThe worst error and the total time of each call:\n" + _header("models", "call", devices))
    for call in dict.fromkeys(cell.call for cell in cells):
        rows = [row for cell, row in zip(cells, found, strict=True) if cell.call == call]
        _say(_row(str(len(rows)), call, [_pooled(column) for column in zip(*rows, strict=True)], len(devices)))
    misses = [
        f"MISSED {cell.model}, {cell.call}, {run.like.dtype} on {run.like.device}: {outcome.miss}"
        for cell, row in zip(cells, found, strict=True)
        for run, outcome in zip(runs, row, strict=True)
        if outcome.miss
    ]
    count, seconds = len(cells) * len(runs), time.perf_counter() - began
    _say("\n".join(["", *misses, f"{count - len(misses)} of {count} answers are right, in {seconds:.0f} s."]))
    ranks.share(None)  # torchrun stops all ranks when one fails, and the first must have printed by then
    return int(bool(misses))


def _options(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m ldtorch check",
        description="Run each kind of model through each kind of call against closed forms, in float64 and float32. "
        "Under torchrun, the ranks share the calls that take a group.",
    )
    parser.add_argument("--device", default="cpu", help="the device to check, beside the CPU")
    parser.add_argument("--quick", action="store_true", help="each model in one call only")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the samplers")
    options = parser.parse_args(arguments)
    try:
        torch.empty(0, device=options.device)
    except (RuntimeError, AssertionError) as error:
        parser.error(f"torch {torch.__version__} cannot use the device {options.device!r} here: {str(error):.200}")
    options.device = torch.device(options.device)
    return options


def _machine(device: torch.device, ranks: int) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{device} ({platform.machine()})"
    return (
        f"torch {torch.__version__}, Python {platform.python_version()}, {name}, {ranks} rank{'s' * (ranks > 1)}. "
        "Errors are relative, and a sampler's is statistical.\n"
    )


def _header(first: str, second: str, devices: list[torch.device]) -> str:
    times = "".join(f"{f'{device.type} s':>8}" for device in devices)
    return f"{first:<24}{second:<18}" + "".join(f"{str(dtype).removeprefix('torch.'):>11}{times}" for dtype in _DTYPES)


def _row(first: str, second: str, outcomes: list[Outcome], devices: int) -> str:
    """For each dtype, the error on the first device and the time on each."""
    parts = [outcomes[start : start + devices] for start in range(0, len(outcomes), devices)]
    figures = "".join(f"{part[0].error:>11.1e}" + "".join(f"{one.seconds:>8.2f}" for one in part) for part in parts)
    return f"{first:<24}{second:<18}{figures}" + "  MISSED" * any(one.miss for one in outcomes)


def _pooled(outcomes: Sequence[Outcome]) -> Outcome:
    errors, seconds, misses = zip(*outcomes, strict=True)
    return Outcome(float(torch.tensor(errors).max()), sum(seconds), next(filter(None, misses), None))


def _say(text: str) -> None:
    if is_first_rank():
        print(text, flush=True)
