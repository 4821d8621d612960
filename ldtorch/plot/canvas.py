"""What the pictures share: their axes, the checks of their arguments, and the ways to draw a path."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ldtorch.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more coordinates than this, lines would be a tangle, and a space-time image reads better.
_MOST_LINES = 10


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or the axes of a new figure. Matplotlib is imported only now, to keep `import ldtorch` light."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def array(value: Any) -> np.ndarray:
    """A tensor on any device, or a list, as a NumPy array."""
    return value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)


def flat(rows: Any) -> np.ndarray:
    """States `(n, *state)` as an array `(n, size)`. Complex ones give their real parts, then their imaginary ones."""
    values = array(rows)
    return (np.stack([values.real, values.imag], 1) if np.iscomplexobj(values) else values).reshape(len(rows), -1)


def require(result: Any, kind: type, name: str) -> None:
    """Refuse a first argument of `plot.name` that is of another `kind`."""
    if not isinstance(result, kind):
        article = "an" if kind.__name__[0] in "AEIOU" else "a"
        raise InputError(f"plot.{name} takes {article} {kind.__name__} first, not a {type(result).__name__}.")


def path_in_plane(ax: "Axes", path: np.ndarray, **style: Any) -> None:
    """A `path` `(n, 2)` from a dot to a star."""
    (line,) = ax.plot(*path.T, **{"linewidth": 2, **style})
    ax.plot(*path[0], "o", color=line.get_color())
    ax.plot(*path[-1], "*", color=line.get_color(), markersize=12)


def against_time(
    ax: "Axes | None",
    times: np.ndarray,
    rows: np.ndarray,
    names: Sequence[str] | None,
    symbol: str,
    quantity: str,
    style: dict[str, Any],
    most: int = _MOST_LINES,
) -> tuple["Axes", list[Any]]:
    """The axes and a labelled line for each column of `rows`. More than `most` give an image, and no lines."""
    count = rows.shape[1]
    if names is not None and len(names) != count:
        raise InputError(f"names has {len(names)} entries for {count} coordinates. Give one for each.")
    ax = axes(ax)
    ax.set(xlabel="t", ylabel=quantity if count <= most else "coordinate")
    if count > most:
        image = ax.pcolormesh(times, np.arange(count), rows.T, **{"shading": "nearest", **style})
        ax.figure.colorbar(image, ax=ax, label=quantity)
        return ax, []
    names = names or [f"${symbol}_{{{index}}}$" for index in range(count)]
    return ax, [ax.plot(times, row, **{"label": name, **style})[0] for row, name in zip(rows.T, names, strict=True)]
