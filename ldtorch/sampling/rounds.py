"""What wraps round a sampling run: its seed, its ranks and the file from which it resumes."""

import contextlib
import copy
import secrets
from collections.abc import Callable
from typing import Any, Self, TypeVar

from torch import Tensor

from ldtorch.binding.arguments import whole_number
from ldtorch.errors import InputError
from ldtorch.runtime.checkpoint import Checkpoint
from ldtorch.runtime.ranks import Ranks
from ldtorch.runtime.results import moved, to_plain
from ldtorch.runtime.storage import PathLike
from ldtorch.runtime.trail import Trail
from ldtorch.sampling.bookmark import Bookmark
from ldtorch.sampling.streams import Stream

Value = TypeVar("Value")

# How many numbers a chunk of particles holds: on a CPU it should stay in cache, and elsewhere fill the device.
_CPU_CHUNK, _DEVICE_CHUNK = 2**16, 2**24
# Fewer particles than this leave a large state at the mercy of the overhead of each step.
_LEAST_CHUNK = 16


class Rounds:
    """A context for a run that is made of rounds, each with random streams that depend only on its number.

    `state` is what the finished rounds have left, and None before the first. A checkpoint holds that, and the
    bookmark of each rank in the round under way, so a resumed run gives the same result bit for bit.
    """

    def __init__(
        self,
        seed: Any,
        group: Any,
        path: PathLike | None,
        identify: Callable[[], dict[str, Any]],
        trail: Trail,
        like: Tensor,
    ) -> None:
        self.like, self.ranks = like, Ranks(group, like.device)
        given = None if seed is None else whole_number(seed, "seed", least=0)
        self.checkpoint = Checkpoint(
            path, lambda: {**identify(), "seed": given, "ranks": self.ranks.size}, trail, self.ranks
        )
        self.ranks.on_halt = self._halt
        self._places: dict[int, Any] = {}
        """On the first rank, where each stood in this round when it was last saved."""
        self._place: Callable[[], Any] | None = None

        def restore() -> dict[str, Any]:
            fresh: dict[str, Any] = {
                "seed": secrets.randbits(62) if given is None else given,
                "finished": 0,
                "state": None,
            }
            saved = self.checkpoint.read(like.device) or fresh
            self._places = saved.pop("places", {})
            return moved(saved, like.device)

        self.saved: dict[str, Any] = self.ranks.first(restore)
        self.seed: int = self.saved["seed"]
        self._resumed = moved(self.ranks.deliver(self._places).get(0), like.device)

    @property
    def state(self) -> Any:
        return self.saved["state"]

    def play(self, draw: Callable[[Stream, Stream], Value], plan: list[Any]) -> list[Value]:
        """What `draw` returns on each rank, given this round's stream for that rank and the one that all draw alike.

        A round goes on from the middle only if its `plan` is the same: another device has other generators and sizes.
        """
        first, plan = self.saved["finished"] * (self.ranks.size + 1), [self.like.device.type, *plan]
        own, shared = Stream(self.seed, first + 1 + self.ranks.rank, self.like), Stream(self.seed, first, self.like)
        resumed, self._resumed = self._resumed if self._resumed and self._resumed["plan"] == plan else {}, None
        result: list[Value] = resumed.get("result", [])
        own.bookmark = bookmark = Bookmark(self.checkpoint, (own.generator, shared.generator), resumed.get("bookmark"))

        def finish_share() -> Value:
            if not result:
                result.append(draw(own, shared))
            return result[0]

        self._place = lambda: {"plan": plan, "result": result, "bookmark": None if result else bookmark.place}
        self.checkpoint.hold_signal()  # until now there was nothing to lose
        try:
            return self.ranks.gather(finish_share)
        finally:
            self._place = None

    def side_stream(self, index: int) -> Stream:
        """A stream for work outside the rounds, such as a pilot run."""
        return Stream(self.seed, -1 - index, self.like)

    def alone(self) -> Self:
        """These rounds as one rank sees them when it works without the others."""
        solo = copy.copy(self)
        solo.ranks = Ranks(None, self.like.device)
        return solo

    def share(self, count: int) -> int:
        """This rank's part of `count` things."""
        return len(range(self.ranks.rank, count, self.ranks.size))

    def finish(self, state: Any) -> None:
        """End a round, which has left `state`."""
        self.saved, self._places = {"seed": self.seed, "finished": self.saved["finished"] + 1, "state": state}, {}
        self.checkpoint.offer(self._content)

    def _content(self) -> dict[str, Any]:
        return {**self.saved, "places": self._places}

    def _halt(self) -> None:
        if self._place is not None:
            self._places = self.ranks.deliver({0: to_plain(self._place())})
        self.checkpoint.halt()

    def __enter__(self) -> Self:
        self.ranks.each(lambda: self.checkpoint.write(self._content))  # an unwritable path shows before any work
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        try:
            # The finished rounds outlive an error, and trouble in writing them must not hide that error.
            with contextlib.suppress(*([InputError] if kind else [])):
                self.checkpoint.write(self._content)
        finally:
            self.checkpoint.__exit__(kind)


def chunk_size(numbers: float, like: Tensor) -> int:
    """How many particles to move at once, if a step works on this many `numbers` for each."""
    return max(_LEAST_CHUNK, int((_CPU_CHUNK if like.device.type == "cpu" else _DEVICE_CHUNK) / max(numbers, 2)))
