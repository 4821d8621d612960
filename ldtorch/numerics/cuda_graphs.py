"""The calls to CUDA behind a replay."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

Value = TypeVar("Value")


def is_available(device: torch.device) -> bool:
    """Whether work on `device` can be captured now. A caller's own capture cannot hold another."""
    return device.type == "cuda" and torch.cuda.is_available() and not torch.cuda.is_current_stream_capturing()


class Rehearsal(TorchDispatchMode):
    """Raises at an operation that needs the host. It would break a capture half way, which CUDA may not survive."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **kwargs or {}), function.overloadpacket.__name__
        inputs, outputs = ([x for x in tree_leaves(tree) if isinstance(x, Tensor)] for tree in ((args, kwargs), result))
        if any(x.device == self.device for x in inputs + outputs):
            has_mask = any(x.dtype == torch.bool for x in inputs[1:])
            is_sized = has_mask if name in ("index", "index_put_") else torch.Tag.dynamic_output_shape in function.tags
            is_read = torch.Tag.data_dependent_output in function.tags or name == "_linalg_check_errors"
            is_copied = name == "lift_fresh" or any(
                x.device != self.device for x in outputs + [x for x in inputs if x.ndim]
            )
            if is_sized or is_read or is_copied:
                raise RuntimeError(f"{name} is synchronizing")
        return result


def capture(
    work: Callable[[], Value], device: torch.device, generators: Sequence[torch.Generator]
) -> tuple[Callable[[], None], Value]:
    """What launches the kernels of `work` again, and the tensors that they then fill."""
    with torch.cuda.device(device), torch.inference_mode(False), torch.no_grad():
        graph, side = torch.cuda.CUDAGraph(), torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            try:
                with Rehearsal(device):  # it also lets libraries set up their workspaces for this stream
                    work()
            finally:
                side.synchronize()
            for generator in generators:
                graph.register_generator_state(generator)
            with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
                outputs = work()
    return graph.replay, outputs
