"""First guesses for the ways out of a domain, from its shape alone, so that the scale of its function does not matter.

Near the stable point the stationary law is normal, of covariance `εC`. The likeliest point of a flat wall with the
normal `n` lies on the ray `Cn`, so rays are turned that way until they stay (Hasofer and Lind, 1974).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ldtorch.equilibria.stability import stationary_covariance
from ldtorch.fluctuations.tails.minimisers import NEGLIGIBLE
from ldtorch.fluctuations.waiting.domain import Domain
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.numerics.draws import fixed_normals
from ldtorch.rollout.engines.sequential import SequentialEngine
from ldtorch.rollout.steppers.pieces import interpolate, pieces_through

# There are so many random rays a coordinate, up to a limit, and each is turned so often.
_RAYS, _MOST_RAYS, _TURNS = 32, 2048, 4
# Rays that differ by less than this angle are one.
_ALIGNED = 0.05
# The linear model may misjudge an action by this factor, and the strength of a control by the second.
_MISJUDGED, _STRENGTHS = 4.0, 8.0
# A ray is searched in so many steps an octave, for the outside of a periodic domain may be a thin layer.
_STEPS, _OCTAVES = 16, 60
_BISECTIONS, _MOST_VALUES = 9, 1024


@dataclass(frozen=True)
class Walls:
    """The likeliest `points` `(n, size)` of walls under the linear model, with their `actions` and `momenta`."""

    points: Tensor
    actions: Tensor
    momenta: Tensor

    def __getitem__(self, rows: Tensor) -> "Walls":
        return Walls(self.points[rows], self.actions[rows], self.momenta[rows])


def walls_of(region: Domain, eps: float, action: float, is_wanted: Callable[[Tensor], bool]) -> Walls:
    """The walls whose point `is_wanted` and that may count beside a way out of that `action`, by rising action."""
    if not len(region.boundary):
        return Walls(region.boundary, region.rest[:0], region.boundary)
    walls = _in_sight(region, eps)
    walls = walls[walls.actions <= _MISJUDGED * (min([action, *walls.actions.tolist()]) + NEGLIGIBLE * eps)]
    return walls[walls.actions.new_tensor(list(map(is_wanted, walls.points))).bool()]


def _in_sight(region: Domain, eps: float) -> Walls:
    """The walls that can be seen from the start. A curved one may be left to the search."""
    rest = region.rest
    variances, axes = torch.linalg.eigh(stationary_covariance(region.bound.system, rest))
    root = (axes * variances.clamp(min=0).sqrt()).T
    # A wall across one coordinate has a ray of its own.
    rays = torch.cat([root.T, fixed_normals((min(_RAYS * len(rest), _MOST_RAYS) // 2, len(rest)), rest)])
    rays = normalize(torch.cat([rays, -rays]) * (variances > 0), dim=1)
    for _ in range(_TURNS):
        depths = _depths(region, rays @ root, eps)
        rays, depths = rays[depths.isfinite()], depths[depths.isfinite()]
        points = rest + depths[:, None] * rays @ root
        normals = region.normals(points).nan_to_num(0, 0, 0) if len(points) else points
        pulls = normals @ root.T
        turned = normalize(pulls, dim=1, eps=torch.finfo(rest.dtype).tiny)
        stays = (turned - rays).norm(dim=1) < _ALIGNED
        walls = Walls(points, depths.square() / 2, normals * (depths / pulls.norm(dim=1))[:, None])
        order = depths.where(stays, math.inf).argsort(stable=True)
        order = order[~(torch.cdist(turned[order], turned[order]) < 2 * _ALIGNED).tril(-1).any(1)]
        if stays[order].all():
            break
        rays = turned[order]
    # Where all is curved, the nearest point is still a better guess than none.
    walls = walls[order[stays[order]] if stays.any() else depths.argsort()[:1]]
    return walls[walls.momenta.isfinite().all(1)]


def _depths(region: Domain, rays: Tensor, eps: float) -> Tensor:
    """The multiple of each ray that first meets the boundary. It is infinite where that is far beyond the nearest."""
    outer = rays.new_full((len(rays),), math.inf)
    for octave in range(-_OCTAVES // 6, _OCTAVES):
        rows, lengths = (
            outer.isinf().nonzero()[:, 0],
            eps**0.5 * 2 ** (octave + torch.arange(_STEPS, device=rays.device).to(rays) / _STEPS),
        )
        # A ray in no special direction passes a wall at about the root of the dimension times its distance.
        if not len(rows) or lengths[0] ** 2 > _MISJUDGED * rays.shape[1] * (outer.min() ** 2 + 2 * NEGLIGIBLE * eps):
            break
        is_outside = torch.stack([region.height(region.rest + length * rays[rows]) >= 0 for length in lengths])
        outer[rows] = lengths[is_outside.int().argmax(0)].where(is_outside.any(0), math.inf)
    inner, is_met = outer * 2 ** (-1 / _STEPS), outer.isfinite()
    for _ in range(_BISECTIONS * int(is_met.any())):
        middle = (inner + outer) / 2
        is_out = region.height(region.rest + middle.where(is_met, 0)[:, None] * rays) >= 0
        inner, outer = inner.where(is_out, middle), middle.where(is_out, outer)
    return outer


def guesses_to(region: Domain, problem: ControlProblem, walls: Walls) -> list[Tensor]:
    """The linear model's control to each wall, just strong enough to leave the domain in the window of `problem`."""
    system, times, count = problem.system, problem.times, len(walls.points)
    if not count:
        return []
    engine, rest = SequentialEngine(problem.stepper, times), problem.launch(times[:0])[0].detach().expand(count, -1)
    still = rest.new_zeros(count, problem.steps, 2 * system.controls)
    momenta = engine.momenta(rest, still, pad(walls.momenta, (0, rest.shape[1] - system.size)))[..., : system.size]

    def controls(strengths: Tensor) -> Tensor:
        return system.optimal_control(times, region.rest.expand_as(momenta), strengths[:, None, None] * momenta)

    weak, strong = (times.new_full((count,), each) for each in (1 / _STRENGTHS, _STRENGTHS))
    for _ in range(_BISECTIONS):
        middle = (weak * strong).sqrt()
        paths = engine.run(rest, torch.stack(list(map(pieces_through, controls(middle))))).states[..., : system.size]
        stays = (region.height(paths) < 0).all(1)
        weak, strong = middle.where(stays, weak), strong.where(stays, middle)
    values = min(math.ceil(2 * float(-times[0] / times.diff().min())), _MOST_VALUES)
    even = times[0] * torch.linspace(1, 0, values, dtype=times.dtype, device=times.device)
    resting = region.rest.expand(values, -1)
    return [system.noise.unpack(even, resting, interpolate(control, times, even)) for control in controls(strong)]
