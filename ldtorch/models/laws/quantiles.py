"""Quantiles as functions of a standard normal `v`, `θ = F⁻¹(Φ(v))`, that keep their digits far into both tails."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import log_ndtr

from ldtorch.models.laws.law import Law, require_unit_noise
from ldtorch.models.laws.tabulated import TabulatedQuantile

Quantile = Callable[[Tensor], Tensor]

# A Poisson count lies within this many standard deviations, plus their square, of its mean, but for 1e-88.
_POISSON_REACH = 20


class Mapped(Law):
    """Independent continuous coordinates, each a rising function of its own standard normal."""

    def __init__(self, quantile: Quantile, shape: Sequence[int], name: str) -> None:
        super().__init__(shape)
        self.quantile, self.name = quantile, name

    def parameters(self, inputs: Tensor) -> Tensor:
        return self.quantile(inputs)

    def require_family(self, eps: float) -> None:
        require_unit_noise(eps, f"a {self.name} that is mapped to normals")


def exponential(v: Tensor) -> Tensor:
    """The unit exponential law."""
    return -log_ndtr(-v)


def laplace(v: Tensor) -> Tensor:
    """The standard Laplace law."""
    sign = _side(v)
    return -sign * (log_ndtr(-sign * v) + math.log(2))


def half_cauchy(v: Tensor) -> Tensor:
    """The absolute value of a standard Cauchy variable."""
    below, above = (math.pi / 2 * log_ndtr(side * v).exp() for side in (1, -1))
    return below.sin() / above.sin()


def cauchy(v: Tensor) -> Tensor:
    """The standard Cauchy law."""
    sign = _side(v)
    return sign / (math.pi * log_ndtr(-sign * v).exp()).tan()


def uniform(v: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The uniform law, measured from the nearer end."""
    return low * log_ndtr(-v).exp() + high * log_ndtr(v).exp()


def kumaraswamy(v: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The law with `1 − F = (1 − θᵃ)ᵇ`."""
    return (-(log_ndtr(-v) / b).expm1()) ** (1 / a)


def _side(v: Tensor) -> Tensor:
    """The sign, but 1 at zero, so that a map that is written for one side keeps its slope there."""
    return 1 - 2 * (v < 0).to(v)


class GammaQuantile:
    """The gamma law of unit rate, tabulated in `log θ`."""

    def __init__(self, concentration: Tensor) -> None:
        self.table = TabulatedQuantile(
            lambda y, k: k * (y - y.expm1()), lambda k: (0 * k, k.rsqrt().clamp(max=1)), [concentration]
        )
        self.concentration = concentration

    def __call__(self, v: Tensor) -> Tensor:
        return self.concentration * self.table(v).exp()


def beta_logit(a: Tensor, b: Tensor) -> Quantile:
    """`log(θ/(1 − θ))` for the beta law, in which both ends keep their digits."""
    return TabulatedQuantile(
        lambda y, a, b: a * logsigmoid(y) + b * logsigmoid(-y),
        lambda a, b: ((a / b).log(), (1 / a + 1 / b).sqrt().clamp(max=1)),
        [a, b],
    )


def poisson_quantile(mean: Tensor, v: Tensor) -> Tensor:
    """The least count whose distribution function reaches `Φ(v)`, by bisection."""
    reach = _POISSON_REACH * (mean.sqrt() + _POISSON_REACH)
    low, high = ((mean + sign * reach).floor().clamp(min=-1).expand_as(v) for sign in (-1, 1))
    tail = log_ndtr(-v.abs()).exp()
    for _ in range(math.ceil(math.log2(2 * float(reach.max()) + 2))):
        middle = ((low + high) / 2).ceil()
        is_enough = torch.where(
            v > 0, torch.special.gammainc(middle + 1, mean) <= tail, torch.special.gammaincc(middle + 1, mean) >= tail
        )
        low, high = torch.where(is_enough, low, middle), torch.where(is_enough, middle, high)
    return high
