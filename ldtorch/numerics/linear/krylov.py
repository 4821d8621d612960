"""Krylov methods for symmetric operators that are known only through their products. Vectors may have leading axes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.numerics.rows import dot

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Ritz:
    """Estimates of an operator's eigenvalues, rising, each with a bound on its distance from a true one."""

    values: Tensor
    residuals: Tensor
    basis: Tensor
    coefficients: Tensor

    @property
    def vectors(self) -> Tensor:
        """The unit eigenvectors, `(..., values, n)`."""
        return self.coefficients.mT @ self.basis

    def vector(self, index: int) -> Tensor:
        """The one that goes with `values[..., index]`."""
        return (self.coefficients[..., None, :, index] @ self.basis)[..., 0, :]


def lanczos(operator: Operator, start: Tensor) -> Iterator[Ritz]:
    """One `Ritz` a product, with full reorthogonalisation, until the Krylov space of every `start` is exhausted."""
    basis = images = start.new_empty(*start.shape[:-1], 0, start.shape[-1])
    vector, rounding = (start / start.norm(dim=-1, keepdim=True))[..., None, :], torch.finfo(start.dtype).eps
    while True:
        image = operator(vector[..., 0, :])[..., None, :]
        basis, images = torch.cat([basis, vector], -2), torch.cat([images, image], -2)
        projected = (basis @ images.mT).nan_to_num(0, 0, 0)  # one row's NaN would make eigh raise for all
        values, coefficients = torch.linalg.eigh((projected + projected.mT) / 2)
        size = values.abs().amax(-1)[..., None, None]
        # A trace of another direction lets a row whose space is exhausted go on beside the others.
        image = torch.addcmul(image, vector.roll(1, -1), size, value=rounding)
        for _ in range(2):  # once is not enough in floating point
            image = image - (image @ basis.mT) @ basis
        remainder = image.norm(dim=-1, keepdim=True)
        yield Ritz(values, remainder[..., 0] * coefficients[..., -1, :].abs(), basis, coefficients)
        if basis.shape[-2] == start.shape[-1] or not (remainder > 100 * rounding * size).any():
            return
        vector = image / remainder


def conjugate_gradient(operator: Operator, right_side: Tensor, rtol: float | Tensor, iterations: int) -> Tensor:
    """Solve `A x = b`. It stops at non-positive curvature, so `x` is a descent direction even for an indefinite `A`."""
    x, residual, direction = torch.zeros_like(right_side), right_side, right_side
    square = dot(residual, residual)
    enough, is_open = rtol**2 * square, square > 0
    for iteration in range(iterations):
        image = operator(direction)
        curvature = dot(direction, image)
        is_open = is_open & (curvature > 0)
        stride, mask = (square / curvature)[..., None], is_open[..., None]
        x = torch.where(mask, x + stride * direction, x if iteration else right_side)
        residual = torch.where(mask, residual - stride * image, residual)
        square, previous = dot(residual, residual), square
        if not (is_open := is_open & (square > enough)).any():
            break
        direction = torch.where(is_open[..., None], residual + (square / previous)[..., None] * direction, direction)
    return x
