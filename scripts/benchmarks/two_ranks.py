"""What `sampling.two_ranks` launches: the same runs on rank 0 alone and on both, by the wall clock."""

import json
import os
import time

from torch import distributed

import ldtorch as ld

SAMPLES, STEPS = 2**17, 200


def main() -> None:
    group = ld.torchrun_group()
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[distributed.get_rank()]})
    problem, figures = ld.examples.sir_problem(steps=STEPS, horizon=20.0), {}
    methods = {"monte_carlo": ld.MonteCarlo(), "cloning": ld.Cloning(lambda x: x[1], strength=40.0, threshold=1)}
    for name, method in methods.items():
        ld.estimate(problem, above=0.18, method=method, guide=False, samples=1000, seed=0)
        for label, ranks in (("one", None), ("two", group)):
            distributed.barrier()
            if ranks is not None or distributed.get_rank() == 0:
                began = time.perf_counter()
                result = ld.estimate(
                    problem, above=0.2, method=method, guide=False, samples=SAMPLES, seed=0, group=ranks
                )
                figures.setdefault(name, {})[label] = (
                    time.perf_counter() - began,
                    float(result.value),
                    float(result.std_error),
                )
    if distributed.get_rank() == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
