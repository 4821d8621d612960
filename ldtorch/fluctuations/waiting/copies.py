"""What symmetries add to the rate through a saddle: the size of its orbit, and its discrete copies.

Each zero mode is integrated over the orbit, which for a molecule gives the root of the ratio of moments of inertia. A
discrete symmetry that leaves the start as it is, such as a turn of a hexagon that relabels its atoms, makes copies.
"""

import math

import torch
from torch import Tensor

from ldtorch.equilibria.linear import drift_jacobian
from ldtorch.equilibria.symmetries import MOST_COORDINATES, Symmetries
from ldtorch.errors import InputError
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.models.system import System
from ldtorch.numerics.draws import fixed_normals
from ldtorch.transitions.mam.frame import CLOSE, SAME
from ldtorch.transitions.paths.basins import is_first

# Discrete symmetries are sought from so many random maps, in so many steps. Products of those found give the rest.
_STARTS, _STEPS = 96, 60
# No point group that matters has more elements.
_MOST_COPIES = 1000


def log_orbit_ratio(symmetries: Symmetries | None, saddle: Tensor, at_rest: int, at_saddle: int) -> float:
    """The log of the volume of the saddle's orbit over that of the origin's, where the noise is `√2`.

    They have `at_rest` and `at_saddle` neutral modes.
    """
    if symmetries is None or symmetries.count != at_rest:
        raise InputError(
            "The start or the saddle has neutral modes, which a rate can count only if they are linear motions that "
            f"the drift and the noise share, in up to {MOST_COORDINATES} coordinates, or shifts of a field from a "
            f"uniform start. ld.find_transition gives the exponent. {SAMPLE_INSTEAD}"
        )
    y, extra = symmetries.even(saddle), at_saddle - at_rest
    moving, turning = symmetries.velocities(y).tensor_split([at_rest], 1)
    # The motions that leave the start in place must sweep a round sphere, such as the circle of a bent rod.
    tangents = _span(turning, symmetries.accuracy)
    bends = (symmetries.generators[at_rest:, :-1, :-1] @ tangents).transpose(0, 1).flatten(1)
    space = _span(torch.cat([tangents, bends], 1), symmetries.accuracy)
    sizes = torch.linalg.svdvals(moving - tangents @ (tangents.T @ moving))
    if tangents.shape[1] != extra or space.shape[1] != extra + bool(extra) or (sizes <= symmetries.accuracy).any():
        raise InputError(
            f"The saddle has {at_saddle} neutral modes and the start has {at_rest}, and the saddles around one start "
            f"do not form a circle or a sphere, so their orbit has no known size. {SAMPLE_INSTEAD}"
        )
    radius, half = math.sqrt(2) * symmetries.length * float((y @ space).norm()), (extra + 1) / 2
    sphere = math.log(2 * math.pi**half * radius**extra) - math.lgamma(half) if extra else 0.0
    return float(sizes.log().sum()) + sphere


def _span(columns: Tensor, least: float) -> Tensor:
    vectors, values, _ = torch.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > least]


@torch.no_grad()
def images_of(system: System, symmetries: Symmetries, states: Tensor) -> Tensor:
    """The distinct images `(copies, n, size)` of the flat `states` under the maps that keep the origin's shape.

    They are in the coordinates of the `symmetries`, aligned with the origin. The drift must be a gradient.
    """
    y = symmetries.aligned(states)
    images, maps = y[None], _point_group(system, symmetries, y)
    for number in range(_MOST_COPIES):
        if number == len(images):
            return images
        joined = torch.cat([images, images[number] @ maps.mT])
        images = joined[is_first(joined.flatten(1), CLOSE * float(y[0].norm()))]
    raise InputError(f"The saddle has over {_MOST_COPIES} symmetric copies, too many to count. {SAMPLE_INSTEAD}")


def _point_group(system: System, symmetries: Symmetries, y: Tensor) -> Tensor:
    """Orthogonal maps `(n, size, size)` across the origin's orbit that commute with the drift, as tried beside `y`.

    Such a map keeps each eigenspace of the Jacobian, and the drift's second derivative `T`. So it maximises the overlap
    of `T` with its own image, which is climbed one eigenspace at a time.
    """

    def jacobians(points: Tensor, basis: Tensor) -> Tensor:
        matrices = drift_jacobian(system, symmetries.state(points))[1].double()
        return basis.T @ symmetries.inverse @ matrices @ (symmetries.length * symmetries.root) @ basis

    rates, vectors = torch.linalg.eigh(-jacobians(0 * y[:1], symmetries.across)[0])
    modes, count = symmetries.across @ vectors, len(rates)
    ahead, behind = jacobians(symmetries.accuracy * torch.cat([modes.T, -modes.T]), modes).split(count)
    weights = rates.abs().rsqrt()  # or the stiffest modes would drown the others
    bending = (ahead - behind) * weights * weights[:, None] * weights[:, None, None]
    bending = bending / bending.norm().clamp(min=torch.finfo(y.dtype).tiny)
    blocks = torch.cat([rates.new_zeros(1), rates.diff() > symmetries.accuracy * rates[1:].abs()]).cumsum(0).long()
    is_alike = blocks == blocks[:, None]

    def nearest_map(matrices: Tensor) -> Tensor:
        left, _, right = torch.linalg.svd(matrices * is_alike)
        return left @ right * is_alike

    maps = nearest_map(fixed_normals((_STARTS, count, count), y))
    for is_moved in fixed_normals((_STEPS, _STARTS, count), y)[..., blocks, None] > 0:
        pull = torch.einsum("abc,nibc->nai", bending, maps[:, None] @ bending @ maps[:, None].mT)
        maps = torch.where(is_moved, nearest_map(pull + SAME**2 * maps), maps)

    def drift(z: Tensor) -> Tensor:
        return (
            system.drift(symmetries.origin.new_zeros(()), symmetries.state(z @ modes.T)).double()
            @ symmetries.inverse.T
            @ modes
        )

    probes = y @ modes / 2 + CLOSE * y[0].norm() * fixed_normals((len(y), count), y)
    misses = (drift(probes @ maps.mT) - drift(probes) @ maps.mT).flatten(1).norm(dim=1)
    return modes @ maps[misses <= SAME * drift(probes).norm()] @ modes.T
