"""Run the trials, in one process or in several."""

import multiprocessing
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import ldtorch as ld
from problem_families.calls import CALLS, calls_for
from problem_families.catalogue import draw
from problem_families.verdicts import Outcome, judge


class Trial(NamedTuple):
    family: str
    variant: str
    seed: int
    call: str

    @property
    def command(self) -> str:
        options = f"--variants {self.variant} --calls {self.call} --first-seed {self.seed} --seeds 1"
        return f"scripts/trials {self.family} {options}"


def run(
    problems: Sequence[tuple[str, str, int]], calls: Sequence[str], limit: float, processes: int = 1
) -> Iterator[tuple[Trial, Outcome]]:
    """Make those of `calls` that apply on each problem, which is a family, a variant and a seed."""
    work = partial(_try_problem, calls=calls, limit=limit)
    if processes == 1:
        _warm_up()
        for problem in problems:
            yield from work(problem)
        return
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _warm_up)
    try:
        for results in pool.map(work, problems):
            yield from results
    finally:
        pool.shutdown(cancel_futures=True)


def _try_problem(problem: tuple[str, str, int], calls: Sequence[str], limit: float) -> list[tuple[Trial, Outcome]]:
    case = draw(*problem)
    trials = [Trial(*problem, call) for call in (calls_for(case) if case else []) if call in calls]
    return [(trial, judge(partial(CALLS[trial.call], case, trial.seed), limit)) for trial in trials]


def _warm_up() -> None:
    """Pay for the lazy imports, which no trial should be charged for or be stopped in."""
    for call in CALLS:
        getattr(ld, call)
    ld.find_instanton(ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0], [0.0], 1.0, steps=8), above=1.0, starts=1)
