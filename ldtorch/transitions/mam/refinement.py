"""The adaptive minimum action method: rounds of minimising and refining, until each action is known to a tolerance.

The error has four parts: the grid's, what longer rests would gain, what the slack still gains, and the minimiser's.
A piece of duration `h` adds about `C h^(2·DEGREE + 1)` to the first. Pieces are split and merged to make those equal,
and a last round that halves them all measures their sum.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.transitions.mam.action import Action, action_of
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.elements import DEGREE
from ldtorch.transitions.mam.lagrangian import DenseLagrangian, Lagrangian
from ldtorch.transitions.mam.newton import newton
from ldtorch.transitions.mam.quasi_newton import quasi_newton
from ldtorch.transitions.mam.rests import FREE, Rests, find_rests, geometric_stretch, lengthen

# Why a path has stopped. Checkpoints hold these numbers.
RUNNING, CONVERGED, BEATEN, UNREACHABLE, EXHAUSTED = range(5)

_ROUNDS = 40
# Each part of the error gets this share of the tolerance. A share of a share is negligible, and so on down.
_SHARE = 0.15
# While the error is unknown the minimiser stops at this tolerance.
_FIRST_TOLERANCE = 0.02
# One round divides the error of the grid by no more than this, and a piece into no more parts than this.
_MOST_GAIN, _MOST_PARTS = 1e4, 4
# The slack's variance, relative to the noise: at first, from a close guess, its factor a round, and the least.
_FIRST_SLACK, _WARM_SLACK, _SLACK_FACTOR, _LEAST_SLACK = 0.3, 1e-3, 0.1, 1e-10
# A minimiser cannot see all that an almost flat direction may still gain, so this share of rtol is always added.
_UNSEEN = 0.5
# A minimiser that has stalled is given finer grids, until the safety factor is this.
_MOST_SAFETY = 4.0**5


@dataclass(frozen=True)
class PathProblem:
    """What is asked of a bundle.

    Attributes:
        lagrangian: the model.
        rtol: the relative error wanted.
        end_times: the relaxation time at each path's start and end, or 0 where it cannot rest, `(count, 2)`.
        starts: so many paths in a row are starts for one transition, of which only the best matter.
        horizon: the total time.
        least_pieces: the size of grid below which no path is done.
        reference: an action that errors may be relative to, when the paths are parts of a whole.
        keeps_nodes: whether pieces are never merged, because the model changes abruptly at some of their nodes.
        ceiling: an action that is known already, or one for each path. A path that cannot get below it is given up.
    """

    lagrangian: Lagrangian
    rtol: float
    end_times: Tensor
    starts: int = 1
    horizon: float = math.inf
    least_pieces: int = 1
    reference: float = 0.0
    keeps_nodes: bool = False
    ceiling: float | Tensor = math.inf


@dataclass(frozen=True)
class PathIterate:
    """The paths between two rounds. The tensors are `(count,)`, and checkpoints hold the fields in this order.

    Attributes:
        bundle: all paths, whether running or not.
        status: `RUNNING`, or why the path has stopped.
        action: its action after the last round.
        error: the estimated error of that.
        change: by how much that round changed it.
        halved: whether every piece has been halved since, and nothing else changed, so as to measure the error.
        safety: the factor by which such measurements have shown the pieces' own estimates to be too low.
        slack: the variance of the extra noise relative to the model's, or zero.
        rounds: how many rounds are done.
    """

    bundle: Bundle
    status: Tensor
    action: Tensor
    error: Tensor
    change: Tensor
    halved: Tensor
    safety: Tensor
    slack: Tensor
    rounds: int = 0

    @classmethod
    def first(cls, bundle: Bundle, needs_slack: bool, warm: bool = False) -> "PathIterate":
        """Before the first round. `warm` paths are close to their minima already."""
        unknown = bundle.values.new_full((bundle.count,), torch.inf)
        status = torch.zeros_like(unknown, dtype=torch.long)
        slack = torch.full_like(unknown, (_WARM_SLACK if warm else _FIRST_SLACK) * needs_slack)
        error = torch.zeros_like(unknown) if warm else unknown
        return cls(bundle, status, unknown, error, unknown, status.bool(), torch.ones_like(unknown), slack)

    @property
    def running(self) -> Tensor:
        return self.status == RUNNING


class _Estimates:
    """What a minimised `action` shows of its errors, and the error that each path may have."""

    def __init__(self, problem: PathProblem, action: Action, settled: Tensor, floor: Tensor) -> None:
        self.settled, self.action = settled, action.totals
        self.pieces, self.rests = action.piece_errors().nan_to_num(0, 0), _rests(problem, action)
        self.grid, self.waiting = action.bundle.total(self.pieces), action.bundle.total(self.rests.gain)
        self.slack = action.slack_cost()
        scale = torch.where(self.action.abs() > _SHARE * problem.rtol * floor, self.action.abs(), floor)
        self.wanted = problem.rtol * scale.clamp(min=problem.reference)


def descend(action: Action, tolerance: Tensor, floor: Tensor) -> Iterator[tuple[float, Tensor]]:
    """The iterations of the minimiser that suits the action's Lagrangian."""
    return (newton if isinstance(action.lagrangian, DenseLagrangian) else quasi_newton)(action, tolerance, floor)


def one_round(problem: PathProblem, iterate: PathIterate, report: Callable[[float], None]) -> PathIterate:
    """Minimise the running paths on their grids, judge them, and refine those that are not done."""
    lagrangian, running = problem.lagrangian, iterate.running[iterate.bundle.owner]
    bundle, rounding = iterate.bundle.take(running), 10 * lagrangian.frame.rounding
    action = action_of(lagrangian, bundle, iterate.slack).pulled_inside()
    # An action may be zero, so a small one is measured against a share of the path's kinetic term.
    floor = FREE * bundle.total(bundle.integrals(bundle.motion()[1].square().sum(-1))) / lagrangian.noise
    floor = floor.clamp(min=problem.reference)
    remaining = (iterate.error / (iterate.action.abs() + floor)).nan_to_num(1.0)
    tolerance = (_SHARE**3 * remaining).clamp(max(_SHARE**2 * problem.rtol, rounding), _FIRST_TOLERANCE)
    settled, least_slack = torch.zeros_like(iterate.halved), max(_LEAST_SLACK, rounding)
    for least, settled in descend(action, tolerance, floor):  # noqa: B007 - the last is kept
        report(least)
    estimates = _Estimates(problem, action, settled, floor)
    judged = _judge(problem, iterate, estimates, tolerance, least_slack)
    refined, halved = _refine(problem, judged, _retimed(problem, action, judged.running, estimates), estimates)
    slack = _next_slack(iterate.slack, estimates)
    bundle, slack = refined.joined(iterate.bundle.take(~running)), slack.clamp(min=least_slack * bool(slack.any()))
    return replace(judged, bundle=bundle, halved=halved, slack=slack, rounds=iterate.rounds + 1)


def _next_slack(slack: Tensor, estimates: _Estimates) -> Tensor:
    """Less slack where it holds the error up. Too little ruins the Hessian's digits, so a stalled path gets more."""
    others, allowed = estimates.grid + estimates.waiting.nan_to_num(posinf=0), _SHARE * estimates.wanted
    tight = estimates.slack > torch.maximum(allowed / 2, _SLACK_FACTOR**2 * others)
    loose = ~estimates.settled & (estimates.slack < _SLACK_FACTOR**2 * allowed) & (slack < _WARM_SLACK)
    return slack * torch.where(tight, _SLACK_FACTOR, torch.where(loose, 1 / _SLACK_FACTOR, 1.0))


def _retimed(problem: PathProblem, action: Action, running: Tensor, estimates: _Estimates) -> Bundle:
    """The running paths with `H = 0` on each piece. Degenerate noise ties the pace to the curve, and forbids it."""
    bundle = action.bundle
    if problem.horizon < math.inf or action.slack is not None:
        return bundle
    factor, gain = geometric_stretch(action)
    worth = running[bundle.owner] & (gain > _SHARE**4 * estimates.wanted[bundle.owner])
    return replace(bundle, durations=bundle.durations * torch.where(worth, factor, 1.0))


def _rests(problem: PathProblem, action: Action) -> Rests:
    """The rests that are too short. With a finite horizon they share the time that is left, and then there are none."""
    rests, bundle = find_rests(action, problem.end_times), action.bundle
    if problem.horizon == math.inf:
        return rests
    left = problem.horizon - bundle.horizons
    left = torch.where(left > 1e-12 * problem.horizon, left, 0.0)[bundle.owner]
    short = rests.time * (rests.gain > _SHARE**2 * problem.rtol * action.totals[bundle.owner])
    is_short, resting = ((bundle.total(time) > 0)[bundle.owner] for time in (short, rests.time))
    # Once no rest is too short they take all that is left. A path with none waits, for a start, where it is slowest.
    slowness = 1 / bundle.motion()[1].norm(dim=-1).mean(1).clamp(min=1e-100)
    waiting = bundle.horizons[bundle.owner] * (slowness == bundle.greatest(slowness)[bundle.owner])
    time = torch.where(is_short, short, torch.where(resting, rests.time, waiting))
    share = left / bundle.total(time)[bundle.owner]
    time = time * torch.where(resting & ~is_short, share.clamp(max=_MOST_GAIN), share.clamp(max=1))
    return Rests(time, rests.place, torch.where(time > 0, torch.inf, 0.0).to(time))


def _judge(
    problem: PathProblem, iterate: PathIterate, estimates: _Estimates, tolerance: Tensor, least_slack: float
) -> PathIterate:
    """The iterate with new actions, errors and statuses."""
    action, wanted, settled, running = estimates.action, estimates.wanted, estimates.settled, iterate.running
    change, pieces = (action - iterate.action).abs(), iterate.bundle.pieces
    # Halving gains a factor of a thousand on a smooth path, but only of two at a singular end.
    # A path that still creeps, as towards a limit cycle, has a geometric series of such changes before it.
    creep = (change / (iterate.change - change).clamp(min=0)).nan_to_num(0).clamp(1.5, 1 / _SHARE)
    grid = torch.where(iterate.halved, creep * change, iterate.safety * estimates.grid)
    error = grid + estimates.waiting + estimates.slack + (tolerance / problem.rtol + _UNSEEN) * wanted
    converged = iterate.halved & settled & (error <= wanted) & (pieces >= problem.least_pieces)
    stuck = (iterate.slack > 0) & (iterate.slack < 2 * least_slack)
    stalled = ~settled & (change < _SHARE**2 * wanted)
    spent = (pieces > problem.lagrangian.most_pieces) | (iterate.rounds + 1 >= _ROUNDS)
    status = torch.where(spent | (stalled & (iterate.safety > _MOST_SAFETY)) | ~action.isfinite(), EXHAUSTED, RUNNING)
    status = torch.where(stuck & (estimates.slack > _SHARE * action), UNREACHABLE, status)
    status = torch.where(running, torch.where(converged, CONVERGED, status), iterate.status)
    action = torch.where(running, action, iterate.action)
    error = torch.where(running, torch.where(settled, error, torch.maximum(error, change)), iterate.error)

    def least(values: Tensor) -> Tensor:
        return values.view(-1, problem.starts).amin(1).repeat_interleave(problem.starts)

    # A start is beaten if it cannot catch up with another, or has stalled above one that has converged.
    answer = least(torch.where(status == CONVERGED, action - error, torch.inf))
    bar = least(action + error).clamp(max=problem.ceiling + torch.zeros_like(action))
    beaten = (status == RUNNING) & ((action - error - change > bar) | (stalled & (action > answer)))
    safety = torch.where(stalled | (iterate.halved & (grid > _SHARE * wanted)), 4 * iterate.safety, iterate.safety)
    status = torch.where(beaten, BEATEN, status)
    return replace(iterate, status=status, action=action, error=error, change=change, safety=safety)


def _refine(problem: PathProblem, iterate: PathIterate, bundle: Bundle, estimates: _Estimates) -> tuple[Bundle, Tensor]:
    """Finer and longer paths, and which of them have merely been halved because nothing else seems amiss."""
    owner, pieces, rests, allowed = bundle.owner, bundle.pieces, estimates.rests, _SHARE * estimates.wanted
    grid = iterate.safety * estimates.grid
    largest = torch.stack([grid / 2, estimates.waiting, estimates.slack]).amax(0)
    halved = iterate.running & estimates.settled & (largest <= allowed)
    adapting = (iterate.running & ~halved)[owner]
    # There is no use in resolving a path far better than its horizon allows.
    others = (estimates.waiting.nan_to_num(posinf=0) + estimates.slack).clamp(max=iterate.action.abs())
    aim = torch.stack([allowed, grid / _MOST_GAIN, others / _MOST_GAIN]).amax(0)
    excess = estimates.pieces / (aim / iterate.safety / pieces)[owner]
    evenly = torch.where(halved, (problem.least_pieces / pieces).ceil().clamp(min=2), 1)[owner]
    parts = torch.where(adapting, excess.pow(1 / (2 * DEGREE)).nan_to_num(1).ceil().clamp(1, _MOST_PARTS), evenly)
    short = adapting & (rests.gain > _SHARE * allowed[owner])
    free = adapting & ~short & (not problem.keeps_nodes)
    leading = _mergeable(bundle, torch.where(free, excess, torch.inf), iterate.rounds)
    kept = ~leading.roll(1)
    longer, parents = lengthen(bundle.merged(leading), (rests.time * short)[kept], rests.place[kept])
    return longer.split(torch.where(short, parts.clamp(max=2), parts)[kept][parents].long()), halved


def _mergeable(bundle: Bundle, excess: Tensor, rounds: int) -> Tensor:
    """The pieces that could share one polynomial with the next, given each one's error over what it is allowed."""
    together = bundle.durations + bundle.durations.roll(-1)
    growth = (together / torch.maximum(bundle.durations, bundle.durations.roll(-1))) ** (2 * DEGREE + 1)
    # The error of a sliver says little about a piece many times as long, so the longer one speaks for the pair.
    cheap = (excess + excess.roll(-1)) * growth < _SHARE
    return cheap & ~bundle.last & ((bundle.slots[1] + rounds) % 2 == 0)
