"""Chains whose particles stop at a barrier."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.problems.observables import PathFunctional
from ldtorch.rollout.choice import Scheme
from ldtorch.sampling.chain import Chain, Move, untilted
from ldtorch.sampling.streams import Stream, joined

_RUNNING = -1.0


class Barrier(NamedTuple):
    """Where a scalar `function` of `(t, x)` gets to `level`, or beyond it if `strict`."""

    function: Callable[[Tensor, Tensor], Tensor]
    level: float
    strict: bool

    def gap(self, t: Tensor, x: Tensor) -> Tensor:
        """What is left to the level, `(...)`."""
        return self.level - self.function(t, x)[..., 0]

    def is_passed(self, gap: Tensor) -> Tensor:
        return gap < 0 if self.strict else gap <= 0


class Leg(NamedTuple):
    """What became of running particles over a few steps."""

    move: Move
    """Their states at its end, which mean nothing for those that stopped."""
    stopped: Tensor
    """The rows that met a barrier."""
    reached: Tensor
    """For each of those, whether it was the goal."""
    marks: Tensor
    """For each of those, a row from which `land` tells where and when."""


class StoppingChain(Chain):
    """The chain `free`, stopped where the `functional` gets to a `level` or its `avoid` turns positive.

    `run` moves bare states. As an ordinary chain its particles are `(x, record, stop)`: the record is the level for
    those that have reached it and else below it, and the time of the stop is negative until then.
    """

    def __init__(self, free: Chain, functional: PathFunctional, level: Tensor, strict: bool = False) -> None:
        super().__init__(free.system, free.eps, functional)
        self.free, self.level, self.order = free, float(level), free.order
        self.width, self.footprint = self.size + 2, free.footprint
        slack = free.slack(level)
        self.barriers = [Barrier(functional.at, self.level + (slack if strict else -slack), strict)]
        """The goal, and then what is to be avoided, if anything."""
        if functional.avoid is not None:
            self.barriers.append(Barrier(functional.avoid, slack, True))

    @property
    def horizon(self) -> float:
        return self.free.horizon

    @horizon.setter
    def horizon(self, horizon: float) -> None:
        self.free.horizon = horizon

    @abstractmethod
    def run(self, t: float, dt: float, steps: int, x: Tensor, stream: Stream, tilt: Tensor | None = None) -> Leg:
        """Move states `x` that are inside the barriers over `steps` steps, or over one under a `tilt`."""

    @abstractmethod
    def burst(self, count: int) -> int:
        """The most steps that `run` should be given for `count` states."""

    def nearness(self, t: Tensor, x: Tensor) -> Tensor:
        """The score `(count,)` that the goal itself supplies."""
        return self.barriers[0].function(t, x)[:, 0]

    def is_stuck(self, x: Tensor) -> Tensor:
        """Which states can never move again, `(count,)`."""
        return torch.zeros_like(x[:, 0], dtype=torch.bool)

    def mark(self, times: Tensor, x: Tensor) -> Tensor:
        """The marks of stops that are known exactly."""
        return torch.cat([x, times[:, None]], 1)

    def land(self, marks: Tensor, stream: Stream) -> Tensor:
        """The rows `(state, time)` at which the goal was reached."""
        return marks

    def standing(self, x: Tensor) -> Leg:
        """The leg of no length at time 0, which stops the states that are already past a barrier."""
        passed = torch.stack([barrier.is_passed(barrier.gap(x.new_zeros(()), x)) for barrier in self.barriers])
        stopped = passed.any(0).nonzero()[:, 0]
        return Leg(untilted(x), stopped, passed[0, stopped], self.mark(x.new_zeros(len(stopped)), x[stopped]))

    def begin(self, count: int, stream: Stream, tilt: Tensor | None = None) -> Move:
        x, log_ratio = self.free.begin(count, stream, tilt)
        return Move(self._particles(x.new_zeros(()), self.standing(x), stream), log_ratio)

    def advance(self, t: Tensor, dt: float, particles: Tensor, stream: Stream, tilt: Tensor | None = None) -> Move:
        running = (particles[:, -1] == _RUNNING).nonzero()[:, 0]
        if not len(running):
            return untilted(particles)

        def own(tilt: Tensor) -> Tensor:
            return tilt if tilt.shape[-2] == 1 else tilt[..., running, :]

        leg = self.run(float(t), dt, 1, particles[running, : self.size], stream, None if tilt is None else own(tilt))

        def log_ratio(other: Tensor) -> Tensor:
            ratios = leg.move.log_ratio(own(other))
            return ratios.new_zeros(*ratios.shape[:-1], len(particles)).index_copy_(-1, running, ratios)

        return Move(particles.index_copy(0, running, self._particles(t + dt, leg, stream)), log_ratio)

    def _particles(self, t: Tensor, leg: Leg, stream: Stream) -> Tensor:
        x = leg.move.particles
        particles = joined(x, x.new_tensor([self.level - 1 - abs(self.level), _RUNNING]).expand(len(x), 2))
        particles[leg.stopped, -1] = t
        if len(arrived := leg.stopped[leg.reached]):
            rows = self.land(leg.marks[leg.reached], stream)
            particles[arrived] = torch.cat([rows[:, :-1], torch.full_like(rows[:, -1:], self.level), rows[:, -1:]], 1)
        return particles

    def observe(self, t: Tensor, particles: Tensor) -> Tensor:
        return particles[:, self.size : self.size + 1]

    def is_lost(self, particles: Tensor) -> Tensor:
        return (particles[:, -1] != _RUNNING) & (particles[:, self.size] < self.level)

    def arrivals(self, particles: Tensor) -> Tensor:
        return torch.cat([particles[:, : self.size], particles[:, -1:]], 1)

    def scout(self) -> Chain:
        """Trial particles ignore `avoid`, which may stop most of them before they have seen anything."""
        scout = copy.copy(self)
        scout.barriers = self.barriers[:1]
        return scout

    def step_error(self, t: Tensor, dt: float, particles: Tensor) -> Tensor:
        return torch.where(particles[:, -1:] == _RUNNING, self.free.step_error(t, dt, particles), 0.0)

    def twin(self) -> Scheme:
        return self.free.twin()

    def tilt_of(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.free.tilt_of(t, x, u)

    def slack(self, level: Tensor) -> float:
        return self.free.slack(level)
