"""Time and memory at ten times the usual size. Each job needs about ten times as much, or less."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch

import ldtorch as ld
from benchmarks.measure import Row, peak_memory, timed

# Ten times, with room for a logarithm and for leaving the cache.
_LINEAR = 15
# Below this many MiB the allocator's habits outweigh the job.
_LEAST_MEMORY = 16


def _oscillators(count: int, device: torch.device) -> ld.Problem:
    def drift(x: torch.Tensor) -> torch.Tensor:
        position, velocity = x
        return torch.stack([velocity, position.roll(1) + position.roll(-1) - 3 * position - position**3 - velocity])

    start = torch.zeros(2, count, dtype=torch.float64, device=device)
    return ld.Problem(ld.SDE(drift, torch.stack([start[0], start[1] + 1])), lambda x: x[0, 0], start, 3.0)


def _on(device: torch.device, problem: ld.Problem) -> ld.Problem:
    return replace(problem, start=problem.start.to(device))


def coordinates(factor: int, device: torch.device) -> None:
    """The instanton of a chain of 200 oscillators"""
    ld.find_instanton(_oscillators(200 * factor, device), target=1.0)


def horizon(factor: int, device: torch.device) -> None:
    """The Lotka-Volterra instanton over T = 10"""
    ld.find_instanton(_on(device, ld.examples.lotka_volterra_problem(horizon=10.0 * factor)), target=0.3)


def points(factor: int, device: torch.device) -> None:
    """The KdV instanton on 256 points"""
    ld.find_instanton(_on(device, ld.examples.kdv_problem(points=256 * factor)), target=0.03)


def items(factor: int, device: torch.device) -> None:
    """A batch of 128 instantons"""
    problem = _on(device, ld.examples.lotka_volterra_problem(horizon=1.0))
    ld.find_instanton(problem, target=torch.linspace(0.2, 0.4, 128 * factor), batch=True)


def particles(factor: int, device: torch.device) -> None:
    """Cloning with 20,000 particles"""
    problem = _on(device, ld.examples.lotka_volterra_problem(horizon=1.0, steps=100))
    ld.estimate(problem, above=0.35, eps=0.005, method="cloning", samples=20_000 * factor, seed=0)


def tenfold(device: torch.device) -> Iterator[Row]:
    """Each job at ten times the size named, over the job itself. The memory is what it adds on the CPU."""
    job: Callable[[int, torch.device], None]
    for job in (coordinates, horizon, points, items, particles):
        small, large = (timed(partial(job, factor, device))[0] for factor in (1, 10))
        yield Row(f"{job.__doc__}: time", large / small, at_most=_LINEAR, detail=f"{small:.2f} to {large:.2f} s")
        if device.type != "cpu":
            continue
        few, many = (peak - before for peak, before in (peak_memory(job, n, device) for n in (1, 10)))
        growth = many / max(few, _LEAST_MEMORY)
        yield Row(f"{job.__doc__}: memory", growth, at_most=_LINEAR, detail=f"{few:.0f} to {many:.0f} MiB")


BENCHMARKS = [tenfold]
