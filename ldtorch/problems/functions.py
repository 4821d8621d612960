"""A user's function of one state, probed and batched for a model. With a NumPy solver it may be in NumPy too."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldtorch.binding.batching import Batched, NativelyBatched
from ldtorch.binding.probes import probe
from ldtorch.binding.wrappers import converting
from ldtorch.errors import InputError
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.system import System
from ldtorch.numerics.muting import muted
from ldtorch.problems.differences import Differenced, Opaque


def state_function(
    function: Callable[..., Any], name: str, system: System, timed: bool, differentiable: bool = False
) -> Batched:
    """`function`, which messages call `name`, as a function of `(t, x)` on flat states."""
    start, is_opaque = system.space.unpack(system.start), isinstance(function, Opaque)
    function = function.function if isinstance(function, Opaque) else function
    function = getattr(system.space, "adapted", lambda same: same)(function)
    if system.is_discrete and timed:
        function = converting(function, 0, lambda t: t.long() if isinstance(t, Tensor) else int(t))
    if is_opaque:
        return Differenced(function, name, system, timed)
    if isinstance(system.flow, BlackBox):
        with muted():
            with contextlib.suppress(InputError):
                batched = probe(function, name, start, time_dependent=timed, differentiable=False)
                if batched.vectorised:
                    return batched
            with contextlib.suppress(Exception):  # it is no NumPy function either, and the probe below says why
                return _OnArrays(function, start, timed)
    return probe(function, name, start, time_dependent=timed, differentiable=differentiable)


def example_arguments(system: System, timed: bool) -> list[Tensor]:
    """What such a function is called with at the start."""
    start = system.space.unpack(system.start.detach())
    return [start.new_zeros(())] * timed + [start]


def is_condition(batched: Batched, system: System) -> bool:
    """Whether the function returns True or False."""
    arguments: list[Any] = example_arguments(system, batched.time_dependent)
    if isinstance(batched, Differenced):
        return batched.is_condition
    if isinstance(batched, _OnArrays):
        arguments = [argument.cpu().numpy() for argument in arguments]
    if isinstance(batched, NativelyBatched):
        arguments = [argument[None] for argument in arguments]
    value = None if batched.calls_autograd else batched.function(*arguments)
    return isinstance(value, bool) or getattr(value, "dtype", None) in (torch.bool, np.dtype(bool))


class _OnArrays(Batched):
    """A function of NumPy arrays, called one state at a time."""

    def __init__(self, function: Callable[..., Any], start: Tensor, timed: bool) -> None:
        super().__init__(function, [start.shape], timed)
        value = self._values(start.new_zeros(1), start[None])[0]
        self.shape, self.vectorised = value.shape, False
        if not value.isfinite().all():
            raise ValueError("not finite at the start")

    def __call__(self, t: Tensor, *arguments: Tensor) -> Tensor:
        batch = arguments[0].shape[:-1]
        states = arguments[0].reshape(batch.numel(), *self.argument_shapes[0])
        return self._values(t.expand(batch).flatten(), states).reshape(batch + self.shape)

    def _values(self, times: Tensor, states: Tensor) -> Tensor:
        columns = [times.tolist()] * self.time_dependent + [states.cpu().numpy().copy()]
        return states.new_tensor(np.array(list(map(self.function, *columns)), dtype=float))
