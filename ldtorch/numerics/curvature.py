"""Second derivatives of a minimum, as differences of its exact gradient between solves close by."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.numerics.closures import Swapping, captured, partial_gradients
from ldtorch.numerics.derivatives import autograd_on, limit_derivatives
from ldtorch.numerics.muting import muted

# The first step changes a tensor by this share. It is cut so often, by that factor, until halving it shows little.
_STEP, _SHORTENINGS, _SHORTER, _AGREEMENT = 1e-2, 6, 8, 3e-3

Resolve = Callable[[float], Tensor]
"""Solves again from the answer, to a relative tolerance, with the tensors as they then are."""


def with_curvature(minimum: Tensor, read: Callable[[], Any], resolve: Resolve, rtol: float) -> Tensor:
    """`minimum`, which has first derivatives, with second ones too. `read` touches all that it depends on."""
    if not minimum.requires_grad:
        return minimum
    with muted():
        tensors = captured(read)[1]
    return _Minimum.apply(minimum, _Solves(minimum, tensors, resolve, rtol), *tensors)


class _Solves:
    def __init__(self, minimum: Tensor, tensors: Sequence[Tensor], resolve: Resolve, rtol: float) -> None:
        self.minimum, self.tensors, self.resolve = minimum, tensors, resolve
        self.points = [tensor.detach() for tensor in tensors]
        self.tolerances = [min(rtol, 1e-9 if minimum.dtype == torch.float64 else 2e-5), rtol]

    def _at(self, step: float, directions: Sequence[Tensor], weights: Tensor) -> Tensor:
        """The minimum and the gradient of its weighted sum, in one vector, a `step` along the `directions`."""
        moved = [(point + step * way).requires_grad_() for point, way in zip(self.points, directions, strict=True)]
        swaps = dict(zip(map(id, self.tensors), moved, strict=True))
        with autograd_on(), muted(AccuracyWarning), Swapping(lambda tensor: swaps.get(id(tensor), tensor)):
            try:
                value = self.resolve(self.tolerances[0])
            except ConvergenceError:
                if len(self.tolerances) == 1:
                    raise
                value = self.resolve((self.tolerances.pop(0), self.tolerances[0])[1])
        gradients = partial_gradients(value, moved, weights)
        return torch.cat([part.detach().flatten().to(weights) for part in (value.nan_to_num(), *gradients)])

    def slopes(self, directions: Sequence[Tensor], weights: Tensor, gradients: Sequence[Tensor]) -> list[Tensor]:
        """How those two change along the `directions`. At no step they must be the minimum and its `gradients`."""
        known = [self.minimum.detach().nan_to_num(), *gradients]
        here = torch.cat([part.flatten().to(weights) for part in known])
        pairs = zip(self.points, directions, strict=True)
        pace = max(float(way.abs().max()) / (float(point.abs().max()) or 1.0) for point, way in pairs)
        if not pace:
            return [torch.zeros_like(part) for part in known]
        for step in (_STEP / pace / _SHORTER**n for n in range(_SHORTENINGS)):
            try:
                far, near = ([self._at(s * h, directions, weights) for s in (1, -1)] for h in (step, step / 2))
            except (ConvergenceError, InputError):  # the step has left the model's domain
                continue
            coarse, fine = (far[0] - far[1]) / (2 * step), (near[0] - near[1]) / step
            middle, noise = (4 * sum(near) - sum(far)) / 6, self.tolerances[0] * here.norm() / step
            is_same = (middle - here).norm() <= self.tolerances[-1] ** 0.5 * (here.norm() + step * fine.norm())
            if not is_same and (far[0] + far[1] - near[0] - near[1]).norm() < (middle - here).norm():
                break
            if is_same and (fine - coarse).norm() <= _AGREEMENT * fine.norm() + noise:
                parts = ((4 * fine - coarse) / 3).split([part.numel() for part in known])
                return [part.view_as(like).to(like) for part, like in zip(parts, known, strict=True)]
        raise RuntimeError(
            "The action has no second derivative here: solves close by do not fit one smooth function. Two routes may "
            "tie, or the model has changed since the call."
        )


class _Minimum(torch.autograd.Function):
    """An ordinary backward pass goes through the minimum's own graph, and one that is recorded through `_Gradient`."""

    @staticmethod
    def forward(ctx: Any, minimum: Tensor, solves: _Solves, *tensors: Tensor) -> Tensor:
        ctx.solves = solves
        ctx.set_materialize_grads(False)
        return minimum.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() and cotangent is not None:
            return None, None, *_Gradient.apply(cotangent, ctx.solves, *ctx.solves.tensors)
        return cotangent, None, *[None] * len(ctx.solves.tensors)


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, solves: _Solves, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.solves, ctx.weights = solves, weights.detach()
        ctx.gradients = partial_gradients(solves.minimum, solves.tensors, ctx.weights)
        return tuple(gradient.clone() for gradient in ctx.gradients)

    @staticmethod
    def backward(ctx: Any, *directions: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            slopes = ctx.solves.slopes(directions, ctx.weights, ctx.gradients)
        if torch.is_grad_enabled():
            anchor = 0 * torch.stack([tensor.sum().real for tensor in ctx.solves.tensors]).sum()
            slopes = [slope + limit_derivatives(anchor, 0, "An action has two derivatives.") for slope in slopes]
        return slopes[0], None, *slopes[1:]
