"""The minimum action method (E, Ren and Vanden-Eijnden, 2004), from a request to the best of several minimised paths.

It seeks the least `S = ∫L(x, ẋ) dt` between two states, from the first paths and then along any cheaper route.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.equilibria.linear import DENSE_SIZE
from ldtorch.equilibria.surfaces import surface_of
from ldtorch.instantons.result import RouteSearch
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.interpolation import (
    few,
    fractions,
    respaced,
    with_ends,
)
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.assembly import PathRows, default_rows, rows_in_arclength, rows_in_time
from ldtorch.transitions.mam.choice import dense_lagrangian, fallbacks, lagrangian_for
from ldtorch.transitions.mam.elements import DEGREE
from ldtorch.transitions.mam.envelope import action_surrogate, sharpened
from ldtorch.transitions.mam.frame import CLOSE, DETOUR, NEAR, SAME, Frame
from ldtorch.transitions.mam.lagrangian import Lagrangian
from ldtorch.transitions.mam.minimum import Unreachable, best_starts, failure, minimise
from ldtorch.transitions.mam.refinement import CONVERGED, UNREACHABLE, PathIterate, PathProblem
from ldtorch.transitions.methods import MAM
from ldtorch.transitions.paths.basins import find_saddles
from ldtorch.transitions.paths.first_paths import abrupt_moments, end_times, first_paths
from ldtorch.transitions.paths.guesses import CURVE_POINTS
from ldtorch.transitions.paths.legs import Legs, divide, find_visits
from ldtorch.transitions.paths.partial_extinction import with_noise_for_survivors
from ldtorch.transitions.paths.saddle_graph import ROUGH_RTOL, saddle_graph
from ldtorch.transitions.paths.subspace import subspace
from ldtorch.transitions.request import PathGuess, Request

# The error of a path that has not converged is trusted to within this factor.
_DISTRUST = 10.0
# Routes are compared at this many points.
_ROUTE_POINTS = 1000
# Detours in a few directions are so many, and are minimised to this tolerance.
_DETOURS, _DETOUR_RTOL = 7, 1e-3


@dataclass(frozen=True)
class PathSolution:
    """What a method returns. `surrogate` maps the motions of the two ends to a value with the action's gradients."""

    action: Tensor
    error: Tensor
    rows: PathRows
    surrogate: Callable[[Tensor, Tensor], Tensor]
    failure: str | None = None
    equivalents: tuple["PathSolution", ...] = ()
    search: RouteSearch | None = None
    end: Tensor | None = None
    """The symmetric copy of the request's end at which the path arrives, if it is another."""


@dataclass(frozen=True)
class PathMinima:
    """The starts for one request, minimised."""

    request: Request
    run: Run
    problem: PathProblem
    iterate: PathIterate
    others: tuple["PathMinima", ...] = ()
    """The minimisations from other first paths, which did no better."""
    is_surveyed: bool = False
    """Whether the saddles around the path were searched for, and led to nothing cheaper."""

    @cached_property
    def best(self) -> int:
        return int(best_starts(self.iterate, self.problem.starts))

    @property
    def frame(self) -> Frame:
        return self.problem.lagrangian.frame

    @property
    def status(self) -> int:
        return int(self.iterate.status[self.best])

    @property
    def action(self) -> float:
        return float(self.iterate.action[self.best])

    @cached_property
    def best_legs(self) -> Legs:
        return self.legs(self.best)

    def beats(self, other: "PathMinima") -> bool:
        """Whether this is clearly lower, or is an answer where `other` is none and is not clearly higher."""
        margin = float(2 * self.iterate.error[self.best] + other.iterate.error[other.best])
        if self.status == CONVERGED and other.status != CONVERGED:
            # Where the noise vanishes, a path that has failed may be too low by several times its error.
            return not self.action > other.action + _DISTRUST * margin
        return self.action + margin < other.action

    def nodes(self, number: int) -> Tensor:
        """The states of one path, in the frame."""
        return self.iterate.bundle.path(number).values.flatten(0, 1)

    def as_guess(self) -> PathGuess:
        """The best path, with its times and momenta, for another minimisation to begin with."""
        path = self.iterate.bundle.path(self.best)
        times = torch.cat([path.times(fractions(2 * DEGREE + 1, path.values)[:-1]).flatten(), path.horizons])
        y, _, theta = path.at(times)
        curve = with_ends(self.frame.state(y), self.request.start, self.request.end)
        return PathGuess(curve, True, times, self.frame.momentum(theta))

    def search(self) -> RouteSearch:
        """How many of the starts ended on each route that ties with the best. The survey of saddles counts as one."""
        routes = [
            minima.nodes(n)
            for minima in (self, *self.others)
            for n in minima.ties_with(self)
            if minima.frame is self.frame
        ]
        starts = sum(minima.problem.starts for minima in (self, *self.others))
        return route_search([self.nodes(self.best)] * self.is_surveyed + routes, starts + self.is_surveyed)

    def ties_with(self, other: "PathMinima") -> list[int]:
        """The starts that end as low as the best of `other`."""
        iterate, margin = self.iterate, 2 * (self.iterate.error + other.iterate.error[other.best])
        return ((iterate.status == CONVERGED) & (iterate.action <= other.action + margin)).nonzero()[:, 0].tolist()

    def equivalents(self) -> list[int]:
        """The starts that end as low as the best, but on routes of their own."""
        numbers = [self.best, *self.ties_with(self)]
        return [numbers[place] for place in _hits(list(map(self.nodes, numbers)))][1:]

    def legs(self, number: int) -> Legs:
        if self.request.finite or self.iterate.status[number] != CONVERGED:
            return Legs([self.iterate.bundle.path(number)], self.request.rests)
        return divide(self.run, self.problem, self.iterate, number, self.request.rests)

    def solution(self, number: int) -> PathSolution:
        frame, path, request = self.frame, self.iterate.bundle.path(number), self.request
        count = request.points or default_rows(frame, len(path.owner))
        if request.finite:
            visits = [] if frame.system.time_dependent else find_visits(frame, path)
            rows = rows_in_time(frame, path, count, [(v.time, v.point) for v in visits if v.miss < NEAR])
        else:
            rows = rows_in_arclength(frame, self.best_legs if number == self.best else self.legs(number), count)
        slack = self.iterate.slack[number, None]
        return PathSolution(
            self.iterate.action[number].clamp(min=0),
            self.iterate.error[number],
            rows,
            lambda start, end: action_surrogate(frame, sharpened(self.problem, path, slack), start, end[None])[0],
            failure(self.iterate, number, request.rtol),
            search=self.search() if number == self.best and self.status == CONVERGED else None,
        )


def _hits(curves: list[Tensor]) -> dict[int, int]:
    """For the first of the `curves` on each route, how many take that route."""
    routes, hits = [respaced(curve, _ROUTE_POINTS) for curve in curves], dict[int, int]()
    for place, route in enumerate(routes):
        first = next((n for n in hits if not torch.cdist(route, routes[n]).amin(1).max() > CLOSE), place)
        hits[first] = hits.get(first, 0) + 1
    return hits


def route_search(curves: list[Tensor], starts: int) -> RouteSearch:
    """What users are told of so many `starts`, of which the best have ended on the `curves`."""
    hits = _hits(curves).values()
    return RouteSearch(starts, len(hits), sum(count == 1 for count in hits) / starts)


def connected_lagrangian(request: Request, optimizer: str) -> Lagrangian:
    """The Lagrangian for a request whose ends agree in what is conserved."""
    lagrangian = lagrangian_for(request.system, request.guess.curve[None], optimizer)
    if not lagrangian.connects(request.start, request.end[None]):
        raise Unreachable(
            "end cannot be reached from start: they differ in a quantity that neither the drift nor the noise changes. "
            "Give both the same value of it."
        )
    if lagrangian.edge and request.rests[1] is not None and isinstance(request.system.noise, JumpProcess):
        frame = replace(lagrangian.frame, system=with_noise_for_survivors(lagrangian.frame, request.end, request.rtol))
        return replace(lagrangian, frame=frame)
    return lagrangian


def least_action(request: Request, method: MAM, run: Run) -> PathMinima:
    """Minimise the action from the request's guess, and from detours around it."""
    lagrangian = connected_lagrangian(request, method.optimizer)
    saddles = saddles_beside(request, lagrangian)
    minima = _minimised(request, lagrangian, method, run, saddles, resumable=True)
    if minima.status == UNREACHABLE:
        hint = " In float32, rounding on a fine grid can look the same: use float64." * (request.start.itemsize < 8)
        raise Unreachable(
            "The noise cannot reach end from start: the action grows without bound as the path is held to the "
            f"directions that it drives. Check which coordinates have noise, and that the drift passes it on.{hint}"
        )
    for other in fallbacks(lagrangian, request.guess.curve) if method.optimizer == "auto" else ():
        if minima.status == CONVERGED:
            break
        again = _minimised(request, other, method, run, saddles)
        minima = again if again.beats(minima) else minima
    if request.starts != 1 and not request.finite:
        minima = replace(minima, is_surveyed=is_surveyed(request, lagrangian))
        minima = _improved(minima, lagrangian, _over_other_saddles(minima, saddles))
    # In a plane with one saddle, the first detours have gone both ways already.
    if lagrangian.frame.size > 2 or len(saddles) > 1:
        action = minima.action if minima.status == CONVERGED else math.inf
        guesses = cheaper_detours(request, minima.frame.state(minima.nodes(minima.best)), action, run)
        minima = _improved(minima, lagrangian, guesses)
    if request.starts != 1 and not request.guess.given:
        minima = _improved(minima, lagrangian, _past_wells(minima))
    return _improved(minima, lagrangian, _around_higher_saddles(minima))


def is_surveyed(request: Request, lagrangian: Lagrangian) -> bool:
    """Whether the saddles that a route might take are sought. With a guess they are not, nor on a large surface."""
    frame = lagrangian.frame
    is_unused = (frame.system.noise.additive or lagrangian.wide) and (request.starts == 1 or request.finite)
    is_unused = is_unused or (lagrangian.wide and surface_of(frame.system) is not None)
    return not (is_unused or request.guess.given or frame.system.time_dependent)


def saddles_beside(request: Request, lagrangian: Lagrangian) -> Tensor:
    """Those saddles. On a line there is no choice of them."""
    line = request.guess.curve
    return (
        find_saddles(lagrangian.frame, line)
        if is_surveyed(request, lagrangian) and lagrangian.frame.size > 1
        else line[:0]
    )


def _improved(minima: PathMinima, lagrangian: Lagrangian, guesses: Iterator[PathGuess]) -> PathMinima:
    """The best of `minima` and of what the `guesses` lead to."""
    for guess in guesses:
        request = replace(minima.request, guess=guess, starts=1)
        other = _minimised(request, lagrangian, MAM(), minima.run, guess.curve[:0])
        best, beaten = (other, minima) if other.beats(minima) else (minima, other)
        minima = replace(best, others=(*minima.others, beaten), is_surveyed=minima.is_surveyed)
    return minima


def _minimised(
    request: Request,
    lagrangian: Lagrangian,
    method: MAM,
    run: Run,
    saddles: Tensor,
    resumable: bool = False,
    ceiling: float = math.inf,
) -> PathMinima:
    first, moments = first_paths(request, lagrangian, method, saddles, run), abrupt_moments(request)
    times = end_times(request).expand(first.bundle.count, 2)
    least_pieces = min(math.ceil((request.points or 1) / DEGREE), lagrangian.most_pieces // 2)
    problem = PathProblem(
        lagrangian, request.rtol, times, first.bundle.count, request.horizon, least_pieces, ceiling=ceiling
    )
    if moments is not None:
        first, problem = replace(first, bundle=first.bundle.cut_at(moments)), replace(problem, keeps_nodes=True)
    return PathMinima(request, run, problem, minimise(problem, first, run, resumable=resumable))


def _over_other_saddles(minima: PathMinima, saddles: Tensor) -> Iterator[PathGuess]:
    """The cheapest route over the `saddles`, and those by other wells, unless the best path is one or costs less."""
    request, frame, path = minima.request, minima.frame, minima.nodes(minima.best)
    converged, end = minima.status == CONVERGED, minima.request.rests[1]

    def is_passed(states: Tensor) -> bool:
        return converged and bool((torch.cdist(frame.reduce(states), path).amin(1) < NEAR).all())

    # Past its last saddle a path falls to an attractor for free, but to any other end it has a choice of ways.
    if not len(saddles) or (is_passed(saddles) and end is not None):
        return
    graph = saddle_graph(request.system, request.start, saddles, minima.run, request.end[None])
    (chain,), action = graph.chains_to(request.end[None]), minima.action if converged else math.inf
    curves, stops = [], [link.source for link in chain]
    # A path may cut the corners of a chain, so only its steepest climb is sure to be paid for.
    if chain and (1 - 2 * ROUGH_RTOL) * max(link.cost for link in chain) < action:
        is_new = not is_passed(graph.frame.state(graph.points[stops]))
        curves += [graph.route(chain, request.end, len(chain) * CURVE_POINTS)] * is_new
    for well in graph.ways_to(request.end[None], path.new_tensor([action]))[0]:
        if well not in (*stops, graph.number_of(request.end)) and not is_passed(
            graph.frame.state(graph.points[[well]])
        ):
            curves.append(graph.route_by(well, request.end, (len(graph.chains[well]) + 1) * CURVE_POINTS))
    for curve in curves:
        yield PathGuess(with_ends(curve, request.start, request.end))


def cheaper_detours(request: Request, path: Tensor, action: float, run: Run) -> Iterator[PathGuess]:
    """The best of several rough paths in a few directions, if it seems to beat the `action` of the states `path`.

    A detour in a random direction of a large state would be spent on coordinates that do not matter.
    """
    line = request.guess.curve
    if request.starts == 1 or request.guess.given or not action or torch.equal(request.start, request.end):
        return
    if surface_of(request.system) is not None:  # no flat subspace holds a curved surface
        return
    frame = subspace(request.system, line)
    starts = _DETOURS if request.system.size <= DENSE_SIZE else 3
    rough = replace(request, rtol=max(request.rtol, _DETOUR_RTOL), starts=starts, points=None)
    lagrangian = dense_lagrangian(frame, line[-1:], few(line[1:-1]))
    found = _minimised(rough, lagrangian, MAM(), run, line[:0], ceiling=action)
    nodes = found.nodes(found.best)
    if found.status != CONVERGED or found.action >= (1 - rough.rtol) * action:
        return
    if action < math.inf and torch.cdist(nodes, respaced(frame.reduce(path), _ROUTE_POINTS)).amin(1).max() < NEAR:
        return
    if frame.size < request.system.size:  # the slow end of the descent is far cheaper in the few directions
        finer = _minimised(replace(request, guess=found.as_guess(), starts=1), lagrangian, MAM(), run, line[:0])
        found = finer if finer.status == CONVERGED else found
    yield found.as_guess()


def _around_higher_saddles(minima: PathMinima) -> Iterator[PathGuess]:
    """Routes to either side of a fixed point on the best path that is unstable in several directions.

    Such a saddle of higher index is no minimum on the separatrix, but a long rest there hides that from the Hessian.
    """
    frame, legs = minima.frame, minima.best_legs
    for number, point in enumerate(legs.joints[1:-1], 1):
        if point is None or point.index < 2:
            continue
        top = legs.paths[number].values[0, 0]
        side = minima.problem.lagrangian.direction(fixed_normals(top.shape, top, seed=1))
        if frame.size <= DENSE_SIZE:
            values, vectors = torch.linalg.eig(frame.jacobians(top[None])[1][0])
            weaker = vectors[:, values.real.argsort(descending=True)[1]]
            side = weaker.real + weaker.imag
        yield from _to_each_side(minima, top, side, legs.paths[0].values[0, 0], legs.paths[-1].values[-1, -1])
        return


def _past_wells(minima: PathMinima) -> Iterator[PathGuess]:
    """Routes to either side of each well in which the best path rests. Skirting it may be a minimum of its own."""
    legs = minima.best_legs
    for before, point, after in zip(legs.paths, legs.joints[1:-1], legs.paths[1:], strict=False):
        if point is None or point.index:
            continue
        first, well, last = before.values[0, 0], after.values[0, 0], after.values[-1, -1]
        chord, way = last - first, torch.cat([leg.values.flatten(0, 1) for leg in (before, after)]) - first
        across = way - torch.outer(way @ chord, chord) / (chord @ chord)
        if (side := across[across.norm(dim=1).argmax()]).norm() > SAME:  # on a straight line nothing is saved
            yield from _to_each_side(minima, well, side, first, last)


def _to_each_side(minima: PathMinima, point: Tensor, side: Tensor, first: Tensor, last: Tensor) -> Iterator[PathGuess]:
    """The best path, bent away from a `point` on it as far as the nearer of `first` and `last`."""
    curve = respaced(torch.cat([leg.values.flatten(0, 1) for leg in minima.best_legs.paths]), 2 * CURVE_POINTS)
    reach = torch.stack([first - point, last - point]).norm(dim=-1).min()
    bump = (1 - (curve - point).norm(dim=-1, keepdim=True) / reach).clamp(min=0) * side / side.norm()
    for sign in (1, -1):
        yield PathGuess(
            with_ends(
                minima.frame.state(curve + sign * DETOUR * reach * bump), minima.request.start, minima.request.end
            )
        )
