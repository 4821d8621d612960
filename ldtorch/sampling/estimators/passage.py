"""The chance `P(τ ≤ T)` of a first passage, or with no horizon a committor, as the weight that arrives."""

import math
from dataclasses import replace

from ldtorch.sampling.estimators.coarse import CoarseRun, coarsening
from ldtorch.sampling.estimators.sampler import Sampler
from ldtorch.sampling.guides.task import LARGE_SAMPLE, Task
from ldtorch.sampling.kernels.kernel import StateFunction
from ldtorch.sampling.kernels.steps import GUESSED_STEPS
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.smc.stopping import NEGLIGIBLE_SHARE, Stopped
from ldtorch.sampling.streams import Stream

# Groups for each square root of a particle. Each must have room for all the strata.
_SPREAD = 0.16
# The most particles of the run that tells the bias of a committor's step.
_COARSE_SAMPLES = 16 * LARGE_SAMPLE


def passage_sampler(
    task: Task,
    name: str,
    score: StateFunction | None = None,
    push: StateFunction | None = None,
    groups: int | None = None,
) -> Sampler:
    """Each particle is a replicate, or with a `score` each of about `groups` groups."""
    members = 1 if score is None else task.members(groups, _SPREAD, LARGE_SAMPLE)
    cost = (1.0 if score is None else 2.0) * (1 if task.max_steps is None else GUESSED_STEPS)
    return Sampler(task, name, Passages(task, members, score, push), task.capacity(), cost)


def coarse_run(sampler: Sampler, stream: Stream) -> CoarseRun | None:
    """A committor's sampler with longer steps, where they have a bias."""
    task, model = sampler.task, sampler.model
    if task.max_steps is None or not (plan := coarsening(task.kernel, task.is_continuous)):
        return None
    assert isinstance(model, Passages)
    coarse = replace(task, times=plan[0] * task.times, max_steps=math.ceil(task.max_steps / plan[0]))
    sampler = replace(sampler, model=Passages(coarse, model.members, model.score, model.push))
    tally = sampler.draw_alone(max(min(task.samples or _COARSE_SAMPLES, _COARSE_SAMPLES) // model.members, 2), stream)
    log_value = math.nan if tally.failures or tally.undecided else tally.replicates.log_mean
    return CoarseRun(log_value, sampler.relative_error(tally.replicates), plan[1])


class Passages(Stopped):
    """Particles that run to the horizon, or until those still under way could add nothing that matters."""

    def __init__(self, task: Task, members: int, score: StateFunction | None, push: StateFunction | None) -> None:
        super().__init__(task.kernel, task.dt, task.max_steps or task.steps, members, task.kept)
        self.score, self.push, self.has_horizon = score, push, task.max_steps is None

    def is_over(self, particles: Particles) -> bool:
        negligible = 0.0 if self.score is None else NEGLIGIBLE_SHARE * float(particles.notes["arrived"].sum())
        return self._undecided(particles) <= negligible

    def finish(self, particles: Particles, stream: Stream) -> Particles:
        undecided = 0.0 if self.has_horizon or self.is_over(particles) else self._undecided(particles)
        hits = super().finish(particles, stream).hits().noting(undecided=undecided)
        return hits.noting(ceilings=hits.log_weights.new_zeros(1)) if self.push is None else hits

    def _undecided(self, particles: Particles) -> float:
        if not len(particles):
            return 0.0
        return float(particles.log_weights.exp().masked_fill_(self.kernel.is_stuck(particles.rows), 0).sum())
