"""Corners and hand-written adjoints, to which autograd gives the second derivative zero, and so a wrong prefactor.

A corner shows as a jump of the gradient that stays as its segment is narrowed, and a wrong adjoint as a Hessian that
differs from the gradient's central differences.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.fluctuations.expansion.hamilton import (
    HamiltonianFunction,
    Trajectory,
    hamiltonian_of,
    not_twice_differentiable,
    observed,
)
from ldtorch.fluctuations.expansion.variation import curvature
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.models.system import System
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.linear.interpolation import PROBES, few, fractions
from ldtorch.numerics.repeatable import median
from ldtorch.problems.problem import BoundProblem

# A path is searched in this many segments, and the few that bend most are narrowed so many times.
_SEGMENTS, _SUSPECTS, _ZOOMS = 64, 3, 3
# A smaller jump than this share of the gradient changes the prefactor by about as little. Points beside the path are
# this share of its extent away.
_SMALL = 1e-3
# A second derivative may miss these shares of the gradient and of its slope.
_MISMATCH, _CURVED_MISMATCH = 1e-2, 0.1

Rowwise = Callable[[Tensor, Tensor], Tensor]
"""A scalar function of points `(parts, n, width)`, given the segment `(n,)` to which each belongs."""


def require_smooth(bound: BoundProblem, trajectory: Trajectory) -> None:
    """Refuse a corner of the observable at the event, and one of the model that the instanton crosses."""
    last, value = trajectory.states[-1], observed(bound)
    extent, beside = _surroundings(bound.system, trajectory)
    # A corner across a coordinate that the instanton leaves alone counts as much as any other.
    scales = extent, torch.full_like(extent, float(extent.max()))
    if any(_jumps(lambda y, _: value(y), last - beside, last + 0.7 * beside, scale) for scale in scales):
        raise InputError(
            "The observable has a corner at the instanton, as a min, max or abs has where its branches meet, so the "
            f"event has no smooth boundary to expand around. {SAMPLE_INSTEAD}"
        )
    _require_second_derivative(lambda y, _: value(y), last.expand(_SUSPECTS, -1) + beside, extent)
    if not bound.system.is_discrete:  # a map leaps over its corners, and the expansion's test tells what they do
        require_smooth_model(bound.system, hamiltonian_of(bound), trajectory)


def require_smooth_model(system: System, hamiltonian: HamiltonianFunction, trajectory: Trajectory) -> None:
    """Refuse a corner of the `hamiltonian` that the trajectory crosses, or runs along."""
    count = len(trajectory.times)
    if count < 3:
        return
    extent, beside = _surroundings(system, trajectory)
    # The start is left out, since a corner there holds for no length of time.
    rows = torch.linspace(1, count - 1, min(_SEGMENTS, count - 1), device=extent.device).long()
    t, momenta, points = trajectory.times[rows[1:]], trajectory.momenta[rows[1:]], trajectory.states[rows]
    if system.noise.additive and system.controls:  # other noises may vanish on an edge, which no path then crosses
        points = points + _SMALL * beside[0] * (-1) ** torch.arange(len(rows), device=rows.device)[:, None]

    def energy(y: Tensor, n: Tensor) -> Tensor:
        return hamiltonian(t[n], y, momenta[n].expand_as(y))

    # Where the gradient all but vanishes along the path, the work of the momentum sets the scale, and not rounding.
    floor = _SMALL * float((momenta.abs() @ extent).max() / (t[-1] - trajectory.times[0]))
    if _jumps(energy, points[:-1], points[1:], extent, floor):
        raise not_twice_differentiable("the first derivative jumps on the way")
    late = few(torch.arange(len(t), device=t.device).flip(0))
    _require_second_derivative(lambda y, n: energy(y, late[n]), points[1:][late], extent, floor)


def _require_second_derivative(function: Rowwise, points: Tensor, extent: Tensor, floor: float = 0.0) -> None:
    """Refuse a function whose second derivative by autograd, at `points` `(n, width)`, is not its gradient's slope."""
    rows, direction = torch.arange(len(points), device=points.device), extent * fixed_normals(points.shape, points)
    length = torch.finfo(points.dtype).eps ** (1 / 3)
    beside = torch.stack([points + length * direction, points - length * direction])
    ahead, behind = _gradients(function, beside, rows) * extent
    (product,) = curvature(lambda y: function(y, rows), points[None], direction[None, None])
    slope = (ahead - behind) / (2 * length)
    misses, sizes, slopes = (part.abs().amax(1) for part in (product[0] * extent - slope, ahead, slope))
    # Far from the origin, the rounding of the points themselves shows in the differences.
    blur = 10 * length**2 * float((points.abs() / extent).max())
    if (misses > (_MISMATCH + blur) * (sizes.max() + floor) + _CURVED_MISMATCH * slopes).sum() > len(
        points
    ) / _SUSPECTS:
        raise not_twice_differentiable(
            "autograd's second derivative is not the slope of the first, as when a custom backward is written in "
            "NumPy or detaches its inputs"
        )


def _surroundings(system: System, trajectory: Trajectory) -> tuple[Tensor, Tensor]:
    """How far each coordinate moves, and a few small offsets in proportion."""
    origin = torch.cat([system.start, trajectory.states[0, system.size :]])
    extent = (trajectory.states - origin).abs().amax(0)
    # A coordinate that the instanton leaves alone may sit right on a corner.
    extent = torch.where(extent > torch.finfo(extent.dtype).eps ** 0.5 * extent.max(), extent, _SMALL * extent.max())
    return extent, _SMALL * extent * fixed_normals((_SUSPECTS, len(extent)), extent)


def _jumps(function: Rowwise, first: Tensor, last: Tensor, extent: Tensor, floor: float = 0.0) -> bool:
    """Whether the function's gradient jumps on one of the segments from `first` to `last`, `(n, width)`."""
    segments = torch.arange(len(first), device=first.device)
    gradients = _gradients(function, torch.stack([first, (first + last) / 2, last]), segments) * extent
    least = _SMALL * (gradients.abs().max() + floor)
    bends = gradients.diff(n=2, dim=0)[0].abs().amax(-1)
    segments = bends.topk(min(_SUSPECTS, len(bends))).indices
    first, last, columns = first[segments], last[segments], torch.arange(len(segments), device=first.device)
    shares, sizes = fractions(PROBES + 1, first)[:, None, None], []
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
    return gradient(lambda y: function(y, segments), points.detach()).nan_to_num(0, 0, 0)
