"""The operations of MathML that torch lacks. Each is exact where its result is whole, as a `floor` may follow."""

import torch
from torch import Tensor

# The greatest number whose factorial float64 holds.
_MOST_FACTORS = 170


def choose(value: Tensor, condition: Tensor, otherwise: Tensor) -> Tensor:
    """One piece of a piecewise formula."""
    return torch.where(condition != 0, value, otherwise)


def factorial(n: Tensor) -> Tensor:
    """`Γ(n + 1)`."""
    table = torch.arange(_MOST_FACTORS + 1, dtype=n.dtype, device=n.device).clamp(min=1).cumprod(0)
    whole = n.detach().nan_to_num(0).clamp(0, _MOST_FACTORS).round()
    return _corrected(torch.lgamma(n + 1).exp(), table[whole.long()[None]][0], n == whole)


def root(degree: Tensor, x: Tensor) -> Tensor:
    """The real root, which a negative number has if the `degree` is odd."""
    sign = torch.where((x < 0) & (degree % 2 == 1), -1, 1)
    value = sign * (sign * x) ** degree.reciprocal()
    return _corrected(value, whole := value.detach().round(), whole**degree == x)


def logarithm(base: Tensor, x: Tensor) -> Tensor:
    """The logarithm to any `base`."""
    value = x.log() / base.log()
    return _corrected(value, whole := value.detach().round(), base**whole == x)


def _corrected(value: Tensor, exact: Tensor, is_known: Tensor) -> Tensor:
    """`value` with its gradient, but without its rounding where the `exact` one `is_known`."""
    return value + torch.where(is_known & value.isfinite(), exact - value.detach(), 0.0)
