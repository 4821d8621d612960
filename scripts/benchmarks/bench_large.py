"""The sizes at which a GPU should pay, with small forms for the CPU. `bench_fields` has the large gradients."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import ldtorch as ld
from benchmarks.bench_instantons import MULTIPLIER, lotka_volterra
from benchmarks.bench_sampling import DT, REFERENCE, STEPS, check, sir, steady_pace
from benchmarks.measure import Row, timed


def kernel(device: torch.device) -> Iterator[Row]:
    """A compiled SIR particle-step against a hand-written kernel: Triton's on a GPU, and else numba's loop."""
    if device.type == "cpu":
        from benchmarks.baselines import sir_numba

        samples, share_of = 2**14, partial(sir_numba.outbreak_share, np.random.default_rng(0))
    else:
        from benchmarks.baselines import sir_triton

        samples, share_of = 2**23, partial(sir_triton.outbreak_share, device)
    seconds, share = timed(partial(share_of, samples, STEPS, DT, 1.0), 3)
    assert abs(share - REFERENCE[1.0]) < 4 * math.sqrt(share / samples) + 0.004 * share
    theirs, ours = seconds / samples / STEPS * 1e9, steady_pace(device, True, "monte_carlo")[0]
    yield Row("time over the kernel's", ours / theirs, at_most=2, detail=f"{ours:.3g} against {theirs:.3g} ns")
    single = steady_pace(device, True, "monte_carlo", dtype=torch.float32)[0]
    yield Row("time in float32 over float64", single / ours, detail=f"{single:.3g} ns")


def cloning(device: torch.device) -> Iterator[Row]:
    """Eight cloned populations of the SIR outbreak at P = 6.6e-30: 1e8 particles on a GPU, and else 1e5."""
    samples, method = 10**5 if device.type == "cpu" else 10**8, ld.Cloning(strength=1, groups=8)
    run = partial(ld.estimate, sir(device), above=0.2, eps=0.01, method=method, samples=samples, seed=0)
    seconds, result = timed(run)
    check(result, 0.01)
    yield Row(f"seconds for {samples:.0e} particles", seconds, detail=f"to {float(result.relative_error):.1e}")


def instantons(device: torch.device) -> Iterator[Row]:
    """4096 Lotka-Volterra instantons, or 512 on the CPU, against one core that solves them 256 at a time."""
    count = 512 if device.type == "cpu" else 4096
    multipliers = torch.linspace(0.01, MULTIPLIER, count, dtype=torch.float64)
    solve, every = partial(ld.find_instanton, batch=True), count // 256
    core, expected = timed(partial(solve, lotka_volterra(torch.device("cpu")), multiplier=multipliers[::every]), 2)
    seconds, found = timed(partial(solve, lotka_volterra(device), multiplier=multipliers), 2)
    assert torch.allclose(found.action[::every].cpu(), expected.action, rtol=2e-6, atol=0)
    goal, detail = None if device.type == "cpu" else 50, f"{seconds:.2f} s against {core * every:.2f} s"
    yield Row(f"{count} instantons: times faster than one core", core * every / seconds, goal, detail=detail)


BENCHMARKS = [kernel, cloning, instantons]
