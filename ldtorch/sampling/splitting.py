"""Adaptive multilevel splitting (Cérou and Guyader, 2007), unbiased with ties as in Bréhier and others (2016)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.errors import InputError
from ldtorch.instantons.horizons.grids import spread
from ldtorch.numerics.repeatable import nth_least
from ldtorch.sampling.draws.subsets import Pilot, Subsets
from ldtorch.sampling.passage.chain import StoppingChain
from ldtorch.sampling.passage.sampler import Passages
from ldtorch.sampling.rounds import Rounds
from ldtorch.sampling.sampler import ROUND_MEMORY, Sampler, SamplingMethod, Task
from ldtorch.sampling.scores import Score, check_score, course_score, observed_score, timed_score, user_score
from ldtorch.sampling.streams import Stream, arranged
from ldtorch.sampling.tally import Tally

# Groups for each square root of a particle. A group's variance grows with the levels over its size, so they are few.
_SPREAD = 0.27
# The grid points at which paths are scored and can branch: as many as fit in memory, within these bounds.
_FEWEST_STATIONS, _MOST_STATIONS = 16, 200
# The levels have stalled when this many of them gain less than this share of all that was gained before.
_STALL_LEVELS, _STALL_GAIN = 10, 1e-3


@dataclass(frozen=True)
class Splitting(SamplingMethod):
    """Drop the paths of lowest score, branch survivors where they first passed that level, and repeat.

    With no noise in time (`RandomParameters`) it is subset simulation, and for a `FirstPassage` the paths are split
    and merged as they go, as a weighted ensemble. `dropped` has no effect on either.

    Args:
        score: a function `score(t, x)` that is greater nearer to the event. Any score is unbiased, and a good one is
            precise. By default the instanton supplies one, or the observed function does, so no gradient is needed.
        dropped: the share of the paths that each level drops.
        groups: the number of independent runs, whose spread is the error bar.
        max_levels: where to give up. At the default `dropped` it allows for probabilities down to 1e-600.
    """

    score: Callable[..., Any] | None = None
    dropped: float = 0.5
    groups: int | None = None
    max_levels: int = 2000

    name = "splitting"

    def __post_init__(self) -> None:
        check_score(self.score)
        if not positive_number(self.dropped, "dropped") < 1:
            raise InputError(f"dropped is a share of the paths, so it must be below 1, not {self.dropped:g}.")
        object.__setattr__(self, "max_levels", whole_number(self.max_levels, "max_levels"))
        if self.groups is not None:
            object.__setattr__(self, "groups", whole_number(self.groups, "groups", least=2))

    def prepare(self, task: Task, rounds: Rounds) -> Sampler:
        chain, guide = task.chain, task.guide
        if isinstance(chain, StoppingChain):
            ranking = chain.nearness if self.score is None else timed_score(chain, self.score)
            return Passages(task, self.name, ranking, groups=self.groups)
        if not chain.system.controls:
            given = None if self.score is None else user_score(chain, task.times, self.score)
            return Subsets(task, Pilot.run(task, given, rounds.side_stream(0), self.max_levels), self.groups)
        members = task.members(self.groups, _SPREAD)
        fitting = ROUND_MEMORY // (members * (chain.width + 1) * task.times.element_size())
        count = min(max(fitting, _FEWEST_STATIONS), _MOST_STATIONS)
        stations = sorted({*spread(task.steps, count + 1), *task.kept} - {0})
        if self.score is not None:
            score = user_score(task.chain, task.times, self.score)
        elif guide.has_momenta and not (guide.is_timeless or guide.is_crowded) and guide.courses[0].controls.any():
            score = course_score(task)
        else:
            score = observed_score(task, stations, rounds.side_stream(0))
        return Ladder(task, self, score, [0, *stations], members)


class Ladder(Sampler):
    """Each group of `members` paths is a replicate. The groups of a round climb their levels side by side."""

    name = "splitting"

    def __init__(self, task: Task, settings: Splitting, score: Score, stations: list[int], members: int) -> None:
        super().__init__(task)
        self.settings, self.score, self.stations, self.members = settings, score, stations, members
        # Only a quarter of the paths move at the average step of a level.
        self.capacity = max(
            1, task.capacity(-0.75 * task.chain.footprint, len(stations) * (task.chain.width + 1)) // members
        )
        self.dropped = min(max(round(settings.dropped * members), 1), members - 1)

    def draw(self, replicates: int, stream: Stream) -> Tally:
        forest = _Forest(self, replicates * self.members, stream)
        shape, threshold = (replicates, self.members), self.task.question.is_threshold
        log_weights = forest.log_payoffs.new_full((replicates, 1), -math.log(self.members))
        retired, kept = (
            _Retired(forest, log_weights),
            stream.bookmark.notes("ladder", log_weights=log_weights, levels=[]),
        )
        while True:
            forest.grow()
            best, log_weights, levels = forest.best.view(shape), kept.log_weights, kept.levels
            if len(levels) == self.settings.max_levels:
                break
            level = nth_least(best, self.dropped)[:, None]
            # A group is done when most of it has hit, or when all of it ties and so has no survivor.
            dropped = (best <= level) & (best > level).any(1, keepdim=True)
            levels.append(float(level[dropped.any(1)].median()))
            if not dropped.any() or _has_stalled(levels) or (not threshold and retired.outweighs(log_weights)):
                break
            if not threshold:
                retired.add(dropped, log_weights)
            survivors = (~dropped).sum(1, keepdim=True)
            kept.log_weights = log_weights + (survivors.double() / self.members).log()
            picks = (stream.uniforms(*shape, dtype=torch.float64) * survivors).long()
            first = self.members * torch.arange(replicates, device=picks.device)[:, None]
            parents = first + dropped.argsort(dim=1, stable=True).gather(1, picks)
            forest.branch(dropped.flatten().nonzero()[:, 0], parents[dropped], level.expand(shape)[dropped])
        retired.add(torch.ones(shape, dtype=torch.bool, device=log_weights.device), log_weights)
        return retired.tally(log_weights[:, 0] + math.log(self.members))


def _has_stalled(levels: list[float]) -> bool:
    finite = [level for level in levels if math.isfinite(level)]
    if len(finite) <= 2 * _STALL_LEVELS:
        return False
    return finite[-1] - finite[-1 - _STALL_LEVELS] <= _STALL_GAIN * (finite[-1] - finite[0])


class _Forest:
    """`count` paths, held as their states and scores at the stations. A hit's last score is infinite."""

    def __init__(self, ladder: Ladder, count: int, stream: Stream) -> None:
        self.task, self.score, self.stations, self.stream = ladder.task, ladder.score, ladder.stations, stream
        first = self.task.chain.begin(count, stream).particles
        self.states = first.new_empty(len(self.stations), count, first.shape[1])
        self.scores = first.new_full((count, len(self.stations)), -math.inf)
        self.best, self.log_payoffs = first.new_empty(count), first.new_empty(count, dtype=torch.float64)
        self.origins = torch.arange(count, device=first.device)
        self.failures = self.origins.new_zeros(())
        self.kept = [self.stations.index(step) for step in self.task.kept]
        self._sprout(self.origins.clone(), torch.zeros_like(self.origins), first, self.scores[:, 0])
        grown = "states", "scores", "best", "log_payoffs", "origins", "failures"
        stream.bookmark.keep(
            "forest", self, *grown, "paths", "forks", "fork_scores", "tips", "tip_scores", "moving", "step"
        )

    def branch(self, children: Tensor, parents: Tensor, levels: Tensor) -> None:
        """Replace each of `children` by its parent up to where that first passed its level, to `grow` afresh."""
        forks, order = (self.scores[parents] > levels[:, None]).max(1).indices.sort(stable=True)
        children, parents = children[order], parents[order]
        self.origins[children] = self.origins[parents]
        # Later levels are higher, so nothing before the fork is needed again, unless paths are kept.
        for station in self.kept:
            self.states[station, children] = self.states[station, parents]
        self._sprout(children, forks, self.states[forks, parents], self.scores[parents, forks])

    def _sprout(self, paths: Tensor, forks: Tensor, starts: Tensor, start_scores: Tensor) -> None:
        self.states[forks, paths] = starts
        self.paths, self.forks, self.fork_scores, self.step = paths, forks, start_scores, 0
        self.tips = self.moving = arranged(starts).clone()
        self.tip_scores = starts.new_full((len(self.stations), len(paths)), -math.inf)

    def grow(self) -> None:
        """Run the new paths from their rising forks to the horizon. Those under way are always the first few."""
        task, dt, paths, particles, scores = self.task, self.task.dt, self.paths, self.tips, self.tip_scores
        counts = torch.bincount(self.forks, minlength=len(self.stations)).cumsum(0).tolist()
        for station, count in enumerate(counts[:-1], 1):
            first, last = self.stations[station - 1], self.stations[station]
            if count and self.step < last:
                if self.step <= first:
                    self.moving, self.step = particles[:count], first
                while self.step < last:
                    t = task.times[self.step]
                    self.stream.bookmark.mark()
                    self.moving, self.step = (
                        task.chain.advance(t, dt, self.moving, self.stream).particles,
                        self.step + 1,
                    )
                particles[:count], scores[station, :count] = self.moving, self._score(last, self.moving)
                self.states[station].index_copy_(0, paths[:count], self.moving)
                self.stream.bookmark.visit(task.times[last], self.moving[:, : task.chain.size], last == task.steps)
        scores.scatter_(0, self.forks[None], self.fork_scores[None])
        log_payoffs, failed = task.question.outcome(task.times[-1], particles)
        if task.question.is_threshold:
            scores[-1] = torch.where(log_payoffs == 0, math.inf, scores[-1].clamp(max=torch.finfo(scores.dtype).max))
        self.scores[paths], self.best[paths], self.log_payoffs[paths] = scores.T, scores.amax(0), log_payoffs
        self.failures += failed.sum()

    def _score(self, step: int, particles: Tensor) -> Tensor:
        scores = self.score(step, particles).nan_to_num(-math.inf, None, -math.inf)
        question = self.task.question
        return scores.masked_fill(question.settled(particles), math.inf) if question.can_settle else scores


class _Retired:
    """The paths that have left the forest, with their weights. Dropped ones count only towards a multiplier."""

    def __init__(self, forest: _Forest, log_weights: Tensor) -> None:
        self.forest, self.log_total = forest, log_weights.new_full((), -math.inf)
        self.parts: list[tuple[Tensor, Tensor, Tensor]] = []
        forest.stream.bookmark.keep("retired", self, "parts", "log_total")

    def _contributions(self, log_weights: Tensor) -> Tensor:
        return self.forest.log_payoffs.view(len(log_weights), -1) + log_weights

    def add(self, leaving: Tensor, log_weights: Tensor) -> None:
        forest = self.forest
        logs = self._contributions(log_weights).masked_fill(~leaving, -math.inf)
        history = forest.states[forest.kept, :, : forest.task.chain.size].transpose(0, 1).unflatten(0, logs.shape)
        self.parts.append((logs, forest.origins.view(logs.shape).clone(), history))
        self.log_total = torch.logaddexp(self.log_total, logs.logsumexp((0, 1)))

    def outweighs(self, log_weights: Tensor) -> bool:
        """Whether the levels have passed the bulk of the mean."""
        return bool(self.log_total >= self._contributions(log_weights).logsumexp((0, 1)))

    def tally(self, log_ceilings: Tensor) -> Tally:
        logs, origins, history = (torch.cat(column, 1) for column in zip(*self.parts, strict=True))
        kept = history.flatten(0, 1) if self.forest.kept else None
        return Tally.of(logs, int(self.forest.failures), kept, origins.flatten(), log_ceilings)
