"""The transition of a map: the cheapest chain `xₙ₊₁ = step(xₙ, uₙ)` between two states (Grassberger, 1989).

States and controls are both unknowns, tied by an augmented Lagrangian. So any noise will do, and a chain may linger at
a saddle, where a rollout would be exponentially sensitive. With no horizon it is lengthened until that gains nothing.
"""

import math
from dataclasses import dataclass, replace
from itertools import groupby, islice, pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.search import FixedPoint, classified
from ldtorch.instantons.result import RouteSearch
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on, pull_back, with_gradient_of
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.fourier import dense
from ldtorch.numerics.linear.interpolation import fractions
from ldtorch.numerics.optimise.descent import Objective, Point, lbfgs
from ldtorch.rollout.steppers.pieces import interpolate
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.envelope import motion_of, needs_gradient
from ldtorch.transitions.request import Request
from ldtorch.transitions.result import Transition

# The first penalty, for states in units of the noise. It grows by the factor where the defects shrink too slowly.
_PENALTY, _GROWTH, _MOST_PENALTY = 8.0, 3.0, 1e5
_ROUNDS, _ITERATIONS, _LENGTHENINGS = 40, 400, 8
# First chains cross in so many of the map's own times, with the second number of them to spare at each end.
_CROSSINGS, _SPARE, _LONGEST_TIME = (1.0, 4.0, 2.0), 4, 200
# Starts are compared to this accuracy, and a chain is at a fixed point within this share of its extent.
_ROUGH, _CLOSE = 5e-3, 2e-2
# A chain may pause where the map is down to the first share of its greatest speed. Below the second all rows are alike.
_SLOW, _STILL = 0.3, 1e-6
_PHASES = (0.3, 0.6)
_FAILURE = (
    "The map's transition did not converge: its action is known only to {:.1e}. The noise may not reach the end, or "
    "the way may lead through a chaotic set. Raise rtol, or give a guess or a finite horizon."
)


@dataclass(frozen=True)
class _Chain:
    """`states` `(steps + 1, size)`, and for each step its control and the momentum after it."""

    states: Tensor
    controls: Tensor
    momenta: Tensor
    action: float = math.inf
    error: float = math.inf

    def lengthened(self, counts: Tensor) -> "_Chain":
        """With so many more steps of waiting at each state."""
        rows = torch.arange(len(counts), device=counts.device).repeat_interleave(counts + 1)
        moves = rows.diff()[:, None] > 0
        controls, momenta = (pad(each, (0, 0, 0, 1))[rows[:-1]] * moves for each in (self.controls, self.momenta))
        return _Chain(self.states[rows], controls, momenta)


class _Penalised(Objective[Point]):
    """`½‖u‖² + θ·d + ½ρ‖d‖²` for the defects `d`, as a function of moves from a `chain` that are smoothed in time."""

    def __init__(self, orbits: "_Orbits", chain: _Chain, penalty: float) -> None:
        self.orbits, self.chain, self.penalty, steps = orbits, chain, penalty, len(chain.controls)
        waves = 2 * torch.sin(math.pi / 2 * fractions(steps + 1, chain.states))
        self.gains = (penalty * (waves.square() + orbits.time**-2)).rsqrt()[:, None]

    def moved(self, x: Tensor) -> _Chain:
        chain, count = self.chain, self.chain.controls.numel()
        inner = x[count:].view(-1, chain.states.shape[1])
        odd = dense(torch.cat([pad(inner, (0, 0, 1, 1)), -inner.flip(0)]))
        moves = torch.fft.irfft(self.gains * torch.fft.rfft(odd, dim=0), len(odd), dim=0)[1 : len(inner) + 1]
        states = chain.states + pad(moves, (0, 0, 1, 1)) * self.orbits.units
        return _Chain(
            states, chain.controls + x[:count].view_as(chain.controls) / (1 + self.penalty) ** 0.5, chain.momenta
        )

    def at(self, x: Tensor) -> Point | None:
        with autograd_on():
            chain = self.moved(leaf := x.detach().requires_grad_())
            defects = self.orbits.defects(chain)
            loss = (
                chain.controls.square().sum() / 2
                + (defects * (self.penalty / 2 * defects / self.orbits.units**2 - chain.momenta)).sum()
            )
            (gradient,) = pull_back(loss, [leaf])
        value = float(loss.detach() + 0 * gradient.sum())
        return Point(x, value, gradient, 100 * torch.finfo(x.dtype).eps * abs(value)) if math.isfinite(value) else None

    def trial(self, base: Point, step: Tensor) -> Point | None:
        return self.at(base.x + step)


class _Orbits:
    """The chains of one request. `time` is about the steps in which the map forgets, and `units` what a noise moves."""

    def __init__(self, request: Request, run: Run) -> None:
        self.request, self.system, self.run = request, request.system, run
        system, curve, t = request.system, request.guess.curve, request.start.new_zeros(())
        rates = [
            -point.eigenvalues.abs().log()[0] for point in request.rests if point is not None and len(point.eigenvalues)
        ]
        self.time = min(max([1.0, *(1 / abs(float(rate)) for rate in rates if rate)]), _LONGEST_TIME)
        # A few steps carry the noise to the coordinates that it does not drive itself.
        pushes, moves = 1e-3 * fixed_normals((3, len(curve), system.controls), curve), torch.zeros_like(curve)
        self.units = torch.zeros_like(request.start)
        for push in pushes:
            moves = moves + system.velocity(t, curve + moves, push) - system.drift(t, curve)
            sizes = 1e3 * moves.square().nanmean(0).sqrt()
            self.units = self.units.where(self.units > 1e-4 * sizes, sizes)
        self.units = self.units.where(self.units > 0, self.units.max().clamp(min=1e-30))
        self.time = max(self.time, min(request.horizon / 10, _LONGEST_TIME)) if request.finite else self.time

    def defects(self, chain: _Chain) -> Tensor:
        times = torch.arange(len(chain.controls), device=chain.states.device).to(chain.states)
        return self.system.velocity(times, chain.states[:-1], chain.controls) - chain.states.diff(dim=0)

    def first_chains(self) -> list[_Chain]:
        """The guess, or crossings at several speeds, all but the first bent aside."""
        request, guess, chains = self.request, self.request.guess, []
        for number in range(request.starts or (1 if guess.given else 2 if self.system.size == 1 else 4)):
            steps, spare = (
                math.ceil(self.time * _CROSSINGS[number % len(_CROSSINGS)]),
                math.ceil(_SPARE * self.time),
            )
            if guess.times is not None and not number and request.horizon in (math.inf, len(guess.curve) - 1):
                states = guess.curve
            else:
                steps = min(steps + number % 2, round(request.horizon)) if request.finite else steps + number % 2
                free = round(request.horizon) - steps if request.finite else 2 * spare
                before = round(free * ((0.5 + 0.37 * number) % 1 if request.finite else 0.5))
                shares = fractions(steps + 1, guess.curve)
                crossing = interpolate(guess.curve, fractions(len(guess.curve), shares), shares)
                bend = (-1) ** number * fixed_normals(self.units.shape, shares, (number + 1) // 2) * self.units
                reach = (
                    0.3 * bool(number) * (self.system.size > 1) * ((request.end - request.start) / self.units).norm()
                )
                crossing = crossing + (shares * (1 - shares) * 4)[:, None] * reach * bend / (bend / self.units).norm()
                states = torch.cat([request.start.expand(before, -1), crossing, request.end.expand(free - before, -1)])
            chains.append(_Chain(states, states.new_zeros(len(states) - 1, self.system.controls), 0 * states[1:]))
        return chains

    def minimised(self, chain: _Chain, rtol: float) -> _Chain:
        """The nearest minimum on as many steps."""
        penalty, missed = _PENALTY, math.inf
        for _ in range(_ROUNDS):
            objective, before = _Penalised(self, chain, penalty), chain.action
            point = objective.at(chain.states.new_zeros(chain.controls.numel() + chain.states[1:-1].numel()))
            if point is None:
                return chain
            wanted = max(0.01 * rtol, min(1e-4, 1e-3 * missed / (abs(point.loss) or 1)))
            for point in islice(lbfgs(objective, point), _ITERATIONS):  # noqa: B007, B020 - the last is the answer
                if penalty * float(point.gradient.square().sum()) <= wanted * abs(point.loss):
                    break
            chain = objective.moved(point.x)
            scaled, earlier = self.defects(chain) / self.units, missed
            missed, left = penalty * float(scaled.square().sum()), penalty * float(point.gradient.square().sum())
            momenta = chain.momenta - penalty * scaled / self.units
            action = point.loss + missed / 2
            chain = replace(
                chain, momenta=momenta, action=action, error=missed + left + abs(action - before) + point.noise
            )
            self.run.report(action=action, steps=len(chain.controls))
            if chain.error <= rtol * action / 2 + 2 * point.noise or action < 1e-30:
                break
            penalty = min(penalty * (_GROWTH if missed > earlier / 4 else 1), _MOST_PENALTY)
        return chain

    def unhurried(self, chain: _Chain, rtol: float) -> _Chain:
        """The same with as many steps as it needs. They are added at its ends and wherever else it all but rests."""
        chain = self.minimised(chain, rtol)
        for _ in range(0 if self.request.finite else _LENGTHENINGS):
            counts = torch.zeros(len(chain.states), dtype=torch.long, device=chain.states.device)
            counts[self.pauses(chain)] = math.ceil(2 * self.time) + 2
            longer = self.minimised(chain.lengthened(counts), rtol)
            gain = chain.action - longer.action
            if not gain > rtol * chain.action / 4:
                chain = longer if gain > 0 and longer.error <= max(chain.error, rtol * chain.action / 2) else chain
                return replace(chain, error=chain.error + max(gain, 0))
            chain = longer
        return chain if self.request.finite else replace(chain, error=chain.error + gain)

    def pauses(self, chain: _Chain) -> Tensor:
        """The slowest row of each stretch on which the map by itself would hardly move, and of the first."""
        speeds = (self.system.drift(chain.states.new_zeros(()), chain.states) / self.units).norm(dim=1)
        speeds, rows = (speeds / speeds.max()).tolist(), []
        for is_slow, stretch in groupby(range(len(speeds)), lambda row: speeds[row] < _SLOW or not row):
            rows += [min(stretch, key=lambda row: max(speeds[row], _STILL))] * is_slow
        return chain.states.new_tensor(rows, dtype=torch.long)

    def in_phase(self, chain: _Chain, rtol: float) -> _Chain:
        """The best of the minima from `chain` a part of a step later. Those lie in a valley that is nearly flat."""
        for share in _PHASES:
            later = [
                torch.lerp(each, torch.cat([each[:1], each[:-1]]), share)
                for each in (chain.states, chain.controls, chain.momenta)
            ]
            later[0][-1] = chain.states[-1]
            other = self.minimised(_Chain(later[0], later[1], later[2]), rtol)
            if other.action + other.error < chain.action - chain.error:
                chain = self.unhurried(other, rtol)
        return chain

    def fixed_points(self, chain: _Chain) -> dict[int, FixedPoint]:
        """Those on the chain, by their rows."""
        rows, found = self.pauses(chain), dict[int, FixedPoint]()
        if self.system.time_dependent:
            return found
        extent = ((chain.states - chain.states[0]) / self.units).norm(dim=1).max()
        roots, is_found = polish(self.system, chain.states[rows])
        is_found &= ((roots - chain.states[rows]) / self.units).norm(dim=1) <= _CLOSE * extent
        last = None
        for row, root in zip(rows[is_found].tolist(), roots[is_found], strict=True):
            if last is None or ((root - last) / self.units).norm() > _CLOSE * extent:
                found[row], last = classified(self.system, root), root
        return found


def map_transition(request: Request, run: Run) -> tuple[Transition, str | None]:
    """The transition of a map, and why it has failed if it has."""
    system, tracked = request.system, needs_gradient(request.system, *request.given)
    with torch.no_grad():
        orbits = _Orbits(request, run)
        rough = [orbits.unhurried(chain, max(_ROUGH, request.rtol)) for chain in orbits.first_chains()]
        best = min(rough, key=lambda chain: (chain.error > 10 * _ROUGH * chain.action, chain.action))
        # A gradient is of first order in the chain's error, and the action of second.
        sharp = max(request.rtol * (1e-3 if tracked else 1), 1e3 * torch.finfo(best.states.dtype).eps)
        chain = orbits.unhurried(best, sharp := min(sharp, request.rtol))
        chain = orbits.in_phase(chain, sharp)
        points = orbits.fixed_points(chain)
    action, converged = chain.states.new_tensor(chain.action), chain.error <= request.rtol * chain.action + 1e-25
    if tracked and converged:
        ends = zip(request.given, (request.start, request.end), request.rests, strict=True)
        first, last = (motion_of(system, given, None if rest is None else used) for given, used, rest in ends)
        states = torch.cat([chain.states[:1] + first, chain.states[1:-1], chain.states[-1:] + last])
        action = with_gradient_of(action, -(chain.momenta * orbits.defects(replace(chain, states=states))).sum())
    ties = sum(abs(each.action - best.action) <= _ROUGH * best.action for each in rough)
    transition = _described(system, chain, action, points, converged, run.progress.iteration)
    search = RouteSearch(len(rough), 1, (ties == 1) / len(rough))
    return replace(transition, search=search), None if converged else _FAILURE.format(chain.error / (chain.action or 1))


def _described(
    system: System, chain: _Chain, action: Tensor, points: dict[int, FixedPoint], converged: bool, iterations: int
) -> Transition:
    lengths, costs = chain.states.diff(dim=0).norm(dim=1), chain.controls.square().sum(1) / 2
    shares = lengths / lengths.sum().clamp(min=torch.finfo(lengths.dtype).tiny)
    spent, rows = pad(costs.cumsum(0), (1, 0)), [0, *points]
    climbs = {row: float(spent[row] - spent[before]) for before, row in pairwise(rows) if points[row].index}
    return Transition(
        action=action,
        action_error=action.new_tensor(chain.error),
        path=system.space.unpack(chain.states),
        momentum=system.space.unpack(pad(chain.momenta, (0, 0, 1, 0))),
        times=torch.arange(len(chain.states), device=action.device).to(chain.states),
        arclength=pad(shares.cumsum(0), (1, 0)),
        action_density=pad((costs / shares).nan_to_num(0, 0), (1, 0)),
        saddle=points[max(climbs, key=climbs.__getitem__)].state if climbs else None,
        fixed_points=tuple(points.values()),
        fixed_rows=tuple(points),
        converged=converged,
        method="mam",
        iterations=iterations,
    )
