"""Subset simulation (Au and Beck, 2001): splitting in the space of the random parameters.

A pilot run fixes the levels and the step sizes. With those fixed, each group is an exactly unbiased estimate, however
small it is, because the moves keep the law within a level (Dau and Chopin, 2022).
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError
from ldtorch.numerics.repeatable import nth_least
from ldtorch.sampling.draws.chain import DrawnChain
from ldtorch.sampling.sampler import Sampler, Task
from ldtorch.sampling.scores import Score
from ldtorch.sampling.streams import Stream
from ldtorch.sampling.tally import Tally

# Each level keeps one draw in this many, and grows a Markov chain of this length from each that it keeps.
_CHAIN = 5
# The pilot works on about this many numbers a level, with a number of chains within these bounds.
_PILOT_WORK, _FEWEST_CHAINS, _MOST_CHAINS = 2e6, 50, 600
# The share of moves that the step size aims to accept, and the first step size (Papaioannou and others, 2015).
_ACCEPTANCE, _FIRST_STRIDE = 0.4, 0.6
# The pilot gives up when this many rounds close less than this share of the gap to the threshold.
_STALL_ROUNDS, _STALL_GAIN = 10, 1e-3
# A mean whose loss S − λF has no minimum is taken to be infinite after this many levels.
_UNGUIDED_LEVELS = 60
# A group needs about this many members for each level, or its estimates are too skewed for their error bar.
_MEMBERS_A_LEVEL = 60
# Groups for each square root of a particle. A group's variance grows with the levels over its size, so they are few.
_SPREAD = 0.25


class Draws(NamedTuple):
    """Standard normals `(groups, members, normals)` and what they lead to, each `(groups, members)`."""

    normals: Tensor
    scores: Tensor
    log_payoffs: Tensor
    origins: Tensor

    def pick(self, members: Tensor) -> "Draws":
        """The `members` `(groups, n)` of each group."""
        groups = torch.arange(len(members), device=members.device)[:, None]
        return Draws(*(column[groups, members] for column in self))


class Walker:
    """Turns standard normals into scores, and moves them within a level. `failures` counts paths that turned NaN."""

    def __init__(self, task: Task, score: Score | None, stream: Stream) -> None:
        assert isinstance(task.chain, DrawnChain)
        self.task, self.chain, self.score, self.stream = task, task.chain, score, stream
        self.failures = task.times.new_zeros((), dtype=torch.long)

    def statistic(self, normals: Tensor) -> Tensor:
        """The law's statistic, with one row for each draw."""
        return self.chain.law.from_normals(normals.flatten(0, -2), self.chain.eps)

    def first(self, groups: int, members: int) -> Draws:
        """Independent draws from the law."""
        origins = torch.arange(groups * members, device=self.failures.device).view(groups, members)
        return self._evaluate(self._normals(groups, members, self.chain.law.normals), origins)

    def _normals(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.stream.generator, dtype=torch.float64, device=self.stream.device)

    def _evaluate(self, normals: Tensor, origins: Tensor) -> Draws:
        task, question = self.task, self.task.question
        particles = self.chain.launch_drawn(self.statistic(normals))
        best = None if self.score is None else self.score(0, particles)
        for step, t in enumerate(task.times[:-1], 1):
            self.stream.bookmark.poll()
            particles = self.chain.advance(t, task.dt, particles, self.stream).particles
            best = None if self.score is None or best is None else torch.fmax(best, self.score(step, particles))
        log_payoffs, failed = question.outcome(task.times[-1], particles)
        self.stream.bookmark.visit(task.times[-1], particles[:, : self.chain.size])
        if best is None:
            best = self.chain.observe(task.times[-1], particles) @ question.direction
        scores = best.nan_to_num(-math.inf).masked_fill(failed, -math.inf)
        if question.is_threshold:
            scores = scores.masked_fill(log_payoffs == 0, math.inf)
        self.failures = self.failures + failed.sum()
        return Draws(normals, scores.view_as(origins), log_payoffs.view_as(origins), origins)

    def history(self, normals: Tensor) -> Tensor:
        """The states `(draws, kept, size)` at the task's kept times."""
        task, particles, states = self.task, self.chain.launch_drawn(self.statistic(normals)), []
        for step in range(task.kept[-1] + 1):
            if step:
                particles = self.chain.advance(task.times[step - 1], task.dt, particles, self.stream).particles
            states += [particles[:, : self.chain.size]] * (step in task.kept)
        return torch.stack(states, 1)

    def regrow(self, draws: Draws, level: float, stride: float) -> tuple[Draws, Tensor]:
        """As many draws again, all at `level` or above, and the share of the moves that were accepted."""
        (groups, members), is_inside = draws.scores.shape, draws.scores >= level
        chains = members // _CHAIN
        spacing = torch.arange(chains, device=is_inside.device) + self.stream.uniforms(groups, 1, dtype=torch.float64)
        ranks = (spacing / chains * is_inside.sum(1, keepdim=True)).long()
        links = [draws.pick((~is_inside).argsort(dim=1, stable=True).gather(1, ranks))]
        accepted = self.failures.new_zeros(())
        for _ in range(_CHAIN - 1):
            here = links[-1]
            # A Crank–Nicolson move keeps the normal law by itself, so only the level can refuse it.
            moved = math.sqrt(1 - stride**2) * here.normals + stride * self._normals(*here.normals.shape)
            there = self._evaluate(moved, here.origins)
            takes = there.scores >= level
            accepted += takes.sum()
            masks = (takes[..., None], takes, takes, takes)
            links.append(Draws(*(torch.where(*choice) for choice in zip(masks, there, here, strict=True))))
        grown = Draws(*(torch.cat(column, 1) for column in zip(*links, strict=True)))
        return grown, accepted / (groups * chains * (_CHAIN - 1))


@dataclass
class Pilot:
    """One adaptive run: its `levels` with the stride of each, its last `draws`, and the log of their total weight."""

    walker: Walker
    draws: Draws
    levels: list[tuple[float, float]] = field(default_factory=list)
    log_weight: float = 0.0

    @classmethod
    def run(cls, task: Task, score: Score | None, stream: Stream, max_levels: int, scale: int = 1) -> "Pilot":
        """Climb until the event is common, or for a multiplier until the bulk of the mean is behind."""
        work = _CHAIN * task.chain.footprint * max(task.steps, 1)
        walker = Walker(task, score, stream)
        chains = scale * int(min(max(_PILOT_WORK / work, _FEWEST_CHAINS), _MOST_CHAINS))
        pilot = cls(walker, walker.first(1, _CHAIN * chains))
        if task.question.is_threshold:
            pilot._climb(max_levels)
        elif not pilot._climb(min(max_levels, _UNGUIDED_LEVELS) if task.guide.is_out_of_reach else max_levels):
            raise ConvergenceError(
                f"The mean of exp(λF/ε) is still growing at draws of probability exp({pilot.log_weight:.0f}), so it is "
                "likely infinite. Use a smaller multiplier."
            )
        return pilot

    def _climb(self, max_levels: int) -> bool:
        """Add levels, and tell whether fewer than `max_levels` were enough."""
        stride, tried = _FIRST_STRIDE, [-math.inf]
        log_behind = self.draws.log_payoffs.new_full((), -math.inf)
        while len(self.levels) < max_levels:
            scores, log_payoffs = self.draws.scores[0], self.draws.log_payoffs[0] + self.log_weight
            level = _next_level(scores)
            is_past_bulk = not self.walker.task.question.is_threshold and log_behind > log_payoffs.logsumexp(0)
            if level == math.inf or is_past_bulk or self._has_stalled(tried):
                return True
            share = float((scores >= level).double().mean())
            log_behind = torch.logaddexp(log_behind, log_payoffs[scores < level].logsumexp(0))
            self.draws, accepted = self.walker.regrow(self.draws, level, stride)
            if share < 1:
                self.levels.append((level, stride))
            self.log_weight += math.log(share)
            stride = min(1.0, stride * math.exp(2 * (float(accepted) - _ACCEPTANCE)))
            tried.append(level)
        return False

    def _has_stalled(self, tried: list[float]) -> bool:
        if len(tried) <= _STALL_ROUNDS:
            return False
        question, earlier, last = self.walker.task.question, tried[-1 - _STALL_ROUNDS], tried[-1]
        has_goal = question.is_threshold and self.walker.score is None
        gap = float(question.direction @ question.level) - last if has_goal else 0.0
        return last == earlier or last - earlier <= _STALL_GAIN * gap


def _next_level(scores: Tensor) -> float:
    """The score that one draw in `_CHAIN` reaches. If that is also the lowest, the next above it, if there is one."""
    level = nth_least(scores, len(scores) - len(scores) // _CHAIN + 1)
    higher = scores[scores > scores.min()]
    return float(torch.maximum(level, higher.min()) if len(higher) else level)


class Subsets(Sampler):
    """Each group of `members` draws is a replicate. The groups of a round climb the pilot's levels side by side."""

    name = "splitting"

    def __init__(self, task: Task, pilot: Pilot, groups: int | None = None) -> None:
        super().__init__(task)
        self.levels, self.score = pilot.levels, pilot.walker.score
        members = task.members(groups, _SPREAD)
        if task.samples is None:
            members = max(members, _MEMBERS_A_LEVEL * len(self.levels))
        self.members = _CHAIN * max(members // _CHAIN, 1)
        self.capacity = max(1, _CHAIN * task.capacity() // self.members)
        # Where the pilot found no way to the event no effort would, so `rtol` gets the smallest budget.
        is_hopeless = not (pilot.draws.log_payoffs > -math.inf).any()
        self.cost = math.inf if is_hopeless else 1 + len(self.levels) * (1 - 1 / _CHAIN)

    def draw(self, replicates: int, stream: Stream) -> Tally:
        walker = Walker(self.task, self.score, stream)
        draws = walker.first(replicates, self.members)
        log_weights = draws.log_payoffs.new_full((replicates, 1), -math.log(self.members))
        kept = stream.bookmark.notes(
            "subsets", done=0, draws=draws, weights=log_weights, ceilings=log_weights, retired=()
        )
        stream.bookmark.keep("walker", walker, "failures")
        for level, stride in self.levels[kept.done :]:
            stream.bookmark.mark()
            draws = Draws(*kept.draws)
            is_inside = draws.scores >= level
            if not self.task.question.is_threshold:  # the draws that are left behind count towards a mean
                left = (draws.log_payoffs + kept.weights).masked_fill(is_inside, -math.inf)
                kept.retired += (draws._replace(log_payoffs=left),)
            kept.weights = kept.weights + is_inside.double().mean(1, keepdim=True).log()
            kept.ceilings = torch.where(kept.weights > -math.inf, kept.weights, kept.ceilings)
            kept.draws, kept.done = walker.regrow(draws, level, stride)[0], kept.done + 1
        draws, ceilings = Draws(*kept.draws), kept.ceilings
        retired = *kept.retired, draws._replace(log_payoffs=draws.log_payoffs + kept.weights)
        normals, _, logs, origins = (torch.cat(column, 1) for column in zip(*retired, strict=True))
        history = walker.history(normals) if self.task.kept else None
        return Tally.of(logs, int(walker.failures), history, origins.flatten(), ceilings[:, 0] + math.log(self.members))
