"""Rounds of minimising and refining, until the action of every path is known to a tolerance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.transitions.mam.action import Action, Descent, Priced
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.elements import DEGREE
from ldtorch.transitions.mam.lagrangian import Lagrangian
from ldtorch.transitions.mam.rests import Rests, find_rests, geometric_stretch, lengthen

# Why a path has stopped.
RUNNING, CONVERGED, BEATEN, UNREACHABLE, EXHAUSTED = range(5)

_ROUNDS = 40
# Early on the minimiser stops at this tolerance, and later at this share of the error that remains.
_FIRST_TOLERANCE, _ROUGH_SHARE = 2e-2, 3e-3
# Each source of error gets this share of the tolerance, and the minimiser this one.
_SHARE, _MINIMISER_SHARE = 0.15, 0.03
# One round divides the error of the grid by no more than this, and a piece into no more parts than this.
_MOST_GAIN, _MOST_PARTS = 1e4, 4
# Two pieces are merged if that leaves them within this share of the error that each piece is allowed.
_MERGING = 0.1
# The slack's variance, relative to the noise: at first, from a close guess, its factor a round, and the least.
_FIRST_SLACK, _WARM_SLACK, _SLACK_FACTOR, _LEAST_SLACK = 0.3, 1e-3, 0.1, 1e-10
# The slack is left as it is while its error is under this share of the others.
_SLACK_LEAD = 0.01
# An action under this share of the path's kinetic term is measured against that share, since it may be zero.
_NEGLIGIBLE = 1e-4
# What is left to gain is taken to be at most this many times the last change.
_MOST_CREEP = 6.0
# A minimiser cannot see all that an almost flat direction may still gain, so this share of rtol is always added.
_UNSEEN = 0.5
# A minimiser that has stalled is given finer grids, until it distrusts them by this factor.
_MOST_CAUTION = 4.0**5

Minimiser = Callable[[Action, Priced, Tensor, Tensor], Iterator[Descent]]


@dataclass(frozen=True)
class Goal:
    """What is asked of a bundle.

    Attributes:
        lagrangian: the model.
        minimiser: what lowers the action on a given grid.
        rtol: the relative error wanted.
        horizon: the total time, which may be infinite.
        end_times: the relaxation time at each path's start and end, or 0 where it cannot rest, `(count, 2)`.
        rivals: `(count,)`. Paths with the same number are tries at one transition, and only the best matter.
        noise: a typical variance of the noise in the frame.
        most_pieces: the size of grid at which a path gives up.
        least_pieces: the size of grid below which none is done.
        reference: an action that errors may be relative to, when the paths are parts of a whole.
        keeps_nodes: whether pieces are never merged, because the model changes abruptly at some of their nodes.
    """

    lagrangian: Lagrangian
    minimiser: Minimiser
    rtol: float
    horizon: float
    end_times: Tensor
    rivals: Tensor
    noise: float
    most_pieces: int
    least_pieces: int = 1
    reference: float = 0.0
    keeps_nodes: bool = False


@dataclass(frozen=True)
class Standing:
    """The paths between two rounds. The other fields are `(count,)`.

    Attributes:
        bundle: all paths, whether running or not.
        status: `RUNNING`, or why the path has stopped.
        action: its action after the last round.
        error: the estimated error of that.
        change: by how much that round changed it.
        halved: whether every piece has been halved since, and nothing else changed, so as to measure the error.
        caution: the factor by which such measurements have shown the pieces' own estimates to be too low.
        slack: the variance of the extra noise relative to the model's, or zero.
        rounds: how many rounds are done.
    """

    bundle: Bundle
    status: Tensor
    action: Tensor
    error: Tensor
    change: Tensor
    halved: Tensor
    caution: Tensor
    slack: Tensor
    rounds: int = 0

    @classmethod
    def at_outset(cls, bundle: Bundle, soft: bool, warm: bool = False) -> "Standing":
        """Before the first round. `soft` paths get slack, and `warm` ones are close to their minima already."""
        unknown = bundle.values.new_full((bundle.count,), torch.inf)
        status = torch.zeros_like(unknown, dtype=torch.long)
        slack = torch.full_like(unknown, (_WARM_SLACK if warm else _FIRST_SLACK) * soft)
        error = torch.zeros_like(unknown) if warm else unknown
        return cls(bundle, status, unknown, error, unknown, status.bool(), torch.ones_like(unknown), slack)

    @property
    def running(self) -> Tensor:
        return self.status == RUNNING


@dataclass(frozen=True)
class _Errors:
    """The estimates after a round: by piece for the grid and the rests, and by path for the slack."""

    pieces: Tensor
    rests: Rests
    slack: Tensor


def one_round(goal: Goal, standing: Standing, report: Callable[[Descent], None]) -> Standing:
    """Minimise the running paths on their grids, judge them, and refine those that are not done."""
    bundle = standing.bundle.only(standing.running)
    action = Action(goal.lagrangian, goal.noise * standing.slack if standing.slack.any() else None)
    priced = action.price_inside(bundle, bundle.momenta.clone())
    floor = _NEGLIGIBLE * bundle.total(bundle.integrals(bundle.motion()[1].square().sum(-1))) / goal.noise
    floor = floor.clamp(min=goal.reference)
    remaining = (standing.error / (standing.action.abs() + floor)).nan_to_num(1.0)
    rounding = 10 * goal.lagrangian.frame.rounding
    tolerance = (_ROUGH_SHARE * remaining).clamp(max(_MINIMISER_SHARE * goal.rtol, rounding), _FIRST_TOLERANCE)
    settled = torch.zeros_like(standing.halved)
    for descent in goal.minimiser(action, priced, tolerance, floor):
        settled = descent.settled
        report(descent)
    errors = _Errors(
        action.piece_errors(priced, goal.noise).nan_to_num(0, 0),
        _rests(goal, action, priced),
        action.slack_cost(priced),
    )
    judged, wanted = _judge(goal, standing, priced, errors, settled, floor, tolerance)
    refined, halved = _refine(
        goal, judged, _retimed(goal, action, priced, judged.running, wanted), errors, wanted, settled
    )
    slack = _next_slack(standing.slack, priced.bundle, errors, wanted, settled)
    return replace(
        judged,
        bundle=refined.joined(standing.bundle.only(~standing.running)),
        halved=halved,
        slack=slack.clamp(min=max(_LEAST_SLACK, rounding) * bool(slack.any())),
        rounds=standing.rounds + 1,
    )


def _next_slack(slack: Tensor, bundle: Bundle, errors: _Errors, wanted: Tensor, settled: Tensor) -> Tensor:
    """Less slack where it holds the error up. Too little ruins the Hessian's digits, so a stalled path gets more."""
    others = bundle.total(errors.pieces + errors.rests.gain.nan_to_num(posinf=0))
    tight = errors.slack > torch.maximum(_SHARE * wanted / 2, _SLACK_LEAD * others)
    loose = ~settled & (errors.slack < _SLACK_FACTOR**2 * _SHARE * wanted) & (slack < _WARM_SLACK)
    return slack * torch.where(tight, _SLACK_FACTOR, torch.where(loose, 1 / _SLACK_FACTOR, 1.0))


def _retimed(goal: Goal, action: Action, priced: Priced, running: Tensor, wanted: Tensor) -> Bundle:
    """The running paths with `H = 0` on each piece. Degenerate noise ties the pace to the curve, and forbids it."""
    bundle = priced.bundle
    if goal.horizon < torch.inf or action.slack is not None:
        return bundle
    factor, gain = geometric_stretch(action, priced)
    worth = running[bundle.owner] & (gain > _SHARE**4 * wanted[bundle.owner])
    return replace(bundle, durations=bundle.durations * torch.where(worth, factor, 1.0))


def _rests(goal: Goal, action: Action, priced: Priced) -> Rests:
    """The starved rests. With a finite horizon they share the time that is left, and then there are none."""
    rests, bundle = find_rests(action, priced, goal.end_times), priced.bundle
    if goal.horizon == torch.inf:
        return rests
    left = goal.horizon - bundle.total(bundle.durations)
    left = torch.where(left > 1e-12 * goal.horizon, left, 0.0)[bundle.owner]
    starved = rests.time * (rests.gain > _SHARE**2 * goal.rtol * priced.totals[bundle.owner])
    hungry, resting = ((bundle.total(time) > 0)[bundle.owner] for time in (starved, rests.time))
    # Once no rest is starved they take all that is left. A path with none waits, for a start, where it is slowest.
    slowness = 1 / bundle.motion()[1].norm(dim=-1).mean(1).clamp(min=1e-100)
    waiting = bundle.total(bundle.durations)[bundle.owner] * (slowness == bundle.greatest(slowness)[bundle.owner])
    time = torch.where(hungry, starved, torch.where(resting, rests.time, waiting))
    share = left / bundle.total(time)[bundle.owner]
    time = time * torch.where(resting & ~hungry, share.clamp(max=_MOST_GAIN), share.clamp(max=1))
    return Rests(time, rests.place, torch.where(time > 0, torch.inf, 0.0).to(time))


def _judge(
    goal: Goal, standing: Standing, priced: Priced, errors: _Errors, settled: Tensor, floor: Tensor, tolerance: Tensor
) -> tuple[Standing, Tensor]:
    """The standing with new actions, errors and statuses, and the error that each path may have."""
    bundle, action, running = priced.bundle, priced.totals, standing.running
    scale = torch.where(action.abs() > _SHARE * goal.rtol * floor, action.abs(), floor).clamp(min=goal.reference)
    wanted, change, guessed = goal.rtol * scale, (action - standing.action).abs(), bundle.total(errors.pieces)
    # Halving gains a factor of a thousand on a smooth path, but only of two at a singular end.
    # A path that still creeps, as towards a limit cycle, has a geometric series of such changes before it.
    creep = (change / (standing.change - change).clamp(min=0)).nan_to_num(0).clamp(1.5, _MOST_CREEP)
    grid = torch.where(standing.halved, creep * change, standing.caution * guessed)
    error = grid + bundle.total(errors.rests.gain) + errors.slack + (tolerance + _UNSEEN * goal.rtol) * scale
    pieces = bundle.total(torch.ones_like(bundle.owner))
    converged = standing.halved & settled & (error <= wanted) & (pieces >= goal.least_pieces)
    stuck = (standing.slack > 0) & (standing.slack < 2 * max(_LEAST_SLACK, 10 * goal.lagrangian.frame.rounding))
    stalled = ~settled & (change < _SHARE**2 * wanted)
    exhausted = (
        (stalled & (standing.caution > _MOST_CAUTION))
        | (pieces > goal.most_pieces)
        | ~action.isfinite()
        | (standing.rounds + 1 >= _ROUNDS)
    )
    status = torch.where(exhausted, EXHAUSTED, RUNNING)
    status = torch.where(stuck & (errors.slack > _SHARE * action), UNREACHABLE, status)
    status = torch.where(running, torch.where(converged, CONVERGED, status), standing.status)
    action = torch.where(running, action, standing.action)
    error = torch.where(running, torch.where(settled, error, torch.maximum(error, change)), standing.error)
    beaten = _beaten(goal.rivals, status, action, error, change, stalled)
    caution = torch.where(
        stalled | (standing.halved & (grid > _SHARE * wanted)), 4 * standing.caution, standing.caution
    )
    return replace(
        standing, status=torch.where(beaten, BEATEN, status), action=action, error=error, change=change, caution=caution
    ), wanted


def _beaten(rivals: Tensor, status: Tensor, action: Tensor, error: Tensor, change: Tensor, stalled: Tensor) -> Tensor:
    """The running paths that cannot catch up with a rival, or have stalled above one that has converged."""

    def least(values: Tensor) -> Tensor:
        return torch.full_like(values, torch.inf).scatter_reduce(0, rivals, values, "amin")[rivals]

    answer = least(torch.where(status == CONVERGED, action - error, torch.inf))
    return (status == RUNNING) & ((action - error - change > least(action + error)) | (stalled & (action > answer)))


def _refine(
    goal: Goal, standing: Standing, bundle: Bundle, errors: _Errors, wanted: Tensor, settled: Tensor
) -> tuple[Bundle, Tensor]:
    """Finer and longer paths, and which of them have merely been halved because nothing else seems amiss."""
    owner, rests, pieces = bundle.owner, errors.rests, bundle.total(torch.ones_like(bundle.durations))
    grid, waiting = standing.caution * bundle.total(errors.pieces), bundle.total(rests.gain)
    halved = standing.running & settled & (torch.stack([grid / 2, waiting, errors.slack]).amax(0) <= _SHARE * wanted)
    adapting = (standing.running & ~halved)[owner]
    # There is no use in resolving a path far better than its horizon allows.
    others = (waiting.nan_to_num(posinf=0) + errors.slack).clamp(max=standing.action.abs())
    aim = torch.stack([_SHARE * wanted, grid / _MOST_GAIN, others / _MOST_GAIN]).amax(0)
    excess = errors.pieces / (aim / standing.caution / pieces)[owner]
    parts = excess.pow(1 / (2 * DEGREE)).nan_to_num(1).ceil().clamp(1, _MOST_PARTS)
    parts = torch.where(
        adapting, parts, torch.where(halved, (goal.least_pieces / pieces).ceil().clamp(min=2), 1)[owner]
    )
    starved = adapting & (rests.gain > _SHARE**2 * wanted[owner])
    free = adapting & ~starved & (not goal.keeps_nodes)
    leading = _mergeable(bundle, torch.where(free, excess, torch.inf), standing.rounds)
    kept = ~leading.roll(1)
    longer, parents = lengthen(bundle.merged(leading), (rests.time * starved)[kept], rests.place[kept])
    return longer.split(torch.where(starved, parts.clamp(max=2), parts)[kept][parents].long()), halved


def _mergeable(bundle: Bundle, excess: Tensor, rounds: int) -> Tensor:
    """The pieces that could share one polynomial with the next, given each one's error over what it is allowed."""
    together = bundle.durations + bundle.durations.roll(-1)
    growth = (together / torch.maximum(bundle.durations, bundle.durations.roll(-1))) ** (2 * DEGREE + 1)
    # The error of a sliver says little about a piece many times as long, so the longer one speaks for the pair.
    cheap = (excess + excess.roll(-1)) * growth < _MERGING
    return cheap & ~bundle.last & ((bundle.slots[1] + rounds) % 2 == 0)
