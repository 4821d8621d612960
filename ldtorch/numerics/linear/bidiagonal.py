"""Two-point boundary-value problems as chains of linear relations, `Aₙ zₙ + Bₙ zₙ₊₁ = cₙ` (Wright, 1992)."""

from typing import NamedTuple

import torch
from torch import Tensor


class _Level(NamedTuple):
    """The elimination of every second point: `pivot z_middle + outer (z_before, z_after)` is the rotated top half."""

    rotation: Tensor
    pivot: Tensor
    outer: Tensor


class Bidiagonal:
    """The relations `before[n] z[n] + after[n] z[n+1] = c[n]`, for matrices `(steps, d, d)`.

    Cyclic reduction by QR (Wright, 1992) leaves one relation `ends (z[0], z[-1]) = reduce(c)`. It never forms a
    propagator, so it is stable however fast the solutions grow. `log_pivots` is the log of the absolute determinant
    of what was eliminated. It and `ends` are differentiable once in the matrices.
    """

    def __init__(self, before: Tensor, after: Tensor) -> None:
        size = before.shape[-1]
        self.levels: list[_Level] = []
        self.log_pivots = before.new_zeros(())
        while (paired := len(before) // 2 * 2) > 0:
            middle = torch.cat([after[:paired:2], before[1:paired:2]], 1)
            rotation, triangle = torch.linalg.qr(middle.detach(), mode="complete")
            rotation, pivot = rotation.mT, triangle[:, :size]
            outer = torch.cat([rotation[..., :size] @ before[:paired:2], rotation[..., size:] @ after[1:paired:2]], -1)
            top, rest = outer[:, :size], outer[:, size:]
            self.levels.append(_Level(rotation, pivot, top.detach()))
            self.log_pivots = self.log_pivots + pivot.diagonal(0, 1, 2).abs().log().sum()
            if middle.requires_grad:  # the rotation is held fixed, so a change of `middle` spills below the triangle
                change = rotation @ (middle - middle.detach())
                change = torch.linalg.solve_triangular(pivot, change, upper=True, left=False)
                self.log_pivots = self.log_pivots + change[:, :size].diagonal(0, 1, 2).sum()
                rest = rest - change[:, size:] @ top
            before, after = (
                torch.cat([rest[..., :size], before[paired:]]),
                torch.cat([rest[..., size:], after[paired:]]),
            )
        self.ends = torch.cat([before[0], after[0]], -1)

    def reduce(self, c: Tensor) -> tuple[Tensor, list[Tensor]]:
        """For right sides `(steps, d, k)`: that of the last relation `(d, k)`, and what `expand` needs of the rest."""
        size, tops = c.shape[1], []
        for level in self.levels:
            paired = 2 * len(level.pivot)
            rotated = level.rotation @ c[:paired].reshape(paired // 2, 2 * size, -1)
            tops.append(rotated[:, :size])
            c = torch.cat([rotated[:, size:], c[paired:]])
        return c[0], tops

    def expand(self, ends: Tensor, tops: list[Tensor]) -> Tensor:
        """All the points `(steps + 1, d, k)`, from the first and the last `(2, d, k)`."""
        z = ends
        for level, top in zip(reversed(self.levels), reversed(tops), strict=True):
            pairs = len(top)
            known = level.outer @ torch.cat([z[:pairs], z[1 : pairs + 1]], 1)
            middle = torch.linalg.solve_triangular(level.pivot, top - known, upper=True)
            z = torch.cat([torch.stack([z[:pairs], middle], 1).flatten(0, 1), z[pairs:]])
        return z
