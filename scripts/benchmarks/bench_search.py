"""What the default search for other routes adds to a solve with `starts=1`."""

from collections.abc import Iterator
from functools import partial

import torch

import ldtorch as ld
from benchmarks.bench_instantons import lotka_volterra
from benchmarks.measure import Row, timed
from benchmarks.operations import counted


def _cost(problem: ld.Problem, target: float, repeats: int) -> Iterator[Row]:
    alone, searched = (partial(ld.find_instanton, problem, target=target, starts=starts) for starts in (1, None))
    (short, first), (long, second) = timed(alone, repeats), timed(searched, repeats)
    assert abs(first.action - second.action) <= first.action_error + second.action_error
    few, many = counted(alone).launches, counted(searched).launches
    yield Row("launches with the search, relative", many / few, at_most=4, detail=f"{few} to {many}")
    yield Row("time with the search, relative", long / short, at_most=5, detail=f"{short:.2f} to {long:.2f} s")


def small_sde(device: torch.device) -> Iterator[Row]:
    """A burst of prey in Lotka-Volterra."""
    yield from _cost(lotka_volterra(device), 1.0, 3)


def plane_field(device: torch.device) -> Iterator[Row]:
    """A strong vortex in Navier-Stokes at 32²."""
    problem = ld.examples.navier_stokes_2d_problem(points=32)
    start = torch.as_tensor(problem.start, dtype=torch.float64, device=device)
    yield from _cost(ld.Problem(problem.model, problem.observable, start, problem.horizon), 5.0, 1)


BENCHMARKS = [small_sde, plane_field]
