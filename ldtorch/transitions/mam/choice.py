"""The frame and the Lagrangian that suit a model: dense for Newton's method, or modal for L-BFGS.

Checkpoints hold paths in the frame, so a change to how it is fitted must change their identity too.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.equilibria.linear import moving_directions
from ldtorch.equilibria.units import noise_units, path_scales
from ldtorch.errors import InputError
from ldtorch.models.system import System
from ldtorch.numerics.linear.interpolation import few
from ldtorch.runtime.memory import memory_limit
from ldtorch.transitions.mam.elements import DEGREE
from ldtorch.transitions.mam.frame import ZERO, Frame
from ldtorch.transitions.mam.lagrangian import DenseLagrangian, Lagrangian
from ldtorch.transitions.mam.modal import ModalLagrangian, noise_modes

# Newton's method costs the cube of the size; from about here L-BFGS is faster, and for a field much sooner.
_NEWTON_SIZE, _NEWTON_FIELD_SIZE = 40, 12
FEW_COORDINATES = 12
"""Up to this size several paths cost little more than one, and saddles are sought in all coordinates at once."""
SMALL_SIZE = 64
"""Up to this size, work for each coordinate at each point of a path is affordable."""
# With degenerate noise L-BFGS crawls, and Newton's method is kept up to this size.
_DEGENERATE_NEWTON_SIZE = 160
# Noise this much weaker in one direction than in another is gone at an end of a path, and in one mode degenerate.
_GONE, _UNDRIVEN = 1e-7, 1e-9
# The preconditioner of L-BFGS costs the cube of the number of pieces, so it gives up at a tenth of this.
_MOST_PIECES = 4000
# The numbers that a piece holds, for each pair of its unknowns under Newton's method and for each under L-BFGS.
_NEWTON_COPIES, _LBFGS_COPIES = 8, 150
# The frame is fitted at this many states.
_SAMPLES = 7


def is_large(system: System) -> bool:
    """Whether Newton's method would be slower than one that holds no matrices."""
    return system.size > (_NEWTON_SIZE if system.flow.stiff is None else _NEWTON_FIELD_SIZE)


def lagrangian_for(system: System, curves: Tensor, optimizer: str = "auto") -> Lagrangian:
    """The Lagrangian for paths like `curves` `(count, n, size)`, flat states that all begin at the start."""
    start, inner = curves[0, 0], curves[:, 1:-1].flatten(0, 1) if curves.shape[1] > 2 else curves.mean(1)
    samples = inner[torch.linspace(0, len(inner) - 1, _SAMPLES + 2, device=inner.device)[1:-1].long()]
    extent = (curves - start).abs().amax((0, 1))
    if not extent.any():
        extent = torch.ones_like(extent) * (start.abs().max() if start.any() else 1.0)
    if optimizer == "lbfgs" and not system.noise.additive:
        raise InputError("optimizer='lbfgs' needs additive Gaussian noise. Use 'newton' or 'auto' for this model.")
    if optimizer == "lbfgs" or (optimizer == "auto" and system.noise.additive and is_large(system)):
        modal = _modal(system, start, extent, samples)
        if optimizer == "lbfgs" or not modal.degenerate or system.size > _DEGENERATE_NEWTON_SIZE:
            return modal
    return _dense(system, start, curves[:, -1], extent, samples)


def whole_frame(system: System, states: Tensor) -> Frame:
    """A frame that takes no matrix to fit. In it the noise is even, and the farthest of the `states` is at 1."""
    units = noise_units(system, few(states))
    return Frame.fitted(system, states[0], units * (float(((states - states[0]) / units).norm(dim=1).max()) or 1), None)


def frame_for(system: System, curve: Tensor) -> Frame:
    """The frame about a `curve` `(n, size)` in which to look for saddles."""
    if is_large(system):
        return whole_frame(system, curve)
    return lagrangian_for(system, curve[None], "newton").frame


def fallbacks(lagrangian: Lagrangian, curve: Tensor) -> Iterator[Lagrangian]:
    """Others to try in turn, when a path along `curve` has failed under this `lagrangian`."""
    system = lagrangian.frame.system
    if isinstance(lagrangian, ModalLagrangian):
        if system.size <= _DEGENERATE_NEWTON_SIZE:
            yield lagrangian_for(system, curve[None], "newton")
    elif not (lagrangian.degenerate or system.noise.additive):
        # Noise that fades on the route can jam a path there, and slack frees it. But slack can lead it over the edge.
        yield replace(lagrangian, edge=not lagrangian.edge)
        if lagrangian.edge:
            yield replace(lagrangian, degenerate=True)


def _room(piece_numbers: int, device: torch.device) -> int:
    """How many pieces in float64 fit in memory four times over, since a round may quarter each."""
    return memory_limit(device) // (4 * 8 * piece_numbers)


def _newton_numbers(size: int) -> int:
    return _NEWTON_COPIES * ((DEGREE + 1) * size) ** 2


def _dense(system: System, start: Tensor, ends: Tensor, extent: Tensor, samples: Tensor) -> Lagrangian:
    if _room(_newton_numbers(system.size), start.device) < 10:
        raise InputError(
            f"A state of {system.size} coordinates is too large for Newton's method, which noise that depends on the "
            "state needs. Use a coarser grid, or ld.find_instanton with a target on an observable."
        )
    directions = moving_directions(system, near=samples[::3])
    frame = Frame.fitted(system, start, path_scales(system, extent, samples), directions)
    return dense_lagrangian(frame, ends, samples)


def dense_lagrangian(frame: Frame, ends: Tensor, samples: Tensor) -> Lagrangian:
    """The Lagrangian for Newton's method in `frame`, for paths that pass the model's states `samples` to its `ends`."""
    numbers = _newton_numbers(frame.size if frame.is_partial else frame.system.size)
    most = min(_MOST_PIECES, _room(numbers, ends.device))
    if not frame.size:
        return DenseLagrangian(frame, 1.0, True, False, False, numbers, most)
    covariances = (frame.covariance(frame.reduce(states), ends.new_zeros(())) for states in (samples, ends))
    on_the_way, at_ends = (torch.linalg.eigvalsh(each.nan_to_num(0, 0, 0)).clamp(min=0) for each in covariances)
    degenerate = bool((on_the_way[:, 0] <= ZERO * on_the_way[:, -1]).any())
    edge = frame.size > 1 and bool((at_ends[:, 0] <= _GONE * at_ends[:, -1]).any())
    noise, wide = float(on_the_way.mean()) or 1.0, frame.size > FEW_COORDINATES
    return DenseLagrangian(frame, noise, degenerate, edge, wide, numbers, most)


def _modal(system: System, start: Tensor, extent: Tensor, samples: Tensor) -> Lagrangian:
    frame = Frame.fitted(system, start, extent.norm().expand_as(extent), None)
    modes, numbers = noise_modes(frame, frame.reduce(samples)), _LBFGS_COPIES * (DEGREE + 1) * system.size
    noise, most = float(modes.variances.max()) or 1.0, min(_MOST_PIECES // 10, _room(numbers, start.device))
    degenerate = bool((modes.moving & (modes.variances <= _UNDRIVEN * noise)).any())
    return ModalLagrangian(frame, noise, degenerate, False, True, numbers, most, modes)
