"""The genealogical estimator, guided by the instanton (Grafke and Vanden-Eijnden, 2019).

`E f = E_Q [∏ₙ exp(Vₙ − Vₙ₋₁) × exp(−V_last) f dP/dQ]` for any potentials `V`, since the product telescopes. Selecting
by its factors spends the particles where `V` is high, and leaves the estimate unbiased (Del Moral and Garnier, 2005).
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
from ldtorch.numerics.repeatable import sum_by
from ldtorch.sampling.estimators.sampler import Sampler, SamplingMethod
from ldtorch.sampling.guides.importance import Guided
from ldtorch.sampling.guides.potentials import Potential, guided_potential, scored_potential, strengths_to_try
from ldtorch.sampling.guides.scores import observed_score, user_score
from ldtorch.sampling.guides.task import SMALL_SAMPLE, SPREAD, Task
from ldtorch.sampling.guides.tilts import Tilt, choose_tilt
from ldtorch.sampling.kernels.kernel import TRIAL_PARTICLES
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.smc.resampling import SCHEMES
from ldtorch.sampling.smc.rounds import Rounds
from ldtorch.sampling.smc.tally import Tally
from ldtorch.sampling.streams import Stream

# Groups for each square root of a particle. Guided weights stay even, so these groups can be small.
_GUIDED_SPREAD = 1.3
# The pilot gives each strength of selection this many groups, all in one batch.
_PILOT_GROUPS = 2


class Population(Guided):
    """Between selections the particles move under the `tilt`, as in importance sampling.

    1. At each of the `stops`, a particle's weight is multiplied by `exp(V − V before)`.
    2. If the weights have grown uneven, particles are copied in proportion to them, and the copies share the total.
    3. At the horizon the last `exp(V)` is taken off again, and the hits are weighted by their likelihood ratios.

    `strengths` has a column for each stop, and may have a row for each particle.
    """

    def __init__(
        self, task: Task, settings: "Cloning", tilt: Tilt | None, potential: Potential, strengths: Tensor, members: int
    ) -> None:
        super().__init__(task, tilt, members)
        self.potential, self.threshold, self.scheme = potential, settings.threshold, settings.resampling
        self.stops = dict(zip(_stops(task, settings.selections), strengths.unbind(-1), strict=True))

    def begin(self, count: int, stream: Stream) -> Particles:
        particles = super().begin(count, stream)
        return particles.carrying(potentials=torch.zeros_like(particles.log_weights))

    def selects(self, particles: Particles) -> bool:
        return particles.step in self.stops

    def weigh(self, particles: Particles) -> Particles:
        step, rows, before = int(particles.step), particles.rows, particles.carried["potentials"]
        now = self.potential(step, self.stops[step], particles)
        now = torch.where(now.isfinite(), now, before)
        if self.question.can_settle:  # a particle that has arrived keeps what it had
            now = torch.where(self.question.settled(rows), before if self.tilt else torch.maximum(now, before), now)
        log_factors = (now - before).masked_fill_(self.kernel.is_lost(rows), -math.inf)
        return particles.weighted(log_factors, self.question.failed(rows)).carrying(potentials=now)

    def finish(self, particles: Particles, stream: Stream) -> Particles:
        return super().finish(particles.weighted(-particles.carried["potentials"]), stream)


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
        self._check_shared(self.score, self.groups)
        if self.resampling not in SCHEMES:
            raise InputError(f"resampling must be {' or '.join(map(repr, SCHEMES))}, not {self.resampling!r:.60}.")
        if not positive_number(self.threshold, "threshold") <= 1:
            raise InputError(f"threshold is a share of the particles, so it must be at most 1, not {self.threshold:g}.")
        object.__setattr__(self, "selections", whole_number(self.selections, "selections"))
        if self.strength is not None:
            object.__setattr__(self, "strength", positive_number(self.strength, "strength"))

    def prepare(self, task: Task, rounds: Rounds) -> Sampler:
        guide, size = task.guide, rounds.ranks.size
        if not (task.kernel.system.controls and task.steps):
            raise InputError('Cloning needs noise in time, which this model lacks. Use "importance" or "splitting".')
        if task.max_steps is not None:
            raise InputError('Cloning needs a horizon. Use "splitting", which takes the same score.')
        if self.score is None:
            guide.require("Cloning")
        is_pushed = guide.push or (guide.references and (guide.given or not self.score))
        tilt = choose_tilt(task, "control") if is_pushed else None
        is_scored = self.score is not None or guide.push is not None
        members = max(task.members(self.groups, SPREAD if is_scored else _GUIDED_SPREAD) // size, 1) * size
        # An event that is common needs no selection.
        model = self._population(task, tilt, members, rounds) if is_scored or tilt else Guided(task, None, members)
        tilts, cost = (0, 0.0) if tilt is None else (len(tilt.log_shares), tilt.cost)
        return Sampler(task, self.name, model, task.capacity(tilts // 2), 1.1 + cost * tilts, is_sharded=True)

    def _population(self, task: Task, tilt: Tilt | None, members: int, rounds: Rounds) -> Population:
        stops, score = _stops(task, self.selections), None
        if self.score is not None:
            score = user_score(task.kernel, task.times, self.score)
        elif task.guide.push is not None:
            score = observed_score(task, stops, rounds.side_stream(0))
        potential = guided_potential(task) if score is None else scored_potential(score)

        def pilot() -> Tensor:
            stream = rounds.side_stream(1)
            return self._best_strengths(task, tilt, potential, strengths_to_try(task, score, stops, stream), stream)

        given = task.times.new_full((len(stops),), self.strength or 1.0)
        strengths = rounds.ranks.first(pilot) if self.strength is None and stops else given
        return Population(task, self, tilt, potential, strengths, members)

    def _best_strengths(
        self, task: Task, tilt: Tilt | None, potential: Potential, tried: Tensor, stream: Stream
    ) -> Tensor:
        """The row of `tried` that shares the answer among the most families, or the last if none hits."""
        members = min(SMALL_SAMPLE, max(task.capacity(), TRIAL_PARTICLES))
        rows, each = len(tried), _PILOT_GROUPS * members
        pilot = Population(replace(task, kept=()), self, tilt, potential, tried.repeat_interleave(each, 0), members)
        hits = pilot.run(rows * _PILOT_GROUPS, stream)
        owners = hits.origins // each
        shares = (hits.log_weights - Tally.of(hits, rows, each).logs[0][owners]).exp()
        families = sum_by(hits.origins, shares, rows * each).view(rows, each).square().sum(1)
        # Few families survive any strong selection, so the evenness of the weights themselves breaks the ties.
        effective = (families * sum_by(owners, shares.square(), rows).sqrt()).reciprocal().nan_to_num(posinf=0)
        return tried[effective.argmax() if effective.any() else -1]


def _stops(task: Task, selections: int) -> list[int]:
    """The grid points of the selections. One at the horizon would only add noise."""
    return spread(task.steps, selections + 2)[1:-1]
