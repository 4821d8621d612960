"""Batches of symmetric block-tridiagonal systems, solved in a logarithmic number of passes by cyclic reduction."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.tuning import tuning


class BlockTridiagonal:
    """Matrices with `diagonal` blocks `(batch, n, d, d)` and `upper` blocks `(batch, n − 1, d, d)`, factorised.

    Cyclic reduction eliminates every other block by Cholesky's method, so `definite` `(batch,)` tells which
    matrices are positive definite. The solutions of the others are meaningless.
    """

    def __init__(self, diagonal: Tensor, upper: Tensor) -> None:
        batch, count, size, _ = diagonal.shape
        self.coarser: BlockTridiagonal | None = None
        if count <= 2 or batch * (count * size) ** 2 <= tuning(diagonal.device).dispatch:
            blocks = diagonal.new_zeros(batch, count, size, count, size)
            blocks.diagonal(0, 1, 3).copy_(diagonal.permute(0, 2, 3, 1))
            blocks.diagonal(-1, 1, 3).copy_(upper.permute(0, 3, 2, 1))
            self.factor, failed = torch.linalg.cholesky_ex(blocks.view(batch, count * size, -1))
            self.definite: Tensor = failed == 0
            return
        self.inverse, definite = invert_definite(diagonal[:, 1::2])
        following = pad(upper, (0, 0, 0, 0, 0, 1))[:, 1::2]
        couplings = torch.cat([upper[:, 0::2].mT, following], -1)
        self.response = self.inverse @ couplings
        fill = couplings.mT @ self.response
        kept = diagonal[:, 0::2].clone()
        kept[:, : fill.shape[1]] -= fill[..., :size, :size]
        kept[:, 1:] -= fill[:, : kept.shape[1] - 1, size:, size:]
        self.coarser = BlockTridiagonal(kept, -fill[:, : kept.shape[1] - 1, :size, size:])
        self.definite = definite.all(1) & self.coarser.definite

    def solve(self, right_side: Tensor) -> Tensor:
        """The solutions `(batch, n, d)`."""
        if self.coarser is None:
            return torch.cholesky_solve(right_side.flatten(1)[..., None], self.factor).view_as(right_side)
        odd, kept = right_side[:, 1::2], right_side[:, 0::2].clone()
        before, after = (odd[..., None] * self.response).sum(-2).tensor_split(2, -1)
        kept[:, : odd.shape[1]] -= before
        kept[:, 1:] -= after[:, : kept.shape[1] - 1]
        solution = torch.empty_like(right_side)
        solution[:, 0::2] = even = self.coarser.solve(kept)
        neighbours = torch.cat([even, pad(even[:, 1:], (0, 0, 0, 1))], -1)[:, : odd.shape[1]]
        solution[:, 1::2] = times_vector(self.inverse, odd) - times_vector(self.response, neighbours)
        return solution


def times_vector(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Matrices `(..., m, n)` times vectors `(..., n)`."""
    return (matrices @ vectors[..., None])[..., 0]


def invert_definite(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses of symmetric matrices `(..., d, d)`, and whether each is positive definite, `(...)`."""
    if matrices.shape[-1] == 1:
        return 1 / matrices, matrices[..., 0, 0] > 0
    if matrices.shape[-1] == 2:  # LAPACK spends far longer on the call than on the arithmetic
        a, b, _, c = matrices.flatten(-2).unbind(-1)
        determinant = a * c - b * b
        adjugate = torch.stack([c, -b, -b, a], -1) / determinant[..., None]
        return adjugate.unflatten(-1, (2, 2)), (a > 0) & (determinant > 0)
    factor, failed = torch.linalg.cholesky_ex(matrices)
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root.mT @ root, failed == 0
