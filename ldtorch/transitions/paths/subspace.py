"""A few directions that hold the basins of a large system, so that its saddles can be sought as in a small one.

They are the principal components of the states at hand and of where the flow takes states near them (Galerkin's
projection, on snapshots). What is found there is only a guess, which the whole system then has to confirm.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.equilibria.linear import DENSE_SIZE
from ldtorch.models.system import System
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.interpolation import few
from ldtorch.transitions.mam.choice import FEW_COORDINATES, whole_frame
from ldtorch.transitions.mam.frame import CLOSE, DETOUR, STILL, Frame
from ldtorch.transitions.paths.relaxation import SWEEP_STEPS, flow_step

# The flow of so many states adds directions, up to so many in all: half as many where each is dear.
_SEEDS, _DIRECTIONS = 16, 8


def subspace(system: System, states: Tensor) -> Frame:
    """A frame through the first of the model's `states` `(n, size)` that holds them all, if they are few."""
    frame = whole_frame(system, states)
    y, most = frame.reduce(states), _DIRECTIONS // (1 + (system.size > DENSE_SIZE))
    basis = _extended(y[:0], y - y[0], max(STILL**2, 100 * frame.rounding), FEW_COORDINATES)
    rows = torch.arange(_SEEDS, device=y.device) * len(y) // _SEEDS
    # First what the flow adds by itself, then what it makes of noise, which a symmetry of the states would hide.
    basis = _extended(basis, _flowed(frame, y[rows], y)[0] - y[0], STILL, most)
    if len(basis) < most:
        basis = _extended(basis, _flowed(frame, y[rows] + _kicks(frame, y[rows]), y)[1] - y[0], CLOSE, most)
    origin = frame.scale * (y[0] - y[0] @ basis.T @ basis)
    return replace(frame, basis=basis.T, origin=origin, is_partial=True)


def _extended(basis: Tensor, rows: Tensor, least: float, most: int) -> Tensor:
    """The orthonormal `basis`, with the principal components above `least` of what it leaves of the `rows`."""
    rows = rows[rows.isfinite().all(1)]
    if len(basis) >= most or not len(rows):
        return basis
    _, sizes, directions = torch.linalg.svd(rows - rows @ basis.T @ basis, full_matrices=False)
    return torch.linalg.qr(torch.cat([basis, directions[sizes > least][: most - len(basis)]]).T).Q.T


def _kicks(frame: Frame, y: Tensor) -> Tensor:
    """Moves along the noise, which keep what is conserved: from a detour in all, to one in each coordinate."""
    system, x = frame.system, frame.state(y)
    controls = CLOSE * fixed_normals((len(y), system.controls), x)
    moves = torch.nn.functional.normalize(frame.reduce(system.noise.push(x.new_zeros(()), x, controls)), dim=1)
    return DETOUR * moves * frame.size ** torch.linspace(0, 0.5, len(y), device=y.device)[:, None]


def _flowed(frame: Frame, y: Tensor, around: Tensor) -> tuple[Tensor, Tensor]:
    """Snapshots of the flow from `y`, and the last of them, by steps that suit the states `around`."""
    step, snapshots = flow_step(frame, few(around)), []
    for _ in range(4):
        for _ in range(SWEEP_STEPS):
            move = step(y)
            y = y + move * (DETOUR * (1 + (y - around[0]).norm(dim=1)) / move.norm(dim=1)).clamp(max=1)[:, None]
        snapshots.append(y)
    return torch.cat(snapshots), y
