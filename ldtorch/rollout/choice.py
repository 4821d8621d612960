"""Which stepper and which engine serve a model."""

from dataclasses import dataclass

from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.model import Dynamics
from ldtorch.numerics.arguments import positive_number
from ldtorch.rollout.engine import Engine
from ldtorch.rollout.exponential import Exponential
from ldtorch.rollout.parallel import ParallelEngine
from ldtorch.rollout.sequential import SequentialEngine
from ldtorch.rollout.steppers import Integrand, RungeKutta, Stepper
from ldtorch.runtime.memory import memory_limit, require_memory

# The scan costs the cube of the width a step; on one core it stops paying about here.
_PARALLEL_WIDTH = 32
# What a step holds for backprop: this many copies of the state, and the graph's own nodes.
_STATE_COPIES, _GRAPH_BYTES = 60, 60_000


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

    def stepper(self, dynamics: Dynamics, integrand: Integrand | None = None, integrals: int = 0) -> Stepper:
        """The stepper for `dynamics`. Only exponential steps come in two orders."""
        if dynamics.stiff is not None:
            return Exponential(dynamics, integrand, integrals, self.order)
        return RungeKutta(dynamics, integrand, integrals)

    def require_room(self, stepper: Stepper, steps: int, vectorised: bool) -> None:
        """Refuse a grid that does not fit in memory, before anything of its size is allocated."""
        needed = _bytes_needed(stepper, steps, self._is_parallel(stepper, steps, vectorised))
        require_memory(needed, stepper.dynamics.start.device, f"A grid of {steps} steps", "Use fewer steps.")

    def build(self, stepper: Stepper, times: Tensor, vectorised: bool) -> Engine:
        """The engine on `times`. `vectorised` tells whether every function that the stepper calls can be batched."""
        self.require_room(stepper, len(times) - 1, vectorised)
        if self._is_parallel(stepper, len(times) - 1, vectorised):
            return ParallelEngine(stepper, times)
        return SequentialEngine(stepper, times)

    def _is_parallel(self, stepper: Stepper, steps: int, vectorised: bool) -> bool:
        if steps == 0 or self.engine != "auto":
            return steps > 0 and self.engine == "parallel"
        fits = _bytes_needed(stepper, steps, True) <= memory_limit(stepper.dynamics.start.device)
        return vectorised and stepper.width <= _PARALLEL_WIDTH and fits


def _bytes_needed(stepper: Stepper, steps: int, parallel: bool) -> float:
    numbers = stepper.width + 2 * stepper.dynamics.controls
    item = stepper.dynamics.start.element_size()
    if parallel:
        return steps * numbers * item * (_STATE_COPIES + 6 * stepper.width)
    return steps * (numbers * item * _STATE_COPIES + _GRAPH_BYTES)
