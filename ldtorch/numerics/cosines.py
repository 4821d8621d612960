"""Orthonormal cosine and sine transforms of values at cell centres, on one real FFT of the same length."""

import math

import torch
from torch import Tensor

from ldtorch.numerics.fourier import irfft, rfft

# Along an axis up to this long, a product with the transform's matrix beats reordering around an FFT.
_MATRIX_POINTS = 128


class WallTransform:
    """Amplitudes of `cos(πm(j + ½)/n)` for `m = 0 … n − 1`, or of the sines for `m = 1 … n` (Makhoul, 1980).

    With the even points first and the odd ones reversed, each complex Fourier mode holds two of the cosines.
    The sines are the cosines of the values with alternating signs, in reverse order.
    """

    def __init__(self, points: int, sines: bool, like: Tensor) -> None:
        index = torch.arange(points, device=like.device)
        half = index[: points // 2 + 1]
        self.points = points
        self.shuffle = torch.cat([index[::2], index[1::2].flip(0)])
        self.unshuffle = self.shuffle.argsort()
        self.signs = (1 - 2 * (index % 2)).to(like) if sines else None
        lengths = torch.full_like(half, 2, dtype=like.dtype).masked_fill(half == 0, 1).div(points).sqrt()
        self.twiddle = 1j * torch.polar(lengths, -math.pi / (2 * points) * half.to(like))
        self.untwiddle = 1 / self.twiddle
        # The mean and the shortest wave each hold one cosine, and their imaginary parts must be zero.
        is_real = 2 * half % points == 0
        self.parts = torch.stack([torch.ones_like(is_real), ~is_real], -1).to(like)
        self.unpair = torch.where(index <= points // 2, 2 * index + 1, 2 * (points - index))
        self.pair = torch.stack([(points - half) % points, half], -1).flatten()
        if sines:
            self.unpair, self.pair = self.unpair.flip(0), points - 1 - self.pair
        self.matrix: Tensor | None = None
        if points <= _MATRIX_POINTS:
            self.matrix = self.analyse(torch.eye(points, dtype=like.dtype, device=like.device), -1)

    def analyse(self, values: Tensor, axis: int) -> Tensor:
        """The amplitudes along `axis`, which counts from the end."""
        if self.matrix is not None:
            return _along(values, self.matrix, axis)
        values = values if axis == -1 else values.transpose(axis, -1)
        values = values if self.signs is None else values * self.signs
        paired = torch.view_as_real(rfft(_pick(values, self.shuffle), [-1]) * self.twiddle)
        amplitudes = _pick(paired.flatten(-2), self.unpair)
        return amplitudes if axis == -1 else amplitudes.transpose(axis, -1)

    def synthesise(self, amplitudes: Tensor, axis: int) -> Tensor:
        """The inverse of `analyse`, which is also its transpose."""
        if self.matrix is not None:
            return _along(amplitudes, self.matrix.T, axis)
        amplitudes = amplitudes if axis == -1 else amplitudes.transpose(axis, -1)
        paired = torch.view_as_complex(_pick(amplitudes, self.pair).unflatten(-1, (-1, 2)))
        spectrum = torch.view_as_complex(torch.view_as_real(paired * self.untwiddle) * self.parts)
        values = _pick(irfft(spectrum, [self.points], [-1]), self.unshuffle)
        values = values if self.signs is None else values * self.signs
        return values if axis == -1 else values.transpose(axis, -1)


def _pick(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(-1, index if values.ndim == 1 else index.expand(*values.shape[:-1], -1))


def _along(values: Tensor, matrix: Tensor, axis: int) -> Tensor:
    if axis == -1:
        return values @ matrix
    return (matrix.T @ values.flatten(axis + 1)).reshape(values.shape)
