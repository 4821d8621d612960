"""A domain `F(x) < 0`: where its boundary lies, the saddles that it holds, and where the flow from one leaves it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.equilibria.linear import DENSE_SIZE
from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.search import classified
from ldtorch.equilibria.stability import spectrum
from ldtorch.equilibria.surfaces import surface_of
from ldtorch.errors import InputError
from ldtorch.fluctuations.contribution import Contribution
from ldtorch.fluctuations.waiting.saddles import Saddle, rays_from, saddles_towards
from ldtorch.instantons.result import Instanton
from ldtorch.models.system import System
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.linear.interpolation import fractions
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.choice import Scheme
from ldtorch.rollout.engines.sequential import march
from ldtorch.transitions.mam.frame import NEAR, SAME
from ldtorch.transitions.paths.endpoints import THREE_DIGITS
from ldtorch.transitions.paths.relaxation import SWEEP_STEPS
from ldtorch.transitions.result import Transition

# A ray is searched over these many powers of two either way.
_OCTAVES = 30
# The descent from a saddle is followed in so many sweeps at most.
_SWEEPS = 200
# A line of sight is tested at so many points.
_SIGHT = 128


@torch.no_grad()
def require_isolated(system: System, what: str, cure: str) -> None:
    """Refuse a start around which the stationary law is not Gaussian in flat coordinates."""
    if system.time_dependent or system.size > DENSE_SIZE:
        return
    (rest,), (is_fixed,) = polish(system, system.start.detach()[None])
    is_curved = surface_of(system) is not None
    if is_curved or (is_fixed and classified(system, rest).neutral):
        cause = "keeps to a curved surface" if is_curved else "drifts freely along a symmetry"
        raise InputError(f"The start {cause}, and {what} has no formula for that here. {cure}")


@dataclass(frozen=True)
class Exit:
    """A way out of a domain."""

    path: Instanton | Transition
    point: Tensor | None
    """None if the way leads to another attractor inside."""
    rate: Contribution

    @property
    def action(self) -> float:
        return float(self.path.action.detach())


@dataclass(frozen=True)
class Domain:
    """The states where the observable of a stationary `bound` is negative. Its start is a stable point inside."""

    bound: BoundProblem

    @property
    def rest(self) -> Tensor:
        return self.bound.system.start.detach()

    def height(self, x: Tensor) -> Tensor:
        return self.bound.functional.at(x.new_zeros(()), x)[..., 0]

    def normals(self, x: Tensor) -> Tensor:
        """The gradient of the height at states `(n, size)`."""
        return gradient(self.height, x.detach())

    @cached_property
    def boundary(self) -> Tensor:
        """Points `(n, size)` of the boundary, on rays from the start: the softest ways out, and random ones."""
        system, rest = self.bound.system, self.rest
        if system.size > DENSE_SIZE:
            return rest[None][:0]
        rays = rays_from(system, rest, self.normals(rest[None]).nan_to_num(0, 0, 0))
        return self.on_rays(rest.expand_as(rays), rays)

    def on_rays(self, origins: Tensor, rays: Tensor) -> Tensor:
        """The first point of the boundary on each of those rays that meet it."""
        lengths = 2.0 ** torch.arange(-_OCTAVES, _OCTAVES, 1 / 4, device=rays.device).to(rays)
        is_outside = self.height(origins + lengths[:, None, None] * rays) >= 0
        origins, rays, high = (
            each[is_outside.any(0)] for each in (origins, rays, lengths[is_outside.int().argmax(0), None])
        )
        return self.crossing(origins + high / 2 * rays, origins + high * rays) if len(rays) else rays

    def crossing(self, inside: Tensor, outside: Tensor) -> Tensor:
        """The point of the boundary on each segment, `(n, size)`."""
        for _ in range(round(-math.log2(torch.finfo(inside.dtype).eps))):
            middle = (inside + outside) / 2
            is_out = self.height(middle)[:, None] >= 0
            inside, outside = torch.where(is_out, inside, middle), torch.where(is_out, middle, outside)
        return outside

    def is_entered(self) -> bool:
        """Whether the flow points into the domain somewhere on its boundary."""
        drift, normals = self.bound.system.drift(self.rest.new_zeros(()), self.boundary), self.normals(self.boundary)
        fastest = float(spectrum(self.bound.system, self.rest).eigenvalues.abs().max())
        speeds = drift.norm(dim=1).clamp(min=SAME * fastest * float((self.boundary - self.rest).norm(dim=1).min()))
        return bool(((drift * normals).sum(1) < -SAME * speeds * normals.norm(dim=1)).any())

    def saddles(self) -> list[Tensor]:
        """The fixed points with one unstable direction that lie inside or on the boundary."""
        if not len(self.boundary):
            return []
        roots = saddles_towards(self.bound.system, self.rest, self.boundary)
        return [root for root in roots if self.holds(root)]

    def holds(self, x: Tensor) -> Tensor:
        """Whether states lie inside, or to three digits on the boundary."""
        return self.height(x) <= -THREE_DIGITS / 2 * self.height(self.rest)

    def is_in_sight(self, x: Tensor) -> bool:
        """Whether the straight line from the start to the boundary point `x` stays inside."""
        return bool((self.height(torch.lerp(self.rest, x, fractions(_SIGHT + 1, x)[:-2, None])) < 0).all())

    def is_in_basin(self, x: Tensor) -> bool:
        """Whether the flow leads from `x` to the start."""
        distance, slowest = (
            (x - self.rest).norm(),
            -float(spectrum(self.bound.system, self.rest).eigenvalues.real.max()),
        )
        return any((path[-1] - self.rest).norm() < NEAR * distance for path in self._flow(x, slowest, SAME * distance))

    def _flow(self, x: Tensor, slowest: float, scale: Tensor) -> Iterator[Tensor]:
        """The noiseless path from `x`, a sweep at a time, until it moves by no more than the rounding of `scale`."""
        system, stepper = self.bound.system, Scheme().stepper(self.bound.system)
        pieces = x.new_zeros(SWEEP_STEPS, 2 * system.controls)
        for _ in range(_SWEEPS):
            rate = max(stepper.fastest_rate(x.new_zeros(1), x[None]), slowest)
            times = SWEEP_STEPS / (4 * rate) * fractions(SWEEP_STEPS + 1, x)
            yield (path := torch.stack(march(stepper, times, x, pieces, None)))
            if not (path[-1] - x).norm() > math.sqrt(torch.finfo(x.dtype).eps) * scale:
                return
            x = path[-1]

    def exit_beyond(self, saddle: Saddle) -> Tensor | None:
        """Where the flow from `saddle`, away from the start, meets the boundary. None if it stays inside."""
        nudge = SAME * (saddle.state - self.rest).norm() * saddle.unstable / saddle.unstable.norm()
        if self.height(saddle.state + nudge) >= 0:
            behind = saddle.state - 10 * nudge
            if not self.height(behind) < 0:
                return saddle.state
            return self.crossing(behind[None], (saddle.state + nudge)[None])[0]
        for path in self._flow(saddle.state + nudge, saddle.rate, nudge.norm()):
            if (is_out := self.height(path) >= 0).any():
                first = int(is_out.int().argmax())
                return self.crossing(path[first - 1 : first], path[first : first + 1])[0]
        return None
