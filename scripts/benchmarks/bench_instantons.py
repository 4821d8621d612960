"""Instantons of a small SDE: Lotka-Volterra over T = 10."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import ldtorch as ld
from benchmarks.baselines import prey_torchdiffeq
from benchmarks.measure import Row, cpu_only, peak_memory, timed

MULTIPLIER, HORIZON, STEPS = 0.2106, 10.0, 1000
VALUE, ACTION = 0.3521196, 0.03027879


def lotka_volterra(device: torch.device, steps: int | None = None, beta: float | torch.Tensor = 5.0) -> ld.Problem:
    start = torch.tensor([0.02**0.5, 0.2 + 0.02**0.5], dtype=torch.float64, device=device)
    return ld.Problem(ld.examples.lotka_volterra(beta=beta), lambda x: x[0], start, HORIZON, steps)


def _solve(device: torch.device, steps: int = STEPS, **question: float) -> float:
    """A whole solve, with its checks and its error estimate, of a model that is built afresh."""
    return ld.find_instanton(lotka_volterra(device, steps), **(question or {"multiplier": MULTIPLIER})).action.item()


def _faster(label: str, theirs: tuple[float, float], ours: tuple[float, float], at_least: float) -> Row:
    assert abs(ours[1] - ACTION) <= abs(theirs[1] - ACTION) < 1e-4 * ACTION
    return Row(label, theirs[0] / ours[0], at_least, detail=f"{theirs[0]:.3f} s against {ours[0]:.3f} s")


def torchdiffeq(device: torch.device) -> Iterator[Row]:
    """A solve on 1000 steps, against plain torchdiffeq with LBFGS."""
    theirs = timed(lambda: prey_torchdiffeq.solve(MULTIPLIER, HORIZON, STEPS, device))
    yield _faster("times faster than plain torchdiffeq", theirs, timed(lambda: _solve(device), 3), 100)


def jax(device: torch.device) -> Iterator[Row]:
    """The same solve, against a jitted JAX scan."""
    from benchmarks.baselines import prey_jax

    solvers = [prey_jax.fresh_solver(MULTIPLIER, HORIZON, STEPS) for _ in range(4)]
    solvers[0]()  # JAX's own start-up is not charged to the model
    first = min(timed(solver) for solver in solvers[1:])
    ours = timed(lambda: _solve(device), 3)
    yield _faster("times faster than JAX's first solve", first, ours, 5)
    alone = timed(lambda: _solve(device, multiplier=MULTIPLIER, starts=1), 3)
    yield _faster("with starts=1: times faster than JAX's repeat solve", timed(solvers[0], 3), alone, 1)


def sweep(device: torch.device) -> Iterator[Row]:
    """256 multipliers as one batch, against JAX under vmap and jit once that has compiled."""
    from benchmarks.baselines import prey_jax

    multipliers, solver = np.linspace(0.01, MULTIPLIER, 256), prey_jax.sweep_solver(HORIZON, STEPS)
    first, _ = timed(lambda: np.array(solver(multipliers)))
    theirs, actions = timed(lambda: np.array(solver(multipliers)), 2)
    batch = partial(ld.find_instanton, lotka_volterra(device), multiplier=multipliers, batch=True)
    exact = batch(rtol=1e-8).action.cpu().numpy()
    error = abs(actions / exact - 1).max()
    ours, found = timed(partial(batch, rtol=4 * error), 2)  # the error bound is some fifteen times the error
    assert abs(found.action.cpu().numpy() / exact - 1).max() <= error < 1e-4
    detail = f"{theirs:.2f} s ({first:.2f} s at first) against {ours:.2f} s, to {error:.0e}"
    yield Row("times faster than JAX under vmap", theirs / ours, 1, detail=detail)


def scaling(device: torch.device) -> Iterator[Row]:
    """A target against a multiplier, and ten times the steps."""
    base, _ = timed(lambda: _solve(device), 3)
    for label, options, limit in (("a target", {"target": VALUE}, 3), ("10× the steps", {"steps": 10 * STEPS}, 12)):
        seconds, action = timed(lambda options=options: _solve(device, **options), 3)
        assert abs(action - ACTION) < 1e-5 * ACTION
        yield Row(f"time of {label}, relative", seconds / base, at_most=limit, detail=f"{seconds:.3f} s")
    if device.type != "cpu":
        return
    few, many = (peak - before for peak, before in (peak_memory(_solve, device, n) for n in (STEPS, 10 * STEPS)))
    yield Row("added memory of 10× the steps, relative", many / few, at_most=12, detail=f"{few:.0f} to {many:.0f} MiB")


@cpu_only
def importing(device: torch.device) -> Iterator[Row]:
    """What `import ldtorch` adds to `import torch`."""
    script = "from time import process_time as t; a = t(); import torch; b = t(); import ldtorch; print(b - a, t() - b)"
    runs = [subprocess.check_output([sys.executable, "-c", script]).split() for _ in range(3)]
    base, added = (min(map(float, column)) for column in zip(*runs, strict=True))
    yield Row("added import time, as a share", added / base, at_most=0.1, detail=f"{added:.3f} s on {base:.2f} s")


BENCHMARKS = [torchdiffeq, jax, sweep, scaling, importing]
