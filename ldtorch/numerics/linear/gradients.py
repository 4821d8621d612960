"""The gradient of a row-wise function, as a function that can be linearised in its turn."""

from collections.abc import Callable

from torch import Tensor

from ldtorch.numerics.derivatives import autograd_on, pull_back


def gradient(function: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """The gradient of the sum of `function` at `point`, in any mode. It has a graph exactly when `point` has one."""
    with autograd_on():
        leaf = point if point.requires_grad else point.clone().requires_grad_()
        return pull_back(function(leaf).sum(), [leaf], create_graph=point.requires_grad)[0]
