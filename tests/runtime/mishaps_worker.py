"""What two ranks go through for `test_mishaps.py`: `mishaps_worker.py folder`. Each notes how every call ended."""

import os
import signal
import sys
import time
import warnings
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed

import ldtorch as ld
from ldtorch.runtime import checkpoint

TIMEOUT = 2.5
CLONING = ld.Cloning(lambda x: x[0], strength=1.0, threshold=1, selections=5)


class Terminated(Exception):
    pass


class Drift:
    """`−x`. The `mishap` happens at call number `at` among those on at least `width` states."""

    def __init__(self, mishap=None, at=1, width=100):
        self.mishap, self.at, self.width, self.calls = mishap, at, width, 0

    def __call__(self, x):
        whole = torch._C._functorch.get_unwrapped(x) if torch._C._functorch.is_batchedtensor(x) else x
        self.calls += whole.numel() >= self.width
        if self.calls == self.at and self.mishap is not None:
            mishap, self.mishap = self.mishap, None
            mishap()
        return -x


def on_rank(rank, action):
    return lambda *_: action() if distributed.get_rank() == rank else None


def fail():
    raise ValueError("the disk is full")


def terminate(*_):
    raise Terminated


def ending(call):
    try:
        call()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "returned"


def problem(drift):
    return ld.Problem(ld.SDE(drift), lambda x: x[0], [0.0], 1.0, 30)


def estimate(drift, method, group=None, **options):
    options = {"guide": False if method == "monte_carlo" else None, "starts": 1, "samples": 1000, "seed": 0} | options
    return ld.estimate(problem(drift), above=1.0, method=method, group=group or ld.torchrun_group(), **options)


def errors(group):
    """The group must serve for the next call after each."""
    failing = on_rank(1, fail)
    return {
        "binding": ending(lambda: estimate(lambda x: failing() or -x, "monte_carlo")),
        "search": ending(lambda: estimate(Drift(failing, 2, 20), "importance")),
        "plain": ending(lambda: estimate(Drift(failing, 12), "monte_carlo")),
        "cloning": ending(lambda: estimate(Drift(failing, 12), CLONING, guide=False)),
        "last callback": ending(lambda: estimate(Drift(), CLONING, guide=False, callback=failing)),
        "simulate": ending(
            lambda: ld.simulate(ld.SDE(Drift(failing, 3)), [0.0], 1.0, samples=500, steps=9, group=group)
        ),
        "batch": ending(
            lambda: ld.find_instanton(problem(Drift()), target=[1, 2], batch=True, group=group, callback=failing)
        ),
    }


def terminations(folder):
    """Rank 1 alone gets SIGTERM, late in the one round, while rank 0 is at work or has finished its share."""
    found, signalled = {}, on_rank(1, lambda: signal.raise_signal(signal.SIGTERM))
    for name, method in {"cloning": CLONING, "plain": "monte_carlo"}.items():
        options, rest = {"guide": False, "checkpoint": folder / name}, Drift(width=300)
        ended = ending(lambda: estimate(Drift(signalled, 22, 300), method, **options))  # noqa: B023
        resumed, whole = estimate(rest, method, **options), estimate(Drift(), method, guide=False)
        found[name] = [ended, rest.calls, resumed.log_value, whole.log_value]
    options = {"target": [1, 2], "batch": True, "group": ld.torchrun_group(), "checkpoint": folder / "batch"}
    found["batch"] = [ending(lambda: ld.find_instanton(problem(Drift()), **options, callback=signalled))]
    found["batch"].append(ld.find_instanton(problem(Drift()), **options).action)
    return found


def without_a_group(folder):
    with warnings.catch_warnings(record=True) as shown:
        ld.find_instanton(problem(Drift()), target=1.0, checkpoint=folder / f"alone{distributed.get_rank()}")
    os.environ["LDTORCH_CHECKPOINT_RANKS"] = "all"
    ld.find_instanton(problem(Drift()), target=1.0, checkpoint=folder / f"own{distributed.get_rank()}")
    return [str(warning.message) for warning in shown]


def main(folder):
    written, save = [], checkpoint.save
    checkpoint.save = lambda content, path: (written.append(path.name), save(content, path))
    group = ld.torchrun_group()
    signal.signal(signal.SIGTERM, terminate)
    notes = {"errors": errors(group), "terminations": terminations(folder), "written": written}
    notes["warnings"] = without_a_group(folder)
    distributed.barrier()
    hasty = distributed.new_group(timeout=timedelta(seconds=TIMEOUT))
    slow, method = Drift(on_rank(0, lambda: time.sleep(1.2 * TIMEOUT)), 3), ld.Cloning(lambda x: x[0])
    notes["piloted"] = estimate(slow, method, hasty, guide=False, callback=lambda _: distributed.barrier(hasty))
    if distributed.get_rank() == 0:
        notes["silence"] = ending(lambda: estimate(Drift(), "monte_carlo", hasty))
    ld.save(notes, folder / f"rank{distributed.get_rank()}.pt")
    while not (folder / "rank0.pt").exists():
        time.sleep(0.1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
