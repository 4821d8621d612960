"""Paths over the noiseless flow."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ldtorch.binding.arguments import placement, to_tensor
from ldtorch.equilibria.cycles.loops import Cycle
from ldtorch.errors import InputError
from ldtorch.models.model import Model, require_model
from ldtorch.plot.canvas import array, axes, flat, path_in_plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The flow is drawn from this many points a side, and this share of the paths' extent beyond them.
_FLOW_POINTS, _MARGIN = 40, 0.25


def phase_plane(
    model: Model,
    *results: Any,
    bounds: Sequence[Sequence[float]] | None = None,
    coordinates: tuple[int, int] = (0, 1),
    names: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    time: float = 0.0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Streamlines of the drift at `time`, under the path of each result, from a dot to a star.

    A `Cycle` is drawn too, dashed if it is unstable, and so is each cycle on a transition.

    `bounds` is one `(low, high)` for each of the two `coordinates`, and by default surrounds the paths. Any other
    coordinates are held at the first path's start. `names` label the axes, and `labels` the paths.
    """
    cycles = [each for result in results for each in getattr(result, "cycles", [result]) if isinstance(each, Cycle)]
    results = tuple(result for result in results if not isinstance(result, Cycle))
    if not all(hasattr(result, "path") for result in results) or (bounds is None and not results and not cycles):
        raise InputError("plot.phase_plane takes a model, then results with a path. With no result, give bounds.")
    curves = [*(result.path for result in results), *(cycle.states for cycle in cycles)]
    paths = [flat(curve) for curve in curves]
    if paths and paths[0].shape[1] <= max(coordinates):
        raise InputError(f"The state has no coordinates {coordinates}. Draw one coordinate with plot.instanton.")
    paths = [path[:, list(coordinates)] for path in paths]
    box = _surrounding(np.concatenate(paths)) if bounds is None else np.asarray(bounds, dtype=float)
    if box.shape != (2, 2) or not (box[:, 0] < box[:, 1]).all():
        raise InputError("bounds must be two pairs (low, high), one for each axis.")
    ax = axes(ax)
    start = curves[0][0].detach() if curves else box.mean(1)
    x, y, u, v = _flow(require_model(model), start, box, coordinates, time)
    ax.streamplot(x, y, u, v, color="0.75", linewidth=0.7, arrowsize=0.8)
    for cycle, path in zip(cycles, paths[len(results) :], strict=True):
        ax.plot(*path.T, "k-" if cycle.stable else "k--", linewidth=1, zorder=3)
    for index, path in enumerate(paths[: len(results)]):
        path_in_plane(ax, path, label=labels[index] if labels else None)
    names = names or [f"$x_{{{index}}}$" for index in coordinates]
    ax.set(xlim=box[0], ylim=box[1], xlabel=names[0], ylabel=names[1])
    if labels:
        ax.legend()
    return ax


def _surrounding(points: np.ndarray) -> np.ndarray:
    low, high = points.min(0), points.max(0)
    extent = np.where(high > low, high - low, (high - low).max() or 1.0)
    return np.stack([low - _MARGIN * extent, high + _MARGIN * extent], 1).astype(float)


@torch.no_grad()
def _flow(model: Model, start: Any, box: np.ndarray, coordinates: tuple[int, int], time: float) -> list[np.ndarray]:
    """The grid's two axes and the two components of the drift on it."""
    like = placement(start, model.modules())
    system = model.bind(to_tensor(start, like), differentiable=False)
    across, up = (np.linspace(low, high, _FLOW_POINTS) for low, high in box)
    states = system.start.repeat(_FLOW_POINTS, _FLOW_POINTS, 1)
    states[..., list(coordinates)] = to_tensor(np.stack(np.meshgrid(across, up), -1), like)
    drift = array(system.drift(like.new_tensor(time), states))
    return [across, up, *(np.ma.masked_invalid(drift[..., index]) for index in coordinates)]
