"""A rough graph of the saddles between basins, which tells where the cheapest route runs.

A minimiser only finds the saddle next to its first path. But every route is a chain of climbs from an attractor to a
saddle of its basin and of free descents (Freidlin and Wentzell, chapter 6). So once the climbs' actions are known
roughly, the best chain is a shortest path.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.search import FixedPoint, classified
from ldtorch.models.system import System
from ldtorch.numerics.linear.interpolation import few, respaced
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.choice import FEW_COORDINATES, dense_lagrangian, is_large, lagrangian_for
from ldtorch.transitions.mam.frame import NEAR, SAME, Frame
from ldtorch.transitions.mam.lagrangian import Lagrangian
from ldtorch.transitions.mam.minimum import minimise
from ldtorch.transitions.mam.refinement import CONVERGED, PathProblem
from ldtorch.transitions.mam.rests import relaxation_time
from ldtorch.transitions.paths.basins import descents, fixed_points_near, flow, is_first
from ldtorch.transitions.paths.guesses import CURVE_POINTS, detours, first_iterate, first_times, straight
from ldtorch.transitions.paths.subspace import subspace

ROUGH_RTOL = 1e-2
"""The relative error of each climb."""
# A path is also tried by way of so many of the attractors that lie nearest to its end.
_WAYS = 3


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

    @cached_property
    def attractors(self) -> list[int]:
        """The start, and the other points that can be reached and that the flow from a saddle leads to."""
        return sorted({0, *(link.target for link in self.links if not link.cost and link.target in self.chains)})

    def cost_to(self, number: int) -> float:
        """The rough action from the start to that point."""
        return _cost(self.chains[number])

    def state_of(self, number: int) -> Tensor:
        """That point as the model's state. A partial frame holds it only roughly."""
        state = self.frame.state(self.points[number])
        if not self.frame.is_partial:
            return state
        (root,), (found,) = polish(self.frame.system, state[None], self.frame.sizes(self.points))
        return root if found else state

    def ways_to(self, ends: Tensor, actions: Tensor) -> list[list[int]]:
        """For each of the model's states `ends`, the nearest other attractors that cost less than its action."""
        others = self.attractors[1:]
        orders = torch.cdist(self.frame.reduce(ends), self.points[others]).argsort(1).tolist()
        costs = [(1 - 2 * ROUGH_RTOL) * max(link.cost for link in self.chains[number]) for number in others]
        pairs = zip(orders, actions.tolist(), strict=True)
        return [[others[n] for n in order if not costs[n] >= action][:_WAYS] for order, action in pairs]

    def route_by(self, number: int, end: Tensor, count: int) -> Tensor:
        """`count` of the model's states along the whole chain to that point, and from there straight to `end`."""
        curves = [link.curve for link in self.chains[number]]
        return self.frame.state(respaced(torch.cat([self.points[:1], *curves, self.frame.reduce(end)[None]]), count))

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


def saddle_graph(system: System, start: Tensor, saddles: Tensor, run: Run, ends: Tensor | None = None) -> SaddleGraph:
    """The graph of the `saddles` `(n, size)` and of the attractors below them, for paths to the states `ends`."""
    lines = straight(start, saddles)
    lagrangian = None if is_large(system) else lagrangian_for(system, lines, "newton")
    if lagrangian is None or lagrangian.frame.size > FEW_COORDINATES:
        frame = subspace(system, torch.cat([start[None], saddles, saddles[:0] if ends is None else few(ends)]))
        lagrangian = dense_lagrangian(frame, saddles, few(lines[:, CURVE_POINTS // 2]))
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


def _classified(frame: Frame, point: Tensor) -> FixedPoint:
    if not frame.is_partial:
        return classified(frame.system, frame.state(point))
    rates = torch.linalg.eigvals(frame.jacobians(point[None])[1][0])
    index = int((rates.real > 0).sum())
    return FixedPoint(frame.state(point), rates[rates.real.argsort(descending=True)], not index, index)


def _climbs(lagrangian: Lagrangian, points: Tensor, pairs: list[tuple[int, int]], run: Run) -> list[Link]:
    """The paths between those pairs of points, minimised together."""
    if not pairs:
        return []
    frame, lines = lagrangian.frame, torch.cat([straight(points[low], points[high, None]) for low, high in pairs])
    fixed = [_classified(frame, point) for point in points]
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
