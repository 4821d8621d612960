"""Quantiles as functions of a standard normal `v`, `θ = F⁻¹(Φ(v))`, that keep their digits far into both tails."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import log_ndtr

from ldtorch.models.laws.tabulated import TabulatedQuantile
from ldtorch.numerics.linear.exponentials import phi_functions

Quantile = Callable[[Tensor], Tensor]

# A Poisson count is tabulated out to this many standard deviations of a normal, a probability of 1e-88.
_POISSON_REACH = 20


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


def generalised_pareto(v: Tensor, shape: Tensor) -> Tensor:
    """The law with `1 − F = (1 + ξθ)^(−1/ξ)`, for a `shape` ξ of either sign or zero."""
    depth = exponential(v)
    return depth * phi_functions(shape * depth, 1)[1]


def _side(v: Tensor) -> Tensor:
    """The sign, but 1 at zero, so that a map that is written for one side keeps its slope there."""
    return 1 - 2 * (v < 0).to(v)


def gamma(concentration: Tensor) -> Quantile:
    """The gamma law of unit rate, tabulated in `log θ`."""
    if not concentration.requires_grad and (concentration == 1).all():
        return exponential
    table = TabulatedQuantile(
        lambda y, k: k * (y - y.expm1()), lambda k: (0 * k, k.rsqrt().clamp(max=1)), [concentration]
    )
    return lambda v: concentration * table(v).exp()


def beta_logit(a: Tensor, b: Tensor) -> Quantile:
    """`log(θ/(1 − θ))` for the beta law, in which both ends keep their digits."""
    return TabulatedQuantile(
        lambda y, a, b: a * logsigmoid(y) + b * logsigmoid(-y),
        lambda a, b: ((a / b).log(), (1 / a + 1 / b).sqrt().clamp(max=1)),
        [a, b],
    )


def poisson(mean: Tensor) -> Quantile:
    """The least count whose distribution function reaches `Φ(v)`, for rows `v` `(count, size)` in float64."""
    mean = mean.detach().double()[:, None]
    reach = _POISSON_REACH * (mean.sqrt() + _POISSON_REACH / 2)
    least = (mean - reach).floor().clamp(min=0)
    ends = least + torch.arange(1, int((mean + reach - least).max()), device=mean.device)
    below, above = torch.special.gammaincc(ends, mean), torch.special.gammainc(ends, mean)
    steps = torch.where(below < above, torch.special.ndtri(below), -torch.special.ndtri(above))
    return lambda v: (least + torch.searchsorted(steps, v.T.contiguous())).T
