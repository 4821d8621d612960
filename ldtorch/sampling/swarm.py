"""Particles on their way through a task's grid, under a tilt or a mixture of tilts."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ldtorch.numerics.repeatable import running_sum
from ldtorch.sampling.bookmark import Bookmark
from ldtorch.sampling.sampler import Task
from ldtorch.sampling.streams import Stream, arranged


class Tilt(ABC):
    """A mixture of `J` ways to push particles. Each particle follows one of them for its whole path."""

    log_shares: Tensor
    """The logarithm of the share of the particles that follow each, `(J,)` in float64."""
    inputs: Tensor | None = None
    """The tilts of the model's random inputs, `(J, inputs)`."""
    cost: float = 0.2
    """What each of the `J` adds to the cost of a step, as a share of a plain one."""
    stored: int = 0
    """How many numbers it keeps for each particle."""

    @abstractmethod
    def at(self, step: int, particles: Tensor) -> Tensor:
        """The tilts `(J, count or 1, tilts)` over a step. Steps are asked for in order, from 0."""

    def keep_in(self, bookmark: Bookmark) -> None:  # noqa: B027 - most tilts remember nothing
        """Have saved what it remembers of the particles from one step to the next."""


class Swarm:
    """`count` particles, with the likelihood ratio of each one's path against every tilt of the mixture."""

    def __init__(self, task: Task, tilt: Tilt | None, count: int, stream: Stream) -> None:
        self.task, self.tilt, self.stream, self.dt = task, tilt, stream, task.dt
        self.step, self.slots = 0, {step: slot for slot, step in enumerate(task.kept)}
        log_shares = task.times.new_zeros(1, dtype=torch.float64) if tilt is None else tilt.log_shares
        self.log_shares, self.log_ratios = log_shares, log_shares.new_zeros(len(log_shares), count)
        self.labels = torch.bucketize(stream.uniforms(count, dtype=torch.float64), running_sum(log_shares.exp())[:-1])
        shifts = None if tilt is None or tilt.inputs is None else tilt.inputs[:, None]
        move = task.chain.begin(count, stream, None if shifts is None else self._own(shifts))
        if shifts is not None:
            self.log_ratios += move.log_ratio(shifts)
        self.particles = move.particles
        self.history = self.particles.new_empty(count, len(task.kept), task.chain.size)
        self._keep()
        stream.bookmark.keep("swarm", self, "step", "particles", "labels", "log_shares", "log_ratios", "history")
        if tilt is not None:
            tilt.keep_in(stream.bookmark)

    def advance_to(self, end: int) -> None:
        """Move on to the grid point `end`."""
        while self.step < end:
            t = self.task.times[self.step]
            self._mark(t)
            if self.tilt is None:
                self.particles = self.task.chain.advance(t, self.dt, self.particles, self.stream).particles
            else:
                self._advance_tilted(t, self.tilt.at(self.step, self.particles))
            self.step += 1
            self._keep()
        self._mark(self.task.times[self.step])

    def _mark(self, t: Tensor) -> None:
        self.stream.bookmark.visit(t, self.particles[:, : self.task.chain.size], self.step == self.task.steps)
        self.stream.bookmark.mark()

    def _advance_tilted(self, t: Tensor, tilts: Tensor) -> None:
        own, question = self._own(tilts), self.task.question
        # Pushing a particle that is already sure of the event would only spread its weight.
        pushed = ~question.settled(self.particles) if question.can_settle else None
        if pushed is not None:
            own = torch.where(pushed[:, None], own, 0.0)
        move = self.task.chain.advance(t, self.dt, self.particles, self.stream, own)
        log_ratios = move.log_ratio(tilts)
        self.log_ratios += log_ratios if pushed is None else torch.where(pushed, log_ratios, 0.0)
        self.particles = move.particles

    def _own(self, tilts: Tensor) -> Tensor:
        if len(tilts) == 1:
            return tilts[0]
        if tilts.shape[1] == 1:
            return tilts[:, 0].index_select(0, self.labels)
        return tilts.gather(0, self.labels[None, :, None].expand(1, -1, tilts.shape[2]))[0]

    def _keep(self) -> None:
        if self.step in self.slots:
            self.history[:, self.slots[self.step]] = self.particles[:, : self.task.chain.size]

    def own_log_ratios(self) -> Tensor:
        """Each particle's log likelihood ratio against the tilt that it follows."""
        return self.log_ratios.gather(0, self.labels[None])[0]

    def outcome(self) -> tuple[Tensor, Tensor]:
        """At the horizon: the log of each payoff times the likelihood ratio against the mixture, and who failed."""
        log_payoffs, failed = self.task.question.outcome(self.task.times[-1], self.particles)
        log_weights = log_payoffs - (self.log_shares[:, None] - self.log_ratios).logsumexp(0)
        failed = failed | log_weights.isnan()
        return log_weights.masked_fill(failed, -torch.inf), failed

    def rows(self) -> list[Tensor]:
        """All that belongs to the particles, with one row for each."""
        return [self.particles, self.log_ratios.T, self.labels, self.history]

    def replace(self, rows: list[Tensor]) -> None:
        """Take other `rows` in their place."""
        particles, log_ratios, self.labels, self.history = rows
        self.particles, self.log_ratios = arranged(particles), log_ratios.T.contiguous()
