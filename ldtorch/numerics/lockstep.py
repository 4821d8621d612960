"""Many problems in lock step: each is a coroutine that decides for itself, and their arithmetic is done together.

`await batched(function, *arguments)` pauses a problem until the others have asked too. Then `function` runs once, with
each argument stacked along a first axis, and each problem gets its row of the result. The call that stands earliest in
the program runs first, so that problems which took different branches meet again, as the threads of a GPU do
(Radul et al., "Automatically batching control-intensive programs for modern accelerators", 2020).

A coroutine must not `await` inside a context such as `torch.no_grad`, which would then hold for the others too.
"""

import math
from collections import deque
from collections.abc import Callable, Coroutine, Generator, Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch

from ldtorch.errors import ConvergenceError, InputError
from ldtorch.numerics.rows import Array, layout_of, stack, unstack

T = TypeVar("T")
Job = Coroutine[Any, Any, T]

# These may be the fault of one problem, and leave the others running. Any other exception ends them all.
_OWN_ERRORS = (InputError, ConvergenceError)


@dataclass
class _Call:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def __await__(self) -> Generator[Any, Any, Any]:
        return (yield self)


@dataclass
class _Fork:
    jobs: list[Job[Any]]
    results: dict[int, Any] = field(default_factory=dict)
    error: Exception | None = None

    def __await__(self) -> Generator[Any, Any, list[Any]]:
        return (yield self) if self.jobs else []


def batched(function: Callable[..., Any], *arguments: Any, **options: Any) -> _Call:
    """One problem's row of `function`, which works on rows. A method's object is stacked like the `arguments`.

    Problems go together if their `options` are equal and their arguments have one layout, but no more of them than the
    `room` of any argument.
    """
    if hasattr(function, "__func__"):
        return _Call(function.__func__, (function.__self__, *arguments), options)  # type: ignore[attr-defined]
    return _Call(function, arguments, options)


async def together(jobs: Iterable[Job[T]]) -> list[T]:
    """The results of `jobs`, which run in lock step with each other and with all other problems."""
    return await _Fork(list(jobs))


async def agreed(count: int, factor: float = 2.0) -> int:
    """At least `count` and at most `factor` times it, so that problems that could use more end with equal sizes."""
    return int(await batched(_rounded_up, count, factor=factor))


def _rounded_up(counts: Array, factor: float) -> Array:
    shared = np.zeros_like(counts)
    for count in np.unique(counts[counts > 0])[::-1]:
        if not shared[counts == count].any():
            shared[(counts <= count) & (counts > count / factor)] = count
    return shared


@dataclass(eq=False)
class _Turn:
    """A job at one pause. `parent` is the turn that forked it, as its `place`-th."""

    job: Any
    parent: "_Turn | None" = None
    place: int = 0
    request: Any = None

    @cached_property
    def position(self) -> tuple[int, ...]:
        """The line at each level of its calls."""
        lines, job = [], self.job
        while hasattr(job, "cr_frame"):
            lines.append(job.cr_frame.f_lineno)
            job = job.cr_await
        return (*(self.parent.position if self.parent else ()), *lines)


def run(job: Job[T]) -> T:
    """The result of `job`. It records no graph but where it asks for one, and a failed row may hold NaN."""
    ready: deque[tuple[_Turn, Any]] = deque([(_Turn(job), None)])
    waiting: dict[Hashable, list[_Turn]] = {}
    try:
        with torch.no_grad(), np.errstate(all="ignore"):
            while True:
                if not ready:
                    keys = list(waiting)
                    key = (
                        min(keys, key=lambda key: min(turn.position for turn in waiting[key])) if keys[1:] else keys[0]
                    )
                    ready.extend(_serve(waiting.pop(key)))
                last, answer = ready.popleft()
                turn = _Turn(last.job, last.parent, last.place)
                try:
                    turn.request = turn.job.throw(answer.error) if type(answer) is _Raised else turn.job.send(answer)
                except (StopIteration, *_OWN_ERRORS) as end:
                    if turn.parent is not None:
                        ready.extend(_join(turn.parent, turn.place, end))
                    elif isinstance(end, StopIteration):
                        return end.value
                    else:
                        raise
                    continue
                if isinstance(call := turn.request, _Fork):
                    ready.extend((_Turn(child, turn, place), None) for place, child in enumerate(call.jobs))
                else:
                    key = (call.function, *map(layout_of, call.arguments), *call.options.items())
                    waiting.setdefault(key, []).append(turn)
    finally:
        for turn, _ in ready:
            turn.job.close()


@dataclass
class _Raised:
    error: Exception


def _join(parent: _Turn, place: int, end: Exception) -> list[tuple[_Turn, Any]]:
    """Note how a forked job ended. After the last one the parent goes on, or gets the first error."""
    fork = parent.request
    fork.results[place] = getattr(end, "value", None)
    fork.error = fork.error or (None if isinstance(end, StopIteration) else end)
    if len(fork.results) < len(fork.jobs):
        return []
    return [(parent, _Raised(fork.error) if fork.error else [fork.results[n] for n in range(len(fork.jobs))])]


def _serve(turns: list[_Turn]) -> list[tuple[_Turn, Any]]:
    """Run one call for all the `turns` that wait for it."""
    call, count = turns[0].request, len(turns)
    rooms = (getattr(argument, "room", count) for argument in call.arguments if hasattr(type(argument), "room"))
    size = count if count == 1 else math.ceil(count / math.ceil(count / min(rooms, default=count)))
    if size == count:
        try:
            with torch.enable_grad():  # so that a function which records a graph joins it to its arguments'
                columns = list(map(stack, zip(*(turn.request.arguments for turn in turns), strict=True)))
            result = call.function(*columns, **call.options)
            with torch.enable_grad():
                return list(zip(turns, unstack(result, count), strict=True))
        except _OWN_ERRORS as error:
            if count == 1:
                return [(turns[0], _Raised(error))]
            size = math.ceil(count / 2)  # to find whose error it is
    return [answer for first in range(0, count, size) for answer in _serve(turns[first : first + size])]
