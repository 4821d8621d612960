"""Samplers on the SIR outbreak: particle-steps a second, memory, the time to 1%, and two ranks."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

import ldtorch as ld
from benchmarks.measure import Row, _clock, cpu_only, peak_memory, timed

STEPS, DT = 1000, 0.1
# P(i(100) ≥ 0.2) for the Euler chain with that step, by ε, each to 0.2%.
REFERENCE = {1.0: 1.2142e-1, 0.01: 6.577e-30}
CHUNK = 2**15


def sir(device: torch.device | str, steps: int = STEPS, dtype: torch.dtype = torch.float64) -> ld.Problem:
    problem = ld.examples.sir_problem(steps=steps)
    return replace(problem, start=torch.tensor(problem.start, dtype=dtype, device=device))


def check(result: ld.Estimate, eps: float) -> None:
    assert abs(result.log_value - math.log(REFERENCE[eps])) < 4 * result.relative_error + 0.004


def steady_pace(
    device: torch.device, compiled: bool, method: Any, eps: float = 1.0, dtype: torch.dtype = torch.float64
) -> tuple[float, float]:
    """Nanoseconds a particle-step over the rounds after the first, and the seconds of set-up before them."""
    marks, began = [], _clock()
    with mock.patch.dict(os.environ, LDTORCH_COMPILE=str(int(compiled))):
        result = ld.estimate(
            sir(device, dtype=dtype),
            above=0.2,
            eps=eps,
            method=method,
            samples=1024,
            repeats=(4 if compiled else 2) * CHUNK // 1024 * (1 if device.type == "cpu" else 256),
            guide=False if method == "monte_carlo" else None,
            seed=0,
            callback=lambda figures: marks.append((_clock(), figures["samples"])),
        )
    check(result, eps)
    pace = min((late - early) / (more - fewer) for (early, fewer), (late, more) in zip(marks, marks[1:], strict=False))
    return pace / STEPS * 1e9, marks[0][0] - began - pace * marks[0][1]


def particle_steps(device: torch.device) -> Iterator[Row]:
    """Plain SIR paths on a long run against numba and JAX, and cloning against plain paths."""
    import jax

    from benchmarks.baselines import sir_jax, sir_numba

    generator, samples = np.random.default_rng(0), CHUNK // 2
    loops = {
        "numba": partial(sir_numba.outbreak_share, generator, samples, STEPS, DT, 1.0),
        "JAX": lambda: float(sir_jax.outbreak_share(jax.random.key(0), samples, STEPS, DT, 1.0)),
    }
    paces = {}
    for name, loop in loops.items():
        seconds, share = timed(loop, 3)
        assert abs(share - REFERENCE[1.0]) < 4 * math.sqrt(share / samples)
        paces[name] = seconds / samples / STEPS * 1e9
    for compiled, mode in ((True, "compiled"), (False, "eager")):
        plain, set_up = steady_pace(device, compiled, "monte_carlo")
        for name, limit in (("numba", 0.5), ("JAX", 1.0)):
            detail = f"{plain:.1f} against {paces[name]:.1f} ns, after {set_up:.1f} s of set-up"
            yield Row(
                f"SIR particle-step, {mode}: time / {name}'s",
                plain / paces[name],
                None,
                limit * compiled or None,
                detail,
            )
        cloning = steady_pace(device, compiled, ld.Cloning(strength=1), 0.01)[0]
        yield Row(f"cloning / plain particle-step, {mode}", cloning / plain, at_most=1.5, detail=f"{cloning:.1f} ns")


def time_to_one_per_cent(device: torch.device) -> Iterator[Row]:
    """Seconds to a 1% error at ε = 0.01, where P = 6.6e-30, with the search for the instanton."""
    for method in ("auto", "importance", "cloning"):
        seconds, result = timed(
            partial(ld.estimate, sir(device), above=0.2, eps=0.01, method=method, rtol=0.01, seed=0)
        )
        check(result, 0.01)
        yield Row(f"{method}: seconds to 1%", seconds, detail=f"{result.samples} particles")
    problem = ld.examples.sir_problem(steps=300, horizon=30.0)  # earlier noise is forgotten, and only costs time
    run = partial(ld.estimate, replace(problem, start=sir(device).start), above=0.2, eps=0.01, seed=0)
    seconds, result = timed(partial(run, method="splitting", samples=8000))
    assert abs(result.log_value - run(samples=1000).log_value) < 4 * result.relative_error
    error = float(result.relative_error)
    detail = f"extrapolated from {error:.0%} in {seconds:.0f} s, over the last 30 of the 100 time units"
    yield Row("splitting: seconds to 1%", seconds * (error / 0.01) ** 2, detail=detail)
    seconds = timed(partial(ld.estimate, sir(device), above=0.2, method="monte_carlo", guide=False, seed=0))[0]
    yield Row("monte_carlo: seconds to 1%", seconds / REFERENCE[0.01], detail="extrapolated from 10,000 paths")


def _sample(method: str, samples: int, steps: int) -> None:
    problem = ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0], [0.0], 1.0, steps)
    ld.estimate(problem, above=1, eps=1.0, method=method, samples=samples, starts=1, seed=0)


@cpu_only
def memory(device: torch.device) -> Iterator[Row]:
    """The growth of the peak memory with twenty times the samples, or the steps."""
    for method in ("monte_carlo", "importance", "cloning"):
        cases = {"steps": (CHUNK, 1000)} | ({} if method == "cloning" else {"samples": (20 * CHUNK, 50)})
        base = peak_memory(_sample, method, CHUNK, 50)[0]
        for name, sizes in cases.items():
            peak = peak_memory(_sample, method, *sizes)[0]
            yield Row(
                f"{method}, 20× the {name}: peak memory ratio",
                peak / base,
                at_most=1.1,
                detail=f"{base:.0f} → {peak:.0f} MiB",
            )


@cpu_only
def two_ranks(device: torch.device) -> Iterator[Row]:
    """Two processes of one thread each against one, on the CPU. This is wall time, so it needs two idle cores."""
    here, pinned = Path(__file__).parent, os.sched_getaffinity(0)
    os.sched_setaffinity(0, range(os.cpu_count() or 1))
    try:
        if len(os.sched_getaffinity(0)) < 2:
            return
        command = [here.parent / "launch", "2", here / "two_ranks.py"]
        output = subprocess.run(command, env={**os.environ, "PYTHON": sys.executable}, capture_output=True, check=True)
    finally:
        os.sched_setaffinity(0, pinned)
    for name, runs in json.loads(output.stdout.splitlines()[-1]).items():
        (alone, value, error), (together, other, other_error) = runs
        assert abs(value - other) < 4 * math.hypot(error, other_error)
        yield Row(
            f"{name}: speed of two ranks / one", alone / together, 1.7, detail=f"{alone:.2f} s → {together:.2f} s"
        )


BENCHMARKS = [particle_steps, time_to_one_per_cent, memory, two_ranks]
