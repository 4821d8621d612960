"""The transposed Jacobians of a user's function at the stages of some steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ldtorch.models.stiff import Term, add_product
from ldtorch.numerics.derivatives import autograd_on, pull_back

Pull = Callable[[Tensor, Tensor | None], Tensor]
"""`(cotangent, total) ↦ total + Jᵀ cotangent`."""

# Two routes to one derivative that differ by more than this many units of rounding are not the same derivative.
_ROUNDING = 256
# Each output field costs one batched pass, so with more than this the points are not worth separating.
_MOST_OUTPUTS = 6


@dataclass(frozen=True, slots=True)
class Recording:
    """The graph from a `state` to a function's values, without the values themselves."""

    state: Tensor
    edge: GradientEdge | None

    def __call__(self, cotangent: Tensor, total: Tensor | None) -> Tensor:
        if self.edge is None:
            return torch.zeros_like(self.state) if total is None else total
        (pulled,) = torch.autograd.grad([self.edge], self.state, [cotangent], materialize_grads=True)
        return add_product(total, None, pulled)


def record(term: Term, t: Tensor, state: Tensor, *drive: Tensor) -> tuple[Tensor, Recording]:
    """The values of `term` at one state, and what pulls one cotangent of them back."""
    with autograd_on():
        state = ordinary(state).requires_grad_()
        values = term.evaluate(t, state, *map(ordinary, drive))
        return values, Recording(state, get_gradient_edge(values) if values.requires_grad else None)


def ordinary(tensor: Tensor) -> Tensor:
    """`tensor` with no graph, and fit to enter one."""
    return tensor.clone() if tensor.is_inference() else tensor.detach()


def may_be_pointwise(term: Term) -> bool:
    """Whether `pointwise_pulls` is worth trying."""
    return term.function.vectorised and term.function.shape.numel() <= _MOST_OUTPUTS * term.basis.point_shape.numel()


def pointwise_pulls(term: Term, times: Tensor, states: Tensor, *drives: Tensor) -> tuple[list[Pull], Tensor]:
    """One pull for each of the `states` from a single batched call, and whether they are right.

    They are if the function acts point by point, which an irregular cotangent checks. They spare small fields the
    overhead of autograd at every stage.
    """
    shape, points, rank = term.function.shape, term.basis.point_shape, len(term.function.argument_shapes[0])
    outputs, lead = shape.numel() // points.numel(), states.shape[:-rank]  # the stages, and any rows
    with autograd_on():
        batch = ordinary(states).requires_grad_()
        values = term.evaluate(times, batch, *map(ordinary, drives)).reshape(*lead, outputs, *points)
    units = torch.eye(outputs, dtype=batch.dtype, device=batch.device).reshape(outputs, outputs, *(1,) * len(points))
    test = _test_cotangent((outputs, *points), batch)
    expected, *slopes = (pull_back(values, [batch], cotangent.expand_as(values))[0] for cotangent in (test, *units))
    for slope, part in zip(slopes, test, strict=True):
        expected = torch.addcmul(expected, slope, part, value=-1)
    within_row = (0, *range(-rank, 0))  # a row that has blown up must not excuse the others
    error, *sizes = (each.abs().amax(within_row) for each in (expected, *slopes))
    holds = ~(error > _ROUNDING * torch.finfo(batch.dtype).eps * torch.stack(sizes).amax(0)).any()
    if shape == points and batch.shape[-rank:] == points:
        return [partial(_scale, slope) for slope in slopes[0]], holds
    spread = (*lead[1:], outputs, *(1,) * (rank - len(points)), *points)
    return [partial(_contract, jacobian, spread, -rank - 1) for jacobian in torch.stack(slopes, -rank - 1)], holds


def _test_cotangent(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Values with no pattern that a model could share. They are made on the device, as a graph needs."""
    return torch.arange(1, math.prod(shape) + 1, dtype=like.dtype, device=like.device).square_().sin_().view(shape)


def _scale(slope: Tensor, cotangent: Tensor, total: Tensor | None) -> Tensor:
    return add_product(total, slope, cotangent)


def _contract(jacobian: Tensor, spread: tuple[int, ...], axis: int, cotangent: Tensor, total: Tensor | None) -> Tensor:
    return add_product(total, None, (jacobian * cotangent.reshape(spread)).sum(axis))


def recorded_bytes(term: Term, state: Tensor, *drive: Tensor) -> int:
    """What one `record` holds, leaving out the constants that all share."""
    with autograd_on():
        first, second = (record(term, state.new_zeros(()), *map(torch.clone, (state, *drive)))[1] for _ in range(2))
    shared = _saved_storages(first)
    return sum(size for address, size in _saved_storages(second).items() if address not in shared)


def _saved_storages(recording: Recording) -> dict[int, int]:
    tensors, nodes, seen = [recording.state], [recording.edge and recording.edge.node], set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
            saved = (getattr(node, name) for name in dir(node) if name.startswith("_saved_"))
            tensors += [value for value in saved if isinstance(value, Tensor) and value.layout == torch.strided]
    return {tensor.untyped_storage().data_ptr(): tensor.untyped_storage().nbytes() for tensor in tensors}
