"""Pictures of instantons and rate functions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ldtorch.errors import InputError
from ldtorch.instantons.rate_function import RateFunction
from ldtorch.instantons.result import Instanton
from ldtorch.plot.canvas import against_time, array, axes, flat, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def instanton(
    result: Instanton, *, names: Sequence[str] | None = None, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """The path against time: a line for each coordinate, labelled by `names`, or an image if there are many."""
    require(result, Instanton, "instanton")
    ax, lines = against_time(ax, array(result.times), flat(result.path), names, "x", "state", style)
    if lines:
        _mark_event(ax, result)
    ax.set_title(f"action {float(result.action.detach()):.6g}{'' if result.converged else ' (not converged)'}")
    return ax


def control(result: Instanton, *, names: Sequence[str] | None = None, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The optimal noise against time: a line for each noise, or an image if there are many."""
    require(result, Instanton, "control")
    if result.control.numel() == 0:
        raise InputError("This instanton has no control in time. Its random parameters are in the result itself.")
    ax, lines = against_time(ax, array(result.times), flat(result.control), names, "p", "control", style)
    if lines:
        _mark_event(ax, result)
    return ax


def rate_function(result: RateFunction, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """`I(z)` against a scalar `z`. A solve that failed leaves a gap."""
    require(result, RateFunction, "rate_function")
    values = flat(result.values)
    if values.shape[1] != 1:
        raise InputError("plot.rate_function needs a scalar observable. Plot result.actions over your own axes.")
    ax, order = axes(ax), values[:, 0].argsort()
    ax.plot(values[order, 0], array(result.actions)[order], **{"marker": "o", "markersize": 3, **style})
    ax.set(xlabel="z", ylabel="I(z)")
    return ax


def _mark_event(ax: "Axes", result: Instanton) -> None:
    if result.event_time < result.times[-1]:
        ax.axvline(float(result.event_time), color="0.6", linestyle=":", label="event")
    ax.legend(frameon=False)
