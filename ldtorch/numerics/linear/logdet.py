"""`log det(1 − B)` for a compact symmetric `B` that is known through its products with blocks of vectors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.numerics.draws import fixed_normals

BlockOperator = Callable[[Tensor], Tensor]
"""Maps rows `(k, size)` to rows."""

# The sampled part of the error is this many standard errors.
_CONFIDENCE = 3.0
# The probes must not repeat the draws from which the space begins.
_FIRST_PROBE_SEED = 1000


class KrylovSpace:
    """A block Krylov space of an operator: orthonormal rows `basis` and their `images`."""

    def __init__(self, size: int, like: Tensor) -> None:
        self.size, self.basis, self.images = size, like.new_empty(0, size), like.new_empty(0, size)

    def next_block(self, count: int) -> Tensor:
        """Up to `count` orthonormal rows that continue the space. Where it closes on itself they are random."""
        count = min(count, self.size - len(self.basis))
        rows = fixed_normals((count, self.size), self.basis, seed=len(self.basis))
        if len(self.basis):
            ahead, rounding = self.outside(self.images[-count:]), torch.finfo(rows.dtype).eps
            ahead = torch.cat([ahead, rows[len(ahead) :]])  # the block that closes the space may outgrow it
            rows = ahead + rows * (rounding**0.5 * self.images.norm() / self.size**0.5 + rounding**2)
        for _ in range(2):  # once is not enough in floating point
            rows = torch.linalg.qr(self.outside(rows).T).Q.T
        return rows

    def extend(self, rows: Tensor, images: Tensor) -> None:
        self.basis, self.images = torch.cat([self.basis, rows]), torch.cat([self.images, images])

    def outside(self, rows: Tensor) -> Tensor:
        """What of `rows` is orthogonal to the space."""
        return rows - rows @ self.basis.T @ self.basis

    def ritz(self) -> tuple[Tensor, Tensor]:
        """Estimates of the extreme eigenvalues, rising, and their vectors as columns of coefficients on `basis`."""
        projected = self.basis @ self.images.T
        values, coefficients = torch.linalg.eigh((projected + projected.T) / 2)
        return values, coefficients


@dataclass(frozen=True)
class LogDeterminant:
    """An estimate, a bound on its error, and the `largest` eigenvalue of `B` that was seen."""

    value: float
    error: float
    largest: float
    products: int
    space: KrylovSpace


def log_determinants(operator: BlockOperator, size: int, like: Tensor, block: int) -> Iterator[LogDeterminant]:
    """Ever better estimates, each for one product with `2·block` rows, until the space is exhausted.

    The leading eigenvalues come from a Krylov space and count exactly. The many small ones need only their sum and
    their sum of squares, which random probes of the rest supply: the determinant regularised after Carleman and
    Fredholm, with its trace (compare Hutch++ of Meyer, Musco, Musco and Woodruff, 2021).
    """
    space = KrylovSpace(size, like)
    probes = answers = like.new_empty(0, size)
    while len(space.basis) < size:
        closes = size - len(space.basis) <= 2 * block
        rows = space.next_block(2 * block if closes else block)
        fresh = fixed_normals((0 if closes else block, size), like, seed=_FIRST_PROBE_SEED + len(probes))
        images = operator(torch.cat([rows, fresh]))
        space.extend(rows, images[: len(rows)])
        probes, answers = torch.cat([probes, fresh]), torch.cat([answers, images[len(rows) :]])
        values, coefficients = space.ritz()
        rest, error = (0.0, 0.0) if closes else _remainder(space, values, coefficients, probes, answers)
        leading = float((1 - values).abs().log().sum())
        yield LogDeterminant(leading + rest, error, float(values[-1]), len(space.basis) + len(probes), space)


def _remainder(
    space: KrylovSpace, values: Tensor, coefficients: Tensor, probes: Tensor, answers: Tensor
) -> tuple[float, float]:
    """`log det(1 − S)` and its error, for the Schur complement `S` of the space, to second order in `S`."""
    answers = space.outside(answers - probes @ space.basis.T @ space.images)
    probes, couplings = space.outside(probes), coefficients.T @ space.outside(space.images)
    answers = answers + (probes @ couplings.T / (1 - values)) @ couplings
    squares = answers.square().sum(1)
    samples = -(probes * answers).sum(1) - squares / 2
    # The norm of S is at most the root of its sum of squares, and less than the eigenvalues that were resolved.
    norm = torch.minimum(squares.mean().sqrt(), values.abs().quantile(0.75) + couplings.norm(dim=1).max())
    # A normal probe's quadratic form has the variance 2·tr S², which is known far better than the samples' spread.
    error = _CONFIDENCE * (2 * squares.mean() / len(samples)).sqrt() + norm * squares.mean() / 3
    return float(samples.mean()), float(error)
