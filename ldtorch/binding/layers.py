"""Attention and recurrent layers, whose fused kernels have no second derivative and no rule for `vmap`."""

from contextlib import ExitStack
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from ldtorch.binding.wrappers import Wrapper

_ATTENTION = {"scaled_dot_product_attention", "multi_head_attention_forward"}
_RECURRENT = {"gru", "lstm", "rnn_tanh", "rnn_relu"}


class PlainKernels(TorchFunctionMode):
    """Runs such layers by their plain formulas, and notes whether it has `met` any.

    Under any mode a transformer leaves its fast path too.
    """

    met = False

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if name not in _ATTENTION and name not in _RECURRENT:
            return function(*args, **kwargs or {})
        with ExitStack() as stack:
            if name in _ATTENTION:
                stack.enter_context(sdpa_kernel(SDPBackend.MATH))
            elif args[0].is_cuda:  # cuDNN does not even take a first derivative in eval mode
                stack.enter_context(torch.backends.cudnn.flags(enabled=False))
            elif name == "lstm":  # oneDNN's kernel for float32 has no derivative of its derivative
                stack.enter_context(torch.backends.mkldnn.flags(enabled=False, allow_tf32=None))
            self.met = True
            return function(*args, **kwargs or {})


class WithPlainKernels(Wrapper):
    """A function that has such layers."""

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        with PlainKernels():
            return self.function(*arguments, **named)
