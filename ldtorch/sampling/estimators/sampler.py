"""A sampling method's settings, and the method made ready for a task."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any, ClassVar

from ldtorch.binding.arguments import whole_number
from ldtorch.binding.batching import takes_time
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.smc.loop import FeynmanKac
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.smc.rounds import Rounds
from ldtorch.sampling.smc.tally import Moments, Tally, thinned
from ldtorch.sampling.streams import Stream

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Sampler:
    """Draws independent replicates of the answer to `task`. Each is the total weight of one group of the `model`."""

    task: Task
    name: str
    model: FeynmanKac
    particles: int
    """How many one rank should move at once."""
    cost: float = 1.0
    """About how many plain particles one particle costs. It is a count, not a timing, so that runs repeat."""
    is_sharded: bool = False
    """Whether every group is spread over all ranks. Otherwise each rank has groups of its own."""

    @property
    def members(self) -> int:
        return self.model.members

    @property
    def capacity(self) -> int:
        """How many replicates one rank draws at once."""
        return max(1, self.particles // self.members)

    def relative_error(self, replicates: Moments) -> float:
        """The statistical error of the mean of `replicates`.

        The values of groups are skewed: a run that misses the rare high ones is low, and so is its spread. Their error
        is widened so that `value + 1.96 errors` reaches the upper bound of an interval for the logarithm.
        """
        error, width = replicates.relative_error, NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
        return error if self.members == 1 or error > 10 else math.expm1(width * error) / width

    def draw(self, replicates: int, stream: Stream) -> Tally:
        """Draw replicates in this process alone."""
        return self._tally(self.model.run(replicates, stream), replicates)

    def _tally(self, hits: Particles, replicates: int) -> Tally:
        task, tally = self.task, Tally.of(hits, replicates, self.members)
        if task.reading is None or not task.kept:
            return tally
        if task.reading.weight is not None:
            tally = tally.weighing(hits, task.reading.weight(task.times[list(task.kept)], hits.history), self.members)
            if len(hits) and task.question.is_threshold and not task.kernel.functional.is_costly:
                furthest = task.question.heights(task.times[-1], hits.history[:, -1]).max()
                tally = replace(tally, furthest=(float(furthest),))
        places, log_weights = thinned(hits.log_weights, task.reading.held)
        held = hits.history[places], log_weights, hits.origins[places] // self.members, replicates
        shown = hits.history[:, [task.kept.index(step) for step in task.reading.shown], : task.kernel.size]
        return replace(
            tally, paths=((shown, hits.log_weights),) * bool(task.reading.shown), held=(held,) * bool(task.reading.held)
        )

    def draw_alone(self, replicates: int, stream: Stream) -> Tally:
        """The same for any number, a chunk at a time."""
        counts = (min(self.capacity, replicates - first) for first in range(0, replicates, self.capacity))
        return sum((self.draw(count, stream) for count in counts), Tally())

    def draw_together(self, replicates: int, rounds: Rounds) -> Tally:
        """Draw replicates with the other ranks, as one round. Each returns the whole tally."""
        plan = [type(self.model).__name__, self.name, self.members, self.task.steps, len(self.task.guide.references)]
        if not self.is_sharded:
            return sum(rounds.share_out(self.draw, replicates, plan), Tally())
        parts = rounds.play(partial(self.model.run, replicates), [replicates, *plan], is_sharded=True)
        hits = replace(parts[0].having(parts), failures=sum(int(part.failures) for part in parts))
        return self._tally(hits, replicates)


@dataclass(frozen=True)
class SamplingMethod(ABC):
    """The settings of a sampling method."""

    name: ClassVar[str]

    @property
    def uses_instanton(self) -> bool:
        """Whether the method follows the instantons, so that all of them must be found."""
        return getattr(self, "score", None) is None

    @abstractmethod
    def prepare(self, task: Task, rounds: Rounds) -> Sampler:
        """The sampler for `task`. Pilot runs draw from the side streams of `rounds`."""

    def _check_shared(self, score: Any, groups: Any) -> None:
        """Check the two settings of every method whose particles interact."""
        if score is not None:
            takes_time(score, "score")
        if groups is not None:
            object.__setattr__(self, "groups", whole_number(groups, "groups", least=2))
