"""Public calls under the transforms of `torch.func`. A solver branches on its values, so it runs outside them."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._functorch import pyfunctorch

from ldtorch.binding.arguments import NO_VMAP
from ldtorch.errors import InputError
from ldtorch.numerics.closures import Swapping, is_transformed, partial_gradients
from ldtorch.numerics.derivatives import autograd_on, limit_derivatives
from ldtorch.runtime.results import with_tensors

P = ParamSpec("P")
T = TypeVar("T")

_NESTED = (
    "torch.func takes one derivative of this call. For a second, use torch.autograd.grad(..., create_graph=True) on "
    "an action, or differences of the gradients of a Problem(..., sweep={name: values})."
)


class _Mapped(BaseException):
    """It passes the probes, which would take it for a fault of the user's function."""


def transformable(call: Callable[P, T]) -> Callable[P, T]:
    """`call`, whose result has its first derivatives under `torch.func.grad`, `vjp`, `jvp` and the Jacobians."""

    @wraps(call)
    def wrapped(*arguments: P.args, **named: P.kwargs) -> T:
        if not torch._C._are_functorch_transforms_active():
            return call(*arguments, **named)
        kinds = [each.key().name for each in pyfunctorch.retrieve_all_functorch_interpreters()]
        if len(kinds) - kinds.count("Vmap") > 1:
            raise InputError(_NESTED)
        return _outside(lambda: call(*arguments, **named))

    return wrapped


def _outside(work: Callable[[], T]) -> T:
    """Do the `work` with a plain leaf for each tensor that a transform holds, and link the result to those."""
    held: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    def swap(tensor: Tensor) -> Tensor:
        # Transforms of our own come and go within, but each function is first called outside those.
        if id(tensor) not in held and is_transformed(tensor) and not torch._C._are_functorch_transforms_active():
            plain = tensor
            while is_transformed(plain):
                if torch._C._functorch.is_batchedtensor(plain):
                    raise _Mapped
                plain = torch._C._functorch.get_unwrapped(plain)
            is_smooth = plain.is_floating_point()
            with autograd_on():  # a graph outside the transform must not take the gradient for a constant
                fence = limit_derivatives(0 * plain.sum(), 0, _NESTED)
            held[id(tensor)] = tensor, torch.ops.aten.detach(plain).requires_grad_(is_smooth), fence
        return held[id(tensor)][1] if id(tensor) in held else tensor

    try:
        with pyfunctorch.temporarily_clear_interpreter_stack(), Swapping(swap):
            result = work()
    except _Mapped:
        raise InputError(NO_VMAP) from None
    links = [link for link in held.values() if link[1].requires_grad]

    @cache
    def linked(value: Tensor) -> Tensor:
        if not value.requires_grad:
            return value
        with pyfunctorch.temporarily_clear_interpreter_stack():
            rows = [partial_gradients(entry, [leaf for _, leaf, _ in links]) for entry in value.flatten()]
            total: Any = value.detach()
            jacobians = [torch.stack(column).view(*value.shape, -1) for column in zip(*rows, strict=True)]
        for (tensor, _, fence), jacobian in zip(links, jacobians, strict=True):
            total = total + ((jacobian + fence) @ (tensor - tensor.detach()).flatten()).to(value.dtype)
        return total

    return with_tensors(result, linked)
