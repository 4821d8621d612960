"""Timing, peak memory and the rows that the benchmarks print."""

import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch

Value = TypeVar("Value")


@dataclass(frozen=True)
class Row:
    """One figure, with its target if it has one, and the raw numbers behind it as `detail`."""

    label: str
    figure: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    def __str__(self) -> str:
        target, met = "", True
        if self.at_least is not None:
            target, met = f"≥ {self.at_least:g}", self.figure >= self.at_least
        if self.at_most is not None:
            target, met = f"≤ {self.at_most:g}", self.figure <= self.at_most
        verdict = ("met" if met else "MISSED") if target else ""
        return f"{self.label:<62} {self.figure:>9.3g}  {target:<7} {verdict:<6}  {self.detail}"


def cpu_only(benchmark: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a benchmark that says nothing about another device."""
    benchmark.is_cpu_only = True
    return benchmark


def timed(function: Callable[[], Value], repeats: int = 1) -> tuple[float, Value]:
    """The least of `repeats` timings in seconds, and the last result.

    On the CPU the process is pinned to one core and the clock is its processor time, which other load disturbs
    least. On a GPU it is the wall time between two synchronisations.
    """
    best = float("inf")
    for _ in range(repeats):
        began = _clock()
        value = function()
        best = min(best, _clock() - began)
    return best, value


def _clock() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
        return time.perf_counter()
    children = os.times()
    return time.process_time() + children.children_user + children.children_system


def peak_memory(function: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    """Run a module-level function in a fresh process: its peak resident MiB, and the MiB before the call."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak_of, function, arguments).result()


def _peak_of(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[float, float]:
    torch.set_num_threads(1)
    warm_up()
    before = _high_water_mark()
    function(*arguments)
    return _high_water_mark(), before


def _high_water_mark() -> float:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) / 1024


def warm_up(device: str = "cpu") -> None:
    """Pay for torch's lazy imports, and the start of a GPU, with a model that no benchmark uses."""
    import ldtorch as ld

    start = torch.zeros(1, dtype=torch.float64, device=device)
    problem = ld.Problem(ld.SDE(lambda x: -x - x**3), lambda x: x[0], start, horizon=1.0)
    for engine in ("parallel", "torchdiffeq"):
        ld.find_instanton(problem, target=0.5, engine=engine, rtol=1e-2)
