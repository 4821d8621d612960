"""Which stepper and which engine serve a model."""

from dataclasses import dataclass

from torch import Tensor

from ldtorch.binding.arguments import positive_number
from ldtorch.errors import InputError
from ldtorch.models.system import System
from ldtorch.rollout.engines.checkpointing import CheckpointedEngine, Schedule
from ldtorch.rollout.engines.engine import Engine
from ldtorch.rollout.engines.parallel import ParallelEngine
from ldtorch.rollout.engines.sequential import SequentialEngine
from ldtorch.rollout.engines.spectral import SpectralSweeper
from ldtorch.rollout.engines.sweeps import AutogradSweep
from ldtorch.rollout.steppers.exponential import Exponential
from ldtorch.rollout.steppers.stepper import Integrand, Iteration, RungeKutta, Stepper
from ldtorch.runtime.memory import memory_limit, require_memory
from ldtorch.tuning import tuning

# What a step holds for backprop: this many copies of the state, and the graph's own nodes.
_STATE_COPIES, _GRAPH_BYTES = 60, 60_000
# What a solver holds, in copies of the control. Most of it is the history of L-BFGS.
_CONTROL_COPIES = 60
# By default a gradient may hold at least this many states, so that one recomputation serves thousands of steps.
_DEFAULT_STATES = 256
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
        if system.flow.stiff is not None:
            return Exponential(system, integrand, integrals, self.order)
        return (Iteration if system.is_discrete else RungeKutta)(system, integrand, integrals)

    def budget(self, system: System, steps: int) -> float:
        """The bytes that a gradient may hold, or the time slices of a result."""
        start = system.start
        sizes = _DEFAULT_STATES * system.size, _CONTROL_COPIES * steps * system.controls
        limit = memory_limit(start.device)
        default = max(min(tuning(start.device).gradient_bytes, _GRAPH_SHARE * limit), max(sizes) * start.element_size())
        return min(self.memory or default, limit)

    def require_room(self, stepper: Stepper, steps: int, vectorised: bool) -> None:
        """Refuse a grid that does not fit in memory, before anything of its size is allocated."""
        needed = (
            _parallel_bytes(stepper, steps) if self.is_parallel(stepper, steps, vectorised) else _held(stepper, steps)
        )
        require_memory(needed, stepper.system.start.device, f"A grid of {steps} steps", "Use fewer steps.")

    def rows_within_budget(self, stepper: Stepper, steps: int, vectorised: bool) -> int:
        """How many problems on such a grid may be worked on together."""
        start = stepper.system.start
        if self.is_parallel(stepper, steps, vectorised):
            needed = _parallel_bytes(stepper, steps)
        else:  # a recorded step holds a few states for each stage
            tape = (
                steps
                * _step_numbers(stepper)
                * start.element_size()
                * _STATE_COPIES
                / (4 if stepper.system.flow.stiff else 1)
            )
            needed = _held(stepper, steps) + min(tape, self.budget(stepper.system, steps))
        return max(1, int(min(self.memory or tuning(start.device).rows_bytes, memory_limit(start.device)) // needed))

    def build(self, stepper: Stepper, times: Tensor, vectorised: bool) -> Engine:
        """The engine on `times`. `vectorised` tells whether every function that the stepper calls can be batched."""
        steps, system = times.shape[-1] - 1, stepper.system
        if self.is_parallel(stepper, steps, vectorised):
            return ParallelEngine(stepper, times)
        limit, state_bytes = memory_limit(times.device), stepper.width * times.element_size()
        graph_budget = min(self.memory or _GRAPH_SHARE * limit, limit)
        graph = Schedule.within(graph_budget, steps, _graph_bytes(stepper), state_bytes)
        budget = self.budget(system, steps)
        if steps and self.engine == "auto" and type(stepper) is Exponential:
            sweeper = SpectralSweeper(stepper, times.t())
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
            lambda _, pieces, __: AutogradSweep(stepper, times.t(), pieces),
            schedule,
            graph,
        )

    def is_parallel(self, stepper: Stepper, steps: int, vectorised: bool) -> bool:
        """Whether a grid of `steps` gets the parallel engine."""
        if steps == 0 or self.engine != "auto":
            return steps > 0 and self.engine == "parallel"
        limit = memory_limit(stepper.system.start.device)
        return (
            vectorised
            and stepper.width <= tuning(stepper.system.start.device).parallel_width
            and stepper.system.flow.stiff is None
            and _parallel_bytes(stepper, steps) <= min(self.memory or limit, limit)
        )


def _step_numbers(stepper: Stepper) -> int:
    return stepper.width + 2 * stepper.system.controls


def _held(stepper: Stepper, steps: int) -> float:
    """The bytes that checkpointing cannot bound: the control, the grid and one step."""
    numbers = steps * (2 * stepper.system.controls + 1) * _CONTROL_COPIES + _STATE_COPIES * stepper.width
    return numbers * stepper.system.start.element_size()


def _parallel_bytes(stepper: Stepper, steps: int) -> float:
    return steps * _step_numbers(stepper) * stepper.system.start.element_size() * (_STATE_COPIES + 6 * stepper.width)


def _graph_bytes(stepper: Stepper) -> float:
    return _step_numbers(stepper) * stepper.system.start.element_size() * _STATE_COPIES + _GRAPH_BYTES
