"""Filtering warnings in one thread, and for a while."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _InThread:
    """Stands in a filter for the pattern of a message, and matches in the thread that made it."""

    def __init__(self, beginning: str) -> None:
        self.beginning = beginning
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread and message.startswith(self.beginning)


@contextmanager
def muted(category: type[Warning] = Warning, beginning: str = "", action: str = "ignore") -> Iterator[None]:
    """Ignore this thread's warnings of a `category` whose messages have this `beginning`, or take another `action`.

    `warnings.catch_warnings` swaps the filters of the whole process, so two threads can leave them muted for good.
    """
    filters: Any = warnings.filters
    here = _InThread(beginning)
    filters.insert(0, entry := (action, here, category, None, 0))
    try:
        yield
    finally:
        here.thread = None  # another thread may have copied the filters meanwhile
        with suppress(ValueError):
            filters.remove(entry)
