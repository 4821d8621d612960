"""A function's Jacobian and its transpose, applied to blocks of vectors from one recorded graph."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import autograd_on, pull_back


class Tangents:
    """The derivative of `function` at `point`. Blocks have one more leading axis than the point or the value."""

    def __init__(self, function: Callable[[Tensor], Tensor], point: Tensor) -> None:
        with autograd_on():
            self.point = point.detach().requires_grad_()
            self.value = function(self.point)

    def pull(self, cotangents: Tensor) -> Tensor:
        """The transposed Jacobian on a block."""
        return _pull_block(self.value, self.point, cotangents)

    def push(self, tangents: Tensor) -> Tensor:
        """The Jacobian on a block, as the transpose of `pull`."""
        return _pull_block(*self._pulled, tangents)

    @cached_property
    def _pulled(self) -> tuple[Tensor, Tensor]:
        with autograd_on():
            cotangent = torch.zeros_like(self.value, requires_grad=True)
            return pull_back(self.value, [self.point], cotangent, create_graph=True)[0], cotangent


def _pull_block(output: Tensor, leaf: Tensor, cotangents: Tensor) -> Tensor:
    def pull(cotangent: Tensor) -> Tensor:
        return pull_back(output, [leaf], cotangent)[0].detach()

    try:
        return torch.vmap(pull)(cotangents)
    except RuntimeError:  # a user's own backward may not batch; any other fault recurs below
        return torch.stack([pull(cotangent) for cotangent in cotangents])
