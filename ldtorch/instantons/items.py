"""Which arguments of a batched call have a batch axis, and the question that each item asks."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, placement, to_tensor
from ldtorch.errors import InputError
from ldtorch.instantons.batch_result import InstantonBatch
from ldtorch.instantons.solver.solve import Item, Starts
from ldtorch.problems.problem import BoundProblem, Problem, use_tensors

_AXES = (False, True, "start", "level", "both")


Part = tuple[BoundProblem, list[Item]]


def read_items(problem: Problem, kind: str, value: Any, batch: Any, guess: Any, tries: Starts) -> list[Part]:
    """The items of a batch or a sweep, with the problem whose rows they are. `value` is the call's argument `kind`."""
    if not isinstance(batch, (bool, str)) or batch not in _AXES:
        raise InputError(f'batch must be True, False, "start", "level" or "both", not {batch!r:.60}.')
    if problem.sweep is None:
        return [_read_batch(problem, kind, value, batch, guess, tries)]
    if batch in ("start", "both"):
        raise InputError("A sweep has one start for all its rows. Make the start a function of random inputs, or loop.")
    carried = problem.bind_rows()
    bounds = [row.bind() for row in problem.rows()] if carried is None else carried[:1]
    count, levels = len(bounds if carried is None else carried[1]), _read_levels(bounds[0], kind, value)
    if levels.ndim == 2 and len(levels) not in (1, count):
        raise InputError(f"The sweep has {count} rows and {kind} has {len(levels)}. Give as many, or one for all.")
    rows = zip(levels.expand(count, -1), _read_guesses(guess, count), strict=True)
    items = [Item.asked(kind, level, own, tries) for level, own in rows]
    if carried is None:
        return [(bound, [item]) for bound, item in zip(bounds, items, strict=True)]
    return [(carried[0], [replace(item, start=carried[1][n], index=n) for n, item in enumerate(items)])]


def read_tensors(problem: Problem, kind: str, value: Any, batch: Any) -> None:
    """Use each tensor of such a call once, for whoever watches."""
    if problem.sweep is not None:
        bound = problem.rows()[0].bind()
    else:
        bound = problem.bind() if batch is False else _read_starts(problem, kind, value, batch)[0]
    use_tensors(bound.system, bound.functional, value)


def _read_batch(problem: Problem, kind: str, value: Any, batch: Any, guess: Any, tries: Starts) -> Part:
    bound, starts = _read_starts(problem, kind, value, batch)
    levels = _read_levels(bound, kind, value)
    has_axis = levels.ndim == 2
    if batch == "start" and has_axis and len(levels) > 1:
        raise InputError(f'With batch="start", {kind} must be one value for all items. Use batch="both" for one each.')
    if not has_axis and (starts is None or batch == "both"):
        raise InputError(
            f"batch needs a leading axis on {kind}{' or on start' * (batch is True)}, with one entry for each item."
        )
    levels = levels.reshape(-1, bound.functional.size)
    count = max(len(levels), 1 if starts is None else len(starts))
    if starts is not None and not {len(levels), len(starts)} <= {1, count}:
        raise InputError(
            f"start has {len(starts)} rows and {kind} has {len(levels)}. Give as many of each, or one for all. If "
            'start is a single state with several axes, say batch="level".'
        )
    firsts = [None] * count if starts is None else starts.reshape(len(starts), -1).expand(count, -1)
    rows = enumerate(zip(levels.expand(count, -1), _read_guesses(guess, count), firsts, strict=True))
    return bound, [Item.asked(kind, level, own, tries, start=start, index=index) for index, (level, own, start) in rows]


def _read_starts(problem: Problem, kind: str, value: Any, batch: bool | str) -> tuple[BoundProblem, Tensor | None]:
    """The problem bound at one start, and all the starts if there are several."""
    shape = _shape_of(problem.start)
    if batch in ("start", "both") and not shape:
        raise InputError(f'batch="{batch}" needs a start with a leading axis, one state for each item.')
    # One axis is the state's own, unless nothing else could be the batch.
    has_rows = len(shape) > 1 or (len(shape) == 1 and (batch is not True or not _shape_of(value)))
    if batch == "level" or not has_rows or not shape[0]:
        return problem.bind(), None
    refusals = []
    for row in range(shape[0]):  # the first may be an item that fails
        try:
            bound = replace(problem, start=_row(problem.start, row, shape)).bind()
        except InputError as refusal:
            refusals.append(refusal)
        else:
            return bound, finite_tensor(problem.start, "start", bound.system.start)
        if row == 0 and batch is True:
            try:
                return problem.bind(), None
            except InputError:
                pass
    raise refusals[0]


def _row(start: Any, row: int, shape: tuple[int, ...]) -> Any:
    return start[row] if len(shape) > 1 else start[row : row + 1]


def _shape_of(value: Any) -> tuple[int, ...]:
    """The shape of an array in any form, and no axes for anything else, such as a function or a distribution."""
    try:
        return tuple(to_tensor(value, placement(value)).shape)
    except (TypeError, ValueError, RuntimeError):
        return ()


def _read_levels(bound: BoundProblem, kind: str, value: Any) -> Tensor:
    """`(count, k)` if the argument has a batch axis, else `(k,)`."""
    levels, functional = finite_tensor(value, kind, bound.system.start), bound.functional
    if levels.ndim == 0 or (levels.shape == functional.shape and functional.size > 1):
        return bound.level(levels, kind)
    if levels[0].numel() != functional.size:
        raise InputError(
            f"{kind} has shape {tuple(levels.shape)}, but the observable has shape {tuple(functional.shape)}. "
            "Give one such value for each item, along the first axis."
        )
    bound.level(levels[0], kind)
    return levels.reshape(len(levels), -1)


def _read_guesses(guess: Any, count: int) -> list[Any]:
    """One for each item, or None. An item that failed before begins afresh."""
    if not isinstance(guess, InstantonBatch):
        return [guess] * count
    if len(guess) != count:
        raise InputError(f"guess holds {len(guess)} instantons for a batch of {count}. Give as many, or one Instanton.")
    return [instanton if instanton.converged else None for instanton in guess]
