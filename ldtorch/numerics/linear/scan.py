"""Linear recurrences solved in a logarithmic number of batched passes, by cyclic reduction."""

from typing import Any

import torch
from torch import Tensor

from ldtorch.tuning import tuning


class Recurrence:
    """`y[n] = a[n] y[n-1] + c[n]` from `y[-1] = 0`, for matrices `a` of shape `(..., steps, d, d)`.

    The products of neighbouring matrices are formed once, and serve every `c` and the transposed recurrence.
    """

    def __init__(self, matrices: Tensor) -> None:
        *rows, steps, size, _ = matrices.shape
        self.pairs: Recurrence | None = None
        if steps == 1 or steps * matrices.numel() <= tuning(matrices.device).cache:  # one dense solve is then cheaper
            blocks = matrices.new_zeros(*rows, steps, size, steps, size)
            blocks.diagonal(-1, -4, -2).copy_(-matrices[..., 1:, :, :].movedim(-3, -1))
            self.dense = blocks.view(*rows, steps * size, -1)
        else:
            self.odd, self.even = matrices[..., 1::2, :, :].contiguous(), matrices[..., 2::2, :, :].contiguous()
            self.pairs = Recurrence(self.odd @ matrices[..., 0 : steps - 1 : 2, :, :])

    def solve(self, c: Tensor) -> Tensor:
        """`y` of shape `(..., steps, d)`, differentiable in `c` to any order."""
        return _Solve.apply(c, self, False) if c.requires_grad else self._forward(c[..., None])[..., 0]

    def solve_transposed(self, c: Tensor) -> Tensor:
        """The adjoint recurrence `y[n] = a[n+1]ᵀ y[n+1] + c[n]`, from the last step backwards."""
        return _Solve.apply(c, self, True) if c.requires_grad else self._backward(c[..., None])[..., 0]

    def _forward(self, c: Tensor) -> Tensor:
        if self.pairs is None:
            return torch.linalg.solve_triangular(
                self.dense, c.flatten(-3, -2), upper=False, unitriangular=True
            ).view_as(c)
        y = c.clone(memory_format=torch.contiguous_format)
        odd, earlier, later = _interleaved(y)
        odd.copy_(self.pairs._forward(odd + self.odd @ earlier))
        later += self.even @ odd[..., : later.shape[-3], :, :]
        return y

    def _backward(self, c: Tensor) -> Tensor:
        if self.pairs is None:
            dense = self.dense.mT
            return torch.linalg.solve_triangular(dense, c.flatten(-3, -2), upper=True, unitriangular=True).view_as(c)
        y = c.clone(memory_format=torch.contiguous_format)
        odd, earlier, later = _interleaved(y)
        odd[..., : later.shape[-3], :, :].add_(self.even.mT @ later)
        odd.copy_(self.pairs._backward(odd))
        earlier += self.odd.mT @ odd
        return y


def _interleaved(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Views of the odd steps, and of the even ones before and after them."""
    return y[..., 1::2, :, :], y[..., 0:-1:2, :, :], y[..., 2::2, :, :]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, c: Tensor, recurrence: Recurrence, transposed: bool) -> Tensor:
        ctx.recurrence, ctx.transposed = recurrence, transposed
        return (recurrence._backward if transposed else recurrence._forward)(c[..., None])[..., 0]

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return _Solve.apply(cotangent, ctx.recurrence, not ctx.transposed), None, None
