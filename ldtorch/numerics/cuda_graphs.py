"""The calls to CUDA behind a replay."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

from ldtorch.numerics.muting import muted

Value = TypeVar("Value")


def is_available(device: torch.device) -> bool:
    """Whether work on `device` can be captured now. A caller's own capture cannot hold another."""
    return device.type == "cuda" and torch.cuda.is_available() and not torch.cuda.is_current_stream_capturing()


def capture(
    work: Callable[[], Value], device: torch.device, generators: Sequence[torch.Generator]
) -> tuple[Callable[[], None], Value]:
    """What launches the kernels of `work` again, and the tensors that they then fill."""
    with torch.cuda.device(device), torch.inference_mode(False), torch.no_grad():
        graph, side, mode = torch.cuda.CUDAGraph(), torch.cuda.Stream(), torch.cuda.get_sync_debug_mode()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            # A wait would break the capture half way, which CUDA does not always recover from. Here it only raises.
            try:
                with muted():
                    torch.cuda.set_sync_debug_mode("error")
                work()
            finally:
                torch.cuda.set_sync_debug_mode(mode)
                side.synchronize()
            for generator in generators:
                graph.register_generator_state(generator)
            with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
                outputs = work()
    return graph.replay, outputs
