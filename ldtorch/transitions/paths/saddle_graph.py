"""A rough graph of the saddles between basins, which tells where the cheapest route runs.

A minimiser only finds the saddle next to its first path. But every route is a chain of climbs from an attractor to a
saddle of its basin and of free descents (Freidlin and Wentzell, chapter 6). So once the climbs' actions are known
roughly, the best chain is a shortest path.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.equilibria.search import classified
from ldtorch.models.system import System
from ldtorch.numerics.linear.interpolation import respaced
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.choice import lagrangian_for
from ldtorch.transitions.mam.frame import NEAR, SAME, Frame
from ldtorch.transitions.mam.lagrangian import Lagrangian
from ldtorch.transitions.mam.minimum import minimise
from ldtorch.transitions.mam.refinement import CONVERGED, PathProblem
from ldtorch.transitions.mam.rests import relaxation_time
from ldtorch.transitions.paths.basins import descents, fixed_points_near, flow, is_first
from ldtorch.transitions.paths.guesses import CURVE_POINTS, detours, first_iterate, first_times, straight

ROUGH_RTOL = 1e-2
"""The relative error of each climb."""


@dataclass(frozen=True)
class Link:
    """A climb or a descent between two numbered points, along a `curve` in the frame."""

    source: int
    target: int
    cost: float
    curve: Tensor


@dataclass(frozen=True)
class SaddleGraph:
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
        return int(_nearest(self.points, self.frame.reduce(state)[None], SAME))

    def chains_to(self, ends: Tensor) -> list[list[Link]]:
        """For each of the model's states `ends` the chain to the point that it flows to, or else an empty one."""
        ends = self.frame.reduce(ends)
        nearest = _nearest(self.points, ends, SAME)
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


def saddle_graph(system: System, start: Tensor, saddles: Tensor, run: Run) -> SaddleGraph:
    """The graph of the `saddles` `(n, size)` and of the attractors below them."""
    lagrangian = lagrangian_for(system, straight(start, saddles), "newton")
    frame = lagrangian.frame
    points, saddles = frame.reduce(torch.cat([start[None], saddles])), frame.reduce(saddles)
    paths = descents(frame, saddles)
    points = torch.cat([points, fixed_points_near(frame, paths[:, -1], frame.sizes(points))])
    points = points[is_first(points)]
    tops, bottoms = _nearest(points, saddles).repeat_interleave(2), _nearest(points, paths[:, -1])
    down = {
        (top, bottom): Link(top, bottom, 0.0, respaced(torch.cat([path, points[bottom, None]]), CURVE_POINTS))
        for top, bottom, path in zip(tops.tolist(), bottoms.tolist(), paths, strict=True)
        if bottom not in (-1, top)
    }
    return SaddleGraph(
        frame, points, [*down.values(), *_climbs(lagrangian, points, [pair[::-1] for pair in down], run)]
    )


def _nearest(points: Tensor, states: Tensor, within: float = 2 * NEAR) -> Tensor:
    """The number of the point beside each of the `states`, or −1."""
    distance, number = torch.cdist(states, points).min(1)
    return torch.where(distance < within, number, -1)


def _climbs(lagrangian: Lagrangian, points: Tensor, pairs: list[tuple[int, int]], run: Run) -> list[Link]:
    """The paths between those pairs of points, minimised together."""
    if not pairs:
        return []
    frame, lines = lagrangian.frame, torch.cat([straight(points[low], points[high, None]) for low, high in pairs])
    fixed = [classified(frame.system, frame.state(point)) for point in points]
    curves = detours(lagrangian, lines, 1)
    times = [first_times(frame, curve[None], fixed[low], 1) for curve, (low, _) in zip(curves, pairs, strict=True)]
    rests = points.new_tensor([[relaxation_time(fixed[number]) for number in pair] for pair in pairs])
    solved = minimise(
        PathProblem(lagrangian, ROUGH_RTOL, rests), first_iterate(lagrangian, curves, torch.cat(times)), run
    )
    return [
        Link(*pair, float(solved.action[n]), respaced(solved.bundle.path(n).values.flatten(0, 1), 2 * CURVE_POINTS))
        for n, pair in enumerate(pairs)
        if solved.status[n] == CONVERGED
    ]
