"""Populations that are cloned at the rate `λf/ε` (Giardinà, Kurchan and Peliti, 2006), all multipliers in one batch.

Their weight grows as `exp(tΛ/ε)`. A trial function `G` pushes them with the momentum `∇G`, and their weights carry
`exp(G/ε)`. Neither changes that rate, and a good `G` keeps the weights even.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.numerics.replay import Index
from ldtorch.sampling.scgf.tilted import Tilted
from ldtorch.sampling.scgf.trial import Trial
from ldtorch.sampling.smc.loop import FeynmanKac, smc
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.streams import Stream


class Growing(FeynmanKac):
    """Groups for each multiplier in turn, which are selected every `interval` steps.

    A row records `∫f dt` since the last selection. The particles carry its `integrals` until then, in float64, and
    their `heights` `G` then.
    """

    threshold = 0.7

    def __init__(self, tilted: Tilted, trial: Trial, dt: float, interval: int, members: int) -> None:
        super().__init__(tilted.kernel, dt, 0, members)
        self.tilted, self.multipliers, self.trial, self.interval = tilted, tilted.multipliers, trial, interval
        self.is_guided = tilted.is_current or not trial.is_flat

    def populate(self, x: Tensor, stream: Stream) -> Particles:
        """The particles at the states `x` `(multipliers, groups × members, size)`."""
        particles = self.gather(self.kernel.place(x.flatten(0, 1)), stream)
        return particles.carrying(integrals=torch.zeros_like(particles.log_weights), heights=self._heights(particles))

    def grow(self, particles: Particles, steps: int, stream: Stream, first: int = 0) -> Particles:
        """Go from the step `first` of a span to the step `steps`, and end with a selection."""
        return smc(self, replace(particles, step=first).noting(end=steps), stream, steps)

    def time(self, step: float | Tensor) -> Tensor:
        system = self.kernel.system
        return super().time(step) if system.time_period else system.start.new_zeros(())

    def stepped(self, step: Index, particles: Particles, stream: Stream) -> Particles:
        if not self.is_guided:
            return super().stepped(step, particles, stream)
        kernel, t, x = self.kernel, self.time(step), self.states(particles)
        tilt = kernel.tilt_of(
            t, x.flatten(0, 1), self.tilted.control(self.trial, self.tilted.timed(t, x)).flatten(0, 1)
        )
        rows, log_ratio = kernel.advance(t, self.dt, particles.rows, stream, tilt)
        return replace(particles, rows=rows).weighted(log_ratio(tilt))

    def selects(self, particles: Particles) -> bool:
        return particles.step % self.interval == 0 or particles.step == particles.notes["end"]

    def weigh(self, particles: Particles) -> Particles:
        x, integrals = self.tilted.states(particles.rows), particles.rows[:, -1].double()
        heights = self._heights(particles)
        gain = (self.multipliers[:, None] * integrals.view(len(self.multipliers), -1)).flatten()
        gain = (gain + heights - particles.carried["heights"]) / self.kernel.eps
        failed = ~(gain.isfinite() & x.isfinite().all(-1) & (particles.log_weights < torch.inf))
        particles = replace(particles.weighted(gain, failed, len(self.multipliers)), rows=self.kernel.place(x))
        return particles.carrying(integrals=particles.carried["integrals"] + integrals, heights=heights)

    def states(self, particles: Particles) -> Tensor:
        """`(multipliers, groups × members, size)`."""
        return self.tilted.states(particles.rows).unflatten(0, (len(self.multipliers), -1))

    def reading(self, particles: Particles) -> Tensor:
        """ε log of each group's weight, and its weighted means of `∫f dt` and `G`: `(groups, multipliers, 3)`."""
        log_weights = particles.log_weights.view(len(self.multipliers), -1, self.members)
        carried = torch.stack([particles.carried["integrals"], particles.carried["heights"]], -1).nan_to_num(0, 0, 0)
        means = (log_weights.softmax(-1)[..., None] * carried.view(*log_weights.shape, 2)).sum(2)
        return torch.cat([self.kernel.eps * log_weights.logsumexp(-1, keepdim=True), means], -1).transpose(0, 1)

    def _heights(self, particles: Particles) -> Tensor:
        if not self.is_guided:
            return torch.zeros_like(particles.log_weights)
        states = self.tilted.timed(self.time(particles.step), self.states(particles))
        return self.tilted.height(self.trial, states).double().flatten()
