"""What a long public call holds open: its ranks, its progress and its checkpoint."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

from ldtorch.runtime.checkpoint import Checkpoint
from ldtorch.runtime.progress import Callback, Progress
from ldtorch.runtime.ranks import Ranks
from ldtorch.runtime.storage import PathLike
from ldtorch.runtime.trail import Trail


class Run:
    """A context around one public call. With no arguments it shows nothing and saves nothing.

    `identify` and `trail` tell this call's `checkpoint` from another's, and `total` is the length of the bar.
    """

    def __init__(
        self,
        label: str = "",
        progress: bool | None = False,
        callback: Callback | None = None,
        checkpoint: PathLike | None = None,
        identify: Callable[[], dict[str, Any]] = dict,
        trail: Trail | None = None,
        ranks: Ranks | None = None,
        total: int | None = None,
    ) -> None:
        self.ranks = ranks or Ranks(None)
        self.checkpoint = Checkpoint(checkpoint, identify, trail, self.ranks)
        self.progress = Progress(label, progress, callback, total)

    def report(self, advance: int = 1, **figures: Any) -> None:
        """Finish an iteration. The state last offered to the checkpoint must still hold, as the run may halt here."""
        self.progress.report(advance, **figures)
        self.checkpoint.poll()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self.checkpoint)
            stack.enter_context(self.progress)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)
