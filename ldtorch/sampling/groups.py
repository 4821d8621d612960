"""Rounds of independent groups, for a statistic that is not a plain mean."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldtorch.runtime.progress import Progress
from ldtorch.sampling.rounds import Rounds
from ldtorch.sampling.streams import Stream

Batch = dict[str, Tensor]
"""What some groups have found. Batches are joined along the first axis of each entry."""


@dataclass(frozen=True)
class Groups:
    """`draw(count, stream)` runs that many groups side by side, and `capacity` is the most that it should be given."""

    draw: Callable[[int, Stream], Batch]
    capacity: int
    rounds: Rounds
    plan: list[Any]
    """What a pilot has settled, and must settle alike for a round to be resumed in the middle."""
    attempt: int = 0
    """A later attempt discards the groups of an earlier one."""

    def run(self, wanted: Callable[[Batch | None], int], bar: Progress, figures: Callable[[Batch], dict]) -> Batch:
        """Draw until no more groups are `wanted`, given those so far. The ranks share each round."""
        ranks = self.rounds.ranks
        found = self.rounds.state[1] if self.rounds.state and saved_attempt(self.rounds) == self.attempt else None
        while (left := wanted(found)) > 0:
            count = min(left, self.capacity * ranks.size)
            batches = [found, *self._round(count)]
            present = [batch for batch in batches if batch is not None]
            found = {name: torch.cat([batch[name] for batch in present]) for name in present[0]}
            self.rounds.finish((self.attempt, found))
            bar.report(count, **figures(found))
        assert found is not None
        return found

    def _round(self, count: int) -> list[Batch | None]:
        own = self.rounds.share(count)
        return self.rounds.play(lambda stream, _: self.draw(own, stream) if own else None, [count, *self.plan])


def saved_attempt(rounds: Rounds) -> int:
    """The attempt from which a run resumes."""
    return rounds.state[0] if rounds.state else 0


def standard_error(values: Tensor) -> Tensor:
    """Of the mean over the first axis, widened to the spread of Student's distribution."""
    return values.std(0, correction=0) / math.sqrt(max(len(values) - 3, 1))
