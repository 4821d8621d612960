"""The curved surface to which a model keeps its state, as a spin keeps its length.

No formula for what is conserved is needed. The directions in which the noise moves a state, at once or through the
drift, are the tangents of a surface if they hold the drift and are closed under brackets (Frobenius).
"""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ldtorch.equilibria.linear import DENSE_SIZE, drift_jacobian
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.draws import fixed_normals

# Brackets take a Jacobian for each noise, which is affordable up to this size.
_BRACKET_SIZE = 32
# A move is cut into this many steps at most.
_MOST_STEPS = 64
# A walk strides this share of the radius of curvature, and has so many strides to arrive once its guide has.
_STRIDE, _LAST_STRIDES = 0.2, 200
# So many strides go right round a sphere.
_ROUGH_STRIDES = 30


@dataclass(frozen=True)
class Surface:
    """Surfaces of dimension `rank` and of about that `radius` of curvature, whose tangents the noise spans.

    Where it does so only through the drift, `lag` is the time that this takes, and otherwise zero.
    """

    system: System
    rank: int
    lag: float = 0.0
    radius: float = math.inf

    def directions(self, x: Tensor) -> Tensor:
        """Columns `(n, size, m)` that span the tangents at the states `(n, size)`."""
        system, t = self.system, x.new_zeros(())
        states = x.repeat_interleave(system.controls, 0)
        units = torch.eye(system.controls, dtype=x.dtype, device=x.device).repeat(len(x), 1)
        if not self.lag:
            return system.noise.push(t, states, units).unflatten(0, (len(x), -1)).mT.nan_to_num(0, 0, 0)
        pushes, slopes = linearise(lambda y, u: system.noise.push(t, y, u), states, units, outputs=system.size)
        drift, jacobian = drift_jacobian(system, x)
        pushes = pushes.unflatten(0, (len(x), -1)).mT
        brackets = torch.einsum("nmij,nj->nim", slopes[0].unflatten(0, (len(x), -1)), drift) - jacobian @ pushes
        return torch.cat([pushes, self.lag * brackets], -1).nan_to_num(0, 0, 0)

    @torch.no_grad()
    def tangents(self, x: Tensor) -> Tensor:
        """Orthonormal columns `(n, size, rank)`."""
        return torch.linalg.svd(self.directions(x), full_matrices=False).U[..., : self.rank]

    def along(self, x: Tensor, vectors: Tensor) -> Tensor:
        """The tangential part of `vectors` `(n, size)` at `x`."""
        tangents = self.tangents(x)
        return (vectors[:, None] @ tangents @ tangents.mT)[:, 0]

    def step(self, x: Tensor, move: Tensor) -> Tensor:
        """One Runge–Kutta step along the tangential part of `move`."""
        first = self.along(x, move)
        second = self.along(x + first / 2, move)
        third = self.along(x + second / 2, move)
        return x + (first + 2 * second + 2 * third + self.along(x + third, move)) / 6

    def moved(self, x: Tensor, move: Tensor) -> Tensor:
        """Likewise, in so many steps that the states stay on their surfaces almost to rounding."""
        bend = float(move.norm(dim=1).max()) / self.radius
        steps = min(math.ceil(bend**1.25 / torch.finfo(x.dtype).eps ** 0.15), _MOST_STEPS) or 1
        for _ in range(steps):
            x = self.step(x, move / steps)
        return x

    def shortened(self, moves: Tensor, share: float) -> Tensor:
        """`moves` `(n, size)`, cut down to that `share` of the radius."""
        return moves * (share * self.radius / moves.norm(dim=1, keepdim=True)).clamp(max=1)

    def towards(self, start: Tensor, targets: Tensor) -> Tensor:
        """Points of the surface through `start`, roughly where it is nearest to each of the `targets`."""
        x = start.expand_as(targets)
        for _ in range(_ROUGH_STRIDES):
            x = self.step(x, self.shortened(self.along(x, targets - x), _STRIDE))
        return x

    def walk(self, guides: Tensor) -> Tensor:
        """Curves on the surface that begin with the `guides` `(count, n, size)` and keep as near to them as may be."""
        path, last = [guides[:, 0]], guides.shape[1] - 1
        for number in range(1, last + _LAST_STRIDES):
            move = self.shortened(self.along(path[-1], guides[:, min(number, last)] - path[-1]), _STRIDE)
            if number > last and move.norm(dim=1).max() <= torch.finfo(move.dtype).eps ** 0.6 * self.radius:
                break
            path.append(self.step(path[-1], move))
        return torch.stack(path, 1)


_FOUND: WeakKeyDictionary[System, tuple[int, float, float] | None] = WeakKeyDictionary()


def surface_of(system: System) -> Surface | None:
    """The surface through the system's start, or None if nothing but linear quantities is conserved."""
    if system not in _FOUND:
        surface = _find(system)  # it is not kept whole, or the system would keep itself alive
        _FOUND[system] = None if surface is None else (surface.rank, surface.lag, surface.radius)
    return None if (found := _FOUND[system]) is None else Surface(system, *found)


@torch.no_grad()
def _find(system: System) -> Surface | None:
    is_plain = isinstance(system.noise, GaussianNoise) and not (system.is_discrete or system.time_dependent)
    if not is_plain or not system.controls or not 1 < system.size <= DENSE_SIZE:
        return None
    if system.noise.additive and system.size > _BRACKET_SIZE:
        return None
    start = system.start.detach()[None]
    if (rank := _rank(Surface(system, 0).directions(start))) in (0, system.size):
        return None
    surface = None if system.noise.additive else _confirmed(Surface(system, rank), start)
    if surface is not None or system.size > _BRACKET_SIZE:
        return surface
    lag = 1 / (float(drift_jacobian(system, start)[1].nan_to_num(0, 0, 0).norm()) or 1.0)
    rank = _rank(Surface(system, 0, lag).directions(start))
    return _confirmed(Surface(system, rank, lag), start) if rank < system.size else None


def _rank(directions: Tensor) -> int:
    values = torch.linalg.svdvals(directions)
    return int((values > torch.finfo(values.dtype).eps ** 0.6 * values[:, :1]).sum(1).max())


def _confirmed(surface: Surface, start: Tensor) -> Surface | None:
    """The `surface` with its radius, if beside `start` it is curved and nothing leads off it."""
    eps, length = torch.finfo(start.dtype).eps, float(start.norm()) or 1.0
    draws = torch.nn.functional.normalize(fixed_normals((3, 3, start.shape[1]), start), dim=-1)
    # Some models keep to one surface alone, so they are only tried on it.
    x = surface.step(start.expand(3, -1), eps**0.17 * length * draws[0])
    drift = surface.system.drift(x.new_zeros(()), x)
    is_held = (drift - surface.along(x, drift)).norm() <= eps**0.4 * drift.norm()
    if not is_held or _rank(surface.directions(x)) != surface.rank:
        return None
    tangents, h = surface.tangents(x), eps ** (1 / 3) * length
    u, v = (torch.nn.functional.normalize((draw[:, None] @ tangents @ tangents.mT)[:, 0], dim=1) for draw in draws[1:])
    one, other, bending = (
        (surface.along(x + h * way, vector) - surface.along(x - h * way, vector)) / (2 * h)
        for way, vector in ((u, v), (v, u), (u, u))
    )
    curvature = float(bending.norm(dim=1).max())
    is_closed = (one - other).norm() <= eps**0.3 * curvature
    if not (is_closed and curvature * length > eps**0.3):
        return None
    return Surface(surface.system, surface.rank, surface.lag, min(1 / curvature, length))
