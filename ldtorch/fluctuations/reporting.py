"""What the public calls for prefactors share: their noise levels, their warnings, and guards on gradients."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor
from ldtorch.errors import InputError, warn
from ldtorch.fluctuations.contribution import Doubts, doubt
from ldtorch.numerics.derivatives import limit_derivatives

SAMPLE_INSTEAD = "Sample it instead, with ld.estimate or ld.simulate."
RARE_ACTION = 0.499
"""An action of half of ε is an event one standard deviation out. This is just under that, for rounding's sake."""
NOTICEABLE = 0.02
"""What is left out of a logarithm is worth a warning from this size on."""
# A greater numerical error of a logarithm is worth a warning.
_LARGE_ERROR = 0.05


def noise_levels(eps: Any, like: Tensor) -> Tensor:
    """The argument `eps`, a positive number or an array of them."""
    levels = finite_tensor(eps, "eps", like)
    if not (levels > 0).all():
        raise InputError(f"eps must be positive, not {float(levels.detach().min()):g}.")
    return levels


def without_gradient(value: Tensor, anchors: Iterable[Tensor], what: str, cure: str = "") -> Tensor:
    """`value`, whose gradient in whatever the scalar `anchors` depend on raises rather than leave the prefactor out."""
    message = f"{what} has no gradient of its prefactor. Differentiate the action of its path instead.{cure}"
    return limit_derivatives(value.detach() + 0 * sum(anchors), 0, message)


def rarity_doubts(action: Tensor, eps: Tensor, least: float = RARE_ACTION) -> Doubts:
    """The doubt, if any, that the action is under `least` times ε."""
    ratio = float((action / eps).detach().min())
    message = (
        f"The event is not rare: its action is only {ratio:.2g} times eps, and the expansion needs that to be large."
    )
    return doubt("rarity", ratio < least, message)


def warn_of(doubts: Doubts, error: Tensor) -> None:
    """Warn of the `doubts`, and of a large numerical `error` of a logarithm."""
    rough = f"The logarithm is known only to {float(error.max()):.2g}. Lower rtol, or allow more products."
    for message in (doubts | doubt("error", error.max() > _LARGE_ERROR, rough)).values():
        warn(f"{message} {SAMPLE_INSTEAD}")


def from_logarithm(log_value: Tensor) -> Tensor:
    """The value in its own dtype, or in float64 if that cannot hold it."""
    is_beyond = log_value.detach().nan_to_num(0, 0, 0).abs() > -math.log(torch.finfo(log_value.dtype).tiny)
    return (log_value.double() if is_beyond.any() else log_value).exp()
