"""A rough map of the passes between basins, which tells where the cheapest route runs.

A minimiser only finds the pass next to its first path. But every route is a chain of climbs from an attractor to a
saddle of its basin and of free descents, so once those are priced roughly, the best chain is a shortest path.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.equilibria.search import classified
from ldtorch.models.model import System
from ldtorch.transitions.mam.frame import Frame
from ldtorch.transitions.mam.minimum import Run
from ldtorch.transitions.mam.passage import Passage, prepare
from ldtorch.transitions.mam.refinement import CONVERGED
from ldtorch.transitions.mam.rests import relaxation_time
from ldtorch.transitions.paths.basins import SAME_POINT, descents, fixed_points_near, flow, is_first
from ldtorch.transitions.paths.guesses import CURVE_POINTS, first_times, respaced, straight, tries

# The relative error of each climb.
ROUGH_RTOL = 1e-2
# A path of the flow has reached a fixed point if it ends this near it in the frame, after which Newton's steps do.
_ARRIVED, _POLISHING = 0.1, 20


@dataclass(frozen=True)
class Link:
    """A climb or a descent between two numbered points, along a `curve` in the frame."""

    source: int
    target: int
    cost: float
    curve: Tensor


@dataclass(frozen=True)
class Atlas:
    """Fixed `points` `(n, size)` in a `frame`, of which the first is the start, and their `links`."""

    frame: Frame
    points: Tensor
    links: list[Link]

    @cached_property
    def chains(self) -> dict[int, list[Link]]:
        """The cheapest chain from the start to each point that can be reached (Dijkstra)."""
        chains: dict[int, list[Link]] = {0: []}
        while onward := [[*chains[k.source], k] for k in self.links if k.source in chains and k.target not in chains]:
            best = min(onward, key=_cost)
            chains[best[-1].target] = best
        return chains

    def number_of(self, state: Tensor) -> int:
        """The number of the point that is the model's `state`, or −1."""
        return int(_nearest(self.points, self.frame.reduce(state)[None], SAME_POINT))

    def chains_to(self, ends: Tensor) -> list[list[Link]]:
        """For each of the model's states `ends` the chain to the point that it flows to, or else an empty one."""
        ends = self.frame.reduce(ends)
        nearest = _nearest(self.points, ends, SAME_POINT)
        nearest = torch.where(nearest >= 0, nearest, _nearest(self.points, flow(self.frame, ends)[:, -1]))
        return [self.chains.get(number, []) for number in nearest.tolist()]

    def route(self, chain: list[Link], end: Tensor, count: int) -> Tensor:
        """`count` of the model's states along `chain`, whose last link is left where it is nearest to `end`."""
        curves, last = [link.curve for link in chain], self.frame.reduce(end)
        if curves:
            curves[-1] = curves[-1][: int((curves[-1] - last).norm(dim=1).argmin()) + 1]
        return self.frame.state(respaced(torch.cat([self.points[:1], *curves, last[None]]), count))


def _cost(chain: list[Link]) -> float:
    return sum(link.cost for link in chain)


def draw_atlas(system: System, start: Tensor, saddles: Tensor, run: Run) -> Atlas:
    """The atlas of the `saddles` `(n, size)` and of the attractors below them."""
    passage = prepare(system, straight(start, saddles), "newton")
    frame = passage.frame
    points, saddles = frame.reduce(torch.cat([start[None], saddles])), frame.reduce(saddles)
    trails = descents(frame, saddles)
    points = torch.cat([points, fixed_points_near(frame, trails[:, -1], frame.sizes(points), _POLISHING)])
    points = points[is_first(points)]
    tops, bottoms = _nearest(points, saddles).repeat_interleave(2), _nearest(points, trails[:, -1])
    down = {
        (top, bottom): Link(top, bottom, 0.0, respaced(torch.cat([trail, points[bottom, None]]), CURVE_POINTS))
        for top, bottom, trail in zip(tops.tolist(), bottoms.tolist(), trails, strict=True)
        if bottom not in (-1, top)
    }
    return Atlas(frame, points, [*down.values(), *_climbs(passage, points, [pair[::-1] for pair in down], run)])


def _nearest(points: Tensor, states: Tensor, within: float = _ARRIVED) -> Tensor:
    """The number of the point beside each of the `states`, or −1."""
    distance, number = torch.cdist(states, points).min(1)
    return torch.where(distance < within, number, -1)


def _climbs(passage: Passage, points: Tensor, pairs: list[tuple[int, int]], run: Run) -> list[Link]:
    """The paths between those pairs of points, minimised together."""
    if not pairs:
        return []
    frame, lines = passage.frame, torch.cat([straight(points[low], points[high, None]) for low, high in pairs])
    fixed = [classified(frame.system, frame.state(point)) for point in points]
    curves = tries(passage.lagrangian, lines, 1)
    times = [first_times(frame, curve[None], fixed[low], 1) for curve, (low, _) in zip(curves, pairs, strict=True)]
    rests = points.new_tensor([[relaxation_time(fixed[number]) for number in pair] for pair in pairs])
    goal = passage.goal(ROUGH_RTOL, math.inf, rests, torch.arange(len(pairs), device=points.device))
    standing = run.minimise(goal, passage.outset(passage.first_bundle(curves, torch.cat(times))))
    values, owner = standing.bundle.values, standing.bundle.owner
    return [
        Link(*pair, float(standing.action[n]), respaced(values[owner == n].flatten(0, 1), 2 * CURVE_POINTS))
        for n, pair in enumerate(pairs)
        if standing.status[n] == CONVERGED
    ]
