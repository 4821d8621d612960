"""The periods of coordinates that wander off, as angles do. They only shape a guide, so a wrong one does no harm."""

import torch
from torch import Tensor

from ldtorch.sampling.kernels.kernel import MarkovKernel
from ldtorch.sampling.scgf.trial import QUADRATIC_SIZE

# Shifts are tried on so many states: first over the whole range, and then so many times around the best.
_STATES, _SHIFTS, _ZOOMS = 6, 2048, 3
# The model repeats where its change is below these shares of the typical one: on the first grid, and on the last.
_NEAR, _SAME = 0.1, 1e-3


def periods_of(kernel: MarkovKernel, x: Tensor, wanders: Tensor) -> dict[int, float]:
    """The model's own angles, and each coordinate that `wanders` and repeats within the range of the states `x`."""
    periods, x = dict(kernel.system.space.wrap), x[x.isfinite().all(-1)]
    if kernel.size <= QUADRATIC_SIZE and kernel.is_static and len(x):
        for index in wanders.nonzero()[:, 0].tolist():
            if index not in periods and (period := _period(kernel, x, index)) is not None:
                periods[index] = period
    return periods


def _period(kernel: MarkovKernel, x: Tensor, index: int) -> float | None:
    t, unit = x.new_zeros(()), torch.eye(kernel.size).to(x)[index]
    width, x = float(x[:, index].max() - x[:, index].min()), x[:_STATES]

    def read(x: Tensor) -> Tensor:
        velocity = kernel.system.velocity(t, x, x.new_ones(*x.shape[:-1], kernel.system.controls))
        return velocity if kernel.functional.is_final else torch.cat([velocity, kernel.functional.at(t, x)], -1)

    def changes(low: float, high: float, count: int) -> tuple[Tensor, Tensor]:
        shifts = torch.linspace(low, high, count, dtype=x.dtype, device=x.device)
        return shifts, (read(x + shifts[:, None, None] * unit) - read(x)).abs().sum((1, 2))

    shifts, change = changes(0, 2 * width, _SHIFTS)
    typical = change.mean()
    returns = ((change > typical).cumsum(0).bool() & (change < _NEAR * typical)).nonzero()[:, 0]
    if not len(returns):
        return None
    period = float(shifts[returns[0]])
    for zoom in range(_ZOOMS + 1):
        reach = period / 4 / (_SHIFTS / 16) ** zoom
        shifts, change = changes(period - reach, period + reach, _SHIFTS // 4)
        period = float(shifts[change.argmin()])
    return period if change.min() < _SAME * typical else None
