"""A function that autograd cannot follow, with derivatives by central differences. No point is paid for twice."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldtorch.binding.batching import Batched
from ldtorch.binding.wrappers import TakesBatches, Wrapper
from ldtorch.errors import InputError
from ldtorch.models.system import System

# The step of the first derivative, of the second and of any higher, as shares of an input's spread. They are longer
# than rounding asks, since a legacy solver has a tolerance of its own.
_STEPS = {torch.float64: (1e-4, 2e-3, 2e-2), torch.float32: (1e-2, 5e-2, 1e-1)}
_REMEMBERED_NUMBERS = 2**20


class Opaque(Wrapper):
    """Marks such a function."""


class Differenced(Batched):
    """It gets NumPy arrays, or tensors if it does not take those."""

    def __init__(self, function: Callable[..., Any], name: str, system: System, timed: bool) -> None:
        start = system.space.unpack(system.start.detach())
        super().__init__(function, [start.shape], timed)
        self.vectorised, self._known = False, dict[bytes, np.ndarray]()
        with torch.no_grad():
            ends = system.initial.launch(torch.outer(start.new_tensor([-1, 1]), start.new_ones(system.initial.inputs)))
        spreads = system.space.observed(ends[0]).diff(dim=0)[0].abs() / 2
        self.spreads = spreads.where(spreads > 0, start.flatten().abs().clamp(min=1))
        errors = []
        for self._convert in (np.array, torch.tensor):
            try:
                value = self._called(np.zeros(1), start.cpu().double().numpy()[None])[0]
                self.shape, self.is_condition = torch.Size(value.shape), value.dtype == bool
                if not np.isfinite(value).all():
                    raise ValueError("it is NaN or infinite there")
                return
            except Exception as error:
                errors.append(error)
        raise InputError(
            f"{name} failed on an array of shape {tuple(start.shape)} at the start: {errors[0]}"
        ) from errors[0]

    def _called(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        columns = [times] * self.time_dependent + [states]
        if isinstance(self.function, TakesBatches):
            return np.asarray(self.function(*map(self._convert, columns)))
        return np.array([np.asarray(self.function(*map(self._convert, row))) for row in zip(*columns, strict=True)])

    def __call__(self, t: Tensor, *arguments: Tensor) -> Tensor:
        x = arguments[0]
        times = t.detach().expand(x.shape[:-1]) * self.time_dependent
        return _Derivative.apply(x, times, self, 0).reshape(x.shape[:-1] + self.shape)

    def derivative(self, times: Tensor, x: Tensor, order: int) -> Tensor:
        """`(..., values, size, ..., size)`, with `order` such axes."""
        if order:
            steps = _STEPS[x.dtype][min(order, 3) - 1] * self.spreads
            points = x[..., None, None, :] + torch.stack([steps.diag(), -steps.diag()])
            ahead, behind = self.derivative(times[..., None, None].expand(points.shape[:-1]), points, order - 1).unbind(
                x.ndim - 1
            )
            return (ahead - behind).movedim(x.ndim - 1, -1) / (2 * steps)
        rows = torch.cat([times[..., None], x], -1).flatten(0, -2) if x.ndim > 1 else torch.cat([times[None], x])[None]
        table = rows.detach().cpu().double().numpy()
        if len(self._known) * table.shape[1] > _REMEMBERED_NUMBERS:
            self._known.clear()
        keys, blank = [row.tobytes() for row in table], np.full(self.shape.numel(), np.nan)
        new = {
            key: row for key, row in zip(keys, table, strict=True) if key not in self._known and np.isfinite(row).all()
        }
        if new:
            asked = np.array(list(new.values()))
            with np.errstate(all="ignore"):
                values = self._called(asked[:, 0], asked[:, 1:].reshape(-1, *self.argument_shapes[0]))
            self._known.update(zip(new, values.reshape(len(new), -1).astype(float), strict=True))
        return x.new_tensor(np.array([self._known.get(key, blank) for key in keys])).view(*x.shape[:-1], len(blank))


class _Derivative(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, times: Tensor, function: Differenced, order: int) -> Tensor:
        return function.derivative(times, x, order)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.others = inputs[1:]

    @staticmethod
    def vmap(*_: Any) -> None:
        raise RuntimeError("only cotangents can be mapped")

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None, None]:
        (x,), (times, function, order) = ctx.saved_tensors, ctx.others
        slopes = cotangent[..., None] * _Derivative.apply(x, times, function, order + 1)
        return slopes.flatten(x.ndim - 1, -2).sum(-2), None, None, None
