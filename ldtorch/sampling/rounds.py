"""What wraps round a sampling run: its seed, its ranks and the file from which it resumes."""

import contextlib
import copy
import secrets
from collections.abc import Callable
from typing import Any, Self

from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.numerics.arguments import whole_number
from ldtorch.runtime.checkpoint import Checkpoint
from ldtorch.runtime.ranks import Ranks
from ldtorch.runtime.storage import PathLike
from ldtorch.sampling.streams import Stream

# How many numbers a chunk of particles holds: on a CPU it should stay in cache, and elsewhere fill the device.
_CPU_CHUNK, _DEVICE_CHUNK = 2**16, 2**24
# Fewer particles than this leave a large state at the mercy of the overhead of each step.
_LEAST_CHUNK = 16


class Rounds:
    """A context for a run that is made of rounds, each with random streams that depend only on its number.

    A resumed run therefore needs no generator's state: it repeats the round that was cut short, bit for bit.
    `state` is what the finished rounds have left, and None before the first.
    """

    def __init__(
        self, seed: Any, group: Any, path: PathLike | None, identify: Callable[[], dict[str, Any]], like: Tensor
    ) -> None:
        self.like, self.ranks = like, Ranks(group, like.device)
        given = None if seed is None else whole_number(seed, "seed", least=0)
        self.checkpoint = Checkpoint(
            path if self.ranks.rank == 0 else None, lambda: {**identify(), "seed": given, "ranks": self.ranks.size}
        )
        fresh: dict[str, Any] = {"seed": secrets.randbits(62) if given is None else given, "finished": 0, "state": None}
        self.saved: dict[str, Any] = self.ranks.first(lambda: self.checkpoint.restore(like.device) or fresh)
        self.seed: int = self.saved["seed"]

    @property
    def state(self) -> Any:
        return self.saved["state"]

    def streams(self) -> tuple[Stream, Stream]:
        """This round's stream for this rank alone, and the one that all ranks draw alike."""
        first = self.saved["finished"] * (self.ranks.size + 1)
        return Stream(self.seed, first + 1 + self.ranks.rank, self.like), Stream(self.seed, first, self.like)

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
        self.saved = {"seed": self.seed, "finished": self.saved["finished"] + 1, "state": state}
        self.checkpoint.offer(lambda: self.saved)

    def __enter__(self) -> Self:
        self.ranks.first(lambda: self.checkpoint.write(self.saved))  # an unwritable path shows before any work
        self.checkpoint.__enter__()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        try:
            # The finished rounds outlive an error, and trouble in writing them must not hide that error.
            with contextlib.suppress(*([InputError] if kind else [])):
                self.checkpoint.write(self.saved)
        finally:
            self.checkpoint.__exit__()


def chunk_size(numbers: float, like: Tensor) -> int:
    """How many particles to move at once, if a step works on this many `numbers` for each."""
    return max(_LEAST_CHUNK, int((_CPU_CHUNK if like.device.type == "cpu" else _DEVICE_CHUNK) / max(numbers, 2)))
