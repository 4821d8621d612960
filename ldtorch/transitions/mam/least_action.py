"""The minimum action methods: from a request to the best of several minimised paths."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.equilibria.linear import DENSE_SIZE
from ldtorch.numerics.draws import fixed_normals
from ldtorch.transitions.mam.assembly import Rows, default_rows, rows_in_arclength, rows_in_time
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.elements import DEGREE
from ldtorch.transitions.mam.envelope import action_surrogate, sharpened
from ldtorch.transitions.mam.lagrangian import DenseLagrangian
from ldtorch.transitions.mam.minimum import Run, Unreachable, failure, winners
from ldtorch.transitions.mam.passage import Passage, fallbacks, prepare
from ldtorch.transitions.mam.refinement import CONVERGED, UNREACHABLE, Goal, Standing
from ldtorch.transitions.methods import MAM
from ldtorch.transitions.paths.basins import jacobians, scout_saddles
from ldtorch.transitions.paths.first_paths import abrupt_moments, end_times, first_paths
from ldtorch.transitions.paths.guesses import CURVE_POINTS, respaced
from ldtorch.transitions.paths.legs import Legs, divide, find_visits
from ldtorch.transitions.paths.partial_extinction import with_stirred_survivors
from ldtorch.transitions.paths.saddle_graph import ROUGH_RTOL, draw_atlas
from ldtorch.transitions.request import Guess, Request

# On a finite horizon a fixed point is listed if the path comes this close, in the frame.
_PASSING = 0.05
# A path that comes this close to a saddle, in the frame, crosses by its pass.
_NEAR_PASS = 0.05
# The error of a path that has not converged is trusted to within this factor.
_DISTRUST = 10.0
# A route round a summit passes it at this share of its distance from the nearer end.
_SIDESTEP = 0.5
# Two routes differ when one strays this far from the other, in the frame, at any of this many points.
_DISTINCT, _ROUTE_POINTS = 0.02, 1000


@dataclass(frozen=True)
class Answer:
    """What a method returns. `surrogate` maps the motions of the two ends to a value with the action's gradients."""

    action: Tensor
    error: Tensor
    rows: Rows
    surrogate: Callable[[Tensor, Tensor], Tensor]
    failure: str | None = None
    equivalents: tuple["Answer", ...] = ()


@dataclass(frozen=True)
class Minima:
    """The tries at one request, minimised."""

    request: Request
    run: Run
    goal: Goal
    standing: Standing

    @property
    def best(self) -> int:
        return int(winners(self.standing, self.standing.bundle.count))

    @property
    def status(self) -> int:
        return int(self.standing.status[self.best])

    @property
    def action(self) -> float:
        return float(self.standing.action[self.best])

    @cached_property
    def best_legs(self) -> Legs:
        return self.legs(self.best)

    def beats(self, other: "Minima") -> bool:
        """Whether this is clearly lower, or is an answer where `other` is none and is not clearly higher."""
        margin = float(2 * self.standing.error[self.best] + other.standing.error[other.best])
        if self.status == CONVERGED and other.status != CONVERGED:
            # Where the noise vanishes, a path that has failed may be too low by several times its error.
            return not self.action > other.action + _DISTRUST * margin
        return self.action + margin < other.action

    def path(self, number: int) -> Bundle:
        bundle = self.standing.bundle
        path = bundle.take(bundle.owner == number)
        return replace(path, owner=torch.zeros_like(path.owner), count=1)

    def equivalents(self) -> list[int]:
        """The tries that end as low as the best, but on routes of their own."""
        standing, best = self.standing, self.best
        margin = 2 * (standing.error + standing.error[best])
        equal = (standing.status == CONVERGED) & (standing.action <= standing.action[best] + margin)
        routes: dict[int, Tensor] = {}
        for number in [best, *equal.nonzero()[:, 0].tolist()]:
            route = respaced(self.path(number).values.flatten(0, 1), _ROUTE_POINTS)
            if all(torch.cdist(route, other).amin(1).max() > _DISTINCT for other in routes.values()):
                routes[number] = route
        return list(routes)[1:]

    def legs(self, number: int) -> Legs:
        if self.request.finite or self.standing.status[number] != CONVERGED:
            return Legs([self.path(number)], self.request.rests)
        return divide(self.run, self.goal, self.standing, number, self.request.rests)

    def answer(self, number: int) -> Answer:
        frame, path, request = self.goal.lagrangian.frame, self.path(number), self.request
        count = request.points or default_rows(frame, len(path.owner))
        if request.finite:
            visits = [] if frame.system.time_dependent else find_visits(self.goal, path)
            rows = rows_in_time(frame, path, count, [(v.time, v.point) for v in visits if v.miss < _PASSING])
        else:
            rows = rows_in_arclength(frame, self.best_legs if number == self.best else self.legs(number), count)
        slack = self.standing.slack[number, None]
        return Answer(
            self.standing.action[number].clamp(min=0),
            self.standing.error[number],
            rows,
            lambda start, end: action_surrogate(frame, sharpened(self.goal, path, slack), start, end[None])[0],
            failure(self.standing, number, request.rtol),
        )


def connected_passage(request: Request, optimizer: str) -> Passage:
    """The passage for a request whose ends agree in what is conserved."""
    passage = prepare(request.system, request.guess.curve[None], optimizer)
    if not passage.lagrangian.connects(request.start, request.end[None]):
        raise Unreachable(
            "end cannot be reached from start: they differ in a quantity that neither the drift nor the noise changes. "
            "Give both the same value of it."
        )
    if passage.edge and request.rests[1] is not None and request.system.jumps is not None:
        frame = replace(passage.frame, system=with_stirred_survivors(passage.frame, request.end, request.rtol))
        return replace(passage, lagrangian=DenseLagrangian(frame))
    return passage


def least_action(request: Request, method: MAM, run: Run) -> Minima:
    """Minimise the action from the request's guess, and from detours around it."""
    passage = connected_passage(request, method.optimizer)
    saddles = saddles_beside(request, passage)
    minima = _minimised(request, passage, method, run, saddles, saved=True)
    if minima.status == UNREACHABLE:
        raise Unreachable(
            "The noise cannot reach end from start: the action grows without bound as the path is held to the "
            "directions that it drives. Check which coordinates have noise, and that the drift passes it on."
            + " In float32, rounding on a fine grid can look the same: use float64."
            * (request.start.itemsize < 8)
        )
    for other in fallbacks(passage, request.guess.curve) if method.optimizer == "auto" else ():
        if minima.status == CONVERGED:
            break
        again = _minimised(request, other, method, run, saddles)
        minima = again if again.beats(minima) else minima
    if request.starts != 1 and not request.finite:
        minima = _improved(minima, passage, _over_other_passes(minima, saddles))
    return _improved(minima, passage, _around_summits(minima))


def saddles_beside(request: Request, passage: Passage) -> Tensor:
    """The saddles that a route might take. None are sought for a guess, or where it would be dear."""
    frame, line = passage.frame, request.guess.curve
    unused = frame.system.additive and (request.starts == 1 or request.finite)
    if unused or request.guess.given or passage.wide or frame.size < 2 or frame.system.time_dependent:
        return line[:0]
    return scout_saddles(frame, line)


def _improved(minima: Minima, passage: Passage, guesses: Iterator[Guess]) -> Minima:
    """What the first of the `guesses` leads to that beats `minima`, or else those."""
    for guess in guesses:
        other = _minimised(replace(minima.request, guess=guess, starts=1), passage, MAM(), minima.run, guess.curve[:0])
        if other.beats(minima):
            return other
    return minima


def _minimised(
    request: Request, passage: Passage, method: MAM, run: Run, saddles: Tensor, saved: bool = False
) -> Minima:
    bundle = first_paths(request, passage, method, saddles, run)
    rests = end_times(request).expand(bundle.count, 2)
    goal = passage.goal(request.rtol, request.horizon, rests, bundle.owner.new_zeros(bundle.count))
    goal = replace(goal, least_pieces=min(math.ceil((request.points or 1) / DEGREE), goal.most_pieces // 2))
    if (moments := abrupt_moments(request)) is not None:
        bundle, goal = bundle.cut_at(moments), replace(goal, keeps_nodes=True)
    outset = passage.outset(bundle, warm=request.guess.times is not None and bundle.count == 1)
    return Minima(request, run, goal, run.minimise(goal, outset, saved=saved))


def _over_other_passes(minima: Minima, saddles: Tensor) -> Iterator[Guess]:
    """The cheapest route over the `saddles`, unless the best path takes it already or costs less."""
    request, frame, path = minima.request, minima.goal.lagrangian.frame, minima.path(minima.best).values.flatten(0, 1)
    converged = minima.status == CONVERGED

    def is_passed(states: Tensor) -> bool:
        return converged and bool((torch.cdist(frame.reduce(states), path).amin(1) < _NEAR_PASS).all())

    if not len(saddles) or is_passed(saddles):
        return
    atlas = draw_atlas(request.system, request.start, saddles, minima.run)
    (chain,) = atlas.chains_to(request.end[None])
    if not chain or is_passed(atlas.frame.state(atlas.points[[link.source for link in chain]])):
        return
    # A path may cut the corners of a chain, so only its steepest climb is sure to be paid for.
    if not converged or (1 - 2 * ROUGH_RTOL) * max(link.cost for link in chain) < minima.action:
        curve = atlas.route(chain, request.end, len(chain) * CURVE_POINTS)
        yield Guess(torch.cat([request.start[None], curve[1:-1], request.end[None]]))


def _around_summits(minima: Minima) -> Iterator[Guess]:
    """Routes to either side of a fixed point on the best path that is unstable in several directions.

    Such a point is a summit of the separatrix rather than a pass, but a long rest there hides that from the Hessian.
    """
    frame, legs = minima.goal.lagrangian.frame, minima.best_legs
    for number, point in enumerate(legs.joints[1:-1], 1):
        if point is None or point.index < 2:
            continue
        curve = respaced(torch.cat([leg.values.flatten(0, 1) for leg in legs.paths]), 2 * CURVE_POINTS)
        summit = legs.paths[number].values[0, 0]
        side = minima.goal.lagrangian.direction(fixed_normals(summit.shape, summit, seed=1))
        if frame.size <= DENSE_SIZE:
            values, vectors = torch.linalg.eig(jacobians(frame, summit[None])[1][0])
            weaker = vectors[:, values.real.argsort(descending=True)[1]]
            side = weaker.real + weaker.imag
        reach = torch.stack([curve[0] - summit, curve[-1] - summit]).norm(dim=-1).min()
        bump = (1 - (curve - summit).norm(dim=-1, keepdim=True) / reach).clamp(min=0) * side / side.norm()
        for sign in (1, -1):
            yield Guess(frame.state(curve + sign * _SIDESTEP * reach * bump))
        return
