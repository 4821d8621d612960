"""The exceptions and warnings of the library."""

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
