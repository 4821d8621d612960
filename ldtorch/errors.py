"""The exceptions and warnings of the library."""

import inspect
import warnings
from typing import Any


class InputError(ValueError):
    """An argument cannot be used. The message names it and the cure."""


class ConvergenceError(RuntimeError):
    """A solver stopped short of a checked answer. `result` holds what it had reached, if anything."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class AccuracyWarning(UserWarning):
    """A result was returned, but something shows that it is less accurate than it looks."""


class PerformanceWarning(UserWarning):
    """The result is unaffected, but the call takes a much slower route than it could."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the line that called the library, however deep in it the cause is found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("ldtorch", "torch", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
