"""What all pictures share: their axes, and tensors as arrays."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or the axes of a new figure. Matplotlib is imported only now, to keep `import ldtorch` light."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def array(value: Any) -> np.ndarray:
    """A tensor on any device, or a list, as a NumPy array."""
    return value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
