"""The Feynman–Kac model of importance sampling: `E f = E_Q [f dP/dQ]`, with `Q` a mixture of tilted laws.

Each particle follows one tilt, and is weighted against them all: `dP/dQ = 1 / Σⱼ shareⱼ dQⱼ/dP` (Veach and Guibas,
1995). With no tilt it is plain Monte Carlo.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.numerics.repeatable import running_sum
from ldtorch.numerics.replay import Index, Replayer, entry
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.guides.tilts import Tilt
from ldtorch.sampling.smc.loop import FeynmanKac, smc
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.streams import Stream

UNTILTED = 0.02
"""The share of the draws for a probability that is not tilted. It bounds every weight, whatever the routes miss."""


class Guided(FeynmanKac):
    """Particles on a task's grid. They carry the `labels` of their tilts, and their `log_ratios` against every tilt."""

    untilted = 0.0

    def __init__(self, task: Task, tilt: Tilt | None, members: int = 1) -> None:
        super().__init__(task.kernel, task.dt, task.steps, members, task.kept)
        self.question, self.times, self.tilt = task.question, task.times, tilt
        self.log_shares = task.times.new_zeros(1, dtype=torch.float64) if tilt is None else tilt.log_shares

    def time(self, step: float | Tensor) -> Tensor:
        return entry(self.times, step if isinstance(step, Tensor) else int(step))

    def replayer(self, particles: Particles, stream: Stream) -> Replayer | None:
        return super().replayer(particles, stream) if self.tilt is None or self.tilt.is_static else None

    def begin(self, count: int, stream: Stream) -> Particles:
        labels = torch.bucketize(stream.uniforms(count, dtype=torch.float64), running_sum(self.log_shares.exp())[:-1])
        shifts = None if self.tilt is None or self.tilt.inputs is None else self.tilt.inputs[:, None]
        carried, own = {"labels": labels}, None if shifts is None else _own(shifts, labels)
        if self.untilted:
            carried["is_tilted"] = (stream.uniforms(count, 1) >= self.untilted).to(self.times)
            own = None if own is None else own * carried["is_tilted"]
        rows, log_ratio = self.kernel.begin(count, stream, own)
        log_ratios = self.log_shares.new_zeros(len(self.log_shares), count) if shifts is None else log_ratio(shifts)
        return self.gather(rows, stream).carrying(**carried, log_ratios=log_ratios.double().T)

    def stepped(self, step: Index, particles: Particles, stream: Stream) -> Particles:
        if self.tilt is None:
            return super().stepped(step, particles, stream)
        carried = particles.carried
        tilts, remembered = self.tilt.renewed(step, particles)
        own = _own(tilts, carried["labels"])
        # Pushing a particle that is already sure of the event would only spread its weight.
        idle = self.question.settled(particles.rows) if self.question.can_settle else None
        own = own if idle is None else torch.where(idle[:, None], 0.0, own)
        own = own * carried["is_tilted"] if "is_tilted" in carried else own
        rows, log_ratio = self.kernel.advance(self.time(step), self.dt, particles.rows, stream, own)
        gained = log_ratio(tilts) if idle is None else log_ratio(tilts).masked_fill_(idle, 0.0)
        carried = {**carried, **remembered, "log_ratios": gained.double().add_(carried["log_ratios"].T).T}
        return replace(particles, rows=rows, carried=carried)

    def finish(self, particles: Particles, stream: Stream) -> Particles:
        log_payoffs, failed = self.question.outcome(self.times[-1], particles.rows)
        log_density = (self.log_shares[:, None] - particles.carried["log_ratios"].T).logsumexp(0)
        if self.untilted:
            plain = log_density.new_full((), math.log(self.untilted))
            log_density = (log_density + math.log1p(-self.untilted)).logaddexp(plain)
        log_factors = log_payoffs - log_density
        particles = particles.weighted(log_factors, failed | log_factors.isnan())
        hits = replace(particles, rows=self.kernel.arrivals(particles.rows), carried={}).hits()
        return hits.noting(ceilings=log_factors.new_zeros(1)) if self.tilt is None and self.members == 1 else hits


class Defended(Guided):
    """The same with a share of plain particles (Hesterberg, 1995)."""

    untilted = UNTILTED


def typical(task: Task, steps: list[int], count: int, stream: Stream) -> Iterator[tuple[int, Tensor]]:
    """Each of the grid points `steps`, with the rows there of at most `count` plain particles."""
    model = Guided(replace(task, kept=()), None)
    particles = model.begin(min(count, task.capacity()), stream)
    for step in steps:
        yield step, (particles := smc(model, particles, stream, step)).rows


def _own(tilts: Tensor, labels: Tensor) -> Tensor:
    """Of `tilts` `(J, count or 1, m)`, the one that each particle follows."""
    if len(tilts) == 1:
        return tilts[0]
    if tilts.shape[1] == 1:
        return tilts[:, 0].index_select(0, labels)
    return tilts.gather(0, labels[None, :, None].expand(1, -1, tilts.shape[2]))[0]
