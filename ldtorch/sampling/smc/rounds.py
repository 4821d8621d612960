"""A sampling run as rounds: each a chunk of particles on every rank, with random streams of its own."""

import contextlib
import copy
import math
import secrets
from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from ldtorch.binding.arguments import whole_number
from ldtorch.errors import InputError
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import Ranks
from ldtorch.runtime.results import moved, to_plain
from ldtorch.runtime.run import Run
from ldtorch.runtime.storage import PathLike
from ldtorch.runtime.trail import Trail
from ldtorch.sampling.bookmark import Bookmark
from ldtorch.sampling.streams import Stream
from ldtorch.tuning import tuning

Value = TypeVar("Value")
Batch = dict[str, Tensor]
"""What some groups have found. Batches are joined along the first axis of each entry."""

GROUPS = 16
"""The independent groups behind a statistic that is not a plain mean."""
# Fewer particles than this leave a large state at the mercy of the overhead of each step.
_LEAST_CHUNK = 16


class Rounds(Run):
    """A `Run` that is made of rounds, whose streams depend only on the seed and their number.

    `state` is what the finished rounds have left, and None before the first. A checkpoint holds that, and the
    bookmark of each rank in the round under way, so a resumed run gives the same result bit for bit.
    """

    def __init__(
        self,
        label: str,
        progress: bool | None,
        callback: Callback | None,
        checkpoint: PathLike | None,
        identify: Callable[[], dict[str, Any]],
        trail: Trail,
        seed: Any,
        group: Any,
        like: Tensor,
        total: int | None = None,
    ) -> None:
        given, ranks = None if seed is None else whole_number(seed, "seed", least=0), Ranks(group, like.device)
        own = {"seed": given, "ranks": ranks.size}
        super().__init__(label, progress, callback, checkpoint, lambda: identify() | own, trail, ranks, total)
        self.like, ranks.on_halt = like, self._halt
        self._places: dict[int, Any] = {}
        """On the first rank, where each stood in this round when it was last saved."""
        self._place: Callable[[], Any] | None = None

        def restore() -> tuple[int, int, Any]:
            saved = self.checkpoint.read(like.device) or {"seed": secrets.randbits(62) if given is None else given}
            self._places = saved.get("places", {})
            return saved["seed"], saved.get("finished", 0), moved(saved.get("state"), like.device)

        self.seed, self._finished, self.state = ranks.first(restore)
        self._resumed = moved(ranks.deliver(self._places).get(0), like.device)

    def play(self, draw: Callable[[Stream], Value], plan: list[Any], is_sharded: bool = False) -> list[Value]:
        """What `draw` returns on each rank, given its stream. If `is_sharded`, every group is spread over all ranks.

        A round goes on from the middle only if its `plan` is the same: another device has other generators and sizes.
        """
        first, plan = self._finished * (self.ranks.size + 1), ["smc", self.like.device.type, *plan]
        stream = Stream(self.seed, first + 1 + self.ranks.rank, self.like)
        if is_sharded:
            stream.ranks, stream.common = self.ranks, Stream(self.seed, first, self.like).generator
        resumed, self._resumed = self._resumed if self._resumed and self._resumed["plan"] == plan else {}, None
        result: list[Value] = resumed.get("result", [])
        stream.bookmark = Bookmark(self.checkpoint, (stream.generator, stream.common), resumed.get("bookmark"))

        def finish_share() -> Value:
            if not result:
                result.append(draw(stream))
            return result[0]

        self._place = lambda: {"plan": plan, "result": result, "bookmark": None if result else stream.bookmark.place}
        self.checkpoint.hold_signal()  # until now there was nothing to lose
        try:
            return self.ranks.gather(finish_share)
        finally:
            self._place = None

    def share_out(self, draw: Callable[[int, Stream], Value], groups: int, plan: list[Any]) -> list[Value]:
        """The same, with each rank drawing its share of whole `groups`. One that has none returns nothing."""
        own = len(range(self.ranks.rank, groups, self.ranks.size))
        shares = self.play(lambda stream: draw(own, stream) if own else None, [groups, *plan])
        return [share for share in shares if share is not None]

    def finish(self, state: Any, advance: int, **figures: Any) -> None:
        """End a round, which has left `state`, and report it."""
        self.state, self._finished, self._places = state, self._finished + 1, {}
        self.checkpoint.offer(self._content)
        self.report(advance, **figures)

    def collect(
        self,
        draw: Callable[[int, Stream], Batch],
        capacity: int,
        wanted: Callable[[Batch], int],
        figures: Callable[[Batch], dict[str, Any]],
        plan: list[Any],
        attempt: int = 0,
    ) -> Batch:
        """`draw` groups, `capacity` at a time, until no more are `wanted`. A later `attempt` discards the earlier."""
        found = self.state[1] if self.state and self.state[0] == attempt else {}
        while (count := min(wanted(found) if found else GROUPS, capacity * self.ranks.size)) > 0:
            batches = [found] * bool(found) + self.share_out(draw, count, plan)
            found = {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
            self.finish((attempt, found), count, **figures(found))
        return found

    def side_stream(self, index: int) -> Stream:
        """A stream for work outside the rounds, such as a pilot run."""
        return Stream(self.seed, -1 - index, self.like)

    def alone(self) -> Self:
        """These rounds as one rank sees them when it works without the others."""
        solo = copy.copy(self)
        solo.ranks = Ranks(None, self.like.device)
        return solo

    def _content(self) -> dict[str, Any]:
        return {"seed": self.seed, "finished": self._finished, "state": self.state, "places": self._places}

    def _halt(self) -> None:
        if self._place is not None:
            self._places = self.ranks.deliver({0: to_plain(self._place())})
        self.checkpoint.halt()

    def __enter__(self) -> Self:
        """Unlike other runs, it lets SIGTERM through until the first round, as pilots have no safe points."""
        self.ranks.each(lambda: self.checkpoint.write(self._content))  # an unwritable path shows before any work
        return self

    def __exit__(self, *exception: Any) -> None:
        # The finished rounds outlive an error, and trouble in writing them must not hide that error.
        try:
            with self.progress, contextlib.suppress(*([InputError] if exception[0] else [])):
                self.checkpoint.write(self._content)
        finally:
            self.checkpoint.__exit__(*exception)


def chunk_size(numbers: float, like: Tensor) -> int:
    """How many particles to move at once, if a step works on this many `numbers` for each."""
    return max(_LEAST_CHUNK, int(tuning(like.device).particles / max(numbers, 2)))


def more_needed(count: int, excess: float) -> int:
    """How many replicates to add to `count`, whose variance is `excess` times too large. A margin spares a round."""
    return 0 if excess <= 1 else math.ceil(count * (1.1 * excess - 1))
