"""Results: frozen dataclasses of tensors that register themselves, and their form as plain containers."""

import dataclasses
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError, InputError

_RESULT_KEY = "__result__"
_KINDS: dict[str, type["Result"]] = {}


class Result:
    """Base of every result. Decorate a subclass with `@dataclass(frozen=True, eq=False, repr=False)`.

    Fields hold tensors, numbers, strings, None, other results, and lists, tuples or dicts of those. Files store
    the class and field names, so neither may change, and a field that is added later needs a default.
    """

    headline: ClassVar[tuple[str, ...]] = ()
    """The attributes that `repr` shows."""
    shared: ClassVar[tuple[str, ...]] = ("seed",)
    """The numbers that stay single when results are `stacked`."""

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = cls

    def detach(self) -> Self:
        """The same result with no graph. A deep copy or a pickle of a result has none either."""
        return with_tensors(self, Tensor.detach)

    def to_dict(self) -> dict[str, Any]:
        """One row for pandas or a logger: numbers, strings and NumPy arrays, by name.

        Inner results and dicts are flattened, as in "search.starts". Lists of further results are left out.
        """
        return dict(entry for name, value in _fields(self).items() for entry in _flattened(name, value))

    def __copy__(self) -> Self:
        return type(self)(**_fields(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(_fields(self.detach()).values())

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in self.headline}
        shown = ", ".join(f"{name}={_brief(value)}" for name, value in values.items() if value is not None)
        return f"{type(self).__name__}({shown})"


def _fields(result: Any) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}


def with_tensors(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A result, or any container of results, with each tensor changed."""
    if isinstance(value, Result):
        return type(value)(**with_tensors(_fields(value), change))
    if isinstance(value, dict):
        return {key: with_tensors(item, change) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(with_tensors(item, change) for item in value)
    return change(value) if isinstance(value, Tensor) else value


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, (Result, dict)):
        for key, item in (value if isinstance(value, dict) else _fields(value)).items():
            if isinstance(key, str):
                yield from _flattened(key if name == "details" else f"{name}.{key}", item)
    elif isinstance(value, Tensor):
        yield name, value.detach().cpu().numpy().copy() if value.ndim else value.item()
    elif not isinstance(value, (list, tuple)):
        yield name, value
    elif value and not any(isinstance(item, (Result, Tensor, list, tuple)) for item in value):
        yield name, np.array(value)


def tabulated(solve: Callable[[int], Any], count: int, name: str) -> Any:
    """The results of so many rows, `stacked`. All are tried, and the error for any that fail holds the others."""
    results, errors = [], {}
    for row in range(count):
        try:
            results.append(solve(row))
        except (ConvergenceError, InputError) as error:
            errors[row] = error
            results.append(getattr(error, "result", None))
    if not errors:
        return stacked(results)
    row, first = next(iter(errors.items()))
    if len(errors) == count and isinstance(first, InputError):  # the fault is the call's
        raise first
    is_whole = len({type(result) for result in results}) == 1 and results[0] is not None
    raise ConvergenceError(
        f"{len(errors)} of {count} {name} failed. This error's result holds the others.\n  Number {row}: {first}",
        stacked(results) if is_whole else results,
    )


def stacked(results: Sequence[Any]) -> Any:
    """Results of one kind as one, with a leading axis on its numbers. What does not stack is listed, unless alike."""
    first = results[0]
    like = next(value for value in _fields(first).values() if isinstance(value, Tensor))

    def column(name: str, values: list[Any]) -> Any:
        if all(isinstance(value, Tensor) and value.shape == values[0].shape for value in values):
            return torch.stack(values)
        if name not in first.shared and all(isinstance(value, (int, float)) for value in values):
            return torch.from_numpy(np.array(values)).to(like.device)
        is_alike = all(isinstance(value, (str, int, type(None))) for value in values) and len(set(values)) == 1
        return values[0] if is_alike else tuple(values)

    return type(first)(**{name: column(name, [getattr(each, name) for each in results]) for name in _fields(first)})


def _brief(value: Any) -> str:
    if isinstance(value, Tensor):
        return _brief(value.tolist()) if value.numel() <= 6 else f"<{'×'.join(map(str, value.shape))} values>"
    if isinstance(value, (list, tuple)):
        if len(value) > 6 or any(isinstance(item, Result) for item in value):
            return f"<{len(value)} item{'s' * (len(value) != 1)}>"
        return f"[{', '.join(map(_brief, value))}]"
    return f"{value:.7g}" if isinstance(value, (float, complex)) else repr(value)


def to_plain(value: Any) -> Any:
    """`value` as the containers and CPU tensors that `torch.load(weights_only=True)` accepts."""
    if isinstance(value, Result) and dataclasses.is_dataclass(value):
        return {_RESULT_KEY: type(value).__name__, **to_plain(_fields(value))}
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)  # a copy, or a view would drag its whole storage along
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)(to_plain(item) for item in value)
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    raise InputError(f"Cannot save a {type(value).__name__}. Save a result, or a list or dict of results and tensors.")


def from_plain(value: Any, device: torch.device | str = "cpu") -> Any:
    """The inverse of `to_plain`, with the tensors on `device`."""
    if isinstance(value, (list, tuple)):
        return type(value)(from_plain(item, device) for item in value)
    if not isinstance(value, dict):
        return value.to(device) if isinstance(value, Tensor) else value
    fields = {key: from_plain(item, device) for key, item in value.items() if key != _RESULT_KEY}
    if _RESULT_KEY not in value:
        return fields
    if value[_RESULT_KEY] not in _KINDS:
        _register_all()
    try:
        return _KINDS[value[_RESULT_KEY]](**fields)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"The file holds a {value[_RESULT_KEY]} that this release cannot rebuild ({error}). Upgrade ldtorch."
        ) from error


def moved(value: Any, device: torch.device) -> Any:
    """A copy of anything that can be saved, on `device`."""
    return from_plain(to_plain(value), device)


def _register_all() -> None:
    """A result registers when its module is imported, which the package puts off until a name is used."""
    package = sys.modules["ldtorch"]
    for name in package.__all__:
        getattr(package, name)
