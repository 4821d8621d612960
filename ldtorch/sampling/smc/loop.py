"""Sequential Monte Carlo for a Feynman–Kac model (Del Moral, 2004; Chopin and Papaspiliopoulos, 2020).

A model is a Markov kernel `M` and potentials `G`. Particles move by `M`, their weights are multiplied by `G`, and now
and then they are resampled. The total weight of a group is then an unbiased estimate of `E ∏ₙ Gₙ(Xₙ)`.
"""

import copy
import math
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from ldtorch.numerics.replay import BLOCK_STEPS, Index, Replayer, Tensors, repeat
from ldtorch.sampling.kernels.kernel import MarkovKernel
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.smc.resampling import resample
from ldtorch.sampling.streams import Stream


def smc(model: "FeynmanKac", particles: Particles, stream: Stream, until: int | None = None) -> Particles:
    """Take `particles` to the step `until`, by default the model's last. Every step is a point to resume from."""
    end, bookmark = model.steps if until is None else until, stream.bookmark
    particles = bookmark.keep("particles", particles)
    while particles.step < end and not model.is_over(particles):
        bookmark.mark()
        particles = model.move(particles, end, stream)
        model.look(particles, stream)
        if model.selects(particles):
            particles = model.resample(model.weigh(particles), stream)
        bookmark.keep("particles", particles)
    return particles


class FeynmanKac:
    """Groups of `members` particles that take `steps` steps of `kernel` from the time `start`, with `G = 1`.

    Their states are kept at the steps `kept`. A sampling method overrides what it does differently.
    """

    threshold, scheme = 1.0, "systematic"
    """The effective share of its members at which a group is resampled, and how."""

    def __init__(
        self, kernel: MarkovKernel, dt: float, steps: int, members: int = 1, kept: tuple = (), start: float = 0.0
    ) -> None:
        self.kernel, self.dt, self.steps, self.members, self.start = kernel, dt, steps, members, start
        self.slots = {step: slot for slot, step in enumerate(kept)}

    def run(self, groups: int, stream: Stream) -> Particles:
        """This rank's part of so many `groups`, from first to last."""
        count = groups * self.members // stream.ranks.size
        return self.finish(smc(self, self.begin(count, stream), stream), stream)

    def begin(self, count: int, stream: Stream) -> Particles:
        """The first particles."""
        return self.gather(self.kernel.begin(count, stream).rows, stream)

    def move(self, particles: Particles, end: int, stream: Stream) -> Particles:
        """`M`: one step, or a few that do not pass the step `end`."""
        first = int(particles.step)
        if (replayer := self.replayer(particles, stream)) is None:
            return replace(self.stepped(first, particles, stream), step=first + 1)

        def with_tensors(rows: Tensor, log_weights: Tensor, *carried: Tensor) -> Particles:
            named = dict(zip(particles.carried, carried, strict=True))
            return replace(particles, rows=rows, log_weights=log_weights, carried=named)

        def step(number: Index, *tensors: Tensor) -> Tensors:
            return _tensors(self.stepped(number, with_tensors(*tensors), stream))

        later = range(first + 1, end := min(first + BLOCK_STEPS, end))
        last = next((n for n in later if n in self.slots or self.selects(replace(particles, step=n))), end)
        return replace(
            with_tensors(*repeat(step, range(first, last), _tensors(particles), (), replayer, self)), step=last
        )

    def stepped(self, step: Index, particles: Particles, stream: Stream) -> Particles:
        """The rows, the weights and what is carried after one `step`."""
        rows = self.kernel.advance(self.time(step), self.dt, particles.rows, stream).rows
        return replace(particles, rows=rows)

    def replayer(self, particles: Particles, stream: Stream) -> Replayer | None:
        """What replays blocks of steps, where that is possible and pays."""
        return self.kernel.replayer(particles.rows, stream)

    def selects(self, particles: Particles) -> bool:
        """Whether to weigh and resample at this step."""
        return False

    def weigh(self, particles: Particles) -> Particles:
        """`G`: multiply the weights by the potential since the last selection."""
        return particles

    def resample(self, particles: Particles, stream: Stream) -> Particles:
        """Copy the heavy particles in place of the light ones."""
        return resample(particles, self.members, self.threshold, self.scheme, stream)

    def is_over(self, particles: Particles) -> bool:
        """Whether further steps would change nothing that matters."""
        return False

    def finish(self, particles: Particles, stream: Stream) -> Particles:
        """The particles that count, with their last weights."""
        return particles

    def time(self, step: float | Tensor) -> Tensor:
        like = self.kernel.system.start
        if isinstance(step, Tensor):
            return (self.start + step[0].double() * self.dt).to(like.dtype)
        return like.new_full((), self.start + step * self.dt)

    def gather(self, rows: Tensor, stream: Stream) -> Particles:
        """`rows` as particles of equal weight at step 0."""
        ranks, origins = stream.ranks, torch.arange(len(rows), device=rows.device)
        if ranks.size > 1:
            local = self.members // ranks.size
            origins = origins // local * self.members + ranks.rank * local + origins % local
        log_weights = rows.new_full((len(rows),), -math.log(self.members), dtype=torch.float64)
        history = self.kernel.system.start.new_full((len(rows), len(self.slots), self.kernel.kept), math.nan)
        self.look(particles := Particles(rows, log_weights, origins, history), stream)
        return particles

    def look(self, particles: Particles, stream: Stream) -> None:
        """Keep the states if they are wanted at this step, and show them to the checkpoint."""
        if particles.step in self.slots:
            particles.history[:, self.slots[particles.step]] = particles.rows[:, : self.kernel.kept]
        if stream.bookmark.is_watching:
            x = particles.rows[:, : self.kernel.size]
            stream.bookmark.visit(self.time(particles.step), x, particles.step == self.steps)

    def compiled(self, count: int, particle_steps: float) -> Self:
        """This model, with its kernel ready for so much work in batches of `count`."""
        model = copy.copy(self)
        model.kernel = self.kernel.compiled(count, particle_steps)
        return model


def _tensors(particles: Particles) -> Tensors:
    return particles.rows, particles.log_weights, *particles.carried.values()
