"""The second-order expansion around one instanton, whichever route finds it."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.fluctuations.expansion.hamilton import SAMPLE_INSTEAD

# A curvature this far below the cost's own cannot be told from zero, and no practical ε would make it count.
FLAT = 2e-3
# A mode with under half the cost's curvature is Gaussian while its curvature squared, times 2S/ε, is at least this.
_SOFT, _FIRM = 0.5, 0.5


@dataclass(frozen=True)
class Expansion:
    """The observable has the density `exp(log_density − action/ε) / √(2πε)^(1 + zero_modes)` at the threshold."""

    action: Tensor
    multiplier: Tensor
    log_density: Tensor
    density_error: float
    """The numerical error of `log_density`."""
    action_error: float
    softest: float
    """The least curvature of the second variation, or 1 if none is far below that."""
    last: Tensor
    """The flat state at the event."""
    momenta: Tensor
    """θ at the start and at the event, `(2, size)`."""
    variance: Callable[[Tensor], float]
    """For a direction `(size,)`, the conditional variance of the state along it at the event, over ε."""
    route: str
    zero_modes: int = 0
    """The number of translations that were integrated over."""
    products: int = 0
    """The number of products with the second variation that a matrix-free route took."""


def softness_doubts(softest: float, action: float, eps: float) -> tuple[str, ...]:
    """The doubt, if any, that the fluctuations along the softest mode are too large to be Gaussian."""
    message = (
        f"The second variation is nearly degenerate: its softest mode has the curvature {softest:.2g}, so at "
        f"eps = {eps:g} the fluctuations along it are not Gaussian."
    )
    return (message,) * (softest < _SOFT and softest**2 * 2 * action < _FIRM * eps)


def require_minimum(softest: float) -> None:
    """Refuse an instanton whose second variation has the least curvature `softest`, unless that is positive."""
    if softest < -FLAT:
        raise InputError(
            f"The second variation of the action is negative ({softest:.2g}), so the path is a saddle of the action "
            f"and has no prefactor. Give more starts, or a guess. {SAMPLE_INSTEAD}"
        )
    if not softest > FLAT:
        raise InputError(
            "The second variation of the action is degenerate: it has a zero mode, as when a continuous symmetry such "
            "as a rotation, or a shift in time, gives a whole family of instantons, or at a bifurcation. Only "
            f"translations on a periodic grid are integrated over. {SAMPLE_INSTEAD}"
        )
