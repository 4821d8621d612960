"""The values of a field at Dirichlet walls, as the user writes them."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldtorch.binding.arguments import to_tensor
from ldtorch.binding.wrappers import TakesBatches
from ldtorch.errors import InputError
from ldtorch.models.fields.modes import Modes
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.muting import muted

_WATCHED: ContextVar[Tensor | None] = ContextVar("watched", default=None)


class _BareDerivative(Exception):
    pass


def read_walls(walls: Any, boundaries: tuple[str, ...]) -> dict[int, Any]:
    """The pair `(low, high)` of each Dirichlet axis, counted from the end."""
    every = range(-len(boundaries), 0)
    axes = [axis for axis in every if boundaries[axis] == "dirichlet"]
    if not axes:
        raise InputError('walls gives values at Dirichlet walls, and the grid has none. Give it boundary="dirichlet".')
    entries = list(walls) if _length(walls) else []
    if len(entries) in (len(every), len(axes)) and all(each is None or _length(each) == 2 for each in entries):
        pairs = dict(zip(every if len(entries) == len(every) else axes, entries, strict=True))
        if any(pair is not None and axis not in axes for axis, pair in pairs.items()):
            raise InputError(f"walls has a pair for an axis with no Dirichlet walls, of {boundaries}. Put None there.")
        return {axis: (0.0, 0.0) if pairs[axis] is None else pairs[axis] for axis in axes}
    if len(entries) != 2:
        raise InputError(f"walls must be (low, high), or one such pair or None for each axis, not {walls!r:.60}.")
    return dict.fromkeys(axes, entries)


def ramp(pair: Any, axis: int, shape: torch.Size, modes: Modes) -> tuple[Tensor, Tensor]:
    """Fields of this `shape` that run straight from one wall's value to the other's along `axis`, and their slope."""
    like, count, rank = modes.like, modes.points[axis], len(modes.points)
    low, high = (to_tensor(value, like) for value in pair)
    if any(value.shape not in ((), shape[:-rank][-1:]) for value in (low, high)):
        raise InputError(
            f"walls has values of shape {tuple(low.shape)} and {tuple(high.shape)} for a field of shape "
            f"{tuple(shape)}. Give one number for each wall, or one for each component."
        )
    low, high = (value.reshape(value.shape + (1,) * rank) for value in (low, high))
    way = (torch.arange(count, dtype=like.dtype, device=like.device).view(-1, *(1,) * (-1 - axis)) + 0.5) / count
    return (low + (high - low) * way).expand(shape), (high - low) / modes.lengths[axis]


def part_of(walls: Any, part: str) -> Any:
    """The "real" or the "imag" part of `walls`."""
    if isinstance(walls, (tuple, list)):
        return [part_of(each, part) for each in walls]
    if isinstance(walls, Tensor) and not walls.is_complex():
        return walls * (part == "real")
    return None if walls is None else getattr(walls, part)


def refuse_bare_derivatives(function: Callable[..., Any], name: str, start: Tensor, timed: bool) -> None:
    """Refuse a `function` that differentiates the state as if it vanished at the walls, which would be far off."""
    state = start.detach() + 1e-3 * fixed_normals(start.shape, start).abs()  # so that nothing equals it by chance
    token = _WATCHED.set(state)
    try:
        with muted():
            function(*[state.new_zeros(())] * timed, state[None] if isinstance(function, TakesBatches) else state)
    except _BareDerivative:
        raise InputError(
            f"{name} takes a derivative of the field as if it were zero at the walls. Give the model's values there "
            "too, as in grid.derivative(u, walls=(low, high)) or grid.gradient(u, walls=(low, high))."
        ) from None
    except Exception:  # any other fault is for the probe to explain
        return
    finally:
        _WATCHED.reset(token)


def require_zero_at_walls(u: Tensor) -> None:
    """Under `refuse_bare_derivatives`, object if `u` is the state, or a view of it."""
    if (state := _WATCHED.get()) is not None and (u is state or u._base is state):
        raise _BareDerivative


def _length(value: Any) -> int:
    is_listed = isinstance(value, (tuple, list)) or (isinstance(value, (Tensor, np.ndarray)) and value.ndim > 0)
    return len(value) if is_listed else 0
