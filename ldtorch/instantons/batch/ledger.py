"""What a batch has finished so far: shared among the ranks, shown on the bar and kept in the checkpoint."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ldtorch.instantons.batch.items import Items
from ldtorch.instantons.journal import Journal
from ldtorch.instantons.result import Instanton
from ldtorch.runtime.checkpoint import Checkpoint
from ldtorch.runtime.progress import Progress
from ldtorch.runtime.ranks import Ranks

Outcome = tuple[Instanton, str | None] | None
"""An item's instanton and why it failed, if it did. None when the lock step has passed it on to the single solver."""


class Ledger:
    """The `outcomes` of a batch of `items`, by index."""

    def __init__(self, items: Items, ranks: Ranks, checkpoint: Checkpoint, progress: Progress) -> None:
        self.items, self.ranks, self.checkpoint, self.progress = items, ranks, checkpoint, progress
        self.state = checkpoint.restore(ranks.device) or {"outcomes": {}, "descents": {}}
        self.outcomes: dict[int, Outcome] = self.state["outcomes"]
        self.finished = 0
        self._advance()

    def share(self, work: Callable[[list[int]], dict[int, Outcome]], groups: list[list[int]]) -> None:
        """Do the `work` on each group of items, one group a rank at a time."""
        for first in range(0, len(groups), self.ranks.size):
            for outcomes in self.ranks.map(work, groups[first : first + self.ranks.size]):
                self.outcomes.update(outcomes)
                for instanton, _ in filter(None, outcomes.values() if self.checkpoint.writes else ()):
                    if instanton.engine != "none":
                        self.checkpoint.visit(instanton.times, self._states(instanton))
            self.state["descents"] = {}
            self._advance()

    def report(self, advance: int = 0, **figures: Any) -> None:
        """Finish an iteration. Any is a point from which the batch can resume."""
        self.progress.report(advance, finished=self.finished, items=len(self.items), **figures)
        self.checkpoint.offer(lambda: self.state)

    def journal(self, index: int) -> Journal:
        """That of the item which is being solved alone, as a part of the batch's checkpoint."""
        return Journal(self.checkpoint, self.state["descents"].setdefault(index, []), lambda: self.state)

    def close(self) -> None:
        self.checkpoint.write(lambda: self.state)

    @torch.no_grad()
    def _states(self, instanton: Instanton) -> Tensor:
        """Its path, with the parameters that a state carries after the coordinates which the user sees."""
        path, first = (
            instanton.path.reshape(len(instanton.times), -1),
            self.items.bound.system.launch(instanton.inputs)[0],
        )
        return torch.cat([path, first[path.shape[1] :].expand(len(path), -1)], 1)

    def _advance(self) -> None:
        before, self.finished = self.finished, sum(outcome is not None for outcome in self.outcomes.values())
        if self.finished > before:
            self.report(self.finished - before)
