"""Linear recurrences solved in a logarithmic number of batched passes."""

from typing import Any

import torch
from torch import Tensor

# Below this many unknowns one dense triangular solve is cheaper than further halving.
_DENSE_SIZE = 160


class Recurrence:
    """`y[n] = a[n] y[n-1] + c[n]` from `y[-1] = 0`, for matrices `a` of shape `(steps, d, d)`.

    The products of neighbouring matrices are formed once, and serve every `c` and the transposed recurrence.
    """

    def __init__(self, matrices: Tensor) -> None:
        steps, size, _ = matrices.shape
        self.pairs: Recurrence | None = None
        if steps == 1 or steps * size <= _DENSE_SIZE:
            blocks = matrices.new_zeros(steps, size, steps, size)
            blocks.diagonal(-1, 0, 2).copy_(-matrices[1:].permute(1, 2, 0))
            self.dense = blocks.view(steps * size, -1)
        else:
            self.odd, self.even = matrices[1::2].contiguous(), matrices[2::2].contiguous()
            self.pairs = Recurrence(self.odd @ matrices[0 : steps - 1 : 2])

    def solve(self, c: Tensor) -> Tensor:
        """`y` of shape `(steps, d)`, differentiable in `c` to any order."""
        return _Solve.apply(c, self, False) if c.requires_grad else self._forward(c[..., None])[..., 0]

    def solve_transposed(self, c: Tensor) -> Tensor:
        """The adjoint recurrence `y[n] = a[n+1]ᵀ y[n+1] + c[n]`, from the last step backwards."""
        return _Solve.apply(c, self, True) if c.requires_grad else self._backward(c[..., None])[..., 0]

    def _forward(self, c: Tensor) -> Tensor:
        if self.pairs is None:
            return torch.linalg.solve_triangular(self.dense, c.reshape(-1, 1), upper=False, unitriangular=True).view_as(
                c
            )
        y = c.clone(memory_format=torch.contiguous_format)
        y[1::2] = at_odd = self.pairs._forward(torch.baddbmm(y[1::2], self.odd, y[0:-1:2]))
        y[2::2] += self.even @ at_odd[: len(self.even)]
        return y

    def _backward(self, c: Tensor) -> Tensor:
        if self.pairs is None:
            return torch.linalg.solve_triangular(
                self.dense.T, c.reshape(-1, 1), upper=True, unitriangular=True
            ).view_as(c)
        y = c.clone(memory_format=torch.contiguous_format)
        y[1:-1:2] += self.even.mT @ y[2::2]
        y[1::2] = at_odd = self.pairs._backward(y[1::2])
        y[0:-1:2] += self.odd.mT @ at_odd
        return y


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, c: Tensor, recurrence: Recurrence, transposed: bool) -> Tensor:
        ctx.recurrence, ctx.transposed = recurrence, transposed
        return (recurrence._backward if transposed else recurrence._forward)(c[..., None])[..., 0]

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return _Solve.apply(cotangent, ctx.recurrence, not ctx.transposed), None, None
