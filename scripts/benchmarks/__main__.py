"""Run the benchmarks. A group is a module `bench_<group>.py` whose `BENCHMARKS` take a device and yield rows."""

import argparse
import importlib
import os
import pkgutil
from pathlib import Path


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("names", nargs="*", help="groups, or group.benchmark (default: all)")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--list", action="store_true", help="name the benchmarks and stop")
    options = parser.parse_args()
    _use_one_core()

    import torch

    from benchmarks.measure import warm_up

    modules = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    groups = [name.removeprefix("bench_") for name in modules if name.startswith("bench_")]
    asked = {name.split(".")[0] for name in options.names}
    if asked - set(groups):
        parser.error(f"unknown group; choose from {', '.join(groups)}")
    if not options.list:
        warm_up()
    for group in (group for group in groups if not asked or group in asked):
        for benchmark in importlib.import_module(f"benchmarks.bench_{group}").BENCHMARKS:
            name = f"{group}.{benchmark.__name__}"
            if not options.names or {group, name} & set(options.names):
                print(f"{name}: {benchmark.__doc__.splitlines()[0]}", flush=True)
                for row in () if options.list else benchmark(torch.device(options.device)):
                    print(f"  {row}", flush=True)


def _use_one_core() -> None:
    """Give torch, JAX and numba the same single thread. It must happen before they are imported."""
    for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[variable] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


if __name__ == "__main__":
    main()
