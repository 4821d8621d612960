"""Corners, which autograd does not see: it gives them the second derivative zero, and the prefactor would be wrong."""

from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.fluctuations.hamilton import (
    SAMPLE_INSTEAD,
    Hamiltonian,
    Trajectory,
    hamiltonian_of,
    not_twice_differentiable,
    observed,
)
from ldtorch.models.model import Dynamics
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.problems.problem import Setting

_SEGMENTS, _SUSPECTS = 64, 3
# Each zoom narrows a segment to one of this many parts. A smooth gradient's change shrinks as much, and a jump stays.
_PARTS, _ZOOMS = 8, 3
# A smaller jump than this share of the gradient changes the prefactor by about as little.
_JUMP = 1e-3
# The observable is looked at this far to each side of the event, as a share of the path's extent.
_BESIDE = 1e-3

Rowwise = Callable[[Tensor, Tensor], Tensor]
"""A scalar function of points `(parts, n, width)`, given the segment `(n,)` to which each belongs."""


def require_smooth(setting: Setting, trajectory: Trajectory) -> None:
    """Refuse a corner of the observable at the event, and one of the model that the instanton crosses."""
    last, value = trajectory.states[-1], observed(setting)
    extent, beside = _surroundings(setting.dynamics, trajectory)
    if _jumps(lambda y, _: value(y), last - beside, last + 0.7 * beside, extent):
        raise InputError(
            "The observable has a corner at the instanton, as a min, max or abs has where its branches meet, so the "
            f"event has no smooth boundary to expand around. {SAMPLE_INSTEAD}"
        )
    require_smooth_model(setting.dynamics, hamiltonian_of(setting), trajectory)


def require_smooth_model(dynamics: Dynamics, hamiltonian: Hamiltonian, trajectory: Trajectory) -> None:
    """Refuse a corner of the `hamiltonian` that the trajectory crosses, or runs along."""
    count = len(trajectory.times)
    if count < 3:
        return
    extent, beside = _surroundings(dynamics, trajectory)
    # The start is left out, since a corner there holds for no length of time.
    rows = torch.linspace(1, count - 1, min(_SEGMENTS, count - 1), device=extent.device).long()
    t, momenta, points = trajectory.times[rows[1:]], trajectory.momenta[rows[1:]], trajectory.states[rows]
    if dynamics.additive and dynamics.controls:  # other noises may vanish on an edge, which no path then crosses
        points = points + _BESIDE * beside[0] * (-1) ** torch.arange(len(rows), device=rows.device)[:, None]
    if _jumps(lambda y, n: hamiltonian(t[n], y, momenta[n].expand_as(y)), points[:-1], points[1:], extent):
        raise not_twice_differentiable("the first derivative jumps on the way")


def _surroundings(dynamics: Dynamics, trajectory: Trajectory) -> tuple[Tensor, Tensor]:
    """How far each coordinate moves, and a few small offsets in proportion."""
    origin = torch.cat([dynamics.start, trajectory.states[0, dynamics.size :]])
    extent = (trajectory.states - origin).abs().amax(0)
    # A coordinate that the instanton leaves alone may sit right on a corner.
    extent = torch.where(extent > torch.finfo(extent.dtype).eps ** 0.5 * extent.max(), extent, _BESIDE * extent.max())
    return extent, _BESIDE * extent * fixed_normals((_SUSPECTS, len(extent)), extent)


def _jumps(function: Rowwise, first: Tensor, last: Tensor, extent: Tensor) -> bool:
    """Whether the function's gradient jumps on one of the segments from `first` to `last`, `(n, width)`."""
    segments = torch.arange(len(first), device=first.device)
    gradients = _gradients(function, torch.stack([first, (first + last) / 2, last]), segments) * extent
    least = _JUMP * gradients.abs().max()
    bends = gradients.diff(n=2, dim=0)[0].abs().amax(-1)
    segments = bends.topk(min(_SUSPECTS, len(bends))).indices
    first, last, columns = first[segments], last[segments], torch.arange(len(segments), device=first.device)
    shares, sizes = torch.linspace(0, 1, _PARTS + 1, dtype=first.dtype, device=first.device)[:, None, None], []
    for _ in range(_ZOOMS):
        points = torch.lerp(first, last, shares)
        changes = (_gradients(function, points, segments) * extent).diff(dim=0)
        size, part = (changes - changes.median(0).values).abs().amax(-1).max(0)
        if not (size > least).any():
            return False
        first, last = points[part, columns], points[part + 1, columns]
        sizes.append(size)
    return bool(((sizes[-1] > least) & (sizes[-1] > sizes[-2] / 3)).any())


def _gradients(function: Rowwise, points: Tensor, segments: Tensor) -> Tensor:
    with autograd_on():
        points = points.detach().requires_grad_()
        return pull_back(function(points, segments).sum(), [points])[0].nan_to_num(0, 0, 0)
