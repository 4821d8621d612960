"""The items of a batch or a rate function: shared among the ranks, solved in groups, and kept in the checkpoint."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError, InputError, warn
from ldtorch.instantons.batch_result import unsolved
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.solve import Item, Solver

# The items of a group are held in memory together, though they are worked on in smaller chunks if need be.
_MOST_TOGETHER = 512

Kept = tuple[Instanton, str | None]
"""An item's instanton, and why it failed if it did."""


def solve_items(solver: Solver, items: Sequence[Item], announce: Callable[[int], None] = lambda _: None) -> list[Kept]:
    """What became of each item, on every rank and with its graph. `announce` gets each index as it finishes."""
    solver, journal = replace(solver, rows=len(items)), solver.driver.journal
    ranks, kept = journal.checkpoint.ranks, journal.outcomes
    errors: list[ConvergenceError | InputError] = []
    caveats: dict[str, None] = {}

    def keep(index: int, entry: Kept) -> None:
        kept[index] = entry
        if journal.checkpoint.writes and entry[0].engine != "none":
            journal.checkpoint.visit(entry[0].times, _states(solver, entry[0]))

    def work(group: list[Item]) -> dict[int, Kept]:
        for item, outcome in zip(group, solver.solve_all(group), strict=True):
            errors.extend([outcome.error] if outcome.error and outcome.instanton is None else [])
            caveats.update(dict.fromkeys(outcome.caveats))
            keep(
                item.index, (outcome.instanton or unsolved(solver.bound), str(outcome.error) if outcome.error else None)
            )
            journal.close(item.index)
            announce(item.index)
        return {item.index: kept[item.index] for item in group}

    left = [item for item in items if item.index not in kept]
    count = min(len(left), ranks.size * math.ceil(len(left) / (ranks.size * _MOST_TOGETHER)))
    groups = [left[first::count] for first in range(count)]  # neighbours, which tend to be equally hard, are parted
    for first in range(0, count, ranks.size):
        for share in ranks.map(work, groups[first : first + ranks.size]):
            for index in share.keys() - kept.keys():
                keep(index, share[index])
    if len(errors) == len(items) and isinstance(errors[0], InputError):
        raise errors[0]  # the fault is the call's, not an item's
    for caveat in caveats:
        warn(caveat)
    instantons = solver.with_graphs([(item, kept[item.index][0]) for item in items])
    return [(instanton, kept[item.index][1]) for item, instanton in zip(items, instantons, strict=True)]


@torch.no_grad()
def _states(solver: Solver, instanton: Instanton) -> Tensor:
    """Its path, with the parameters that a state carries after the coordinates which the user sees."""
    path, first = (
        instanton.path.reshape(len(instanton.times), -1),
        solver.bound.system.initial.launch(instanton.inputs)[0],
    )
    return torch.cat([path, first[path.shape[1] :].expand(len(path), -1)], 1)
