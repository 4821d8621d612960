"""Particles that run until they stop, and then cost nothing more: plain, tilted, or as a weighted ensemble."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.numerics.repeatable import sum_by
from ldtorch.sampling.kernels.kernel import StateFunction
from ldtorch.sampling.kernels.stopping.kernel import Segment, StoppingKernel
from ldtorch.sampling.layout import arranged
from ldtorch.sampling.smc.loop import FeynmanKac
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.smc.weighted_ensemble import split_and_merge
from ldtorch.sampling.streams import Stream

NEGLIGIBLE_SHARE = 1e-4
"""Split particles never all stop. Those that run hardly matter once they could add no more than this share."""
# The steps between selections adapt to hold the strata's crowding within these bounds, up to this many.
_CROWDING, _LONGEST_INTERVAL, _ADAPTATION = (2.0, 3.0), 128, 1.3
# An exact kernel can stop anywhere, so it selects at multiples of this share of a step.
_EXACT_GRAIN = 2.0**-6


class Stopped(FeynmanKac):
    """Bare states that retire when they reach the goal, and vanish at any other barrier.

    With a `score(t, x)` they are split and merged as they go. With a `push(t, x)` they are tilted instead. Their notes
    hold the weight that has `arrived` in each group, and the `interval` after which the next selection is `due`.
    """

    kernel: StoppingKernel
    score: StateFunction | None = None
    push: StateFunction | None = None

    def begin(self, count: int, stream: Stream) -> Particles:
        return self.gather(self.kernel.free.begin(count, stream).rows, stream)

    def gather(self, rows: Tensor, stream: Stream) -> Particles:
        particles, due = super().gather(rows, stream), math.inf if self.score is None else self._grain
        arrived = particles.log_weights.new_zeros(len(rows) // self.members)
        return self._retire(particles.noting(arrived=arrived, interval=due, due=due), self.kernel.standing(rows))

    def is_over(self, particles: Particles) -> bool:
        return not len(particles)

    def move(self, particles: Particles, end: int, stream: Stream) -> Particles:
        step, x = particles.step, particles.rows
        tilt = None if self.push is None else self.push(self.time(particles.step), x)
        last = min(step + (self.kernel.burst(len(x)) if tilt is None else 1), end, particles.notes["due"])
        last = next((kept for kept in range(int(step) + 1, math.ceil(last)) if kept in self.slots), last)
        steps = math.ceil(last - step)
        segment = self.kernel.run(self.start + step * self.dt, self.dt * (last - step) / steps, steps, x, stream, tilt)
        particles = particles if tilt is None else particles.weighted(segment.move.log_ratio(tilt))
        return self._retire(replace(particles, step=last), segment)

    def selects(self, particles: Particles) -> bool:
        return particles.step == particles.notes["due"] and len(particles) > 0

    def resample(self, particles: Particles, stream: Stream) -> Particles:
        assert self.score is not None
        scores = self.score(self.time(particles.step), particles.rows)
        particles, crowding = split_and_merge(particles, scores, self.members, particles.notes["arrived"], stream)
        change = _ADAPTATION ** ((crowding < _CROWDING[0]) - (crowding > _CROWDING[1]))
        interval = min(max(particles.notes["interval"] * change, self._grain), _LONGEST_INTERVAL)
        return particles.noting(interval=interval, due=particles.step + self._grain * round(interval / self._grain))

    def finish(self, particles: Particles, stream: Stream) -> Particles:
        """The retired, with the rows `(state, time)` of their arrival. Their histories stay there from then on."""
        arrived = particles.having(particles.retired)
        rows = self.kernel.land(arrived.rows, stream)
        history = torch.where(arrived.history.isnan(), rows[:, None, :-1], arrived.history)
        return replace(arrived, rows=rows, history=history, retired=())

    def by_group(self, particles: Particles, factors: Tensor | float = 1.0) -> Tensor:
        """The sum in each group of the weights times `factors`."""
        weights = particles.log_weights.exp() * factors
        return sum_by(particles.origins // self.members, weights, len(particles.notes["arrived"]))

    @property
    def _grain(self) -> float:
        return _EXACT_GRAIN if self.kernel.is_divisible else 1.0

    def _retire(self, particles: Particles, segment: Segment) -> Particles:
        x, reached = segment.move.rows, segment.stopped[segment.reached]
        if len(reached) or not particles.retired:
            arrived = replace(particles.take(reached), rows=segment.marks[segment.reached])
            particles = particles.retiring(arrived).noting(arrived=particles.notes["arrived"] + self.by_group(arrived))
        # Zero times a state is zero only while it is finite.
        going = ((x * 0).sum(-1) == 0).index_fill_(0, segment.stopped, False).nonzero()[:, 0]
        failures = particles.failures + len(x) - len(going) - len(segment.stopped)
        if len(going) == len(x):
            return replace(particles, rows=x)
        return replace(particles, rows=arranged(x), failures=failures).take(going)
