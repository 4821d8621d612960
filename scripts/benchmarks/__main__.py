"""Run the benchmarks. A group is a module `bench_<group>.py` whose `BENCHMARKS` take a device and yield rows."""

import argparse
import importlib
import os
import pkgutil
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

# A part is stopped after this long, so that with its start it fits into ten minutes on a borrowed GPU.
_PART_SECONDS = 560


class _OutOfTime(BaseException):
    """No `except Exception` on the way may swallow it."""


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("names", nargs="*", help="groups, or parts such as fields.walls (default: all)")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--list", action="store_true", help="name the parts and stop")
    options = parser.parse_args()
    _place_baselines(options.device)

    import torch

    from benchmarks.measure import warm_up

    parts = dict(_parts())
    if unknown := set(options.names) - {*parts, *(name.split(".")[0] for name in parts)}:
        parser.error(f"there is no {', '.join(sorted(unknown))}; --list names the parts")
    if not options.list:
        try:
            torch.empty(0, device=options.device)
        except (RuntimeError, AssertionError) as error:
            parser.error(f"torch {torch.__version__} cannot use the device {options.device!r} here: {str(error):.200}")
        warm_up(options.device)
    failed = []
    for name, benchmark in parts.items():
        if not options.names or {name, name.split(".")[0]} & set(options.names):
            print(f"{name}: {benchmark.__doc__.splitlines()[0]}", flush=True)
            if not (options.list or _run(benchmark, torch.device(options.device))):
                failed.append(name)
    if failed:
        print(f"failed: {', '.join(failed)}")
    return int(bool(failed))


def _parts() -> Iterator[tuple[str, Callable[..., Any]]]:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if module.name.startswith("bench_"):
            for benchmark in importlib.import_module(f"benchmarks.{module.name}").BENCHMARKS:
                yield f"{module.name.removeprefix('bench_')}.{benchmark.__name__}", benchmark


def _run(benchmark: Callable[..., Any], device: Any) -> bool:
    """Print its rows. One that lacks its baseline's package is skipped, and one that fails does not stop the rest."""

    def stop(*_: object) -> None:
        raise _OutOfTime(f"stopped after {_PART_SECONDS} s")

    if device.type != "cpu" and hasattr(benchmark, "is_cpu_only"):
        print("  skipped: it measures the CPU alone", flush=True)
        return True
    signal.signal(signal.SIGALRM, stop)
    signal.alarm(_PART_SECONDS)
    began = time.monotonic()
    try:
        for row in benchmark(device):
            print(f"  {row}", flush=True)
        print(f"  ({time.monotonic() - began:.0f} s)", flush=True)
    except ModuleNotFoundError as error:
        print(f"  skipped: it needs {error.name}", flush=True)
    except (Exception, _OutOfTime):
        traceback.print_exc()
        return False
    finally:
        signal.alarm(0)
    return True


def _place_baselines(device: str) -> None:
    """Give torch, JAX and numba the same device and one thread. It must happen before they are imported."""
    for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[variable] = "1"
    if device != "cpu":
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or JAX takes most of the GPU's memory for good
        return
    os.environ["JAX_PLATFORMS"] = "cpu"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


if __name__ == "__main__":
    sys.exit(main())
