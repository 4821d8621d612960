"""Results: frozen dataclasses of tensors that register themselves, and their form as plain containers."""

import dataclasses
import sys
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ldtorch.errors import InputError

_RESULT_KEY = "__result__"
_KINDS: dict[str, type["Result"]] = {}


class Result:
    """Base of every result. Decorate a subclass with `@dataclass(frozen=True, eq=False, repr=False)`.

    Fields hold tensors, numbers, strings, None, other results, and lists, tuples or dicts of those. Files store
    the class and field names, so neither may change, and a field that is added later needs a default.
    """

    headline: ClassVar[tuple[str, ...]] = ()
    """The attributes that `repr` shows."""

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = cls

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in self.headline}
        shown = ", ".join(f"{name}={_brief(value)}" for name, value in values.items() if value is not None)
        return f"{type(self).__name__}({shown})"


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
        fields = {field.name: to_plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {_RESULT_KEY: type(value).__name__, **fields}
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
