"""Pictures of fields in one and two dimensions."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ldtorch.errors import InputError
from ldtorch.models.fields.grid import Grid
from ldtorch.plot.canvas import array, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_QUANTITIES = ("path", "momentum", "control")


def field(
    source: Any,
    grid: Grid,
    *,
    quantity: str = "path",
    time: float | None = None,
    component: int = 0,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """One field: a curve in 1D, a colour map in 2D, and the middle plane across the last axis in 3D.

    Of a complex field it shows the modulus.

    Args:
        source: a field `([C,] *points)`, or a result, of which the last slice is drawn, or that nearest to `time`.
        quantity: which of a result's `"path"`, `"momentum"` and `"control"`.
        style: passed on to matplotlib's `plot` or `pcolormesh`.
    """
    if hasattr(source, "path"):
        moments = _moments(source)[0]
        values = _slices(source, quantity)[-1 if time is None else np.abs(moments - time).argmin()]
    else:
        values = array(source)
    label, values, ax = _label(quantity, values), _component(values[None], grid, component)[0], axes(ax)
    if grid.ndim == 1:
        ax.plot(array(grid.x), values, **style)
        ax.set(xlabel="x", ylabel=label)
        return ax
    plane = (..., grid.shape[2] // 2) if grid.ndim == 3 else ...
    _colour_map(ax, array(grid.x[0])[plane], array(grid.x[1])[plane], values[plane], label, style)
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    return ax


def space_time(
    result: Any, grid: Grid, *, quantity: str = "path", component: int = 0, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """The history of a 1D field as a colour map, for an instanton or a transition. Keywords are as for `field`."""
    if grid.ndim != 1:
        raise InputError("space_time needs a 1D grid. Draw slices with ld.plot.field(result, grid, time=...).")
    slices, (moments, name) = _slices(result, quantity), _moments(result)
    values, ax = _component(slices, grid, component), axes(ax)
    _colour_map(ax, array(grid.x), moments, values, _label(quantity, slices), {"shading": "gouraud", **style})
    ax.set(xlabel="x", ylabel=name)
    return ax


def _slices(result: Any, quantity: str) -> np.ndarray:
    if quantity not in _QUANTITIES or not hasattr(result, quantity):
        raise InputError(f"quantity must be one of {', '.join(_QUANTITIES)} that the result holds, not {quantity!r}.")
    return array(getattr(result, quantity))


def _moments(result: Any) -> tuple[np.ndarray, str]:
    return (array(result.arclength), "arclength") if hasattr(result, "arclength") else (array(result.times), "t")


def _component(slices: np.ndarray, grid: Grid, component: int) -> np.ndarray:
    if slices.shape[-grid.ndim :] != grid.shape or not 1 <= slices.ndim - grid.ndim <= 2:
        raise InputError(f"A field of shape {slices.shape[1:]} does not lie on {grid}. Pass the model's own grid.")
    slices = slices.reshape(len(slices), -1, *grid.shape)
    if not -slices.shape[1] <= component < slices.shape[1]:
        raise InputError(f"component is {component}, but the field has {slices.shape[1]}, counted from 0.")
    return np.abs(slices[:, component]) if np.iscomplexobj(slices) else slices[:, component]


def _label(quantity: str, values: np.ndarray) -> str:
    name = "field" if quantity == "path" else quantity
    return f"|{name}|" if np.iscomplexobj(values) else name


def _colour_map(
    ax: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str, style: dict[str, Any]
) -> None:
    """Signed fields get a scale that is white at zero."""
    reach = np.abs(values).max()
    signed = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if values.min() < 0 < values.max() else {}
    mesh = ax.pcolormesh(x, y, values, **{"rasterized": True, **({} if "norm" in style else signed), **style})
    ax.figure.colorbar(mesh, ax=ax, label=label)
