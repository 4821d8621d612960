"""Pictures of transitions, of the quasipotential and of the graph of attractors."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ldtorch.errors import InputError
from ldtorch.models.model import Model
from ldtorch.plot.canvas import array, axes, flat, path_in_plane, require
from ldtorch.plot.flow import phase_plane
from ldtorch.transitions.graph import TransitionGraph
from ldtorch.transitions.result import Transition

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LEVELS = 20
# Arrows bend by this share of their length, so that the two directions of a pair stay apart.
_BEND = 0.15
# The radius of an attractor's disc, in points.
_NODE = 26


def transition(
    result: Transition,
    model: Model | None = None,
    *,
    coordinates: tuple[int, int] = (0, 1),
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """A path in two `coordinates` with a cross at each saddle, over the flow of `model` if that is given.

    The `options` are then those of `phase_plane`, and otherwise matplotlib's for a line. A state of one coordinate
    is drawn against its momentum, or with its cycles against time.
    """
    require(result, Transition, "transition")
    path = flat(result.path)
    names = [f"$x_{{{index}}}$" for index in coordinates]
    if path.shape[1] == 1 and result.cycles:
        ax, times = axes(ax), array(result.times)
        for cycle in result.cycles:
            ax.plot(times, array(cycle.at(result.times)), "k-" if cycle.stable else "k--", linewidth=1)
        path, names, model = np.hstack([times[:, None], path]), ["time", "x"], None
    elif path.shape[1] == 1:
        path, names, model = np.hstack([path, array(result.momentum).reshape(-1, 1)]), ["x", "θ"], None
    if path.shape[1] <= max(coordinates):
        raise InputError(f"The state has no coordinates {coordinates}. Count them from 0.")
    path = path[:, list(coordinates)]
    if model is not None:
        ax = phase_plane(model, result, coordinates=coordinates, ax=ax, **options)
    else:
        ax = axes(ax)
        path_in_plane(ax, path, **options)
        ax.set(xlabel=names[0], ylabel=names[1])
    ax.plot(*path[_saddle_rows(result)].T, "kx", markersize=8)
    return ax


def action_density(result: Transition, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Where along its length a transition pays its action, with a dotted line at each saddle."""
    require(result, Transition, "action_density")
    ax, arclength = axes(ax), array(result.arclength)
    (line,) = ax.plot(arclength, array(result.action_density), **style)
    for row in _saddle_rows(result):
        ax.axvline(arclength[row], color=line.get_color(), linestyle=":", linewidth=1)
    ax.set(xlabel="share of the path's length", ylabel="action density")
    return ax


def quasipotential(points: Any, values: Any, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The `values` of `ld.quasipotential` at `points`: a curve in one dimension, and filled contours in two.

    Points in the plane may be a grid `(n, m, 2)` or scattered `(n, 2)`. `style` is passed on to matplotlib.
    """
    points, values = array(points), array(values)
    if points.size not in (values.size, 2 * values.size) or not values.ndim:
        raise InputError(
            f"points has shape {points.shape} and values {values.shape}. Give the points and the result of one call of "
            "ld.quasipotential, in one or two coordinates; of more, pass the two that vary."
        )
    ax = axes(ax)
    if points.size == values.size:
        order = points.ravel().argsort()
        ax.plot(points.ravel()[order], values.ravel()[order], **style)
        ax.set(xlabel="x", ylabel="V")
        return ax
    x, y = np.moveaxis(points.reshape(*values.shape, 2), -1, 0)
    style, known = {"levels": _LEVELS, **style}, np.isfinite(values)
    if values.ndim == 2:
        ax.figure.colorbar(ax.contourf(x, y, np.ma.masked_invalid(values), **style), ax=ax, label="V")
    else:
        ax.figure.colorbar(ax.tricontourf(x[known], y[known], values[known], **style), ax=ax, label="V")
    ax.set(xlabel="$x_0$", ylabel="$x_1$")
    return ax


def transition_graph(graph: TransitionGraph, *, names: list[str] | None = None, ax: "Axes | None" = None) -> "Axes":
    """The attractors on a circle with their weights `w`, and an arrow with its barrier for each direct transition."""
    require(graph, TransitionGraph, "transition_graph")
    ax, weights, barriers = axes(ax), array(graph.weights), array(graph.barriers)
    angles = np.pi - 2 * np.pi * np.arange(len(weights)) / len(weights)
    places = np.stack([np.cos(angles), np.sin(angles)], 1)
    for number, ((x, y), weight) in enumerate(zip(places, weights, strict=True)):
        ax.plot(x, y, "o", markersize=2 * _NODE, color="gold" if weight == 0 else "0.9", markeredgecolor="0.3")
        ax.text(x, y, f"{names[number] if names else number}\nw = {weight:.3g}", ha="center", va="center", size=8)
    arrow = {
        "arrowstyle": "-|>",
        "color": "C0",
        "shrinkA": _NODE,
        "shrinkB": _NODE,
        "connectionstyle": f"arc3,rad={_BEND}",
    }
    for (i, j), route in graph.transitions.items():
        visited = sum(point.stable for point in route.fixed_points) + sum(cycle.stable for cycle in route.cycles)
        if visited <= 2:
            ax.annotate("", tuple(places[j]), tuple(places[i]), arrowprops=arrow)
            across = (places[j] - places[i])[::-1] * [1, -1]
            x, y = (places[i] + places[j]) / 2 + _BEND / 2 * across
            # The label sits outside its arc, where that of the way back cannot cover it.
            right, up = np.sign(across.round(6)).astype(int)
            sides: dict[str, Any] = {"ha": ("center", "left", "right")[right], "va": ("center", "bottom", "top")[up]}
            ax.annotate(
                f"{barriers[i, j]:.3g}", (x, y), (2 * right, 2 * up), textcoords="offset points", color="C0", **sides
            )
    ax.set(xlim=(-1.4, 1.4), ylim=(-1.4, 1.4), aspect="equal")
    ax.set_axis_off()
    return ax


def _saddle_rows(result: Transition) -> list[int]:
    return [row for row, point in zip(result.fixed_rows, result.fixed_points, strict=True) if point.index]
