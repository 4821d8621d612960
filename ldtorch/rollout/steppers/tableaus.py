"""Exponential Runge–Kutta methods for `ċ = Lc + N`: their weights, one step, and its exact adjoint."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.models.operators import Operator
from ldtorch.tuning import tuning

Weights = Sequence[Tensor]
Row = tuple[Tensor, ...]


@dataclass(frozen=True)
class Tableau:
    """`formulas(L, dt)` gives a row `(E, w₀, w₁, …)` for each later stage, and at last the result: `E·c + Σ wⱼ·Nⱼ`.

    The first stage is `c` itself. `quadrature` holds the weights for `L = 0`, which integrals use. A step keeps all
    unfinished rows in one tensor, so that each slope costs one operation, however many rows it enters.
    """

    order: int
    nodes: tuple[float, ...]
    quadrature: tuple[float, ...]
    formulas: Callable[[Operator, Tensor], list[Row]]

    @property
    def count(self) -> int:
        """The number of weights."""
        return sum(self._sizes(False))

    def table(self, linear: Operator, dt: Tensor, adjoint: bool = False) -> Tensor:
        """The weights `(count, *dt.shape, *symbol)` by column, or for the `adjoint` those of `Lᵀ` by row."""
        rows = self.formulas(linear.T if adjoint else linear, dt)
        columns = [[row[j] for row in rows if j < len(row)] for j in range(len(rows) + 1)]
        return torch.stack([weight for part in (rows if adjoint else columns) for weight in part]).to(
            linear.basis.dtype
        )

    def weights(self, linear: Operator, table: Tensor, c: Tensor, adjoint: bool = False) -> Weights:
        """One step's `table` in the parts that it is used in, ready to broadcast against the coefficients `c`."""
        missing = c.ndim + linear.mixes + 1 - table.ndim
        return table[(slice(None), *[None] * missing)].split(self._sizes(adjoint))

    def tables(self, linear: Operator, dt: Tensor, uniform: bool, adjoint: bool = False) -> Iterator[Tensor]:
        """The tables of the steps `dt` `(steps, ...)`, in batches on their second axis. `uniform` steps share one."""
        size = max(1, tuning(dt.device).cache // (linear.symbol.numel() * dt.shape[1:].numel()))
        return (self.table(linear, batch, adjoint) for batch in ([dt.mean()[None]] if uniform else dt.split(size)))

    def tables_along(self, linear: Operator, times: Tensor) -> Iterator[Tensor]:
        """The table of each step of a grid `(steps + 1, ...)`."""
        dt, uniform = times.diff(dim=0), is_uniform(times)
        for batch in self.tables(linear, dt, uniform):
            yield from batch.unbind(1) * (len(dt) if uniform else 1)

    def step(self, linear: Operator, weights: Weights, c: Tensor, slope: Callable[[int, Tensor], Tensor]) -> Tensor:
        """The coefficients after one step, where `slope(j, stage)` is `N` at stage `j`."""
        multiply, multiply_add = _products(linear)
        rows = multiply_add(multiply(weights[0], c), weights[1], slope(0, c))
        for j in range(1, len(self.nodes)):
            rows = multiply_add(rows[1:], weights[j + 1], slope(j, rows[0]))
        return rows.squeeze(0)

    def step_back(
        self, linear: Operator, adjoints: Weights, momentum: Tensor, pull: Callable[[Tensor, Tensor | None], Tensor]
    ) -> Tensor:
        """The momentum before the step. `pull(cotangent, total)` adds `N′ᵀ` at each stage, from the last."""
        multiply, multiply_add = _products(linear)
        columns = multiply(adjoints[-1], momentum)  # the cotangents of `c` and of each slope
        for row in adjoints[-2::-1]:
            columns = multiply_add(columns[:-1], row, pull(columns[-1], None))
        return pull(columns[1], columns[0])

    def _sizes(self, adjoint: bool) -> list[int]:
        stages = len(self.nodes)
        return list(range(2, stages + 2)) if adjoint else [stages, *range(stages, 0, -1)]


def is_uniform(times: Tensor) -> bool:
    """Whether the steps are equal up to the rounding of the times, and that rounding is small beside a step."""
    low, high = times.diff(dim=0).aminmax()
    eps = torch.finfo(times.dtype).eps
    return bool(high - low <= torch.minimum(4 * eps * times.abs().max(), eps**0.4 * low))


def _products(linear: Operator) -> tuple[Callable[..., Tensor], Callable[..., Tensor]]:
    if linear.mixes:
        return linear.multiply, lambda total, symbol, c: total + linear.multiply(symbol, c)
    return torch.mul, torch.addcmul


def _phis(linear: Operator, dt: Tensor, last: int) -> list[Tensor]:
    """`exp(L dt)`, and `dt φₙ(L dt)` for `n` from 1 to `last`."""
    decay, *others = (linear * dt).phi(last)
    return [decay.symbol, *((phi * dt).symbol for phi in others)]


def _second_order(linear: Operator, dt: Tensor) -> list[Row]:
    decay, one, two = _phis(linear, dt, 2)
    return [(decay, one), (decay, one - two, two)]


def _fourth_order(linear: Operator, dt: Tensor) -> list[Row]:
    half_decay, half_one, half_two = _phis(linear, dt / 2, 2)
    decay, one, two, three = _phis(linear, dt, 3)
    middle = 2 * two - 4 * three
    return [
        (half_decay, half_one),
        (half_decay, half_one - 2 * half_two, 2 * half_two),
        (decay, one - 2 * two, torch.zeros_like(one), 2 * two),
        (decay, one - 3 * two + 4 * three, middle, middle, 4 * three - two),
    ]


# Cox and Matthews (2002), and Krogstad (2005). Both are exact for a forcing that is linear in time.
TABLEAUS = {
    2: Tableau(2, (0.0, 1.0), (1 / 2, 1 / 2), _second_order),
    4: Tableau(4, (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6), _fourth_order),
}
