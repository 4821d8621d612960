"""Adaptive multilevel splitting (Cérou and Guyader, 2007), unbiased with ties as in Bréhier and others (2016).

`P = ∏ₙ (share of the paths that pass level n) × (share that hit in the end)`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.errors import InputError
from ldtorch.instantons.horizons.grids import spread
from ldtorch.numerics.repeatable import nth_least
from ldtorch.sampling.estimators.passage import passage_sampler
from ldtorch.sampling.estimators.sampler import Sampler, SamplingMethod
from ldtorch.sampling.estimators.subsets import MAX_LEVELS, STALL_GAIN, STALL_LEVELS, log_total, paid, subset_pilot
from ldtorch.sampling.guides.gauges import passage_score
from ldtorch.sampling.guides.importance import Guided
from ldtorch.sampling.guides.scores import Score, forecast_score, gauge_score, observed_score, timed_score, user_score
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.kernels.stopping.kernel import StoppingKernel
from ldtorch.sampling.layout import arranged, stacked
from ldtorch.sampling.smc.loop import smc
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.smc.rounds import Rounds
from ldtorch.sampling.streams import Stream

# Groups for each square root of a particle. A group's variance grows with the levels over its size, so they are few.
_SPREAD = 0.27
# The grid points at which paths are scored and can branch: as many as fit in memory, within these bounds.
_FEWEST_STATIONS, _MOST_STATIONS = 16, 200


@dataclass(frozen=True)
class Splitting(SamplingMethod):
    """Drop the paths of lowest score, branch survivors where they first passed that level, and repeat.

    With no noise in time (`RandomParameters`) it is subset simulation, and for a `FirstPassage` the paths are split
    and merged as they go, as a weighted ensemble. `dropped` has no effect on either.

    Args:
        score: a function `score(t, x)` that is greater nearer to the event. Any score is unbiased, and a good one is
            precise. By default the instanton supplies one, or else the observed function or the event's gauge does.
        dropped: the share of the paths that each level drops.
        groups: the number of independent runs, whose spread is the error bar.
        max_levels: where to give up. At the default `dropped` it allows for probabilities down to 1e-600.
    """

    score: Callable[..., Any] | None = None
    dropped: float = 0.5
    groups: int | None = None
    max_levels: int = MAX_LEVELS

    name = "splitting"

    def __post_init__(self) -> None:
        self._check_shared(self.score, self.groups)
        if not positive_number(self.dropped, "dropped") < 1:
            raise InputError(f"dropped is a share of the paths, so it must be below 1, not {self.dropped:g}.")
        object.__setattr__(self, "max_levels", whole_number(self.max_levels, "max_levels"))

    def prepare(self, task: Task, rounds: Rounds) -> Sampler:
        kernel, guide = task.kernel, task.guide
        if isinstance(kernel, StoppingKernel):
            ranking = (
                passage_score(kernel, task.dt, task.max_steps or task.steps, rounds.side_stream(0))
                if self.score is None
                else timed_score(kernel, self.score)
            )
            return passage_sampler(task, self.name, ranking, groups=self.groups)
        if not kernel.system.controls:
            given = None if self.score is None else user_score(kernel, task.times, self.score)
            return subset_pilot(task, given, rounds.side_stream(0), self.max_levels).sampler(self.groups)
        members = task.members(self.groups, _SPREAD)
        count = min(max(task.fitting(members * (kernel.width + 1)), _FEWEST_STATIONS), _MOST_STATIONS)
        stations = sorted({*spread(task.steps, count + 1), *task.kept} - {0})
        if self.score is not None:
            score = user_score(task.kernel, task.times, self.score)
        elif guide.has_momenta and not (guide.is_timeless or guide.is_crowded) and guide.references[0].controls.any():
            score = forecast_score(task)
        else:
            score = gauge_score(task, stations, rounds.side_stream(1)) or observed_score(
                task, stations, rounds.side_stream(0)
            )
        # Only a quarter of the paths move at the average step of a level.
        particles = task.capacity(-0.75 * kernel.footprint, (len(stations) + 1) * (kernel.width + 1))
        return Sampler(task, self.name, AdaptiveSplitting(task, self, score, [0, *stations], members), particles)


class AdaptiveSplitting(Guided):
    """Particles that are whole paths. The groups of a round climb their levels side by side.

    A path's history holds its rows at the `stations`. It carries its `scores` there and the `best` of those, which is
    infinite for a hit. The notes list the `levels` so far, and the paths that are `new`, with the rising `forks` from
    which they must grow.
    """

    def __init__(self, task: Task, settings: Splitting, score: Score, stations: list[int], members: int) -> None:
        super().__init__(replace(task, kept=()), None, members)
        self.score, self.stations, self.kept = score, stations, [stations.index(step) for step in task.kept]
        self.dropped, self.max_levels = min(max(round(settings.dropped * members), 1), members - 1), settings.max_levels

    def run(self, groups: int, stream: Stream) -> Particles:
        paths = self.begin(groups * self.members, stream)
        while True:
            paths = self._grown(stream.bookmark.keep("paths", paths), stream)
            best, levels = paths.carried["best"].view(groups, -1), paths.notes["levels"]
            level = nth_least(best, self.dropped)[:, None]
            # A group is done when most of it has hit, or when all of it ties and so has no survivor.
            dropped = (best <= level) & (best > level).any(1, keepdim=True)
            levels = [*levels, float(level[dropped.any(1)].median())]
            if not dropped.any() or len(levels) > self.max_levels or _has_stalled(levels):
                break
            if not self.question.is_threshold:  # dropped paths count towards a mean, until its bulk is behind
                if paths.notes["log_behind"] >= log_total(paths):
                    break
                left = self._outcomes(paths).take(dropped.flatten().nonzero()[:, 0])
                paths = paths.retiring(left).noting(log_behind=paths.notes["log_behind"].logaddexp(log_total(left)))
            paths = self._branched(paths.noting(levels=levels), dropped, level, stream)
        return paid(self._outcomes(paths)).noting(ceilings=paths.log_weights[:: self.members] + math.log(self.members))

    def begin(self, count: int, stream: Stream) -> Particles:
        paths = self.gather(rows := self.kernel.begin(count, stream).rows, stream)
        paths = replace(paths, history=rows.new_empty(len(self.stations), *rows.shape).transpose(0, 1)).carrying(
            scores=rows.new_empty(count, len(self.stations)),
            best=rows.new_empty(count),
            log_payoffs=torch.empty_like(paths.log_weights),
        )
        paths = paths.noting(levels=[], log_behind=paths.log_weights.new_full((), -math.inf))
        return self._forked(paths, paths.origins.clone(), torch.zeros_like(paths.origins), rows, -math.inf)

    def _branched(self, paths: Particles, dropped: Tensor, level: Tensor, stream: Stream) -> Particles:
        """Replace each `dropped` path by a survivor of its group, up to where that first passed the `level`."""
        survivors, scores, history = (~dropped).sum(1, keepdim=True), paths.carried["scores"], paths.history
        picks = (stream.uniforms(*dropped.shape, dtype=torch.float64) * survivors).long()
        children = dropped.flatten().nonzero()[:, 0]
        groups = children // self.members
        parents = groups * self.members + dropped.argsort(dim=1, stable=True).gather(1, picks)[dropped]
        forks, order = (scores[parents] > level[groups]).max(1).indices.sort(stable=True)
        children, parents = children[order], parents[order]
        paths.origins[children] = paths.origins[parents]
        # Later levels are higher, so nothing before the fork is needed again, unless paths are kept.
        for station in self.kept:
            history[children, station] = history[parents, station]
        paths = paths.weighted((survivors.double() / self.members).log().expand_as(dropped).flatten())
        return self._forked(paths, children, forks, history[parents, forks], scores[parents, forks])

    def _forked(self, paths: Particles, new: Tensor, forks: Tensor, rows: Tensor, scores: Tensor | float) -> Particles:
        paths.history[new, forks] = rows
        new_scores = rows.new_full((len(self.stations), len(new)), -math.inf)
        new_scores[forks, torch.arange(len(new), device=new.device)] = scores
        return paths.noting(new=new, forks=forks, first_rows=arranged(rows), new_scores=new_scores)

    def _grown(self, paths: Particles, stream: Stream) -> Particles:
        """Run the new paths to the horizon. Those under way are always the first few."""
        new, first, scores = (paths.notes[name] for name in ("new", "first_rows", "new_scores"))
        counts = torch.bincount(paths.notes["forks"], minlength=len(self.stations)).cumsum(0).tolist()
        moving = stream.bookmark.keep("particles", self.gather(first[:0], stream))  # of these only the rows count
        for station, count in enumerate(counts[:-1], 1):
            if count and moving.step < self.stations[station]:
                if (known := len(moving)) < count:
                    rows = stacked(moving.rows, first[known:count])
                    moving = replace(moving, rows=rows, step=self.stations[station - 1])
                moving = smc(self, moving, stream, self.stations[station])
                scores[station, :count] = self._score(self.stations[station], moving.rows)
                paths.history[:, station].index_copy_(0, new[:count], moving.rows)
        log_payoffs, failed = self.question.outcome(self.times[-1], paths.history[new, -1])
        if self.question.is_threshold:
            scores[-1] = torch.where(log_payoffs == 0, math.inf, scores[-1].clamp(max=torch.finfo(scores.dtype).max))
        for name, values in {"scores": scores.T, "best": scores.amax(0), "log_payoffs": log_payoffs}.items():
            paths.carried[name][new] = values
        return replace(paths, failures=paths.failures + failed.sum())

    def _score(self, step: int, rows: Tensor) -> Tensor:
        scores = self.score(step, rows).nan_to_num(-math.inf, None, -math.inf)
        return scores.masked_fill(self.question.settled(rows), math.inf) if self.question.can_settle else scores

    def _outcomes(self, paths: Particles) -> Particles:
        """The `paths` with only what the result needs of them."""
        history, carried = (
            paths.history[:, self.kept, : self.kernel.kept],
            {"log_payoffs": paths.carried["log_payoffs"]},
        )
        return replace(paths, rows=paths.rows[:, :0], history=history, carried=carried, notes={})


def _has_stalled(levels: list[float]) -> bool:
    finite = [level for level in levels if math.isfinite(level)]
    if len(finite) <= 2 * STALL_LEVELS:
        return False
    return finite[-1] - finite[-1 - STALL_LEVELS] <= STALL_GAIN * (finite[-1] - finite[0])
