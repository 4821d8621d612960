"""The genealogical estimator, guided by the instanton (Grafke and Vanden-Eijnden, 2019)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.errors import InputError
from ldtorch.instantons.horizons.grids import spread
from ldtorch.numerics.repeatable import sum_by
from ldtorch.runtime.ranks import Ranks
from ldtorch.sampling.merits import Merit, guided_merit, scored_merit, strengths_to_try
from ldtorch.sampling.resampling import SCHEMES, Selection
from ldtorch.sampling.rounds import Rounds
from ldtorch.sampling.sampler import Sampler, SamplingMethod, Task
from ldtorch.sampling.scores import check_score, observed_score, user_score
from ldtorch.sampling.streams import Stream
from ldtorch.sampling.swarm import Swarm, Tilt
from ldtorch.sampling.tally import Tally
from ldtorch.sampling.tilts import choose_tilt

# Groups for each square root of a particle. Guided weights stay even, so groups can be small; a score needs room.
_GUIDED_SPREAD, _SCORED_SPREAD = 1.3, 0.25
# The pilot gives each strength of selection this many groups of this many members, all in one batch.
_PILOT_GROUPS, _PILOT_MEMBERS, _LEAST_PILOT_MEMBERS = 2, 256, 32


@dataclass(frozen=True)
class Cloning(SamplingMethod):
    """Push the particles along the instanton, and now and then copy the promising ones in place of the others.

    A particle's log weight is its log likelihood ratio plus `θ(t)·(x − φ(t))/ε`, and that term is taken off at the end.

    Args:
        score: a function `score(t, x)` that is greater nearer to the event. Then `strength × score` replaces that
            term, and the particles are pushed only if `estimate` is given a guide, so that no gradient is needed.
        strength: the factor on the score, or else on that whole log weight, where 1 is the published algorithm. By
            default a pilot run picks it.
        resampling: "systematic" or "multinomial".
        selections: how many times the weights are inspected.
        threshold: a group is resampled when its effective size has fallen to this share. With 1 it always is.
        groups: the number of independent populations, whose spread is the error bar.
    """

    score: Callable[..., Any] | None = None
    strength: float | None = None
    resampling: str = "systematic"
    selections: int = 40
    threshold: float = 0.5
    groups: int | None = None

    name = "cloning"

    def __post_init__(self) -> None:
        check_score(self.score)
        if self.resampling not in SCHEMES:
            raise InputError(f"resampling must be {' or '.join(map(repr, SCHEMES))}, not {self.resampling!r:.60}.")
        if not positive_number(self.threshold, "threshold") <= 1:
            raise InputError(f"threshold is a share of the particles, so it must be at most 1, not {self.threshold:g}.")
        object.__setattr__(self, "selections", whole_number(self.selections, "selections"))
        if self.groups is not None:
            object.__setattr__(self, "groups", whole_number(self.groups, "groups", least=2))
        if self.strength is not None:
            object.__setattr__(self, "strength", positive_number(self.strength, "strength"))

    def prepare(self, task: Task, rounds: Rounds) -> Sampler:
        guide, size = task.guide, rounds.ranks.size
        if not (task.chain.system.controls and task.steps):
            raise InputError('Cloning needs noise in time, which this model lacks. Use "importance" or "splitting".')
        if task.max_steps is not None:
            raise InputError('Cloning needs a horizon. Use "splitting", which takes the same score.')
        if self.score is None:
            guide.require("Cloning")
        tilt = (
            choose_tilt(task, "control") if guide.push or (guide.courses and (guide.given or not self.score)) else None
        )
        is_scored = self.score is not None or guide.push is not None
        members = task.members(self.groups, _SCORED_SPREAD if is_scored else _GUIDED_SPREAD)
        members = max(members // size, 1) * size
        if not (is_scored or guide.courses):
            return Population(task, self, None, None, members)
        stops, score = _stops(task, self.selections), None
        if self.score is not None:
            score = user_score(task.chain, task.times, self.score)
        elif is_scored:
            score = observed_score(task, stops, rounds.side_stream(0))
        merit = guided_merit(task) if score is None else scored_merit(score)

        def pilot() -> Tensor:
            stream = rounds.side_stream(1)
            return self._best_strengths(task, tilt, merit, strengths_to_try(task, score, stops, stream), stream)

        if self.strength is None and stops:
            strengths = rounds.ranks.first(pilot)
        else:
            strengths = task.times.new_full((len(stops),), self.strength or 1.0)
        return Population(task, self, tilt, lambda index, swarm: merit(strengths[index], swarm), members)

    def _best_strengths(self, task: Task, tilt: Tilt | None, merit: Merit, tried: Tensor, stream: Stream) -> Tensor:
        """The row of `tried` that shares the answer among the most families, or the last if none hits."""
        members, groups = min(_PILOT_MEMBERS, max(task.capacity(), _LEAST_PILOT_MEMBERS)), len(tried) * _PILOT_GROUPS
        rows = torch.arange(len(tried), device=stream.device).repeat_interleave(_PILOT_GROUPS * members)
        pilot = Population(replace(task, kept=()), self, tilt, lambda n, swarm: merit(tried[rows, n], swarm), members)
        log_weights, origins, *_ = pilot.evolve(groups, Ranks(None, stream.device), stream, stream)
        shares = log_weights.view(len(tried), -1).softmax(1).nan_to_num()
        families = sum_by(origins.flatten(), shares.flatten(), shares.numel()).view_as(shares)
        # Few families survive any strong selection, so the evenness of the weights themselves breaks the ties.
        effective = (families.square().sum(1) * shares.square().sum(1).sqrt()).reciprocal().nan_to_num(posinf=0)
        return tried[effective.argmax() if effective.any() else -1]


class Descendants(NamedTuple):
    """One rank's particles at the horizon. The tensors are `(groups, local, ...)`."""

    log_weights: Tensor
    origins: Tensor
    history: Tensor
    failures: int
    arrivals: Tensor | None


class Population(Sampler):
    """Each group of `members` particles is a replicate. With several ranks, every group is spread over them all.

    `merit` takes the number of a selection and the swarm. Without it nothing is selected.
    """

    name = "cloning"

    def __init__(
        self,
        task: Task,
        settings: Cloning,
        tilt: Tilt | None,
        merit: Callable[[int, Swarm], Tensor] | None,
        members: int,
    ) -> None:
        super().__init__(task)
        self.settings, self.tilt, self.merit, self.members = settings, tilt, merit, members
        courses = 0 if tilt is None else len(tilt.log_shares)
        self.capacity = max(1, task.capacity(courses // 2) // members)
        self.cost = 1.1 + (0 if tilt is None else tilt.cost * courses)

    def draw(self, replicates: int, stream: Stream) -> Tally:
        return self._tally([self.evolve(replicates, Ranks(None, stream.device), stream, stream)])

    def draw_together(self, replicates: int, rounds: Rounds) -> Tally:
        return self._tally(rounds.play(partial(self.evolve, replicates, rounds.ranks), self.plan(replicates)))

    def _tally(self, parts: list[Descendants]) -> Tally:
        log_weights, origins, history, failures, arrivals = zip(*parts, strict=True)
        kept = torch.cat(history, 1).flatten(0, 1) if self.task.kept else None
        rows = None if arrivals[0] is None else torch.cat(arrivals, 1).flatten(0, 1)
        return Tally.of(torch.cat(log_weights, 1), sum(failures), kept, torch.cat(origins, 1).flatten(), None, rows)

    def evolve(self, groups: int, ranks: Ranks, own: Stream, shared: Stream) -> Descendants:
        """This rank's part of `groups` populations at the horizon."""
        task, shape = self.task, (groups, self.members // ranks.size)
        swarm = Swarm(task, self.tilt, math.prod(shape), own)
        offset, origins, failures = self._select_along(swarm, shape, ranks, shared)
        swarm.advance_to(task.steps)
        log_weights, failed = swarm.outcome()
        arrivals = task.chain.arrivals(swarm.particles)
        return Descendants(
            (log_weights + offset - math.log(self.members)).view(shape),
            origins.view(shape),
            swarm.history.unflatten(0, shape),
            int(failures + failed.sum()),
            None if arrivals is None else arrivals.unflatten(0, shape),
        )

    def _select_along(
        self, swarm: Swarm, shape: tuple[int, int], ranks: Ranks, shared: Stream
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Take `swarm` through the selections. Returns their log factors on each weight, the ancestors and failures."""
        task, settings, count = self.task, self.settings, math.prod(shape)
        origins = torch.arange(count, device=shared.device) + ranks.rank * count
        stops = _stops(task, settings.selections) if self.merit is not None else []
        # The weight is `offset + merit`. Selections change the offset, which the final weight keeps, and not the merit.
        offset, merit = task.times.new_zeros(2, count, dtype=torch.float64)
        kept = swarm.stream.bookmark.notes(
            "selections", done=0, offset=offset, merit=merit, origins=origins, failures=origins.new_zeros(())
        )
        for stop in stops[kept.done :]:
            swarm.advance_to(stop)
            merit, failed = self._next_merit(kept.done, swarm, kept.merit), task.question.failed(swarm.particles)
            log_weights = (kept.offset + merit).masked_fill_(failed | task.chain.is_lost(swarm.particles), -math.inf)
            selection = Selection(log_weights.view(shape), settings.threshold, settings.resampling, shared, ranks)
            if selection.due.any():
                kept.failures = kept.failures + (failed.view(shape) & selection.due).sum()
                offset = torch.where(selection.due, selection.log_mean - merit.view(shape), kept.offset.view(shape))
                kept.offset, merit, kept.origins, *rows = selection.apply(
                    [offset.flatten(), merit, kept.origins, *swarm.rows()]
                )
                swarm.replace(rows)
            kept.done, kept.merit = kept.done + 1, merit
        return kept.offset, kept.origins, kept.failures

    def _next_merit(self, index: int, swarm: Swarm, earlier: Tensor) -> Tensor:
        """The merit now. A particle that has none, or has arrived, keeps what it had."""
        assert self.merit is not None
        merit = self.merit(index, swarm)
        merit = torch.where(merit.isfinite(), merit, earlier)
        if self.task.question.can_settle:
            settled = self.task.question.settled(swarm.particles)
            merit = torch.where(settled, earlier if self.tilt else torch.maximum(merit, earlier), merit)
        return merit


def _stops(task: Task, selections: int) -> list[int]:
    """The grid points of the selections. One at the horizon would only add noise."""
    return spread(task.steps, selections + 2)[1:-1]
