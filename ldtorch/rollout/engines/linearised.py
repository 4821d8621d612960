"""The transposed Jacobians of a user's function at the stages of some steps."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ldtorch.models.stiff import Term
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals

Pull = Callable[[Tensor], Tensor]

# Two routes to one derivative that differ by more than this many units of rounding are not the same derivative.
_ROUNDING = 256
# Each output field costs one batched pass, so with more than this the points are not worth separating.
_MOST_OUTPUTS = 6


class Recording(NamedTuple):
    """The graph from a `state` to a function's values, without the values themselves."""

    state: Tensor
    edge: GradientEdge | None

    def __call__(self, cotangent: Tensor) -> Tensor:
        if self.edge is None:
            return torch.zeros_like(self.state)
        return torch.autograd.grad([self.edge], self.state, [cotangent], materialize_grads=True)[0]


def record(term: Term, t: Tensor, state: Tensor) -> tuple[Tensor, Recording]:
    """The values of `term` at one state, and what pulls one cotangent of them back."""
    with autograd_on():
        state = (state.clone() if state.is_inference() else state.detach()).requires_grad_()
        values = term.evaluate(t, state)
        return values, Recording(state, get_gradient_edge(values) if values.requires_grad else None)


def pointwise_pulls(term: Term, times: Tensor, states: Sequence[Tensor]) -> list[Pull] | None:
    """One pull for each state from a single batched call, or None unless the function acts point by point on all.

    It spares small fields the overhead of autograd at every stage. A random cotangent checks the premise.
    """
    shape, points = term.function.shape, term.basis.point_shape
    outputs = shape.numel() // points.numel()
    if not term.function.vectorised or outputs > _MOST_OUTPUTS:
        return None
    with autograd_on():
        batch = torch.stack(list(states)).requires_grad_()
        rank = len(term.function.argument_shapes[0])
        lead = batch.shape[:-rank]  # the stages, and any rows
        values = term.evaluate(times.view(*times.shape, *[1] * (len(lead) - times.ndim)), batch)
        values = values.reshape(*lead, outputs, *points)
    units = torch.eye(outputs, dtype=batch.dtype, device=batch.device).reshape(outputs, outputs, *(1,) * len(points))
    test = fixed_normals((outputs, *points), batch)
    expected, *slopes = (pull_back(values, [batch], cotangent.expand_as(values))[0] for cotangent in (test, *units))
    for slope, part in zip(slopes, test, strict=True):
        expected = torch.addcmul(expected, slope, part, value=-1)
    within_row = (0, *range(-rank, 0))  # a row that has blown up must not excuse the others
    error, *sizes = (each.abs().amax(within_row) for each in (expected, *slopes))
    if (error > _ROUNDING * torch.finfo(batch.dtype).eps * torch.stack(sizes).amax(0)).any():
        return None
    if shape == points and batch.shape[-rank:] == points:
        return [slope.mul for slope in slopes[0]]
    spread = (*lead[1:], outputs, *(1,) * (rank - len(points)), *points)
    return [partial(_contract, jacobian, spread, -rank - 1) for jacobian in torch.stack(slopes, -rank - 1)]


def _contract(jacobian: Tensor, spread: tuple[int, ...], axis: int, cotangent: Tensor) -> Tensor:
    return (jacobian * cotangent.reshape(spread)).sum(axis)


def recorded_bytes(term: Term, state: Tensor) -> int:
    """What one `record` holds, leaving out the constants that all share."""
    with autograd_on():
        first, second = (record(term, state.new_zeros(()), state.clone())[1] for _ in range(2))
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
