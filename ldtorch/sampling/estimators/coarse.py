"""What the time step adds to the logarithm of an answer that has no horizon, and so no instanton to tell.

A pilot runs with steps that are `r` times as long. At the weak order `p` the bias is the difference over `rᵖ − 1`.
"""

import math
from typing import NamedTuple

from ldtorch.models.parts.flow import BlackBox
from ldtorch.sampling.kernels.kernel import MarkovKernel

# Our own steps are short enough to be quadrupled, which lessens the noise. The user's may only be doubled.
_OWN_RATIO, _USERS_RATIO = 4, 2
# A bias is taken to be real for as much as it exceeds this many of its errors.
_SIGNIFICANT = 2.0


class StepBias(NamedTuple):
    """Its estimate, and the size that is more than noise."""

    value: float
    sure: float


class CoarseRun(NamedTuple):
    """The logarithm of the pilot's answer and its error, and `rᵖ − 1`."""

    log_value: float
    error: float
    leverage: float

    def bias(self, log_value: float, error: float) -> StepBias:
        """That of the run which found `log_value` with this `error`."""
        bias, noise = (self.log_value - log_value) / self.leverage, math.hypot(self.error, error) / self.leverage
        if not math.isfinite(bias + noise):
            return StepBias(math.nan, 0.0)
        return StepBias(bias, max(abs(bias) - _SIGNIFICANT * noise, 0.0))


def coarsening(kernel: MarkovKernel, is_own_grid: bool) -> tuple[int, float] | None:
    """The ratio of the steps and its leverage, unless the kernel is exact or takes its own steps."""
    if kernel.exact or isinstance(kernel.system.flow, BlackBox):
        return None
    ratio = _OWN_RATIO if is_own_grid else _USERS_RATIO
    # A bridge holds the noise fixed over a step, which is of first order unless it is so.
    return ratio, ratio ** (kernel.order if kernel.system.noise.additive else 1) - 1
