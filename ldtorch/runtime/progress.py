"""The progress bar and the callback of a long call."""

import sys
from collections.abc import Callable
from typing import Any, Self

from ldtorch.errors import InputError
from ldtorch.runtime.job import is_first_rank

Callback = Callable[[dict[str, Any]], object]

# A bar that would vanish sooner than this is only flicker.
_QUIET_SECONDS = 2.0


class Progress:
    """A context whose `report` counts one iteration, shows its figures and hands them to the callback as a dict.

    With `progress=None` the bar appears once the call has lasted, and only in a terminal or a notebook.
    `pause` is called after each report, which is a safe point for a checkpoint.
    """

    def __init__(
        self,
        label: str,
        progress: bool | None = None,
        callback: Callback | None = None,
        total: int | None = None,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function of one dict of figures, not {callback!r:.60}.")
        self.callback, self.pause = callback, pause
        self.iteration = 0
        self.bar: Any = None
        if (_is_watched() if progress is None else progress) and is_first_rank():
            from tqdm.auto import tqdm

            self.bar = tqdm(desc=label, total=total, delay=0 if progress else _QUIET_SECONDS, leave=bool(progress))

    def report(self, advance: int = 1, **figures: Any) -> None:
        """Finish an iteration that moves the bar on by `advance`."""
        self.iteration += 1
        if self.bar is not None:
            self.bar.set_postfix(figures, refresh=False)
            self.bar.update(advance)
        if self.callback is not None:
            self.callback({"iteration": self.iteration, **figures})
        self.pause()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self.bar is not None:
            self.bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
