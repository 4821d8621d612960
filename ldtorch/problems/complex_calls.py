"""Public calls on complex states. Arguments become pairs of real numbers at the door, and results complex again."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from torch import Tensor

from ldtorch.binding.arguments import ComplexValues, placement
from ldtorch.binding.wrappers import marked
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.models.complex_models import paired
from ldtorch.models.model import Model
from ldtorch.models.pairing import Pairing, between, is_complex, numbers_of
from ldtorch.models.parameters import RandomParameters
from ldtorch.numerics.muting import muted
from ldtorch.problems.problem import Problem
from ldtorch.runtime.results import Result

P = ParamSpec("P")
T = TypeVar("T")

# The fields of results that have an entry for each coordinate.
_STATE_FIELDS = frozenset(
    [
        "attractors",
        "control",
        "exit_point",
        "exit_points",
        "exit_states",
        "hitting_states",
        "modes",
        "momentum",
        "path",
        "saddle",
        "start",
        "state",
        "states",
        "variance",
        "velocities",
        "variance_error",
    ]
)
# The arguments that may hold earlier results, or paths or controls to begin from.
_GUESSES = ("guess", "starts", "guide", "instanton")


def with_complex_states(*states: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Lets a call take complex states: the start of its `problem`, or for its `model` the arguments named `states`."""

    def decorate(call: Callable[P, T]) -> Callable[P, T]:
        names = list(inspect.signature(call).parameters)

        @wraps(call)
        def wrapped(*arguments: P.args, **named: P.kwargs) -> T:
            given = dict(zip(names, arguments, strict=False)) | named
            changes, pairing = _of_model(given, states) if states else _of_problem(given)
            if pairing is None:
                return call(*arguments, **named)
            changes = {
                name: _split(given[name], pairing) for name in _GUESSES if name in given and name not in changes
            } | changes
            positional = [changes.pop(name, value) for name, value in zip(names, arguments, strict=False)]
            try:
                return _joined(call(*positional, *arguments[len(names) :], **named | changes), pairing)  # type: ignore[arg-type]
            except ConvergenceError as error:
                error.result = _joined(error.result, pairing)
                raise

        return wrapped

    return decorate


def paired_problem(problem: Problem) -> Problem:
    """The `problem` for pairs, whose model has a `pairing`, if its start is complex."""
    if not _is_complex_start(problem.model, problem.start, problem.batched):
        return problem
    model = paired(problem.model, _example(problem.start))
    return dataclasses.replace(problem, model=model, start=_states(problem.start, model))


def _of_problem(given: dict[str, Any]) -> tuple[dict[str, Any], Pairing | None]:
    problem = given.get("problem")
    if not isinstance(problem, Problem) or (real := paired_problem(problem)) is problem:
        return {}, None
    changes: dict[str, Any] = {"problem": real}
    if given.get("batch") is True and isinstance(real.start, Tensor) and real.start.ndim <= 2:
        # One axis is the state's own, unless nothing else could be the batch. That of the pairs does not count.
        levels = [given.get(name) for name in ("target", "above", "below", "multiplier")]
        has_rows = any(isinstance(level, (list, tuple)) or getattr(level, "ndim", 0) for level in levels)
        changes["batch"] = "level" if has_rows or real.start.ndim == 1 else "start"
    return changes, real.model.pairing


def _of_model(given: dict[str, Any], states: tuple[str, ...]) -> tuple[dict[str, Any], Pairing | None]:
    model, values = given.get("model"), {name: given[name] for name in states if given.get(name) is not None}
    if not (isinstance(model, Model) and any(_is_complex_start(model, value, False) for value in values.values())):
        return {}, None
    real = paired(model, _example(next(iter(values.values()))))
    return {name: _states(value, real) for name, value in values.items()} | {"model": real}, real.pairing


def _is_complex_start(model: Model, start: Any, batched: bool) -> bool:
    if not (callable(start) and isinstance(model, RandomParameters) and isinstance(model.drift, Model)):
        return is_complex(_plain(start))
    try:
        with muted():
            model.bind(marked(start, batched or model.batched), differentiable=False)
    except InputError as error:
        return isinstance(error.__cause__, ComplexValues)
    return False


def _plain(value: Any) -> Any:
    """The states of a fixed point or a cycle, or of a list of them."""
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return getattr(value, "state", getattr(value, "states", None)) if isinstance(value, Result) else value


def _example(value: Any) -> Tensor | None:
    try:
        return None if callable(value) else numbers_of(_plain(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"A complex state must be a number, or a tensor, array or list of numbers: {error}."
        ) from error


def _states(value: Any, model: Model) -> Any:
    """An argument that holds states, as pairs. Real numbers stand for complex ones."""
    pairing = model.pairing
    assert pairing is not None
    if callable(value):
        return between(value, lambda theta: theta, lambda state, theta: pairing.split(state))
    if isinstance(value, Result) or (isinstance(value, (list, tuple)) and any(isinstance(v, Result) for v in value)):
        return _split(value, pairing)
    _example(value)
    states = numbers_of(value, placement(value, model.modules()))
    if states.ndim < -pairing.axis - 1:
        raise InputError(f"A state of shape {tuple(states.shape)} is no field. Give it the shape of the grid.")
    return pairing.split(states)


def _split(value: Any, pairing: Pairing) -> Any:
    if isinstance(value, (list, tuple)) and not any(isinstance(item, (list, tuple, complex)) for item in value):
        return type(value)(_split(item, pairing) for item in value)
    if is_complex(value):
        return pairing.split(numbers_of(value))
    return _changed(value, lambda name, tensor, result: pairing.split(tensor) if tensor.is_complex() else tensor)


def _joined(value: Any, pairing: Pairing) -> Any:
    def join(name: str, tensor: Tensor, result: Any) -> Tensor:
        if name == "control" and not tensor.numel():
            return tensor
        is_mixed = name == "control" and pairing.axis == -1 and tensor.shape != result.path.shape
        return pairing.join(tensor.unflatten(-1, (-1, 2)) if is_mixed else tensor)

    return _changed(value, join)


def _changed(value: Any, change: Callable[[str, Tensor, Any], Tensor]) -> Any:
    """A result, or any container of results, with each field of states changed."""
    if type(value) in (list, tuple):
        return type(value)(_changed(item, change) for item in value)
    if isinstance(value, dict):
        return {key: _changed(item, change) for key, item in value.items()}
    if not isinstance(value, Result):
        return value
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}  # type: ignore[arg-type]
    return type(value)(
        **{
            name: change(name, item, value)
            if name in _STATE_FIELDS and isinstance(item, Tensor)
            else _changed(item, change)
            for name, item in fields.items()
        }
    )
