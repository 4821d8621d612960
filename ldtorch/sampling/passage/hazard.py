"""The rate at which split particles leave a domain, over windows of time, and the mean time that follows from it."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError
from ldtorch.numerics.repeatable import sum_by
from ldtorch.sampling.groups import Batch, standard_error
from ldtorch.sampling.passage.chain import StoppingChain
from ldtorch.sampling.passage.flock import Arrived, Flock, Function
from ldtorch.sampling.streams import Stream

# The pilot's groups and its first window. The windows then double, until the rates in two agree to this in the log.
_PILOT_GROUPS, _FIRST_WINDOW, _AGREEMENT = 8, 32, 0.3
# A rate times a window within these bounds is too fast to be steady yet. Longer windows then leave little to infer.
_COMMON = (0.1, 1.5)
# With no more than this share of the paths left inside, their rate hardly matters.
_EMPTY = 1e-4
# The rates in the two measuring windows may differ by this many standard errors, or by this share.
_DRIFT_ERRORS, _DRIFT_SHARE = 4.0, 0.02
# The plain particles that show the typical states.
_CLOUD = 512
# A pilot outdoes another if it leads by the first number of standard errors. One whose error is smaller by the factor
# may even lag by the second.
_LEAD, _LAG, _STEADIER = 2.0, 4.0, 2.0


class Pilot(NamedTuple):
    """The `steps` after which the rate of exits was steady, and what it was."""

    steps: int
    log_rate: float
    error: float


@dataclass(frozen=True)
class Hazard:
    """Flocks of groups of `members` particles, ranked by `score`."""

    chain: StoppingChain
    dt: float
    score: Function
    members: int

    WINDOWS: ClassVar[int] = 3
    """One to settle in, and two whose rates must agree."""

    def pilot(self, capacity: int, max_steps: int, stream: Stream) -> Pilot:
        """Run a few groups until their rate of exits is steady, or their domain is all but empty."""
        flock, done, earlier = self._flock(min(_PILOT_GROUPS, capacity), stream), 0, torch.nan
        while done + (steps := max(done, _FIRST_WINDOW)) <= max_steps:
            arrived, stays = self._window(flock, done, steps)
            rate, done = float(arrived.weights.sum() / stays.sum()), done + steps
            is_steady = rate > 0 and abs(stays.new_tensor(earlier / rate).log()) < _AGREEMENT
            is_emptying = _COMMON[0] < rate * steps * self.dt < _COMMON[1] and done + 2 * steps <= max_steps
            if (is_steady and not is_emptying) or flock.running.mean() <= _EMPTY:
                return Pilot(steps, *self._log_rate(flock, arrived, stays))
            earlier = rate
        cause = (
            "had not settled, so the mean time may be infinite" if earlier > 0 else "was zero, so none may ever come"
        )
        raise ConvergenceError(
            f"Within the budget of max_steps={max_steps} steps of length {self.dt:.3g}, the rate of exits {cause}. "
            "Check that the noise can reach the boundary, give a better score or more samples, or raise max_steps."
        )

    def cloud(self, steps: int, stream: Stream) -> Tensor:
        """The states of plain particles that are still inside after `steps` steps."""
        flock = Flock(self.chain, self.chain.free.begin(_CLOUD, stream).particles, _CLOUD, stream)
        flock.advance(0.0, self.dt, steps)
        return flock.x

    def outdoes(self, other: Pilot, capacity: int, stream: Stream) -> bool:
        """Whether this score sees clearly more exits than an `other` pilot did, or as many with far less scatter."""
        flock = self._flock(min(_PILOT_GROUPS, capacity), stream)
        self._window(flock, 0, other.steps)
        log_rate, error = self._log_rate(flock, *self._window(flock, other.steps, other.steps))
        lead = (log_rate - other.log_rate) / (math.hypot(error, other.error) or math.inf)
        return lead > (-_LAG if _STEADIER * error < other.error else _LEAD)

    def _log_rate(self, flock: Flock, arrived: Arrived, stays: Tensor) -> tuple[float, float]:
        """The logarithm of a window's rate of exits, and its error."""
        exits = self._by_group(flock, arrived, arrived.weights)
        return float((exits.sum() / stays.sum()).log()), float(standard_error(exits / exits.mean()))

    def draw(self, steps: int, groups: int, stream: Stream) -> Batch:
        """For each group and window of `steps` steps, the weight that `exits` and the time that `stays` inside."""
        flock = self._flock(groups, stream)
        windows = stream.bookmark.notes("windows", found=[]).found
        for n in range(len(windows), self.WINDOWS):
            windows.append(self._window(flock, n * steps, steps))
        arrivals, stays = [Arrived(*arrived) for arrived, _ in windows], [stay for _, stay in windows]
        return {
            "stays": torch.stack(stays, 1),
            "exits": torch.stack([self._by_group(flock, each, each.weights) for each in arrivals], 1),
            "running": flock.running,
            "states": torch.cat([each.rows[:, :-1] for each in arrivals]),
            "weights": torch.cat([each.weights for each in arrivals]),
            "windows": torch.cat([torch.full_like(each.origins, n) for n, each in enumerate(arrivals)]),
            "failures": flock.origins.new_tensor([flock.failures]),
        }

    def _flock(self, groups: int, stream: Stream) -> Flock:
        x = self.chain.free.begin(groups * self.members, stream).particles
        return Flock(self.chain, x, self.members, stream, self.score)

    def _window(self, flock: Flock, first: int, steps: int) -> tuple[Arrived, Tensor]:
        flock.advance(first * self.dt, self.dt, steps)
        arrived = flock.collect()
        spent = arrived.weights * (arrived.rows[:, -1].double() - first * self.dt)
        return arrived, self._by_group(flock, arrived, spent) + flock.running * (steps * self.dt)

    def _by_group(self, flock: Flock, arrived: Arrived, values: Tensor) -> Tensor:
        return sum_by(arrived.origins // self.members, values, flock.groups)


class MeanTime(NamedTuple):
    value: Tensor
    relative_error: Tensor
    return_time: Tensor
    exit_weights: Tensor


def mean_time(found: Batch) -> MeanTime:
    """`∫ P(τ > t) dt`, with an exponential tail. The error is that of its linearisation in each group's figures."""
    stays, exits, running = found["stays"][:, 1:].sum(1), found["exits"][:, 1:].sum(1), found["running"]
    so_far, wait = found["stays"].sum(1), stays.mean() / exits.mean()
    tail = running.mean() * wait if running.any() else running.mean()
    shares = running / running.mean() + stays / stays.mean() - exits / exits.mean()
    value, error = so_far.mean() + tail, standard_error(so_far + tail * shares.nan_to_num())
    # The paths that are still inside will leave where those of the last window did.
    later = 1 + running.mean() / found["exits"][:, -1].mean()
    weights = found["weights"] * torch.where(found["windows"] == Hazard.WINDOWS - 1, later, 1.0)
    is_measured = found["running"].mean() + exits.mean() > _EMPTY
    relative_error = torch.where(value == 0, 0.0, error / value)
    return MeanTime(value, relative_error, torch.where(is_measured, wait, torch.nan), weights / weights.sum())


def settling_doubt(found: Batch) -> list[str]:
    """A warning if the rate of exits was still changing while it was measured, and matters."""
    exits, stays = found["exits"][:, 1:], found["stays"][:, 1:]
    rates = exits.mean(0) / stays.mean(0)
    change, error = rates.log().diff(), standard_error((exits / exits.mean(0) - stays / stays.mean(0)).diff())
    tail_share = 1 - found["stays"].sum(1).mean() / mean_time(found).value
    if not (change.abs() > _DRIFT_ERRORS * error and change.abs() * tail_share > _DRIFT_SHARE):
        return []
    return [
        f"The rate of exits was still changing, from {rates[0]:.3g} to {rates[1]:.3g}, so the mean time is off by more "
        "than its error bar. The domain may hold a second slow state: ask for the time from each."
    ]
