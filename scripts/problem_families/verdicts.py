"""Make one call under a limit of processor time, and judge what came of it."""

import signal
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum

import ldtorch as ld
from problem_families.calls import Reading


class Verdict(StrEnum):
    RIGHT = "right"
    WARNED = "warned"
    LOUD = "loud"
    SLOW = "slow"
    WRONG = "silently wrong"
    CRASHED = "crashed"


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    detail: str
    seconds: float


class _OutOfTime(BaseException):
    """No `except Exception` on the way may swallow it."""


def judge(call: Callable[[], Reading], limit: float) -> Outcome:
    began = time.process_time()
    verdict, detail = _attempt(call, limit)
    return Outcome(verdict, detail, time.process_time() - began)


def _attempt(call: Callable[[], Reading], limit: float) -> tuple[Verdict, str]:
    try:
        with warnings.catch_warnings(record=True) as caught, _stopped_after(limit):
            warnings.simplefilter("always")
            reading = call()
    except _OutOfTime:
        return Verdict.SLOW, f"stopped after {limit:g} s"
    except (ld.InputError, ld.ConvergenceError) as error:
        return Verdict.LOUD, f"{type(error).__name__}: {error}"
    except Exception:
        return Verdict.CRASHED, traceback.format_exc(limit=-6)
    if doubts := [warning.message for warning in caught if issubclass(warning.category, ld.AccuracyWarning)]:
        return Verdict.WARNED, f"{'though right' if reading.is_right else 'and wrong'}: {reading}. {doubts[0]}"
    return Verdict.RIGHT if reading.is_right else Verdict.WRONG, str(reading)


@contextmanager
def _stopped_after(seconds: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _OutOfTime

    previous = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1.0)  # it repeats, since an exception in a destructor is dropped
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
