"""Corners and hand-written adjoints, to which autograd gives the second derivative zero, and so a wrong prefactor."""

from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.fluctuations.expansion.hamilton import (
    SAMPLE_INSTEAD,
    Hamiltonian,
    Trajectory,
    hamiltonian_of,
    not_twice_differentiable,
    observed,
)
from ldtorch.models.model import System
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.repeatable import median
from ldtorch.problems.problem import BoundProblem

_SEGMENTS, _SUSPECTS = 64, 3
# Each zoom narrows a segment to one of this many parts. A smooth gradient's change shrinks as much, and a jump stays.
_PARTS, _ZOOMS = 8, 3
# A smaller jump than this share of the gradient changes the prefactor by about as little.
_JUMP = 1e-3
# The observable is looked at this far to each side of the event, as a share of the path's extent.
_BESIDE = 1e-3
# Second derivatives are checked at so many points. They may miss these shares of the gradient and of its slope.
_CHECKED, _MISMATCH, _CURVED_MISMATCH = 8, 1e-2, 0.1

Rowwise = Callable[[Tensor, Tensor], Tensor]
"""A scalar function of points `(parts, n, width)`, given the segment `(n,)` to which each belongs."""


def require_smooth(bound: BoundProblem, trajectory: Trajectory) -> None:
    """Refuse a corner of the observable at the event, and one of the model that the instanton crosses."""
    last, value = trajectory.states[-1], observed(bound)
    extent, beside = _surroundings(bound.system, trajectory)
    if _jumps(lambda y, _: value(y), last - beside, last + 0.7 * beside, extent):
        raise InputError(
            "The observable has a corner at the instanton, as a min, max or abs has where its branches meet, so the "
            f"event has no smooth boundary to expand around. {SAMPLE_INSTEAD}"
        )
    _require_second_derivative(lambda y, _: value(y), last.expand(_SUSPECTS, -1) + beside, extent)
    require_smooth_model(bound.system, hamiltonian_of(bound), trajectory)


def require_smooth_model(system: System, hamiltonian: Hamiltonian, trajectory: Trajectory) -> None:
    """Refuse a corner of the `hamiltonian` that the trajectory crosses, or runs along."""
    count = len(trajectory.times)
    if count < 3:
        return
    extent, beside = _surroundings(system, trajectory)
    # The start is left out, since a corner there holds for no length of time.
    rows = torch.linspace(1, count - 1, min(_SEGMENTS, count - 1), device=extent.device).long()
    t, momenta, points = trajectory.times[rows[1:]], trajectory.momenta[rows[1:]], trajectory.states[rows]
    if system.additive and system.controls:  # other noises may vanish on an edge, which no path then crosses
        points = points + _BESIDE * beside[0] * (-1) ** torch.arange(len(rows), device=rows.device)[:, None]

    def energy(y: Tensor, n: Tensor) -> Tensor:
        return hamiltonian(t[n], y, momenta[n].expand_as(y))

    if _jumps(energy, points[:-1], points[1:], extent):
        raise not_twice_differentiable("the first derivative jumps on the way")
    late = torch.arange(len(t), device=t.device).flip(0)[:: max(1, len(t) // _CHECKED)]
    _require_second_derivative(lambda y, n: energy(y, late[n]), points[1:][late], extent)


def _require_second_derivative(function: Rowwise, points: Tensor, extent: Tensor) -> None:
    """Refuse a function whose second derivative by autograd, at `points` `(n, width)`, is not its gradient's slope."""
    rows, direction = torch.arange(len(points), device=points.device), extent * fixed_normals(points.shape, points)
    length = torch.finfo(points.dtype).eps ** (1 / 3)
    beside = torch.stack([points + length * direction, points - length * direction])
    ahead, behind = _gradients(function, beside, rows) * extent
    with autograd_on():
        leaf = points.detach()[None].requires_grad_()
        try:
            (gradient,) = pull_back(function(leaf, rows).sum(), [leaf], create_graph=True)
            (product,) = pull_back(gradient, [leaf], direction[None])
        except RuntimeError as error:
            raise not_twice_differentiable(str(error).split(". ")[0]) from error
    slope = (ahead - behind) / (2 * length)
    misses, sizes, slopes = (part.abs().amax(1) for part in (product[0] * extent - slope, ahead, slope))
    # Far from the origin, the rounding of the points themselves shows in the differences.
    blur = 10 * length**2 * float((points.abs() / extent).max())
    if (misses > (_MISMATCH + blur) * sizes.max() + _CURVED_MISMATCH * slopes).sum() > len(points) / _SUSPECTS:
        raise not_twice_differentiable(
            "autograd's second derivative is not the slope of the first, as when a custom backward is written in "
            "NumPy or detaches its inputs"
        )


def _surroundings(system: System, trajectory: Trajectory) -> tuple[Tensor, Tensor]:
    """How far each coordinate moves, and a few small offsets in proportion."""
    origin = torch.cat([system.start, trajectory.states[0, system.size :]])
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
        size, part = (changes - median(changes, 0)).abs().amax(-1).max(0)
        if not (size > least).any():
            return False
        first, last = points[part, columns], points[part + 1, columns]
        sizes.append(size)
    return bool(((sizes[-1] > least) & (sizes[-1] > sizes[-2] / 3)).any())


def _gradients(function: Rowwise, points: Tensor, segments: Tensor) -> Tensor:
    with autograd_on():
        points = points.detach().requires_grad_()
        return pull_back(function(points, segments).sum(), [points])[0].nan_to_num(0, 0, 0)
