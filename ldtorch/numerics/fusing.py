"""A function of tensors as one compiled kernel, where a compiler is at hand."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ldtorch.numerics.muting import muted

# Tracing patches torch for the whole process.
_TRACING = threading.Lock()


class Fused:
    """`function`, compiled at its first call with each layout of its arguments. What cannot be compiled runs as it is.

    The function is first traced to plain operations, which sees through `vmap` and the user's Python. Tensors that
    it captures are read at that moment.
    """

    def __init__(self, function: Callable[..., tuple[Tensor, ...]]) -> None:
        self.function = function
        self.kernels: dict[Any, Callable[..., tuple[Tensor, ...]]] = {}

    def __call__(self, *arguments: Tensor) -> tuple[Tensor, ...]:
        layout = tuple((argument.shape, argument.stride()) for argument in arguments)
        if layout not in self.kernels:
            self.kernels[layout] = self._compile(arguments)
        return self.kernels[layout](*arguments)

    def _compile(self, arguments: tuple[Tensor, ...]) -> Callable[..., tuple[Tensor, ...]]:
        from torch.fx.experimental.proxy_tensor import make_fx

        expected = self.function(*arguments)  # an error in the user's own function must reach the user
        try:
            with _TRACING, muted():
                graph = make_fx(lambda *tensors: self.function(*tensors))(*arguments)
                kernel = torch.compile(graph, dynamic=False, fullgraph=True)
                found = kernel(*arguments)
        except Exception:  # no compiler, or an operation that it lacks
            return self.function
        tolerance = torch.finfo(expected[0].dtype).eps ** 0.5
        agrees = all(
            (one - other).nan_to_num().norm() <= tolerance * other.nan_to_num().norm()
            for one, other in zip(found, expected, strict=True)
        )
        return kernel if agrees else self.function
