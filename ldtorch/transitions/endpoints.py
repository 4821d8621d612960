"""The end points of a transition: polished to the fixed points that they stand for, or refused."""

from typing import Any

import torch
from torch import Tensor

from ldtorch.equilibria.linear import noise_variances
from ldtorch.equilibria.roots import polish
from ldtorch.errors import InputError
from ldtorch.models.model import Dynamics, Model
from ldtorch.numerics.arguments import finite_tensor, placement

# A number given to three digits is off by this share at most, or by a tenth of it where it stands for zero.
_THREE_DIGITS = 6e-3
# An end is never moved by more than this share of its distance from the start.
_MOST_SHIFT = 0.02


def bind_beside(model: Model, start: Any, other: Any) -> Dynamics:
    """Bind `model` at `start`. If that is no tensor and the model has no modules, `other` sets dtype and device."""
    if start is not None and not model.modules():
        start = finite_tensor(start, "start", placement([start, other]))
    return model.bind(start)


def resting_start(dynamics: Dynamics, start: Tensor, distance: Tensor, name: str = "start") -> Tensor:
    """The fixed point beside the flat `start` of a path that goes that `distance` in its greatest coordinate."""
    size = torch.maximum(start.abs().max(), distance)
    (root,), (found,) = polish(dynamics, start[None], size)
    if not (found and (root - start).abs().max() <= _THREE_DIGITS * size):
        speed = float(dynamics.drift(start.new_zeros(()), start).abs().max())
        raise InputError(
            f"{name} is not a fixed point: the drift there is {speed:.3g}. An infinite horizon needs one, and a "
            "point on a limit cycle will not do. Take it from ld.find_fixed_points, or give a finite horizon."
        )
    return _onto_edges(root, start, size)


def resting_end(dynamics: Dynamics, start: Tensor, end: Tensor) -> Tensor | None:
    """The fixed point that the flat `end` is, to three digits, or None."""
    distance = (end - start).abs().max()
    size = torch.maximum(end.abs().max(), distance)
    (root,), (found,) = polish(dynamics, end[None], size)
    allowed = _THREE_DIGITS * (root.abs() + 0.1 * distance.clamp(max=1))
    if not (found and ((root - end).abs() <= allowed.clamp(max=_MOST_SHIFT * distance)).all()):
        return None
    root = _onto_edges(root, end, size)
    # Where the noise dies out the momentum does not, so even a small shift would change the action in proportion.
    here, there = noise_variances(dynamics, torch.stack([end, root]))
    return root if (there >= here / 2).all() else None


def _onto_edges(root: Tensor, given: Tensor, size: Tensor) -> Tensor:
    """`root`, with the given value in the coordinates that polishing has moved by mere rounding."""
    return torch.where((root - given).abs() <= 10 * torch.finfo(root.dtype).eps * size, given, root)
