"""Complex states as pairs of real numbers, which is all that solvers and samplers see of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldtorch.binding.arguments import placement
from ldtorch.binding.wrappers import Function, TakesBatches, Wrapper, rewritten


@dataclass(frozen=True)
class Pairing:
    """The real and the imaginary part lie along this `axis`, counted from the end: last, or before a grid's axes."""

    axis: int

    def split(self, z: Tensor) -> Tensor:
        return torch.stack([z.real, z.imag] if z.is_complex() else [z, torch.zeros_like(z)], self.axis)

    def join(self, pairs: Any) -> Any:
        if isinstance(pairs, np.ndarray):
            return pairs.take(0, self.axis) + 1j * pairs.take(1, self.axis)
        return torch.complex(*pairs.unbind(self.axis))


def is_complex(value: Any) -> bool:
    """Whether a number, an array, a tensor or nested lists of them hold complex numbers."""
    if isinstance(value, (list, tuple)):
        return any(map(is_complex, value))
    if isinstance(value, Tensor):
        return value.is_complex()
    return isinstance(value, (complex, np.ndarray, np.generic)) and np.iscomplexobj(value)


def numbers_of(value: Any, like: Tensor | None = None, axis: int = 0) -> Tensor:
    """Such a `value` as one tensor, real or complex, in the precision of `like`. A list is stacked along `axis`."""
    like = placement(value) if like is None else like
    if isinstance(value, (list, tuple)):
        return torch.stack(torch.broadcast_tensors(*(numbers_of(item, like, axis) for item in value)), axis)
    tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    return tensor.to(like.device, like.dtype.to_complex() if tensor.is_complex() else like.dtype)


class _Between(Wrapper):
    def __init__(self, function: Function, before: Function, after: Function, axis: int) -> None:
        super().__init__(function)
        self.before, self.after, self.axis = before, after, axis

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        *time, given = arguments
        value = self.function(*time, argument := self.before(given), **named)
        return self.after(numbers_of(value, given if isinstance(given, Tensor) else None, self.axis), argument)


def between(function: Function, before: Function, after: Callable[[Tensor, Tensor], Tensor]) -> Function:
    """`x ↦ after(function(z), z)` with `z = before(x)`, under the same mark. The time may come first."""
    return rewritten(function, lambda inner: _Between(inner, before, after, int(isinstance(function, TakesBatches))))


def real_matrix(real: Tensor, imaginary: Tensor) -> Tensor:
    """Complex matrices `(..., n, m)`, given by their parts, as the `(..., 2n, 2m)` that act on interleaved pairs."""
    rows = [torch.stack(row, -1).flatten(-2) for row in ((real, -imaginary), (imaginary, real))]
    return torch.stack(rows, -2).flatten(-3, -2)
