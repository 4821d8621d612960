"""A continuous stand-in for an observable that jumps: the gauge of its event (Minkowski's functional).

`G(y) = 1/s`, where the ray `y₀ + s (y − y₀)` from the noiseless state enters the event. So `G ≥ 1` is the same event.
Its gradient is the boundary's normal: `∇F` where `F` passes the level, and differences of `s` where `F` jumps over it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import Rest
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.descent import Kink, Solution
from ldtorch.instantons.solver.target import Target
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.linear.interpolation import fractions
from ldtorch.numerics.rows import placed
from ldtorch.tuning import tuning

# A ray is scanned at so many points, out to this multiple of its length.
_SCANNED, _FURTHEST = 64, 4.0
# A step aside of one spread moves the entry by at most so many times the ray's length.
_STEEPEST = 1e3


@dataclass(frozen=True, eq=False)
class Gauge:
    """Of the event that the final observable of `rest` gets to the level of `goal`. `spread` scales each coordinate."""

    rest: Rest
    goal: Target
    spread: Tensor

    @staticmethod
    def serves(problem: ControlProblem) -> bool:
        """A normal by differences costs the square of the state's size."""
        functional, system = problem.functional, problem.system
        is_small = system.size**2 <= 2 * tuning(problem.times.device).cache
        return functional.is_final and functional.size == 1 and functional.vectorised and is_small

    def question(self) -> tuple[Target, Rest]:
        """The goal `G = 1`, and the noiseless path for it."""
        own = self.rest.problem
        bound = replace(own.bound, functional=replace(own.functional, at=self._at))
        problem = ControlProblem(bound, own.scheme, own.times).at(own.start)
        return Target(np.ones(1), np.zeros(1)), replace(self.rest, problem=problem, value=np.zeros(1))

    def restated(self, found: Instanton, solution: Solution) -> Instanton:
        """An instanton of the gauge, with the value and the multiplier of the observable itself."""
        point, problem = solution.point, solution.problem
        sides = solution.kink or Kink(point.x[None], point.sample.jacobian, placed(point.multiplier, point.x))
        ends = problem.evaluate(torch.cat([point.x[None], sides.controls])).states[:, -1, : problem.system.size]
        rays = ends - self.rest.state
        rays, is_jump, _ = self._boundary(rays, *self._entries(rays))
        # Raising the level leaves a jump where it is.
        slopes = (gradient(self._observed, rays) * rays).sum(1).reciprocal().masked_fill(is_jump, 0)
        on_jump = bool(is_jump[1:].any())
        return replace(
            found,
            value=self._observed(rays[0]).view(found.value.shape),
            multiplier=(slopes[1:] @ sides.multipliers.flatten()).view(found.value.shape),
            on_kink=found.on_kink or on_jump,
            on_jump=on_jump,
        )

    def _at(self, t: Tensor, y: Tensor) -> Tensor:
        rays = (y - self.rest.state).reshape(-1, y.shape[-1])
        with torch.no_grad():
            low, high = self._entries(rays)
            value = high.reciprocal()
        if rays.requires_grad:
            with torch.no_grad():
                normals = self._normals(*self._boundary(rays, low, high)).nan_to_num(0, 0, 0)
            value = value + (normals * (rays - rays.detach())).sum(1)
        return value.view(*y.shape[:-1], 1)

    def _observed(self, rays: Tensor) -> Tensor:
        own = self.rest.problem
        return own.functional.at(own.times[-1], self.rest.state + rays)[..., 0]

    def _is_past(self, rays: Tensor, level: Tensor | float) -> Tensor:
        values = self._observed(rays)
        return values >= level if self.goal.direction > 0 else values <= level

    def _entries(self, rays: Tensor) -> tuple[Tensor, Tensor]:
        """The multiples of `rays` just before the event and just inside it. The second is infinite if there is none."""
        marks, level = _FURTHEST * fractions(_SCANNED + 1, rays) ** 2, float(self.goal.level[0])
        is_hit, first = self._is_past(marks[1:, None, None] * rays, level).max(0)
        low, high = self._narrowed(rays, level, marks[first], marks[first + 1], 2 * _FURTHEST / _SCANNED)
        return low, high.where(is_hit, math.inf)

    def _narrowed(
        self, rays: Tensor, level: Tensor | float, low: Tensor, high: Tensor, width: float
    ) -> tuple[Tensor, Tensor]:
        """Multiples of `rays` between which `level` is passed, from at most `width` apart to neighbours in rounding."""
        parts = int(np.clip(tuning(rays.device).cache // rays.numel(), 2, 2**9))
        shares = fractions(parts + 1, rays)[:, None]
        for _ in range(math.ceil(math.log(width / torch.finfo(rays.dtype).eps, parts))):
            marks = torch.lerp(low, high, shares)
            first = (~self._is_past(marks[1:-1, :, None] * rays, level)).cumprod(0).sum(0, keepdim=True)
            low, high = marks.gather(0, first)[0], marks.gather(0, first + 1)[0]
        return low, high

    def _boundary(self, rays: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rays up to their entries, whether the observable jumps there, and the middle of that jump."""
        way, ends = abs(self.goal.level - self.goal.noiseless)[0], torch.stack([low, high])[..., None] * rays
        before, after = self._observed(ends)
        is_jump = ((after - before).abs() > torch.finfo(rays.dtype).eps ** 0.5 * way) & high.isfinite()
        level = float(self.goal.level[0])
        return ends[1], is_jump, torch.stack([before, after]).clamp(level - way, level + way).mean(0)

    def _normals(self, rays: Tensor, is_jump: Tensor, middles: Tensor) -> Tensor:
        """The gradient at the ends of `rays` on the boundary. It is the same all along them."""
        normals = gradient(self._observed, rays)
        if is_jump.any():
            normals = normals.index_put((is_jump,), self._across_jumps(rays[is_jump], middles[is_jump]))
        return normals / (normals * rays).sum(1, keepdim=True)

    def _across_jumps(self, rays: Tensor, middles: Tensor) -> Tensor:
        """Normals of the surfaces on which the observable jumps past `middles`, from a step along each coordinate."""
        eps = torch.finfo(rays.dtype).eps
        aside, levels = rays[:, None] + torch.diag(eps**0.5 * self.spread), middles[:, None].expand_as(rays)
        # Most coordinates leave a jump where it is, and need no bisection.
        moves = self._is_past((1 - 8 * eps) * aside, levels) | ~self._is_past((1 + 8 * eps) * aside, levels)
        width, ends = min(_STEEPEST * eps**0.5, 0.1), torch.ones_like(rays)
        if moves.any():
            ends[moves] = self._narrowed(aside[moves], levels[moves], ends[moves] - width, ends[moves] + width, width)[
                1
            ]
        return ((1 - ends) / self.spread).nan_to_num(0, 0, 0)
