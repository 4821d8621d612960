"""Pictures of instantons and rate functions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.instantons.rate_function import RateFunction
from ldtorch.instantons.result import Instanton
from ldtorch.plot.canvas import array, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# With more coordinates than this, lines would be a tangle, and a space-time image reads better.
_MOST_LINES = 10


def instanton(
    result: Instanton, *, names: Sequence[str] | None = None, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """The path against time: a line for each coordinate, labelled by `names`, or an image if there are many."""
    ax = _against_time(_require(result, Instanton), result.path, "x", "state", names, ax, style)
    ax.set_title(f"action {float(result.action.detach()):.6g}{'' if result.converged else ' (not converged)'}")
    return ax


def control(result: Instanton, *, names: Sequence[str] | None = None, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The optimal noise against time: a line for each noise, or an image if there are many."""
    if _require(result, Instanton).control.numel() == 0:
        raise InputError("This instanton has no control in time. Its random parameters are in the result itself.")
    return _against_time(result, result.control, "p", "control", names, ax, style)


def rate_function(result: RateFunction, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """`I(z)` against a scalar `z`. A solve that failed leaves a gap."""
    values = array(_require(result, RateFunction).values).reshape(len(result.actions), -1)
    if values.shape[1] != 1:
        raise InputError("plot.rate_function needs a scalar observable. Plot result.actions over your own axes.")
    ax, order = axes(ax), values[:, 0].argsort()
    ax.plot(values[order, 0], array(result.actions)[order], **{"marker": "o", "markersize": 3, **style})
    ax.set(xlabel="z", ylabel="I(z)")
    return ax


def _require(result: Any, kind: type) -> Any:
    if not isinstance(result, kind):
        raise InputError(f"This picture needs an ld.{kind.__name__}, not a {type(result).__name__}.")
    return result


def _against_time(
    result: Instanton,
    rows: Tensor,
    symbol: str,
    quantity: str,
    names: Sequence[str] | None,
    ax: "Axes | None",
    style: dict[str, Any],
) -> "Axes":
    times, columns = array(result.times), array(rows).reshape(len(rows), -1).T
    if names is not None and len(names) != len(columns):
        raise InputError(f"names has {len(names)} entries for {len(columns)} coordinates. Give one for each.")
    ax = axes(ax)
    if len(columns) > _MOST_LINES:
        image = ax.pcolormesh(times, np.arange(len(columns)), columns, **{"shading": "nearest", **style})
        ax.figure.colorbar(image, ax=ax, label=quantity)
        ax.set(xlabel="t", ylabel="coordinate")
        return ax
    for index, column in enumerate(columns):
        ax.plot(times, column, **{"label": names[index] if names else f"${symbol}_{{{index}}}$", **style})
    if result.event_time < result.times[-1]:
        ax.axvline(float(result.event_time), color="0.6", linestyle=":", label="event")
    ax.set(xlabel="t", ylabel=quantity)
    ax.legend(frameon=False)
    return ax
