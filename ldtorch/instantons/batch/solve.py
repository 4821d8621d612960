"""A batch from beginning to end: in lock step where that is safe, and one item at a time where it is not."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError, InputError
from ldtorch.instantons.batch.items import Items
from ldtorch.instantons.batch.ledger import Ledger, Outcome
from ldtorch.instantons.batch.lockstep import Lockstep, suits_lockstep
from ldtorch.instantons.batch.losses import Iterates
from ldtorch.instantons.batch.result import InstantonBatch, collect, unsolved
from ldtorch.instantons.batch.sensitivity import differentiable_actions
from ldtorch.instantons.horizons.grids import spread
from ldtorch.instantons.multistart.starts import Starts
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.sensitivity import restored_action
from ldtorch.instantons.solver.solve import Solver
from ldtorch.runtime.progress import Progress

# Fewer items than this are as quick one by one. A group is also what a checkpoint may lose.
_FEWEST_TOGETHER, _MOST_TOGETHER = 4, 512
# Of the items that are far from linear, one in this many, and no fewer than the second number, is searched for rivals.
_SCOUTED_SHARE, _FEWEST_SCOUTED = 48, 3
_SHOWN_FAILURES = 8


@dataclass
class BatchSolver:
    """`solver` holds the call's options, and is bound to the first start."""

    solver: Solver
    items: Items
    ledger: Ledger
    starts: Starts
    refusals: list[InputError] = field(default_factory=list, init=False)

    def solve(self, strict: bool) -> InstantonBatch:
        """Every item is tried, whatever becomes of the others."""
        ledger, indices = self.ledger, range(len(self.items))
        if self.starts in (None, 1) and suits_lockstep(self.solver):
            ledger.share(self._together, self._groups([index for index in indices if index not in ledger.outcomes]))
        ledger.share(
            lambda group: {index: self._alone(index) for index in group},
            [[index] for index in indices if ledger.outcomes.get(index) is None],
        )
        instantons, failures = zip(*(ledger.outcomes[index] for index in indices), strict=True)
        if self.refusals and all(instanton.engine == "none" for instanton in instantons):
            raise self.refusals[0]  # the fault is the call's, not an item's
        actions = differentiable_actions(self.items, self.solver.scheme, instantons, self._restored_action)
        batch = collect(instantons, failures, actions)
        if strict and not batch.converged.all():
            raise ConvergenceError(_summary(batch), batch)
        return batch

    def _groups(self, indices: list[int]) -> list[list[int]]:
        """As many for each rank. Neighbours, which tend to be equally hard, go to different groups."""
        ranks = self.ledger.ranks.size
        count = min(ranks * math.ceil(len(indices) / (ranks * _MOST_TOGETHER)), len(indices) // _FEWEST_TOGETHER)
        return [indices[first::count] for first in range(count)]

    def _together(self, indices: list[int]) -> dict[int, Outcome]:
        lockstep = Lockstep(self.solver, self.items, self._report_round)
        found = lockstep.solve(indices)
        if self.starts is None and self.items.bound.functional.size == 1:
            found = self._scouted(found, set(lockstep.far_from_linear))
        return {index: (found[index], None) if index in found else None for index in indices}

    @torch.no_grad()
    def _scouted(self, found: dict[int, Instanton], doubtful: set[int]) -> dict[int, Instanton]:
        """Solve a spread of the `doubtful` items alone, which looks for lower minima, and try each such on all items.

        What is left out of the result is still in doubt.
        """
        for index in self._to_scout(found, doubtful):
            if index not in found:
                continue
            scout, failure = self._alone(index)
            if failure is not None:
                return {other: own for other, own in found.items() if other not in doubtful | {index}}
            if scout.is_below(found[index]):
                guided = replace(self.items, guesses=[scout] * len(self.items))
                rivals = Lockstep(self.solver, guided, self._report_round).solve(sorted(found)) | {index: scout}
                found = {
                    other: rivals[other] if other in rivals and rivals[other].is_below(own) else own
                    for other, own in found.items()
                    if other in rivals or (other not in doubtful and index in doubtful)
                }
        return found

    def _to_scout(self, found: dict[int, Instanton], doubtful: set[int]) -> list[int]:
        """A spread of the `doubtful`, and the furthest target each way, where a hidden route would gain the most."""
        cold = [index for index in found if self.items.guesses[index] is None and self.items.kind != "multiplier"]
        cold.sort(key=lambda index: (float(found[index].action), index))
        ranked = [index for index in cold if index in doubtful]
        count = max(_FEWEST_SCOUTED, len(ranked) // _SCOUTED_SHARE)
        chosen = [ranked[place] for place in spread(len(ranked) - 1, count)] if ranked else []
        furthest = {bool(found[index].multiplier.sum() > 0): index for index in cold if found[index].action > 0}
        return list(dict.fromkeys([*furthest.values(), *chosen]))

    def _alone(self, index: int) -> tuple[Instanton, str | None]:
        items = self.items
        try:
            solver = self._solver_of(index)
            solver.progress = Progress("", False, lambda figures: self._report_item(index, figures))
            solver.journal = self.ledger.journal(index)
            return solver.reach(items.kind, items.levels[index], items.guesses[index], self.starts), None
        except ConvergenceError as error:
            return error.result or unsolved(items.bound), str(error)
        except InputError as refusal:
            self.refusals.append(refusal)
            return unsolved(items.bound), str(refusal)

    def _restored_action(self, index: int, instanton: Instanton) -> Tensor:
        solver, kind, level = self._solver_of(index), self.items.kind, self.items.levels[index]
        if solver.edge(kind, level) is not None:  # such an action is the limit of several solves
            return self._alone(index)[0].action
        return restored_action(solver.coarsest[0], instanton, kind, level)

    def _solver_of(self, index: int) -> Solver:
        """Items with one start share a solver, and so its first grid."""
        return self.solver if self.items.starts is None else replace(self.solver, bound=self.items.bind(index))

    def _report_item(self, index: int, figures: dict[str, Any]) -> None:
        self.ledger.report(item=index, gradient=figures["gradient"], steps=figures["steps"])

    def _report_round(self, points: Iterates) -> None:
        worst = torch.where(points.loss.isfinite(), points.residual, 0).nan_to_num(0, 0).max()
        self.ledger.report(gradient=float(worst), steps=points.sample.from_states.shape[1])


def _summary(batch: InstantonBatch) -> str:
    failed = [index for index, failure in enumerate(batch.failures) if failure is not None]
    listed = ", ".join(map(str, failed[:_SHOWN_FAILURES])) + ", …" * (len(failed) > _SHOWN_FAILURES)
    return (
        f"{len(failed)} of {len(batch)} items failed (at {listed}). The others are in this error's result, which "
        f"strict=False returns, with NaN for each failure.\n  Item {failed[0]}: {batch.failures[failed[0]]}"
    )
