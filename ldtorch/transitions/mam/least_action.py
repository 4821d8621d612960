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
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.interpolation import (
    respaced,
    with_ends,
)
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.assembly import PathRows, default_rows, rows_in_arclength, rows_in_time
from ldtorch.transitions.mam.choice import fallbacks, lagrangian_for
from ldtorch.transitions.mam.elements import DEGREE
from ldtorch.transitions.mam.envelope import action_surrogate, sharpened
from ldtorch.transitions.mam.frame import CLOSE, DETOUR, NEAR, Frame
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
from ldtorch.transitions.request import PathGuess, Request

# The error of a path that has not converged is trusted to within this factor.
_DISTRUST = 10.0
# Routes are compared at this many points.
_ROUTE_POINTS = 1000


@dataclass(frozen=True)
class PathSolution:
    """What a method returns. `surrogate` maps the motions of the two ends to a value with the action's gradients."""

    action: Tensor
    error: Tensor
    rows: PathRows
    surrogate: Callable[[Tensor, Tensor], Tensor]
    failure: str | None = None
    equivalents: tuple["PathSolution", ...] = ()


@dataclass(frozen=True)
class PathMinima:
    """The starts for one request, minimised."""

    request: Request
    run: Run
    problem: PathProblem
    iterate: PathIterate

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

    def equivalents(self) -> list[int]:
        """The starts that end as low as the best, but on routes of their own."""
        iterate, best = self.iterate, self.best
        margin = 2 * (iterate.error + iterate.error[best])
        equal = (iterate.status == CONVERGED) & (iterate.action <= iterate.action[best] + margin)
        routes: dict[int, Tensor] = {}
        for number in [best, *equal.nonzero()[:, 0].tolist()]:
            route = respaced(self.nodes(number), _ROUTE_POINTS)
            if all(torch.cdist(route, other).amin(1).max() > CLOSE for other in routes.values()):
                routes[number] = route
        return list(routes)[1:]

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
        )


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
        minima = _improved(minima, lagrangian, _over_other_saddles(minima, saddles))
    return _improved(minima, lagrangian, _around_higher_saddles(minima))


def saddles_beside(request: Request, lagrangian: Lagrangian) -> Tensor:
    """The saddles that a route might take. None are sought for a guess, or where it would be dear."""
    frame, line = lagrangian.frame, request.guess.curve
    unused = frame.system.noise.additive and (request.starts == 1 or request.finite)
    if unused or request.guess.given or lagrangian.wide or frame.size < 2 or frame.system.time_dependent:
        return line[:0]
    return find_saddles(frame, line)


def _improved(minima: PathMinima, lagrangian: Lagrangian, guesses: Iterator[PathGuess]) -> PathMinima:
    """What the first of the `guesses` leads to that beats `minima`, or else those."""
    for guess in guesses:
        other = _minimised(
            replace(minima.request, guess=guess, starts=1), lagrangian, MAM(), minima.run, guess.curve[:0]
        )
        if other.beats(minima):
            return other
    return minima


def _minimised(
    request: Request, lagrangian: Lagrangian, method: MAM, run: Run, saddles: Tensor, resumable: bool = False
) -> PathMinima:
    first, moments = first_paths(request, lagrangian, method, saddles, run), abrupt_moments(request)
    times = end_times(request).expand(first.bundle.count, 2)
    least_pieces = min(math.ceil((request.points or 1) / DEGREE), lagrangian.most_pieces // 2)
    problem = PathProblem(lagrangian, request.rtol, times, first.bundle.count, request.horizon, least_pieces)
    if moments is not None:
        first, problem = replace(first, bundle=first.bundle.cut_at(moments)), replace(problem, keeps_nodes=True)
    return PathMinima(request, run, problem, minimise(problem, first, run, resumable=resumable))


def _over_other_saddles(minima: PathMinima, saddles: Tensor) -> Iterator[PathGuess]:
    """The cheapest route over the `saddles`, unless the best path takes it already or costs less."""
    request, frame, path = minima.request, minima.frame, minima.nodes(minima.best)
    converged = minima.status == CONVERGED

    def is_passed(states: Tensor) -> bool:
        return converged and bool((torch.cdist(frame.reduce(states), path).amin(1) < NEAR).all())

    if not len(saddles) or is_passed(saddles):
        return
    graph = saddle_graph(request.system, request.start, saddles, minima.run)
    (chain,) = graph.chains_to(request.end[None])
    if not chain or is_passed(graph.frame.state(graph.points[[link.source for link in chain]])):
        return
    # A path may cut the corners of a chain, so only its steepest climb is sure to be paid for.
    if not converged or (1 - 2 * ROUGH_RTOL) * max(link.cost for link in chain) < minima.action:
        curve = graph.route(chain, request.end, len(chain) * CURVE_POINTS)
        yield PathGuess(with_ends(curve, request.start, request.end))


def _around_higher_saddles(minima: PathMinima) -> Iterator[PathGuess]:
    """Routes to either side of a fixed point on the best path that is unstable in several directions.

    Such a saddle of higher index is no minimum on the separatrix, but a long rest there hides that from the Hessian.
    """
    frame, legs = minima.frame, minima.best_legs
    for number, point in enumerate(legs.joints[1:-1], 1):
        if point is None or point.index < 2:
            continue
        curve = respaced(torch.cat([leg.values.flatten(0, 1) for leg in legs.paths]), 2 * CURVE_POINTS)
        top = legs.paths[number].values[0, 0]
        side = minima.problem.lagrangian.direction(fixed_normals(top.shape, top, seed=1))
        if frame.size <= DENSE_SIZE:
            values, vectors = torch.linalg.eig(frame.jacobians(top[None])[1][0])
            weaker = vectors[:, values.real.argsort(descending=True)[1]]
            side = weaker.real + weaker.imag
        reach = torch.stack([curve[0] - top, curve[-1] - top]).norm(dim=-1).min()
        bump = (1 - (curve - top).norm(dim=-1, keepdim=True) / reach).clamp(min=0) * side / side.norm()
        for sign in (1, -1):
            yield PathGuess(frame.state(curve + sign * DETOUR * reach * bump))
        return
