"""Reaction networks with known barriers."""

from torch import Tensor

from ldtorch.models.network import ReactionNetwork

Number = float | Tensor


def genetic_switch(
    *, production_a: Number = 156.0, production_b: Number = 30.0, hill_a: Number = 1, hill_b: Number = 3
) -> ReactionNetwork:
    """Two proteins `(a, b)` that repress each other, as in Grafke and Vanden-Eijnden (2019).

    They are made at the rates `production_a/(1 + b^hill_b)` and `production_b/(1 + a^hill_a)`, and decay at the rates
    `a` and `b`. With the defaults the stable points are near (154.9, 0.1924) and (0.00588, 29.82).
    """

    def rates(x: Tensor) -> tuple[Tensor, ...]:
        a, b = x
        return production_a / (1 + b**hill_b), production_b / (1 + a**hill_a), a, b

    return ReactionNetwork([[1, 0], [0, 1], [-1, 0], [0, -1]], rates)


def schlogl(*, k0: Number = 6.0, k1: Number = 11.0, k2: Number = 6.0, k3: Number = 1.0) -> ReactionNetwork:
    """Schlögl's autocatalytic species, which rises at the rate `k0 + k2 x²` and falls at `k1 x + k3 x³`.

    With the defaults the stable points are 1 and 3, and the unstable one is 2.
    """

    def rates(x: Tensor) -> tuple[Tensor, ...]:
        return k0 + k2 * x**2, k1 * x + k3 * x**3

    return ReactionNetwork([[1], [-1]], rates)


def sis(*, R: Number = 2.0) -> ReactionNetwork:
    """The infected share `x` of an epidemic without immunity, which rises at the rate `R x(1 − x)` and falls at `x`.

    For `R > 1` the endemic state is `1 − 1/R`, and extinction from it costs `ln R − 1 + 1/R`.
    """

    def rates(x: Tensor) -> tuple[Tensor, ...]:
        return R * x * (1 - x), x

    return ReactionNetwork([[1], [-1]], rates)
