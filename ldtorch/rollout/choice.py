"""Which stepper and which engine serve a model."""

from dataclasses import dataclass

from torch import Tensor

from ldtorch.binding.arguments import positive_number
from ldtorch.errors import InputError
from ldtorch.models.model import System
from ldtorch.rollout.engines.checkpointing import CheckpointedEngine, Schedule
from ldtorch.rollout.engines.engine import Engine
from ldtorch.rollout.engines.parallel import ParallelEngine
from ldtorch.rollout.engines.sequential import SequentialEngine
from ldtorch.rollout.engines.spectral import SpectralSweeper
from ldtorch.rollout.engines.sweeps import AutogradSweep
from ldtorch.rollout.steppers.exponential import Exponential
from ldtorch.rollout.steppers.stepper import Integrand, RungeKutta, Stepper
from ldtorch.runtime.memory import memory_limit, require_memory

# The scan costs the cube of the width a step; on one core it stops paying about here.
_PARALLEL_WIDTH = 32
# What a step holds for backprop: this many copies of the state, and the graph's own nodes.
_STATE_COPIES, _GRAPH_BYTES = 60, 60_000
# What a solver holds, in copies of the control. Most of it is the history of L-BFGS.
_CONTROL_COPIES = 60
# By default a gradient may hold this many bytes or this many states, whichever is more: enough that one
# recomputation serves thousands of steps, and little beside what torch itself takes.
_DEFAULT_BYTES, _DEFAULT_STATES = 2**26, 256
# An ordinary graph is slow to recompute and to differentiate twice, so by default it may take this share of the limit.
_GRAPH_SHARE = 0.25


@dataclass(frozen=True)
class Scheme:
    """The user's choices about the rollout: the `engine` by name, a `memory` budget in bytes, and the `order`."""

    engine: str = "auto"
    memory: float | None = None
    order: int = 4

    def __post_init__(self) -> None:
        if self.engine not in ("auto", "parallel", "torchdiffeq"):
            raise InputError(f"engine must be 'auto', 'parallel' or 'torchdiffeq', not {self.engine!r}.")
        if self.order not in (2, 4):
            raise InputError(f"order must be 2 or 4, not {self.order!r}.")
        if self.memory is not None:
            object.__setattr__(self, "memory", positive_number(self.memory, "memory", allow_infinite=True))

    def stepper(self, system: System, integrand: Integrand | None = None, integrals: int = 0) -> Stepper:
        """The stepper for `system`. Only exponential steps come in two orders."""
        if system.stiff is not None:
            return Exponential(system, integrand, integrals, self.order)
        return RungeKutta(system, integrand, integrals)

    def budget(self, system: System, steps: int) -> float:
        """The bytes that a gradient may hold, or the time slices of a result."""
        start = system.start
        sizes = _DEFAULT_STATES * system.size, _CONTROL_COPIES * steps * system.controls
        return min(self.memory or max(_DEFAULT_BYTES, max(sizes) * start.element_size()), memory_limit(start.device))

    def require_room(self, stepper: Stepper, steps: int, vectorised: bool) -> None:
        """Refuse a grid that does not fit in memory, before anything of its size is allocated."""
        system = stepper.system
        if self._is_parallel(stepper, steps, vectorised):
            needed = _parallel_bytes(stepper, steps)
        else:  # checkpointing bounds all but the control, and the grid itself
            numbers = steps * (2 * system.controls + 1) * _CONTROL_COPIES + _STATE_COPIES * stepper.width
            needed = numbers * system.start.element_size()
        require_memory(needed, system.start.device, f"A grid of {steps} steps", "Use fewer steps.")

    def build(self, stepper: Stepper, times: Tensor, vectorised: bool) -> Engine:
        """The engine on `times`. `vectorised` tells whether every function that the stepper calls can be batched."""
        steps, system = len(times) - 1, stepper.system
        self.require_room(stepper, steps, vectorised)
        if self._is_parallel(stepper, steps, vectorised):
            return ParallelEngine(stepper, times)
        limit, state_bytes = memory_limit(times.device), stepper.width * times.element_size()
        graph_budget = min(self.memory or _GRAPH_SHARE * limit, limit)
        graph = Schedule.within(graph_budget, steps, _graph_bytes(stepper), state_bytes)
        budget = self.budget(system, steps)
        if steps and self.engine == "auto" and isinstance(stepper, Exponential) and SpectralSweeper.serves(stepper):
            sweeper = SpectralSweeper(stepper, times)
            budget -= sweeper.keep_weights_within(budget / 2, spare=0 if self.memory else graph_budget)
            schedule = Schedule.within(budget, steps, sweeper.step_bytes(), state_bytes)
            return CheckpointedEngine("spectral", stepper, times, sweeper, schedule, graph)
        is_large = _STATE_COPIES * state_bytes > _GRAPH_BYTES  # else overhead rules, and recomputing doubles it
        schedule = Schedule.within(budget, steps, _graph_bytes(stepper), state_bytes) if is_large else graph
        if schedule.leaf >= steps:
            return SequentialEngine(stepper, times)
        return CheckpointedEngine(
            SequentialEngine.name,
            stepper,
            times,
            lambda _, pieces, __: AutogradSweep(stepper, times, pieces),
            schedule,
            graph,
        )

    def _is_parallel(self, stepper: Stepper, steps: int, vectorised: bool) -> bool:
        if steps == 0 or self.engine != "auto":
            return steps > 0 and self.engine == "parallel"
        limit = memory_limit(stepper.system.start.device)
        return (
            vectorised
            and stepper.width <= _PARALLEL_WIDTH
            and stepper.system.stiff is None
            and _parallel_bytes(stepper, steps) <= min(self.memory or limit, limit)
        )


def _step_numbers(stepper: Stepper) -> int:
    return stepper.width + 2 * stepper.system.controls


def _parallel_bytes(stepper: Stepper, steps: int) -> float:
    return steps * _step_numbers(stepper) * stepper.system.start.element_size() * (_STATE_COPIES + 6 * stepper.width)


def _graph_bytes(stepper: Stepper) -> float:
    return _step_numbers(stepper) * stepper.system.start.element_size() * _STATE_COPIES + _GRAPH_BYTES
