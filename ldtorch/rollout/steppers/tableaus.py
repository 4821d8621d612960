"""Exponential Runge–Kutta methods for `ċ = Lc + N`: their weights, one step, and its exact adjoint."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.models.operators import Operator
from ldtorch.tuning import tuning

Weights = Sequence[Tensor]
Row = tuple[int, tuple[tuple[int, int], ...]]


@dataclass(frozen=True)
class Tableau:
    """Each of the `rows` `(e, ((j, w), …))` is a stage, or at last the result: `weights[e]·c + Σ weights[w]·N_j`.

    The first stage is `c` itself. `quadrature` holds the weights for `L = 0`, which integrals use.
    """

    order: int
    nodes: tuple[float, ...]
    rows: tuple[Row, ...]
    quadrature: tuple[float, ...]
    formulas: Callable[[Operator, Tensor], list[Tensor]]

    @property
    def count(self) -> int:
        """The number of weights."""
        return 1 + max(w for _, entries in self.rows for _, w in entries)

    def weights(self, linear: Operator, dt: Tensor) -> list[Tensor]:
        """The weights for steps `dt` of shape `(...)`, each laid out like the symbol of `linear`."""
        return [weight.to(linear.basis.dtype) for weight in self.formulas(linear, dt)]

    def weights_along(self, linear: Operator, times: Tensor, uniform: bool) -> Iterator[Weights]:
        """The weights of each step of a grid `(steps + 1, ...)`. A `uniform` grid shares one set."""
        dt = times.diff(dim=0)
        if uniform:
            shared = self.weights(linear, dt.mean())
            yield from [shared] * len(dt)
            return
        for batch in dt.split(max(1, tuning(dt.device).cache // (linear.symbol.numel() * times[0].numel()))):
            yield from zip(*(weight.unbind() for weight in self.weights(linear, batch)), strict=True)

    def step(self, linear: Operator, weights: Weights, c: Tensor, slope: Callable[[int, Tensor], Tensor]) -> Tensor:
        """The coefficients after one step, where `slope(j, stage)` is `N` at stage `j`."""
        multiply, multiply_add = _products(linear)
        slopes: list[Tensor] = []
        stage, decay = c, -1
        for j, (e, entries) in enumerate(self.rows):
            slopes.append(slope(j, stage))
            if e != decay:
                decay, decayed = e, multiply(weights[e], c)
            stage = decayed
            for i, w in entries:
                stage = multiply_add(stage, weights[w], slopes[i])
        return stage

    def step_back(
        self, linear: Operator, adjoints: Weights, momentum: Tensor, pull: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """The momentum before the step. `adjoints` are the weights of `Lᵀ`; `pull` is `N′ᵀ` at each stage in turn."""
        multiply, multiply_add = _products(linear)
        pulled = [momentum]  # the cotangent of each row, from the last
        for (row, w), others in self._columns:
            cotangent = multiply(adjoints[w], pulled[row])
            for row, w in others:
                cotangent = multiply_add(cotangent, adjoints[w], pulled[row])
            pulled.append(pull(cotangent))
        total = pulled[-1]
        for e, (row, next_row) in self._decays:
            total = multiply_add(total, adjoints[e], pulled[row] + pulled[next_row])
        return total

    @cached_property
    def _columns(self) -> list[tuple[tuple[int, int], list[tuple[int, int]]]]:
        """For each stage from the last, the rows (counted from the last) that use its slope, with their weights."""
        uses = [
            [(row, w) for row, (_, entries) in enumerate(reversed(self.rows)) for i, w in entries if i == j]
            for j in range(len(self.rows))
        ]
        return [(first, others) for first, *others in reversed(uses)]

    @cached_property
    def _decays(self) -> list[tuple[int, list[int]]]:
        """The two rows, counted from the last, that share each decay."""
        decays = [e for e, _ in reversed(self.rows)]
        return [(e, [row for row, other in enumerate(decays) if other == e]) for e in dict.fromkeys(decays)]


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


def _second_order(linear: Operator, dt: Tensor) -> list[Tensor]:
    decay, one, two = _phis(linear, dt, 2)
    return [decay, one, one - two, two]


def _fourth_order(linear: Operator, dt: Tensor) -> list[Tensor]:
    half_decay, half_one, half_two = _phis(linear, dt / 2, 2)
    decay, one, two, three = _phis(linear, dt, 3)
    stages = [half_one, half_one - 2 * half_two, 2 * half_two, one - 2 * two, 2 * two]
    return [half_decay, decay, *stages, one - 3 * two + 4 * three, 2 * two - 4 * three, 4 * three - two]


# Cox and Matthews (2002), and Krogstad (2005). Both are exact for a forcing that is linear in time.
TABLEAUS = {
    2: Tableau(2, (0.0, 1.0), ((0, ((0, 1),)), (0, ((0, 2), (1, 3)))), (1 / 2, 1 / 2), _second_order),
    4: Tableau(
        4,
        (0.0, 0.5, 0.5, 1.0),
        ((0, ((0, 2),)), (0, ((0, 3), (1, 4))), (1, ((0, 5), (2, 6))), (1, ((0, 7), (1, 8), (2, 8), (3, 9)))),
        (1 / 6, 1 / 3, 1 / 3, 1 / 6),
        _fourth_order,
    ),
}
