"""What every estimator is given, and what it must give back."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ldtorch.models.ensemble import EnsembleStart
from ldtorch.sampling.chain import Chain
from ldtorch.sampling.guide import Guide
from ldtorch.sampling.question import Question
from ldtorch.sampling.rounds import Rounds, chunk_size
from ldtorch.sampling.streams import Stream
from ldtorch.sampling.tally import Moments, Tally

# What a round may hold in whole paths, in bytes.
ROUND_MEMORY = 2**28
# The particles of a group when `rtol` leaves their total open.
_OPEN_MEMBERS = 256
# Fewer groups give no error bar to speak of, and more would only make each smaller.
_FEWEST_GROUPS, _MOST_GROUPS = 8, 64
_NORMAL_95 = 1.96


@dataclass(frozen=True)
class Task:
    """A question on a grid of `times`, with what is known about how its event happens."""

    chain: Chain
    question: Question
    times: Tensor
    guide: Guide
    kept: tuple[int, ...]
    """The grid points at which paths are kept."""
    samples: int | None
    """The number of particles of one experiment, unless `rtol` decides it."""
    is_continuous: bool = False
    """Whether the user left the grid to us, and so asks about continuous time."""
    max_steps: int | None = None
    """For a passage with no horizon, the budget of steps. `times` then holds the first step alone."""

    @property
    def own_bias(self) -> float:
        """The step bias that the error bar must answer for."""
        return self.guide.step_bias if self.is_continuous and math.isfinite(self.guide.step_bias) else 0.0

    @property
    def is_hopeless(self) -> bool:
        """Whether the one start is already where paths stop short of the event."""
        chain, system = self.chain, self.chain.system
        if (
            chain.functional is None
            or chain.functional.avoid is None
            or system.initial.inputs
            or isinstance(system.initial, EnsembleStart)
        ):
            return False
        return bool(chain.is_lost(chain.begin(1, Stream(0, 0, self.times)).particles))

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def dt(self) -> float:
        return float(self.times[-1]) / max(self.steps, 1)

    def capacity(self, extra: float = 0, stored: float = 0) -> int:
        """How many particles to move at once, each with `extra` numbers in a step and `stored` ones for the round."""
        stored += len(self.kept) * self.chain.size
        fitting = int(ROUND_MEMORY / self.times.element_size() / max(stored, 1))
        return max(1, min(chunk_size(self.chain.footprint + extra, self.times), fitting))

    def members(self, groups: int | None, spread: float) -> int:
        """The size of each independent group. By default there are about `spread × √samples` groups."""
        if self.samples is None:
            return _OPEN_MEMBERS
        if groups is None:
            aim = min(max(spread * math.sqrt(self.samples), _FEWEST_GROUPS), _MOST_GROUPS)
            near = range(math.ceil(0.75 * aim), math.floor(1.3 * aim) + 1)
            groups = min(
                near, key=lambda count: (self.samples is not None and self.samples % count > 0, abs(count - aim))
            )
        return max(2, self.samples // groups)


class Sampler(ABC):
    """A method made ready for a task. It draws independent replicates of the answer, each from `members` particles."""

    name: str
    members: int = 1
    capacity: int
    """How many replicates one rank draws at once."""
    cost: float = 1.0
    """About how many plain particles one particle costs. It is a count, not a timing, so that runs repeat."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def relative_error(self, replicates: Moments) -> float:
        """The statistical error of the mean of `replicates`.

        The values of groups are skewed: a run that misses the rare high ones is low, and so is its spread. Their error
        is widened so that `value + 1.96 errors` reaches the upper bound of an interval for the logarithm.
        """
        error = replicates.relative_error
        return error if self.members == 1 else math.expm1(_NORMAL_95 * error) / _NORMAL_95

    @abstractmethod
    def draw(self, replicates: int, stream: Stream) -> Tally:
        """Draw replicates in this process alone."""

    def draw_together(self, replicates: int, rounds: Rounds) -> Tally:
        """Draw replicates with the other ranks, as one round. Each returns the whole tally."""
        count = rounds.share(replicates)
        shares = rounds.play(lambda own, _: self.draw(count, own) if count else Tally(), self.plan(replicates))
        return sum(shares, Tally())

    def plan(self, replicates: int) -> list[Any]:
        """What sets the shape of all that a round holds."""
        task = self.task
        return [type(self).__name__, self.name, replicates, self.members, task.steps, len(task.guide.courses)]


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
