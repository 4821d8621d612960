"""Users' functions under what a call knows of them: that they take batches, or some of their parameters' values."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ldtorch.binding.batching import modules_of, signature_of

Function = Callable[..., Any]
Rewrite = Callable[[Function], Function]


class Wrapper:
    """Stands for `function`, and keeps its name, its signature and its module in sight."""

    def __init__(self, function: Function) -> None:
        self.function, self.__name__ = function, getattr(function, "__name__", type(function).__name__)
        self.__self__ = next(iter(modules_of(function)), None)

    @property
    def __signature__(self) -> inspect.Signature:
        return signature_of(self.function) or inspect.signature(lambda *arguments: None)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)


class TakesBatches(Wrapper):
    """Marks a function of `(count, *state)`. It is always the outermost wrapper."""


def marked(function: Any, batched: bool) -> Any:
    """`function`, with that mark if it is `batched`. A constant stays as it is."""
    return TakesBatches(function) if batched and callable(function) and type(function) is not TakesBatches else function


def rewritten(function: Function, rewrite: Rewrite) -> Function:
    """`rewrite(function)`, under the same mark. Whatever holds the user's functions has a `rewritten` of its own."""
    if isinstance(function, TakesBatches):
        return TakesBatches(rewritten(function.function, rewrite))
    return function.rewritten(rewrite) if hasattr(function, "rewritten") else rewrite(function)


class Converting(Wrapper):
    """`function`, whose argument at `place` is converted first."""

    def __init__(self, function: Function, place: int, convert: Callable[[Tensor], Any]) -> None:
        super().__init__(function)
        self.place, self.convert = place, convert

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        given = list(arguments)
        given[self.place] = self.convert(given[self.place])
        return self.function(*given, **named)


def converting(function: Function, place: int, convert: Callable[[Tensor], Any]) -> Function:
    """That, under the same mark."""
    return rewritten(function, lambda inner: Converting(inner, place, convert))


class Given(Wrapper):
    """`function` with the present `values` of those of its parameters that they name.

    A name is that of an argument with a default, or the dotted name of a tensor of its module.
    """

    def __init__(self, function: Function, values: Mapping[str, Any]) -> None:
        super().__init__(function)
        signature, owner = signature_of(function), self.__self__
        optional = [p.name for p in (signature.parameters.values() if signature else ()) if p.default is not p.empty]
        held = dict([*owner.named_parameters(), *owner.named_buffers()]) if owner is not None else {}
        self.values, self.arguments = values, [name for name in values if name in optional]
        self.tensors = {name: held[name] for name in values if name in held and name not in optional}
        self._caller = _Caller(function, owner)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        like = arguments[min(1, len(arguments) - 1)]
        for name in self.arguments:
            value = self.values[name]
            if isinstance(like, Tensor) and like.is_floating_point():
                named[name] = value.to(like.device, like.dtype)
            else:  # a function of arrays, or of named inputs
                named[name] = value.detach().cpu().numpy()[()] if _has_arrays(like) else value
        if not self.tensors:
            return self.function(*arguments, **named)
        tensors = {f"owner.{name}": self.values[name].to(own).expand_as(own) for name, own in self.tensors.items()}
        return torch.func.functional_call(self._caller, tensors, arguments, named)


def _has_arrays(argument: Any) -> bool:
    return isinstance(
        next(iter(argument.values())) if isinstance(argument, dict) else argument, (np.ndarray, np.generic)
    )


class _Caller(nn.Module):
    """`functional_call` reaches only `forward`, and a function may be any method of its `owner`."""

    def __init__(self, function: Function, owner: nn.Module | None) -> None:
        super().__init__()
        self.owner, self.call = owner, lambda *arguments, **named: function(*arguments, **named)

    def forward(self, *arguments: Any, **named: Any) -> Any:
        return self.call(*arguments, **named)
