"""Autograd over batches, and a fence around derivatives that are exact only to some order."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from ldtorch.tuning import tuning

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def autograd_on() -> Iterator[None]:
    """Switch autograd on inside a caller's `no_grad` or `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


@contextmanager
def plain_torch_modes() -> Iterator[None]:
    """Suspend the modes of a caller's pipeline that would spoil an answer.

    `inference_mode`, whose tensors can never be differentiated, becomes plain `no_grad`, and `autocast` is off.
    """
    tracking = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracking), ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def pull_back(
    output: Tensor, inputs: list[Tensor], cotangent: Tensor | None = None, *, create_graph: bool = False
) -> list[Tensor]:
    """`torch.autograd.grad` that keeps the graph, and gives zeros where `output` ignores an input."""
    if not output.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    return list(
        torch.autograd.grad(
            output, inputs, cotangent, retain_graph=True, create_graph=create_graph, materialize_grads=True
        )
    )


def linearise(function: Callable[..., Tensor], *arguments: Tensor, outputs: int) -> tuple[Tensor, list[Tensor]]:
    """The value `(n, outputs)` and Jacobians `(n, outputs, size)` of a row-wise function of `(n, size)` arguments.

    `function` must accept one more leading axis. Nothing that is returned carries a graph.
    """
    rows = len(arguments[0])
    identity = torch.eye(outputs, dtype=arguments[0].dtype, device=arguments[0].device)
    with autograd_on():
        if rows * outputs**2 <= tuning(identity.device).dispatch:  # one wide pass then beats a pass an output
            copies = [torch.stack([a.detach().T] * outputs, 1).permute(1, 2, 0).requires_grad_() for a in arguments]
            value = function(*copies)
            jacobians = pull_back(value, copies, identity[:, None].expand(-1, rows, -1))
            return value[0].detach(), [jacobian.transpose(0, 1) for jacobian in jacobians]
        leaves = [a.detach().T.contiguous().T.requires_grad_() for a in arguments]
        value = function(*leaves)
        passes = [pull_back(value, leaves, unit.expand(rows, -1)) for unit in identity]
        return value.detach(), [torch.stack(jacobian, 1) for jacobian in zip(*passes, strict=True)]


def limit_derivatives(value: Tensor, order: int, message: str) -> Tensor:
    """`value`, but a derivative of it beyond `order` raises `RuntimeError(message)` rather than being wrong."""
    return _Limited.apply(value, value, order, message) if value.requires_grad else value


def with_gradient_of(value: Tensor, surrogate: Tensor) -> Tensor:
    """`value` with the first derivatives of `surrogate`, as the envelope theorem gives them for a minimum."""
    message = "Only first derivatives of this result are available. Take finite differences of the gradient instead."
    return limit_derivatives(value.detach() + (surrogate - surrogate.detach()), 1, message)


class _Limited(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, anchor: Tensor, order: int, message: str) -> Tensor:
        ctx.anchor, ctx.order, ctx.message = anchor, order, message
        ctx.set_materialize_grads(False)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, Tensor | None, None, None]:
        if cotangent is None:
            return None, None, None, None
        if ctx.order == 0:
            raise RuntimeError(ctx.message)
        if torch.is_grad_enabled():
            # The anchor puts the fence into the next derivative's graph even when the cotangent is a constant.
            cotangent = _Limited.apply(cotangent, ctx.anchor, ctx.order - 1, ctx.message)
            return cotangent, 0 * cotangent, None, None
        return cotangent, None, None, None
