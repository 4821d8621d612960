"""A user's function of one state, called on batches of flat states."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ldtorch.binding.arguments import to_tensor
from ldtorch.binding.mapping import map_rows
from ldtorch.errors import InputError
from ldtorch.numerics.fourier import NEEDS_DENSE_ROWS, dense

_TIME_NAMES, _STATE_NAMES = {"t", "time"}, {"x", "y", "u", "state"}


def signature_of(function: Any) -> inspect.Signature | None:
    """The signature of a function or of a module's `forward`. Built-ins such as `torch.sin` have none."""
    try:
        return inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except (TypeError, ValueError):
        return None


def takes_time(function: Any, name: str, override: bool | None = None, arity: int = 1) -> bool:
    """Whether `function` has one required positional argument, the time, before its `arity` others."""
    if not callable(function):
        raise InputError(f"{name} must be a function or an nn.Module, not {function!r:.60}.")
    if (signature := signature_of(function)) is None:
        return bool(override)
    parameters = signature.parameters.values()
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    required = sum(p.default is p.empty for p in positional)
    if required > arity + 1:
        raise InputError(
            f"{name} has {required} required arguments, but takes {arity}, or {arity + 1} with the time first. "
            "Give its parameters default values, or bind them with functools.partial."
        )
    if override is None:
        if required == arity + 1:
            _require_time_first([p.name for p in positional[:required]], name)
        return required == arity + 1
    # One override serves all of a model's functions, so it passes over those with no room for the time.
    return override and (len(positional) > arity or any(p.kind is p.VAR_POSITIONAL for p in parameters))


def _require_time_first(names: list[str], name: str) -> None:
    """Refuse odeint's order, or a state that is spread over several arguments, where the names give that away."""
    if names[0] not in _TIME_NAMES and (names[0] in _STATE_NAMES or _TIME_NAMES.intersection(names)):
        raise InputError(
            f"{name} takes ({', '.join(names)}), so {names[0]} would be given the time. Put the time first and call it "
            "t. The state is one tensor, and a parameter needs a default value or functools.partial."
        )


def modules_of(*functions: Any) -> list[nn.Module]:
    """The modules among `functions`, counting the owner of a bound method."""
    owners = (getattr(function, "__self__", function) for function in functions)
    return [owner for owner in owners if isinstance(owner, nn.Module)]


def modules_behind(*functions: Any) -> list[nn.Module]:
    """The modules that plain `functions` name, as a lambda does that wraps a network."""
    plain = (getattr(function, "function", function) for function in functions)
    names = [inspect.getclosurevars(function) for function in plain if inspect.isfunction(function)]
    return modules_of(*(value for each in names for value in (*each.nonlocals.values(), *each.globals.values())))


def with_batch_axis(function: Callable[..., Any], time_dependent: bool) -> Callable[..., Tensor]:
    """A function of batches `(count, *state)`, as a function of one state."""

    def single(*arguments: Tensor) -> Tensor:
        time, states = arguments[:time_dependent], arguments[time_dependent:]
        value = function(*time, *(state[None] for state in states))
        if not (isinstance(value, Tensor) and value.shape[:1] == (1,)):
            raise TypeError("the function does not return a batch")
        return value[0]

    return single


class Batched:
    """`function([t,] *arguments)`, written for one state, as `f(t, *flat_arguments)` over any leading axes.

    Each argument is `(..., size)` and all share their leading axes; `t` broadcasts to those. The result is
    `(..., *shape)`. `probe` builds one and fills in what the function turns out to need.
    """

    def __init__(self, function: Callable[..., Any], shapes: Sequence[torch.Size], time_dependent: bool) -> None:
        self.function = function
        self.argument_shapes = tuple(shapes)
        self.time_dependent = time_dependent
        self.shape = torch.Size()
        self.vectorised = True
        self.calls_autograd = False

    def __call__(self, t: Tensor, *arguments: Tensor) -> Tensor:
        batch = arguments[0].shape[:-1]
        rows = (math.prod(batch),) if batch else ()
        shaped = [_reshape(a, rows + shape) for a, shape in zip(arguments, self.argument_shapes, strict=True)]
        if self.time_dependent:
            shaped.insert(0, t.expand(batch).reshape(rows))
        if not batch:
            return self.single(*shaped)
        if rows == (0,):
            return arguments[0].new_zeros(batch + self.shape)
        if self.vectorised:
            return _reshape(self._mapped(shaped), batch + self.shape)
        return torch.stack([self.single(*row) for row in zip(*shaped, strict=True)]).reshape(batch + self.shape)

    def single(self, *arguments: Tensor) -> Tensor:
        """The function at one state, given in the user's own shapes."""
        if not self.calls_autograd:
            return self._assembled(self.function(*arguments), arguments[-1])
        tracking = torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = [a.clone() if tracking and a.requires_grad else a.detach().requires_grad_() for a in arguments]
            value = self._assembled(self.function(*inputs), arguments[-1])
        return value if tracking else value.detach()

    def _assembled(self, value: Any, like: Tensor) -> Tensor:
        return _assemble(value, like)

    def _mapped(self, arguments: list[Tensor]) -> Tensor:
        like = arguments[-1]

        def parts(*row: Tensor) -> Tensor | tuple[Tensor, ...]:
            value = self.function(*row)
            if isinstance(value, (tuple, list)) and len(self.shape) == 1:
                return tuple(_assemble(item, like) for item in value)
            return _assemble(value, like)

        # The function may take a Fourier transform of its own.
        value = map_rows(parts, [dense(a) if NEEDS_DENSE_ROWS and 0 in a.stride() else a for a in arguments])
        # Stacking out here keeps each coordinate contiguous over the batch, which is what vectorises.
        return torch.stack(value).T if isinstance(value, tuple) else dense(value)


class NativelyBatched(Batched):
    """The same for a function that is written for batches. The times are `(count,)`, or have `time_axes` more."""

    time_axes = 0

    def __call__(self, t: Tensor, *arguments: Tensor) -> Tensor:
        batch = arguments[0].shape[:-1]
        if not (count := math.prod(batch)):
            return arguments[0].new_zeros(batch + self.shape)
        shaped = [a.reshape(count, *shape) for a, shape in zip(arguments, self.argument_shapes, strict=True)]
        times = [t.expand(batch).reshape(count, *[1] * self.time_axes)] if self.time_dependent else []
        value = self.single(*times, *shaped)
        if value.shape[:1] != (count,):
            raise ValueError(f"it returned shape {tuple(value.shape)} for a batch of {count}")
        return value.reshape(batch + value.shape[1:])

    def _assembled(self, value: Any, like: Tensor) -> Tensor:
        if isinstance(value, (tuple, list)):
            return torch.stack(torch.broadcast_tensors(*(_assemble(item, like) for item in value)), 1)
        return _assemble(value, like)


def _reshape(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    return tensor if tensor.shape == shape else tensor.reshape(shape)


def _assemble(value: Any, like: Tensor) -> Tensor:
    if isinstance(value, Tensor) and value.dtype == like.dtype:
        return value
    if isinstance(value, (int, float)):
        return torch.full((), value, dtype=like.dtype, device=like.device)
    if isinstance(value, (tuple, list)):
        parts = [_assemble(item, like) for item in value]
        return torch.stack(parts if all(p.shape == parts[0].shape for p in parts) else torch.broadcast_tensors(*parts))
    return to_tensor(value, like)
