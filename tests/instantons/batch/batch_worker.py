"""A batch as real processes run it: `batch_worker.py ranks|kill folder`."""

import os
import signal
import sys
from pathlib import Path

import torch
from torch import distributed

import ldtorch as ld

TARGETS = torch.linspace(0.2, 1.0, 8, dtype=torch.float64)


def solve(**options):
    """Actions and their gradients, from the lock step and from single solves at a multiplier."""
    k = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    problem = ld.Problem(ld.SDE(lambda x: -k * x - x**3), lambda x: x[0], [0.0], 1.0)
    alone = ld.find_instanton(problem, multiplier=TARGETS[:3], batch=True, **options)
    together = ld.find_instanton(problem, target=TARGETS, batch=True, group=options.get("group"))
    return [[batch.action, *torch.autograd.grad(batch.action.sum(), k)] for batch in (alone, together)]


def die_during_the_second_item(figures):
    if figures.get("item") == 1:
        os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    folder = Path(sys.argv[2])
    if sys.argv[1] == "kill":
        solve(checkpoint=folder / "run.pt", callback=die_during_the_second_item)
    distributed.init_process_group("gloo")
    seen = []
    found = solve(group=distributed.group.WORLD, checkpoint=folder / "run.pt", callback=seen.append)
    ld.save([found, seen], folder / f"rank{distributed.get_rank()}.pt")
    distributed.destroy_process_group()
