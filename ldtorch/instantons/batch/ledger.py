"""What a batch has finished so far: shared among the ranks, shown on the bar and kept in the checkpoint."""

from collections.abc import Callable
from typing import Any

from ldtorch.instantons.result import Instanton
from ldtorch.runtime.checkpoint import Checkpoint
from ldtorch.runtime.progress import Progress
from ldtorch.runtime.ranks import Ranks

Outcome = tuple[Instanton, str | None] | None
"""An item's instanton and why it failed, if it did. None when the lock step has passed it on to the single solver."""


class Ledger:
    """The `outcomes` of a batch of `count` items, by index."""

    def __init__(self, count: int, ranks: Ranks, checkpoint: Checkpoint, progress: Progress) -> None:
        self.count, self.ranks, self.checkpoint, self.progress = count, ranks, checkpoint, progress
        self.state = ranks.first(lambda: checkpoint.restore(ranks.device)) or {"outcomes": {}, "descents": {}}
        self.outcomes: dict[int, Outcome] = self.state["outcomes"]
        self.finished = 0
        self._advance()

    def share(self, work: Callable[[list[int]], dict[int, Outcome]], groups: list[list[int]]) -> None:
        """Do the `work` on each group of items, one group a rank at a time."""
        for first in range(0, len(groups), self.ranks.size):
            for outcomes in self.ranks.map(work, groups[first : first + self.ranks.size]):
                self.outcomes.update(outcomes)
            self.state["descents"] = {}
            self._advance()

    def report(self, advance: int = 0, **figures: Any) -> None:
        """Finish an iteration. Any is a point from which the batch can resume."""
        self.progress.report(advance, finished=self.finished, items=self.count, **figures)
        self.checkpoint.offer(lambda: self.state)

    def close(self) -> None:
        self.checkpoint.write(self.state)

    def _advance(self) -> None:
        before, self.finished = self.finished, sum(outcome is not None for outcome in self.outcomes.values())
        if self.finished > before:
            self.report(self.finished - before)


class ItemCheckpoint(Checkpoint):
    """The checkpoint of the item that is being solved alone, as a part of its batch's."""

    def __init__(self, ledger: Ledger, index: int) -> None:
        super().__init__(None, dict)
        self.path, self.descents, self.index = ledger.checkpoint.path, ledger.state["descents"], index

    def restore(self, device: Any) -> Any:
        return self.descents.get(self.index)

    def write(self, state: Any) -> None:
        self.descents[self.index] = state
