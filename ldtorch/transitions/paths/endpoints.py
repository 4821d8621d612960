"""The end points of a transition: polished to the fixed points that they stand for, or refused."""

from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, placement
from ldtorch.equilibria.linear import noise_variances
from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.search import FixedPoint, classified
from ldtorch.equilibria.units import state_sizes
from ldtorch.errors import InputError
from ldtorch.models.ensemble import Ensemble
from ldtorch.models.model import Model
from ldtorch.models.system import System
from ldtorch.models.uncertain_start import RandomStart
from ldtorch.transitions.mam.frame import CLOSE

# A number given to three digits is off by this share at most, or by a tenth of it where it stands for zero.
THREE_DIGITS = 6e-3


def bind_beside(model: Model, start: Any, other: Any) -> System:
    """Bind `model` at `start`. If that is no tensor and the model has no modules, `other` sets dtype and device."""
    if isinstance(start, (RandomStart, Ensemble)):
        raise InputError(
            "A transition begins at one state, a fixed point, and not at a distribution or an Ensemble. Take it from "
            "ld.find_fixed_points, or ask ld.find_instanton or ld.estimate about an uncertain start."
        )
    if start is not None and not model.modules():
        start = finite_tensor(start, "start", placement([start, other]))
    return model.bind(start)


def resting_start(system: System, start: Tensor, others: Tensor, name: str = "start") -> Tensor:
    """The fixed point beside the flat `start` of paths that go to the states `others` `(n, size)`."""
    size = _sizes(system, start, others)
    (root,), (found,) = polish(system, start[None], size)
    if not (found and ((root - start).abs() <= THREE_DIGITS * size).all()):
        speed = float(system.drift(start.new_zeros(()), start).abs().max())
        raise InputError(
            f"{name} is not a fixed point: the drift there is {speed:.3g}. An infinite horizon needs an attractor. "
            "Take it from ld.find_fixed_points, or for an oscillation from ld.find_cycle, or give a finite horizon."
        )
    return _onto_edges(root, start, size)


def attractor_beside(system: System, state: Tensor, others: Tensor, name: str) -> FixedPoint:
    """Likewise, but it must be stable."""
    point = classified(system, resting_start(system, state, others, name))
    if point.index:
        raise InputError(
            f"{name} is an unstable fixed point. Take one whose `stable` is true from ld.find_fixed_points."
        )
    return point


def resting_end(system: System, start: Tensor, end: Tensor) -> Tensor | None:
    """The fixed point that the flat `end` is, to three digits, or None."""
    size = _sizes(system, end, start[None])
    distance = ((end - start).abs() / size).max() * size
    (root,), (found,) = polish(system, end[None], size)
    allowed = THREE_DIGITS * (root.abs() + 0.1 * distance.clamp(max=1))
    if not (found and ((root - end).abs() <= allowed.clamp(max=CLOSE * distance)).all()):
        return None
    root = _onto_edges(root, end, size)
    # Where the noise dies out the momentum does not, so even a small shift would change the action in proportion.
    here, there = noise_variances(system, torch.stack([end, root]))
    return root if (there >= here / 2).all() else None


def coincide(system: System, state: Tensor, others: Tensor, roundings: float = 100) -> Tensor:
    """Whether each of the flat states `others` `(n, size)` is `state`, to so many roundings."""
    size = state_sizes(system, state[None])
    return ((others - state).abs() <= roundings * torch.finfo(state.dtype).eps * size).all(-1)


def _sizes(system: System, state: Tensor, others: Tensor) -> Tensor:
    return state_sizes(system, torch.cat([state[None], others]))


def _onto_edges(root: Tensor, given: Tensor, size: Tensor) -> Tensor:
    """`root`, with the given value in the coordinates that polishing has moved by mere rounding."""
    return torch.where((root - given).abs() <= 10 * torch.finfo(root.dtype).eps * size, given, root)
