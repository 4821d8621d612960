"""The rate `k` at which split particles leave a domain, and the mean time `E τ = ∫₀ᵀ P(τ > t) dt + P(τ > T)/k`."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError
from ldtorch.sampling.guides.scores import remoteness
from ldtorch.sampling.guides.task import SMALL_SAMPLE
from ldtorch.sampling.kernels.kernel import StateFunction
from ldtorch.sampling.kernels.stopping.kernel import StoppingKernel
from ldtorch.sampling.smc.loop import smc
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.smc.rounds import GROUPS, Batch, chunk_size
from ldtorch.sampling.smc.stopping import NEGLIGIBLE_SHARE, Stopped
from ldtorch.sampling.smc.tally import standard_error
from ldtorch.sampling.streams import Stream

WINDOWS = 3
"""One to settle in, and two whose rates must agree."""
# The pilot's first window. The windows then double, until the rates in two agree to this in the log.
_FIRST_WINDOW, _AGREEMENT = 32, 0.3
# A rate times a window within these bounds is too fast to be steady yet. Longer windows then leave little to infer.
_COMMON = (0.1, 1.5)
# A difference of the first number of standard errors is likely real, and one of the second surely.
_LIKELY, _SURELY = 2.0, 4.0
# The rates in the two measuring windows may differ by this share in any case.
_DRIFT_SHARE = 0.02
# Splitting can cover all directions in so many coordinates.
_FEW_COORDINATES = 6


class ExitRate(Stopped):
    """Groups of `members` particles that are split by `score`, watched over windows of time within `max_steps`."""

    def __init__(self, kernel: StoppingKernel, dt: float, max_steps: int, members: int, score: StateFunction) -> None:
        super().__init__(kernel, dt, max_steps, members)
        self.score, self.capacity = score, max(1, chunk_size(kernel.footprint, kernel.system.start) // members)

    def by_distance(self, cloud: Tensor) -> "ExitRate":
        """The same, split by the distance from the states `cloud`."""
        return ExitRate(self.kernel, self.dt, self.steps, self.members, remoteness(cloud))

    def pilot(self, may_rescore: bool, stream: Stream) -> tuple[int, Tensor | None]:
        """The steps of a window, and typical states if the distance from those is the better score.

        A domain's function may fall on the way to one of its own exits, and hide it. A distance has no direction.
        """
        steps, log_rate, error = self._settle(stream)
        if not may_rescore or self.kernel.size > _FEW_COORDINATES:
            return steps, None
        plain = Stopped(self.kernel, self.dt, steps, 2 * SMALL_SAMPLE)
        cloud = smc(plain, plain.begin(plain.members, stream), stream).rows
        if len(cloud) < SMALL_SAMPLE:  # exits are common
            return steps, None
        other = self.by_distance(cloud)
        particles = other._window(other._few(stream), 0, steps, stream)[0]
        other_log_rate, other_error = _log_rate(other._window(particles, steps, steps, stream)[1])
        # It wins if it sees clearly more exits, or as many with far less scatter.
        lead = (other_log_rate - log_rate) / (math.hypot(error, other_error) or math.inf)
        wins = lead > (-_SURELY if 2 * other_error < error else _LIKELY)
        return (other._settle(stream)[0], cloud) if wins else (steps, None)

    def draw(self, steps: int, groups: int, stream: Stream) -> Batch:
        """For each group and window of `steps` steps, the weight that `exits` and the time that `stays` inside."""
        particles, windows = self.begin(groups * self.members, stream), stream.bookmark.keep("windows", list[Batch]())
        for n in range(len(windows), WINDOWS):
            particles, window = self._window(particles, n * steps, steps, stream)
            windows.append(window | {"windows": torch.full_like(window["weights"], n, dtype=torch.long)})
        return {
            **{name: torch.stack([each[name] for each in windows], 1) for name in ("stays", "exits")},
            **{name: torch.cat([each[name] for each in windows]) for name in ("states", "weights", "windows")},
            "running": windows[-1]["running"],
            "failures": particles.origins.new_tensor([particles.failures]),
        }

    def _few(self, stream: Stream) -> Particles:
        return self.begin(min(GROUPS // 2, self.capacity) * self.members, stream)

    def _settle(self, stream: Stream) -> tuple[int, float, float]:
        """The window in which the rate of exits is steady, or the domain all but empty; its log rate and error."""
        particles, done, earlier = self._few(stream), 0, torch.nan
        period = max(1, round((self.kernel.system.time_period or 0) / self.dt))
        while done + (steps := max(done, period * math.ceil(_FIRST_WINDOW / period))) <= self.steps:
            particles, window = self._window(particles, done, steps, stream)
            rate, done = float(window["exits"].sum() / window["stays"].sum()), done + steps
            is_steady = rate > 0 and math.exp(-_AGREEMENT) < earlier / rate < math.exp(_AGREEMENT)
            is_emptying = _COMMON[0] < rate * steps * self.dt < _COMMON[1] and done + 2 * steps <= self.steps
            if (is_steady and not is_emptying) or window["running"].mean() <= NEGLIGIBLE_SHARE:
                return steps, *_log_rate(window)
            earlier = rate
        cause = (
            "had not settled, so the mean time may be infinite" if earlier > 0 else "was zero, so none may ever come"
        )
        raise ConvergenceError(
            f"Within the budget of max_steps={self.steps} steps of length {self.dt:.3g}, the rate of exits {cause}. "
            "Check that the noise can reach the boundary, give a better score or more samples, or raise max_steps."
        )

    def _window(self, particles: Particles, first: int, steps: int, stream: Stream) -> tuple[Particles, Batch]:
        """The particles after `steps` steps from the step `first`, with no arrivals, and what became of them."""
        particles = smc(self, particles, stream, first + steps)
        arrived, running = self.finish(particles, stream), self.by_group(particles)
        stays = self.by_group(arrived, arrived.rows[:, -1].double() - first * self.dt) + running * (steps * self.dt)
        window = {"stays": stays, "exits": self.by_group(arrived), "running": running}
        nobody = particles.retired[0].take(particles.origins[:0])
        particles = replace(particles, retired=(nobody,)).noting(arrived=torch.zeros_like(running))
        return particles, window | {"states": arrived.rows[:, :-1], "weights": arrived.log_weights.exp()}


def _log_rate(window: Batch) -> tuple[float, float]:
    """The logarithm of a window's rate of exits, and its error."""
    exits = window["exits"]
    return float((exits.sum() / window["stays"].sum()).log()), float(standard_error(exits / exits.mean()))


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
    weights = found["weights"] * torch.where(found["windows"] == WINDOWS - 1, later, 1.0)
    is_measured = found["running"].mean() + exits.mean() > NEGLIGIBLE_SHARE
    relative_error = torch.where(value == 0, 0.0, error / value)
    return MeanTime(value, relative_error, torch.where(is_measured, wait, torch.nan), weights / weights.sum())


def settling_doubt(found: Batch) -> list[str]:
    """A warning if the rate of exits was still changing while it was measured, and matters."""
    exits, stays = found["exits"][:, 1:], found["stays"][:, 1:]
    rates = exits.mean(0) / stays.mean(0)
    change, error = rates.log().diff(), standard_error((exits / exits.mean(0) - stays / stays.mean(0)).diff())
    tail_share = 1 - found["stays"].sum(1).mean() / mean_time(found).value
    if not (change.abs() > _SURELY * error and change.abs() * tail_share > _DRIFT_SHARE):
        return []
    return [
        f"The rate of exits was still changing, from {rates[0]:.3g} to {rates[1]:.3g}, so the mean time is off by more "
        "than its error bar. The domain may hold a second slow state: ask for the time from each."
    ]
