"""A function of tensors as one compiled kernel, where a compiler is at hand."""

import threading
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import PerformanceWarning, warn
from ldtorch.numerics.muting import muted
from ldtorch.numerics.replay import Tensors, agree

# Tracing patches torch for the whole process.
_TRACING = threading.Lock()
# The kernels of the last few calls, by their code and the layout of their arguments.
_KERNELS: dict[Hashable, Callable[..., Tensors]] = {}
_MOST_KERNELS = 32
# A kernel may draw its noise in float32, whatever the dtype of its results.
_FLOAT32_NOISE = 1e-6


class Fused:
    """`function`, compiled at its first call with each layout of its arguments. What cannot be compiled runs as it is.

    The function is first traced to plain operations, which sees through `vmap` and the user's Python. Only that tells
    whether a number in the user's closure has changed, so a later run traces again, and compiles only new code.
    """

    def __init__(self, function: Callable[..., Tensors]) -> None:
        self.function = function
        self.kernels: dict[Hashable, Callable[..., Tensors]] = {}

    def __call__(self, *arguments: Tensor) -> Tensors:
        if (layout := _layout(arguments)) not in self.kernels:
            self.kernels[layout] = self._compile(arguments)
        return self.kernels[layout](*arguments)

    def _compile(self, arguments: Tensors) -> Callable[..., Tensors]:
        expected = self.function(*arguments)  # an error in the user's own function must reach the user
        is_double = all(each.dtype != torch.float32 for each in expected)
        tolerance = _FLOAT32_NOISE if is_double else None
        try:
            with _TRACING, muted():
                graph, captured = _traced(self.function, arguments)
                key = graph.code, _layout((*captured, *arguments))
                kernel = _KERNELS.pop(key) if key in _KERNELS else torch.compile(graph, dynamic=False, fullgraph=True)
                if agree(kernel(*captured, *arguments), expected, tolerance):
                    _KERNELS[key] = kernel
                    for old in list(_KERNELS)[:-_MOST_KERNELS]:
                        del _KERNELS[old]
                    return lambda *tensors: kernel(*captured, *tensors)
            trouble = "the kernel gave another result"
        except Exception as error:  # no compiler, or an operation that it lacks
            trouble = f"{type(error).__name__}: {error}".splitlines()[0]
        warn(
            f"The step could not be compiled ({trouble:.200}), so it runs uncompiled, which is slower. Install a C++ "
            "compiler, or set LDTORCH_COMPILE=0.",
            PerformanceWarning,
        )
        return self.function


def _layout(tensors: Tensors) -> Hashable:
    return tuple((tensor.shape, tensor.stride(), tensor.dtype, tensor.device) for tensor in tensors)


def _traced(function: Callable[..., Tensors], arguments: Tensors) -> tuple[Any, list[Tensor]]:
    """The graph of `function`, and the tensors that it captures. They become the graph's first arguments."""
    from torch.fx.experimental.proxy_tensor import make_fx

    module, graph = make_fx(lambda *tensors: function(*tensors))(*arguments), torch.fx.Graph()
    captured: list[Tensor] = []
    copies = {}
    for node in module.graph.find_nodes(op="get_attr"):
        copies[node] = graph.placeholder(f"captured_{len(captured)}")
        captured.append(getattr(module, node.target).detach())
    graph.output(graph.graph_copy(module.graph, copies))
    return torch.fx.GraphModule(torch.nn.Module(), graph), captured
