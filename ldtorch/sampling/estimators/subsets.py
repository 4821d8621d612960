"""Subset simulation (Au and Beck, 2001): splitting in the space of the random parameters.

`P = ∏ P(score ≥ Lₙ | score ≥ Lₙ₋₁)`. A pilot run fixes the levels and the step sizes. With those fixed, each group is
exactly unbiased, however small it is, because the moves keep the law within a level (Dau and Chopin, 2022).
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError
from ldtorch.numerics.repeatable import nth_least
from ldtorch.sampling.estimators.sampler import Sampler
from ldtorch.sampling.guides.gauges import gauge, is_misleading
from ldtorch.sampling.guides.scores import Score
from ldtorch.sampling.guides.task import SMALL_SAMPLE, Task
from ldtorch.sampling.kernels.parameters import ParameterKernel
from ldtorch.sampling.smc.loop import FeynmanKac
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.streams import Stream

MAX_LEVELS = 2000
STALL_LEVELS, STALL_GAIN = 10, 1e-3
"""Levels have stalled when this many of them gain less than this share of the way."""
# Each level keeps one draw in this many, and grows a Markov chain of this length from each that it keeps.
_CHAIN = 5
# The pilot works on about this many numbers a level, with a number of chains within these bounds.
_PILOT_WORK, _FEWEST_CHAINS, _MOST_CHAINS = 2e6, 50, 600
# The share of moves that the step size aims to accept, and the first step size (Papaioannou and others, 2015).
_ACCEPTANCE, _FIRST_STRIDE = 0.4, 0.6
# A mean whose loss S − λF has no minimum is taken to be infinite after this many levels.
_UNGUIDED_LEVELS = 60
# A group needs about this many members for each level, or its estimates are too skewed for their error bar.
_MEMBERS_A_LEVEL = 60
# The tail of a normal underflows beyond this, and no quantile goes with it.
_FURTHEST = 37.0


class Subsets(FeynmanKac):
    """Each step climbs one of the `levels`, given with its stride. The rows are standard normals.

    They carry the `scores` and the `log_payoffs` of the paths that they lead to. If `is_radial` the score is the
    event's gauge among the normals.
    """

    kernel: ParameterKernel

    def __init__(
        self, task: Task, score: Score | None, levels: list[tuple[float, float]], members: int, is_radial: bool = False
    ) -> None:
        super().__init__(task.kernel, task.dt, len(levels), members)
        self.task, self.score, self.levels, self.is_radial = task, score, levels, is_radial

    def begin(self, count: int, stream: Stream) -> Particles:
        particles = self.gather(stream.normals(count, self.kernel.law.normals, dtype=torch.float64), stream)
        return self._scored(particles, stream).noting(ceilings=particles.log_weights.new_zeros(count // self.members))

    def look(self, particles: Particles, stream: Stream) -> None:
        """The rows are no states."""

    def move(self, particles: Particles, end: int, stream: Stream) -> Particles:
        return self.climb(particles, *self.levels[int(particles.step)], stream)[0]

    def climb(self, particles: Particles, level: float, stride: float, stream: Stream) -> tuple[Particles, Tensor]:
        """As many draws again, all at `level` or above, and the share of the moves that were accepted."""
        is_inside, chains = particles.carried["scores"].view(-1, self.members) >= level, self.members // _CHAIN
        groups, numbers = len(is_inside), torch.arange(len(particles), device=stream.device)
        if not self.task.question.is_threshold:  # the draws that are left behind count towards a mean
            particles = particles.retiring(particles.take(numbers[~is_inside.flatten()]))
        log_weights = particles.log_weights[:: self.members] + is_inside.double().mean(1).log()
        ceilings = torch.where(
            log_weights > -math.inf, log_weights + math.log(self.members), particles.notes["ceilings"]
        )
        spacing = (numbers[:chains] + stream.uniforms(groups, 1, dtype=torch.float64)) / chains
        seeds = (~is_inside).argsort(dim=1, stable=True).gather(1, (spacing * is_inside.sum(1, keepdim=True)).long())
        links = [particles.take((seeds + numbers[:: self.members, None]).flatten())]
        accepted = numbers.new_zeros(())
        for _ in range(_CHAIN - 1):
            here = links[-1]
            # A Crank–Nicolson move keeps the normal law by itself, so only the level can refuse it.
            moved = math.sqrt(1 - stride**2) * here.rows + stride * stream.normals(
                *here.rows.shape, dtype=torch.float64
            )
            there = self._scored(replace(here, rows=moved), stream)
            takes = there.carried["scores"] >= level
            carried = {name: torch.where(takes, value, here.carried[name]) for name, value in there.carried.items()}
            links.append(replace(there, rows=torch.where(takes[:, None], moved, here.rows), carried=carried))
            accepted += takes.sum()
        by_group = numbers.view(_CHAIN, groups, chains).transpose(0, 1).flatten()
        grown = links[-1].having(links).take(by_group, log_weights.repeat_interleave(self.members))
        return replace(grown, step=grown.step + 1).noting(ceilings=ceilings), accepted / (len(here) * (_CHAIN - 1))

    def finish(self, particles: Particles, stream: Stream) -> Particles:
        task, hits = self.task, paid(particles)
        if task.kept and len(hits):
            path = enumerate(self._path(hits.rows, stream))
            history = torch.stack([rows[:, : self.kernel.kept] for step, rows in path if step in task.kept], 1)
        else:
            history = task.times.new_empty(len(hits), len(task.kept), self.kernel.kept)
        return replace(hits, rows=hits.rows[:, :0], history=history)

    def statistic(self, normals: Tensor) -> Tensor:
        """The law's statistic, with one row for each draw."""
        return self.kernel.law.from_normals(normals, self.kernel.eps)

    def _path(self, normals: Tensor, stream: Stream) -> Iterator[Tensor]:
        return self.kernel.path(self.task.times, self.dt, self.kernel.launch_drawn(self.statistic(normals)), stream)

    def gauges(self, normals: Tensor, stream: Stream) -> Tensor:
        """The share of the way to the event that each draw has gone."""

        def is_inside(normals: Tensor) -> Tensor:
            rows = deque(self._path(normals.clamp(-_FURTHEST, _FURTHEST), stream), 1)[0]
            return self.task.question.outcome(self.task.times[-1], rows)[0] == 0

        return gauge(is_inside, normals)

    def _scored(self, particles: Particles, stream: Stream) -> Particles:
        question, horizon, best = self.task.question, self.task.times[-1], None
        for step, rows in enumerate(self._path(particles.rows, stream)):
            if self.score is not None:
                best = self.score(step, rows) if best is None else torch.fmax(best, self.score(step, rows))
        log_payoffs, failed = question.outcome(horizon, rows)
        stream.bookmark.visit(horizon, rows[:, : self.kernel.size])
        if best is None:
            best = (
                self.gauges(particles.rows, stream)
                if self.is_radial
                else self.kernel.observe(horizon, rows) @ question.direction
            )
        scores = best.nan_to_num(-math.inf).masked_fill(failed, -math.inf)
        if question.is_threshold:
            scores = scores.masked_fill(log_payoffs == 0, math.inf)
        carried = {"scores": scores, "log_payoffs": log_payoffs}
        return replace(particles, carried=carried, failures=particles.failures + failed.sum())


def paid(particles: Particles) -> Particles:
    """The hits among `particles` and their retired, weighted by the `log_payoffs` that they carry."""
    everyone = particles.having([*particles.retired, particles]) if particles.retired else particles
    return replace(everyone.weighted(everyone.carried["log_payoffs"]), carried={}, retired=()).hits()


def log_total(particles: Particles) -> Tensor:
    """The logarithm of what `particles` would pay now, without their retired."""
    return (particles.log_weights + particles.carried["log_payoffs"]).logsumexp(0)


class SubsetPilot(NamedTuple):
    """One adaptive run: the `model` with the levels that it found, and its `hits`."""

    model: Subsets
    hits: Particles

    def sampler(self, groups: int | None = None) -> Sampler:
        """Each group is a replicate. The groups of a round climb the levels side by side."""
        task, levels = self.model.task, self.model.levels
        members = task.members(groups, default=max(SMALL_SAMPLE, _MEMBERS_A_LEVEL * len(levels)))
        model = Subsets(task, self.model.score, levels, _CHAIN * max(members // _CHAIN, 1), self.model.is_radial)
        # Where the pilot found no way to the event no effort would, so `rtol` gets the smallest budget.
        cost = 1 + len(levels) * (1 - 1 / _CHAIN) if len(self.hits) else math.inf
        return Sampler(task, "splitting", model, _CHAIN * task.capacity(), cost)


def subset_pilot(task: Task, score: Score | None, stream: Stream, max_levels: int, scale: int = 1) -> SubsetPilot:
    """Climb until the event is common, or for a multiplier until the bulk of the mean is behind."""
    question, work = task.question, _CHAIN * task.kernel.footprint * max(task.steps, 1)
    model = Subsets(task, score, [], _CHAIN * scale * int(min(max(_PILOT_WORK / work, _FEWEST_CHAINS), _MOST_CHAINS)))
    if task.guide.is_out_of_reach and not question.is_threshold:
        max_levels = min(max_levels, _UNGUIDED_LEVELS)
    particles, stride, tried = model.begin(model.members, stream), _FIRST_STRIDE, [-math.inf]
    goal = float(question.direction @ question.level) if question.is_threshold and score is None else None
    if goal is not None and is_misleading(particles.carried["scores"], model.gauges(particles.rows, stream)):
        model.is_radial, goal = True, 1.0
        particles = model.begin(model.members, stream)
    log_behind = particles.log_weights.new_full((), -math.inf)
    while len(model.levels) < max_levels:
        level = _next_level(scores := particles.carried["scores"])
        if level == math.inf or log_behind > log_total(particles) or _has_stalled(tried, goal):
            break
        model.levels += [(level, stride)] * bool((scores < level).any())
        particles, accepted = model.climb(replace(particles, retired=()), level, stride, stream)
        log_behind = torch.stack([log_behind, *map(log_total, particles.retired)]).logsumexp(0)
        stride, tried = min(1.0, stride * math.exp(2 * (float(accepted) - _ACCEPTANCE))), [*tried, level]
    else:
        if not question.is_threshold:
            raise ConvergenceError(
                "The mean of exp(λF/ε) is still growing at draws of probability "
                f"exp({particles.log_weights.logsumexp(0):.0f}), so it is likely infinite. Use a smaller multiplier."
            )
    return SubsetPilot(model, paid(replace(particles, retired=())))


def _next_level(scores: Tensor) -> float:
    """The score that one draw in `_CHAIN` reaches. If that is also the lowest, the next above it, if there is one."""
    level = nth_least(scores, len(scores) - len(scores) // _CHAIN + 1)
    higher = scores[scores > scores.min()]
    return float(torch.maximum(level, higher.min()) if len(higher) else level)


def _has_stalled(tried: list[float], goal: float | None) -> bool:
    if len(tried) <= STALL_LEVELS:
        return False
    earlier, last = tried[-1 - STALL_LEVELS], tried[-1]
    return last == earlier or (goal is not None and last - earlier <= STALL_GAIN * (goal - last))
