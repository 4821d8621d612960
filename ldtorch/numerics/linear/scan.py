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
        self.rows = matrices.shape[:-3]
        # With time as the first axis, a single problem needs no axis of rows and has the cheapest products.
        self.levels = _Level(matrices.reshape(-1, *matrices.shape[-3:]).transpose(0, 1).squeeze(1))

    def solve(self, c: Tensor) -> Tensor:
        """`y` of shape `(..., steps, d)`, differentiable in `c` to any order."""
        return _Solve.apply(c, self, False) if c.requires_grad else self.run(c, False)

    def solve_transposed(self, c: Tensor) -> Tensor:
        """The adjoint recurrence `y[n] = a[n+1]ᵀ y[n+1] + c[n]`, from the last step backwards."""
        return _Solve.apply(c, self, True) if c.requires_grad else self.run(c, True)

    def run(self, c: Tensor, transposed: bool) -> Tensor:
        sweep = self.levels.backward if transposed else self.levels.forward
        if self.rows.numel() == 1:
            return sweep(c.reshape(*c.shape[-2:], 1)).view_as(c)
        return sweep(c.reshape(-1, *c.shape[-2:], 1).transpose(0, 1)).transpose(0, 1).reshape(c.shape)


class _Level:
    """The recurrence for matrices `(steps, d, d)` or `(steps, rows, d, d)`, by that of their products in pairs."""

    def __init__(self, matrices: Tensor) -> None:
        steps, *rows, size, _ = matrices.shape
        self.pairs: _Level | None = None
        if steps == 1 or steps * matrices.numel() <= tuning(matrices.device).cache:  # one dense solve is then cheaper
            blocks = matrices.new_zeros(*rows, steps, size, steps, size)
            blocks.diagonal(-1, -4, -2).copy_(-matrices[1:].movedim(0, -1))
            self.dense = blocks.view(*rows, steps * size, -1)
        else:
            self.odd, self.even = matrices[1::2].contiguous(), matrices[2::2].contiguous()
            self.pairs = _Level(self.odd @ matrices[0 : steps - 1 : 2])

    def forward(self, c: Tensor) -> Tensor:
        if self.pairs is None:
            return _triangular(self.dense, c, upper=False)
        y = c.clone(memory_format=torch.contiguous_format)
        y[1::2] = at_odd = self.pairs.forward(y[1::2] + self.odd @ y[0:-1:2])
        y[2::2].add_(self.even @ at_odd[: self.even.shape[0]])
        return y

    def backward(self, c: Tensor) -> Tensor:
        if self.pairs is None:
            return _triangular(self.dense.mT, c, upper=True)
        y = c.clone(memory_format=torch.contiguous_format)
        y[1:-1:2].add_(self.even.mT @ y[2::2])
        y[1::2] = at_odd = self.pairs.backward(y[1::2])
        y[0:-1:2].add_(self.odd.mT @ at_odd)
        return y


def _triangular(dense: Tensor, c: Tensor, upper: bool) -> Tensor:
    by_row = c.transpose(0, -3)
    solved = torch.linalg.solve_triangular(dense, by_row.flatten(-3, -2), upper=upper, unitriangular=True)
    return solved.view(by_row.shape).transpose(0, -3)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, c: Tensor, recurrence: Recurrence, transposed: bool) -> Tensor:
        ctx.recurrence, ctx.transposed = recurrence, transposed
        return recurrence.run(c, transposed)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return _Solve.apply(cotangent, ctx.recurrence, not ctx.transposed), None, None
