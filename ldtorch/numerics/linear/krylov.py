"""Krylov methods for symmetric operators that are known only through their products."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Ritz:
    """Estimates of an operator's eigenvalues, rising, each with a bound on its distance from a true one."""

    values: Tensor
    residuals: Tensor
    basis: Tensor
    coefficients: Tensor

    def vector(self, index: int) -> Tensor:
        """The unit eigenvector that goes with `values[index]`."""
        return self.coefficients[:, index] @ self.basis


def lanczos(operator: Operator, start: Tensor) -> Iterator[Ritz]:
    """One `Ritz` a product, with full reorthogonalisation, until the Krylov space of `start` is exhausted."""
    basis, images = start.new_empty(0, len(start)), start.new_empty(0, len(start))
    vector = start / start.norm()
    while True:
        image = operator(vector)
        basis, images = torch.cat([basis, vector[None]]), torch.cat([images, image[None]])
        projected = basis @ images.T
        values, coefficients = torch.linalg.eigh((projected + projected.T) / 2)
        for _ in range(2):  # once is not enough in floating point
            image = image - (basis @ image) @ basis
        remainder = image.norm()
        yield Ritz(values, remainder * coefficients[-1].abs(), basis, coefficients)
        if len(basis) == len(start) or not remainder > 100 * torch.finfo(start.dtype).eps * values.abs().max():
            return
        vector = image / remainder


def conjugate_gradient(operator: Operator, right_side: Tensor, rtol: float, iterations: int) -> Tensor:
    """Solve `A x = b`. It stops at non-positive curvature, so `x` is a descent direction even for an indefinite `A`."""
    x, residual, direction = torch.zeros_like(right_side), right_side, right_side
    square = residual @ residual
    enough = rtol**2 * square
    for iteration in range(iterations):
        image = operator(direction)
        curvature = direction @ image
        if not curvature > 0:
            return x if iteration else right_side
        x, residual = x + square / curvature * direction, residual - square / curvature * image
        square, previous = residual @ residual, square
        if square <= enough:
            break
        direction = residual + square / previous * direction
    return x
