"""The program that the tests of ranks and of resuming run as real processes: `rank_worker.py job folder`."""

import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import torch
from torch import distributed

import ldtorch as ld
from ldtorch.runtime.ranks import Ranks
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.smc.resampling import resample
from ldtorch.sampling.streams import Stream
from ldtorch.tuning import TABLE

MODEL = ld.SDE(lambda x: 0 * x)
PROBLEM = ld.Problem(MODEL, lambda x: x[0], [0.0], 1.0, steps=10)
PASSAGE = ld.Problem(MODEL, ld.FirstPassage(lambda x: x[0]), [0.0], 1.0, steps=20)
CLONING = ld.Cloning(score=lambda t, x: x[0], strength=3.0, threshold=1, selections=4)
METHODS = ["monte_carlo", "importance", CLONING, "splitting", "auto"]
SMALL_CHUNK = 4000


def estimate(method, **options):
    return ld.estimate(PROBLEM, above=2.5, method=method, samples=20_000, starts=1, seed=5, **options)


def selected(group):
    """Each rank's particles after a selection in which rank 0 holds three quarters of the first group's weight."""
    ranks = Ranks(group, torch.device("cpu"))
    weights = torch.tensor([[[0, 3, 2, 1], [1, 1, 0, 0]], [[1, 0, 1, 0], [0, 4, 0, 2]]], dtype=torch.float64)[
        ranks.rank
    ]
    stream, nothing = Stream(0, 0, weights), weights.new_empty(8, 0)
    stream.ranks = ranks
    particles = Particles(nothing, weights.log().flatten(), torch.arange(8) + 10 * ranks.rank, nothing)
    return ranks.stack(resample(particles, 8, 1.0, "systematic", stream).origins)


def refusal(group):
    def fail_on_the_second(item):
        if item == 1:
            raise ld.InputError("no second item")

    try:
        Ranks(group, torch.device("cpu")).map(fail_on_the_second, [0, 1, 2])
    except ld.InputError as error:
        return str(error)


def share(folder, group):
    """Sample together, then lose rank 1 in the middle of a cloning run."""
    results = {
        "estimates": [estimate(method, group=group, paths=[0.5, 1]) for method in METHODS],
        "paths": ld.simulate(MODEL, [0.0], 1.0, samples=5001, steps=4, group=group),
        "passage": ld.estimate(PASSAGE, above=4, method="splitting", guide=False, seed=0, group=group),
        "stops": ld.simulate(MODEL, [0.0], 1.0, samples=5001, steps=4, until=lambda x: x[0] > 1, seed=0, group=group),
        "exit": ld.sample_exit_time(MODEL, [0.0], lambda x: x[0].abs() - 1, steps=20, seed=0, group=group),
        "scgf": ld.scgf(ld.SDE(lambda x: -x), lambda x: x[0], [1.0], horizon=24, samples=256, seed=0, group=group),
        "selected": selected(group),
        "refusal": refusal(group),
    }
    ld.save(results, folder / f"rank{distributed.get_rank()}.pt")
    killer = kill_at(2, signal.SIGKILL) if distributed.get_rank() else None
    estimate(CLONING, group=group, paths=[0.5, 1], checkpoint=folder / "run.checkpoint", callback=killer)


def resume(folder, group):
    figures = []
    result = estimate(
        CLONING, group=group, paths=[0.5, 1], checkpoint=folder / "run.checkpoint", callback=figures.append
    )
    if distributed.get_rank() == 0:
        ld.save([result, figures], folder / "resumed.pt")


def kill_at(iteration, number):
    return lambda figures: figures["iteration"] == iteration and os.kill(os.getpid(), number)


def die(folder):
    """One child for each method and signal, killed after its second round."""
    estimate("importance")  # the children inherit torch's lazy imports
    jobs = [(method, signal.SIGKILL, "0") for method in METHODS] + [("importance", signal.SIGTERM, "1000")]
    for index, (method, number, interval) in enumerate(jobs):
        if (child := os.fork()) == 0:
            os.environ["LDTORCH_CHECKPOINT_SECONDS"] = interval
            estimate(method, checkpoint=folder / f"{index}.checkpoint", callback=kill_at(2, number))
            os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -number


if __name__ == "__main__":
    job, folder = sys.argv[1], Path(sys.argv[2])
    TABLE["cpu"] = replace(TABLE["cpu"], particles=SMALL_CHUNK)
    if job == "die":
        die(folder)
    else:
        {"share": share, "resume": resume}[job](folder, ld.torchrun_group())
