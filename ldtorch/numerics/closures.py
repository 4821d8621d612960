"""The tensors that functions hold out of sight, such as a network's weights: finding them, and swapping them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ldtorch.numerics.derivatives import autograd_on, limit_derivatives

T = TypeVar("T")


class Swapping(TorchFunctionMode):
    """Hands every torch operation `swap(tensor)` in place of each tensor that it is given."""

    def __init__(self, swap: Callable[[Tensor], Tensor], made: Callable[[Any], None] = lambda result: None) -> None:
        super().__init__()
        self.swap, self.made = swap, made

    def _swapped(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swapped, value))
        return self.swap(value) if isinstance(value, Tensor) else value

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: self._swapped(value) for name, value in (kwargs or {}).items()}
        result = function(*self._swapped(args), **named)
        if getattr(function, "__name__", "") == "requires_grad_" or named.get("requires_grad"):
            self.made(result)
        return result


def is_transformed(tensor: Tensor) -> bool:
    """Whether a transform of `torch.func` has wrapped it."""
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def _age(tensor: Tensor) -> int:
    """Autograd numbers its nodes as they are made."""
    return -1 if tensor.grad_fn is None else tensor.grad_fn._sequence_nr()


def captured(work: Callable[[], T]) -> tuple[T, list[Tensor]]:
    """The result of `work`, and the tensors from before it that it has read and autograd tracks, the latest first."""
    seen: dict[int, Tensor] = {}
    own: dict[int, Tensor] = {}

    def note(tensor: Tensor) -> Tensor:
        if tensor.requires_grad and not is_transformed(tensor) and _age(tensor) < now:
            seen[id(tensor)] = tensor
        return tensor

    with autograd_on():
        now = _age(torch.zeros((), device="cpu", requires_grad=True).clone())
        with Swapping(note, lambda leaf: own.__setitem__(id(leaf), leaf)):
            result = work()
    return result, sorted((tensor for key, tensor in seen.items() if key not in own), key=_age, reverse=True)


def partial_gradients(value: Tensor, tensors: Sequence[Tensor], cotangent: Tensor | None = None) -> list[Tensor]:
    """The gradient in each of the `captured` tensors with the others held fixed, though some are made from others."""

    def pull(output: Tensor, inputs: Sequence[Tensor], weight: Tensor | None) -> Sequence[Tensor | None]:
        is_tracked = inputs and output.requires_grad
        return torch.autograd.grad(output, inputs, weight, retain_graph=True, allow_unused=True) if is_tracked else ()

    gradients = [torch.zeros_like(tensor) for tensor in tensors]
    for place, (output, weight) in enumerate([(value, cotangent), *((tensor, None) for tensor in tensors)]):
        if not place or output.grad_fn is not None:
            parts = pull(output, tensors[place:], -gradients[place - 1] if place else weight)
            for other, part in enumerate(parts, place):
                gradients[other] = gradients[other] if part is None else gradients[other] + part
    return gradients


def condensed(work: Callable[[], Tensor], message: str) -> Tensor:
    """A zero with the gradient of the scalar that `work` returns, and none of its memory. A second raises `message`."""
    value, tensors = captured(work)
    with autograd_on():
        pairs = zip(partial_gradients(value, tensors), tensors, strict=True)
        terms = ((gradient * (tensor - tensor.detach())).sum().real.to(value) for gradient, tensor in pairs)
        return limit_derivatives(sum(terms, value.detach().new_zeros(())), 1, message)
