"""The minimum action methods: from a request to the best of several minimised paths."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.equilibria.linear import DENSE_SIZE
from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.draws import fixed_normals
from ldtorch.transitions.assembly import Rows, default_rows, rows_in_arclength, rows_in_time
from ldtorch.transitions.bundle import Bundle
from ldtorch.transitions.elements import DEGREE
from ldtorch.transitions.envelope import action_surrogate
from ldtorch.transitions.legs import Legs, divide, find_visits
from ldtorch.transitions.methods import GMAM, MAM
from ldtorch.transitions.minimum import Run, Unreachable, failure, winners
from ldtorch.transitions.outset import CURVE_POINTS, by_a_saddle, first_times, respaced, tries
from ldtorch.transitions.passage import Passage, fallback, prepare
from ldtorch.transitions.refinement import CONVERGED, UNREACHABLE, Goal, Standing
from ldtorch.transitions.request import Guess, Request
from ldtorch.transitions.rests import relaxation_time
from ldtorch.transitions.simplified import simplified_descent

# Without a guess, a small system is tried from the straight line and from detours on either side.
_DEFAULT_STARTS = 3
# On a finite horizon a fixed point is listed if the path comes this close, in the frame.
_PASSING = 0.05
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

    @cached_property
    def best_legs(self) -> Legs:
        return self.legs(self.best)

    def rank(self) -> tuple[bool, float]:
        """Less is better: an answer comes before a failure, and then the lower action."""
        return self.status != CONVERGED, float(self.standing.action[self.best])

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
            visits = [] if frame.dynamics.time_dependent else find_visits(self.goal, path)
            rows = rows_in_time(frame, path, count, [(v.time, v.point) for v in visits if v.miss < _PASSING])
        else:
            rows = rows_in_arclength(frame, self.best_legs if number == self.best else self.legs(number), count)
        return Answer(
            self.standing.action[number].clamp(min=0),
            self.standing.error[number],
            rows,
            lambda start, end: action_surrogate(frame, path, start, end[None])[0],
            failure(self.standing, number, request.rtol),
        )


def connected_passage(request: Request, optimizer: str) -> Passage:
    """The passage for a request whose ends agree in what is conserved."""
    passage = prepare(request.dynamics, request.guess.curve[None], optimizer)
    if not passage.lagrangian.connects(request.start, request.end[None]):
        raise Unreachable(
            "end cannot be reached from start: they differ in a quantity that neither the drift nor the noise changes. "
            "Give both the same value of it."
        )
    return passage


def least_action(request: Request, method: MAM, run: Run) -> Minima:
    """Minimise the action from the request's guess, and from detours around it."""
    passage = connected_passage(request, method.optimizer)
    minima = _minimised(request, passage, method, run, saved=True)
    if minima.status == UNREACHABLE:
        raise Unreachable(
            "The noise cannot reach end from start: the action grows without bound as the path is held to the "
            "directions that it drives. Check which coordinates have noise, and that the drift passes it on."
        )
    if minima.status != CONVERGED and method.optimizer == "auto" and (other := fallback(passage, request.guess.curve)):
        minima = min(minima, _minimised(request, other, method, run), key=Minima.rank)
    for guess in _around_summits(minima):
        around = _minimised(replace(request, guess=guess, starts=1), passage, MAM(), run)
        if around.rank()[1] + 2 * around.standing.error[0] < minima.rank()[1] - minima.standing.error[minima.best]:
            return around
    return minima


def _minimised(request: Request, passage: Passage, method: MAM, run: Run, saved: bool = False) -> Minima:
    bundle = _first_paths(request, passage, method, run)
    rests = bundle.values.new_tensor([relaxation_time(rest) for rest in request.rests])
    rests = _slow_ends(passage, bundle) if request.finite else rests.expand(bundle.count, 2)
    goal = passage.goal(request.rtol, request.horizon, rests, bundle.owner.new_zeros(bundle.count))
    goal = replace(goal, least_pieces=min(math.ceil((request.points or 1) / DEGREE), goal.most_pieces // 2))
    outset = Standing.at_outset(bundle, warm=request.guess.times is not None and bundle.count == 1)
    return Minima(request, run, goal, run.minimise(goal, outset, saved=saved))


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
            jacobian = linearise(lambda y: frame.drift(y.new_zeros(()), y), summit[None], outputs=frame.size)[1][0][0]
            values, vectors = torch.linalg.eig(jacobian)
            weaker = vectors[:, values.real.argsort(descending=True)[1]]
            side = weaker.real + weaker.imag
        reach = torch.stack([curve[0] - summit, curve[-1] - summit]).norm(dim=-1).min()
        bump = (1 - (curve - summit).norm(dim=-1, keepdim=True) / reach).clamp(min=0) * side / side.norm()
        for sign in (1, -1):
            yield Guess(frame.state(curve + sign * _SIDESTEP * reach * bump))
        return


def _first_paths(request: Request, passage: Passage, method: MAM, run: Run) -> Bundle:
    frame, guess = passage.frame, request.guess
    alone = guess.given or passage.wide or (frame.size == 1 and not frame.dynamics.time_dependent)
    count = request.starts or (1 if alone else _DEFAULT_STARTS)
    curve = frame.reduce(guess.curve)[None]
    if guess.times is not None and guess.momenta is not None and count == 1:
        times = guess.times.double() * (request.horizon / guess.times[-1].double() if request.finite else 1)
        return passage.first_bundle(curve, times[None], frame.reduce_momentum(guess.momenta)[None])
    curves = tries(passage.lagrangian, curve, count, bold=passage.wide and not guess.given)
    # The straight line is a poor guess where the noise varies along it, since it may cross where that is weak.
    if not (alone or request.finite or frame.dynamics.additive) and request.rests[1] is not None:
        polygon = by_a_saddle(frame, curve[0])
        curves[0] = curves[0] if polygon is None else tries(passage.lagrangian, polygon[None], 1)[0]
    if isinstance(method, GMAM) and method.simplified:
        curves = torch.stack([simplified_descent(passage, curve, run) for curve in curves])
    times = first_times(frame, curves, None if guess.given else request.rests[0], count)
    if request.finite:
        curves, times = _within(request, curves, times)
    return passage.first_bundle(curves, times)


def _within(request: Request, curves: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Timed curves that fit the horizon. One that has time to spare grows into it later, unless the clock matters."""
    horizon, spans = request.horizon, times[:, -1:]
    if torch.equal(request.start, request.end) or (request.dynamics.time_dependent and request.guess.given):
        return curves, torch.linspace(0, horizon, times.shape[1], dtype=times.dtype, device=times.device).expand_as(
            times
        )
    if not request.dynamics.time_dependent:
        return curves, times * (horizon / spans).clamp(max=1)
    # The moment of the crossing is a choice too, so each try makes it at another.
    times = times * (0.8 * horizon / spans).clamp(max=1)
    places = (torch.arange(len(times), device=times.device)[:, None] + 0.5) / len(times)
    times = times + places * (horizon - times[:, -1:])
    times = torch.cat([torch.zeros_like(spans), times, torch.full_like(spans, horizon)], 1)
    return torch.cat([curves[:, :1], curves, curves[:, -1:]], 1), times


def _slow_ends(passage: Passage, bundle: Bundle) -> Tensor:
    """For a finite horizon: infinity at each end that is so slow that spare time is best spent there, else 0."""
    speed = passage.frame.drift(bundle.values.new_zeros(()), bundle.values).norm(dim=-1)
    ends = torch.stack([speed[bundle.first, 0], speed[bundle.last, -1]], 1)
    return torch.where(ends <= 0.01 * bundle.greatest(speed.amax(1))[:, None], math.inf, 0.0).to(ends)
