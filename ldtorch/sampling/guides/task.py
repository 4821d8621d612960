"""What every estimator is given: a question on a time grid, and a guide to its event."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ldtorch.instantons.control_problem import stepper_for
from ldtorch.models.ensemble import EnsembleStart
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.steppers.stepper import Stepper
from ldtorch.runtime.memory import memory_limit
from ldtorch.sampling.guides.guide import Guide
from ldtorch.sampling.guides.question import Question
from ldtorch.sampling.kernels.kernel import MarkovKernel
from ldtorch.sampling.smc.rounds import chunk_size
from ldtorch.sampling.streams import Stream
from ldtorch.tuning import tuning

SMALL_SAMPLE, LARGE_SAMPLE = 256, 1024
"""Enough particles to know a mean to a few per cent, and to compare variances: the sizes of pilots and of groups."""
SPREAD = 0.25
"""Groups for each square root of a particle. A group's variance grows with its selections over its size."""
# Fewer groups give no error bar to speak of, and more would only make each smaller.
_FEWEST_GROUPS, _MOST_GROUPS = 8, 64


@dataclass(frozen=True)
class Reading:
    """What is read from the histories of the hits, beyond the paths that the user wants at the steps `shown`."""

    shown: tuple[int, ...] = ()
    weight: Callable[[Tensor, Tensor], Tensor] | None = None
    """A factor `(hits,)` on each payoff, from the kept times and the histories."""
    held: float = 0
    """How many histories a round hands on. If there are more, so many are drawn by their weights."""


@dataclass(frozen=True)
class Task:
    """A question on a grid of `times`, with what is known about how its event happens."""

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
    sure_bias: float | None = None
    """Where the guide's `step_bias` was sampled, the size of it that is more than noise."""
    reading: "Reading | None" = None

    @property
    def kernel(self) -> MarkovKernel:
        return self.question.kernel

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @cached_property
    def dt(self) -> float:
        return float(self.times[-1]) / max(self.steps, 1)

    @cached_property
    def stepper(self) -> Stepper:
        """That of the kernel's skeleton."""
        return stepper_for(BoundProblem(self.kernel.system, self.kernel.functional, 0.0, None), self.kernel.skeleton())

    @property
    def own_bias(self) -> float:
        """The step bias that the error bar must answer for."""
        bias = self.guide.step_bias if self.sure_bias is None else math.copysign(self.sure_bias, self.guide.step_bias)
        return bias if self.is_continuous and math.isfinite(bias) else 0.0

    @property
    def is_hopeless(self) -> bool:
        """Whether the one start is already where paths stop short of the event."""
        kernel, system = self.kernel, self.kernel.system
        if kernel.functional.avoid is None or system.initial.inputs or isinstance(system.initial, EnsembleStart):
            return False
        return bool(kernel.is_lost(kernel.begin(1, Stream(0, 0, self.times)).rows))

    def capacity(self, extra: float = 0, stored: float = 0) -> int:
        """How many particles to move at once, each with `extra` numbers in a step and `stored` ones for the round."""
        stored += len(self.kept) * self.kernel.kept
        return max(1, min(chunk_size(self.kernel.footprint + extra, self.times), self.fitting(max(stored, 1))))

    def fitting(self, numbers: float) -> int:
        """How many times a round can store so many `numbers`."""
        device = self.times.device
        return int(min(tuning(device).paths_bytes, memory_limit(device) / 4) / self.times.element_size() / numbers)

    def members(self, groups: int | None, spread: float = SPREAD, default: int = SMALL_SAMPLE) -> int:
        """The size of each of `groups`, or of about `spread × √samples`. With no `samples` it is the `default`."""
        if (samples := self.samples) is None:
            return default
        aim = min(max(spread * math.sqrt(samples), _FEWEST_GROUPS), _MOST_GROUPS)
        near = range(math.ceil(0.75 * aim), math.floor(1.3 * aim) + 1)
        return max(2, samples // (groups or min(near, key=lambda count: (samples % count > 0, abs(count - aim)))))
