"""What `sampling.two_ranks` launches: the same runs on rank 0 alone and on both, by the wall clock."""

import json
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import distributed

import ldtorch as ld

SAMPLES, REPEATS = 2**17, 3
CLONING = ld.Cloning(lambda x: x[1], strength=40.0, threshold=1)
# The method and the number of steps. Cloning resamples at all of its 40 selections.
RUNS = {
    "monte_carlo": (ld.MonteCarlo(), 1000),
    "cloning, resampled every 25 steps": (CLONING, 1000),
    "cloning, resampled every 5 steps": (CLONING, 200),
}


def _timed(run: Callable[..., ld.Estimate], group: Any) -> tuple[float, float, float] | None:
    """The seconds, the value and its error, on the ranks that take part."""
    distributed.barrier()
    if group is None and distributed.get_rank():
        return None
    began, result = time.perf_counter(), run(above=0.2, samples=SAMPLES, group=group)
    return time.perf_counter() - began, float(result.value), float(result.std_error)


def main() -> None:
    group, figures = ld.torchrun_group(), {}
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[distributed.get_rank()]})
    for name, (method, steps) in RUNS.items():
        run = partial(
            ld.estimate, ld.examples.sir_problem(steps=steps, horizon=20.0), method=method, guide=False, seed=0
        )
        run(above=0.18, samples=1000)
        # In turn, so that a change of load meets both alike.
        figures[name] = [(_timed(run, None), _timed(run, group)) for _ in range(REPEATS)]
    if distributed.get_rank() == 0:
        print(json.dumps({name: list(map(min, zip(*pairs, strict=True))) for name, pairs in figures.items()}))


if __name__ == "__main__":
    main()
