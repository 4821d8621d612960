"""The genealogical estimator, guided by the instanton (Grafke and Vanden-Eijnden, 2019)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.instantons.noiseless import spread
from ldtorch.numerics.arguments import positive_number, whole_number
from ldtorch.runtime.ranks import Ranks
from ldtorch.sampling.resampling import SCHEMES, Selection
from ldtorch.sampling.rounds import Rounds
from ldtorch.sampling.sampler import Sampler, SamplingMethod, Task
from ldtorch.sampling.scores import Score, check_score, observed_score, user_score
from ldtorch.sampling.streams import Stream
from ldtorch.sampling.swarm import Swarm, Tilt
from ldtorch.sampling.tally import Tally
from ldtorch.sampling.tilts import choose_tilt

__all__ = ["Cloning"]

Potential = Callable[[Swarm], Tensor]
"""The logarithm `(count,)` of a forecast of each particle's payoff, and −∞ where there is none."""

# Groups for each square root of a particle. Guided weights stay even, so groups can be small; a score needs room.
_GUIDED_SPREAD, _SCORED_SPREAD = 1.3, 0.3
# The pilot tries strengths of this many standard deviations of the score, each on this many groups and members.
_STRENGTHS = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.6, 4.3, 5.0, 6.0, 7.0, 8.5, 10.0, 13.0, 17.0)
_PILOT_GROUPS, _PILOT_MEMBERS = 2, 256


@dataclass(frozen=True)
class Cloning(SamplingMethod):
    """Push the particles along the instanton, and now and then copy the promising ones in place of the others.

    A particle's log weight is its log likelihood ratio plus `θ(t)·(x − φ(t))/ε`, and that term is taken off at the end.

    Args:
        score: a function `score(t, x)` that is greater nearer to the event. Then `strength × score` replaces that
            term, and the particles are pushed only if `estimate` is given a guide, so that no gradient is needed.
        strength: by default a pilot run picks it.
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
        if not (task.chain.dynamics.controls and task.steps):
            raise InputError('Cloning needs noise in time, which this model lacks. Use "importance" or "splitting".')
        if self.score is None:
            guide.require("Cloning")
        tilt = (
            choose_tilt(task, "control") if guide.push or (guide.courses and (guide.given or not self.score)) else None
        )
        is_scored = self.score is not None or guide.push is not None
        members = task.members(self.groups, _SCORED_SPREAD if is_scored else _GUIDED_SPREAD)
        members = max(members // size, 1) * size
        if not is_scored:
            return Population(task, self, tilt, _course_potential(task) if guide.courses else None, members)
        stops = _stops(task, self.selections)
        score = (
            user_score(task.chain, task.times, self.score)
            if self.score
            else observed_score(task, stops, rounds.side_stream(0))
        )
        strength = self.strength or rounds.ranks.first(lambda: _best_strength(task, self, tilt, score, rounds))
        return Population(task, self, tilt, lambda swarm: strength * score(swarm.step, swarm.particles), members)


class Population(Sampler):
    """Each group of `members` particles is a replicate. With several ranks, every group is spread over them all."""

    name = "cloning"

    def __init__(
        self, task: Task, settings: Cloning, tilt: Tilt | None, potential: Potential | None, members: int
    ) -> None:
        super().__init__(task)
        self.settings, self.tilt, self.potential, self.members = settings, tilt, potential, members
        courses = 0 if tilt is None else len(tilt.log_shares)
        self.capacity = max(1, task.capacity(courses // 2) // members)
        self.cost = 1.1 + (0 if tilt is None else tilt.cost * courses)

    def draw(self, replicates: int, stream: Stream) -> Tally:
        return self.draw_together(replicates, Ranks(None, stream.device), stream, stream)

    def draw_together(self, replicates: int, ranks: Ranks, own: Stream, shared: Stream) -> Tally:
        parts = self.evolve(replicates, ranks, own, shared)
        log_weights, origins, history, failures = zip(*ranks.gather(lambda: parts), strict=True)
        kept = torch.cat(history, 1).flatten(0, 1) if self.task.kept else None
        return Tally.of(torch.cat(log_weights, 1), sum(failures), kept, torch.cat(origins, 1).flatten())

    def evolve(self, groups: int, ranks: Ranks, own: Stream, shared: Stream) -> tuple[Tensor, Tensor, Tensor, int]:
        """This rank's final log weights, ancestors and kept states, all `(groups, local, ...)`, and its failures."""
        task, settings, shape = self.task, self.settings, (groups, self.members // ranks.size)
        swarm = Swarm(task, self.tilt, math.prod(shape), own)
        origins = torch.arange(math.prod(shape), device=own.device) + ranks.rank * math.prod(shape)
        # The weight is `offset + merit`. Selections change the offset, which the final weight keeps, and not the merit.
        offset, merit = task.times.new_zeros(2, len(origins), dtype=torch.float64)
        failures = origins.new_zeros(())
        for stop in _stops(task, settings.selections) if self.potential is not None else ():
            swarm.advance_to(stop)
            merit, failed = self._merit(swarm, merit), task.question.failed(swarm.particles)
            log_weights = (offset + merit).masked_fill_(failed, -math.inf).view(shape)
            selection = Selection(log_weights, settings.threshold, settings.resampling, shared, ranks)
            if selection.due.any():
                failures += (failed.view(shape) & selection.due).sum()
                offset = torch.where(selection.due, selection.log_mean - merit.view(shape), offset.view(shape))
                offset, merit, origins, *rows = selection.apply([offset.flatten(), merit, origins, *swarm.rows()])
                swarm.replace(rows)
        swarm.advance_to(task.steps)
        log_weights, failed = swarm.outcome()
        log_weights = log_weights + offset - math.log(self.members)
        return (
            log_weights.view(shape),
            origins.view(shape),
            swarm.history.unflatten(0, shape),
            int(failures + failed.sum()),
        )

    def _merit(self, swarm: Swarm, earlier: Tensor) -> Tensor:
        """The log likelihood ratio plus the potential. A particle that has no forecast, or has arrived, loses none."""
        assert self.potential is not None
        merit = swarm.own_log_ratios() + self.potential(swarm)
        merit = torch.where(merit.isfinite(), merit, earlier)
        if self.task.question.can_settle:
            settled = self.task.question.settled(swarm.particles)
            merit = torch.where(settled, earlier if self.tilt else torch.maximum(merit, earlier), merit)
        return merit


def _stops(task: Task, selections: int) -> list[int]:
    """The grid points of the selections. One at the horizon would only add noise."""
    return spread(task.steps, selections + 2)[1:-1]


def _course_potential(task: Task) -> Potential:
    """`(θ·(x − φ) + S(t))/ε` for the course that each particle follows, which keeps the weights near 1."""
    guide, eps = task.guide, task.chain.eps
    momenta, path = guide.stacked("momenta") / eps, guide.stacked("path")
    ends = path.new_tensor([course.end for course in guide.courses])
    is_over = torch.arange(task.steps + 1, device=path.device)[:, None] > ends
    offsets = (guide.stacked("spent") / eps - (momenta * path).sum(-1)).masked_fill(is_over, -math.inf)[..., None]

    def potential(swarm: Swarm) -> Tensor:
        forecasts = torch.addmm(offsets[swarm.step], momenta[swarm.step], swarm.particles[:, : path.shape[-1]].T)
        return forecasts.gather(0, swarm.labels[None])[0]

    return potential


def _best_strength(task: Task, settings: Cloning, tilt: Tilt | None, score: Score, rounds: Rounds) -> float:
    """The strength of selection at which the final weights are the most even. All are tried in one batch."""
    stream, members = rounds.side_stream(1), min(_PILOT_MEMBERS, task.capacity())
    swarm, spreads = Swarm(task, None, members, stream), [task.times.new_zeros(())]
    for stop in _stops(task, settings.selections):
        swarm.advance_to(stop)
        scores = score(stop, swarm.particles).nan_to_num(math.nan, math.nan, math.nan)
        spreads.append((scores - scores.nanmean()).square().nanmean().sqrt().nan_to_num())
    strengths = task.times.new_tensor(_STRENGTHS) / (float(max(spreads)) or math.inf)
    each = strengths.repeat_interleave(_PILOT_GROUPS * members)
    pilot = Population(task, settings, tilt, lambda swarm: each * score(swarm.step, swarm.particles), members)
    log_weights = pilot.evolve(len(strengths) * _PILOT_GROUPS, Ranks(None, stream.device), stream, stream)[0]
    log_weights = log_weights.view(len(strengths), -1)
    effective = (2 * log_weights.logsumexp(1) - (2 * log_weights).logsumexp(1)).exp().nan_to_num()
    # Strong selection leaves many copies of few ancestors, so take the weakest that is nearly the best.
    return float(strengths[(effective >= 0.6 * effective.max()).int().argmax() if effective.any() else -1])
