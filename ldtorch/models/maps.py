"""Maps, `x′ = step(x, ξ)`: models whose time counts steps, with the action `½ Σ‖ξ‖²`."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ldtorch.binding.arguments import finite_tensor, placement, whole_number
from ldtorch.binding.batching import Batched, modules_of, takes_time
from ldtorch.binding.probes import probe
from ldtorch.binding.wrappers import converting, marked
from ldtorch.errors import InputError
from ldtorch.models.model import Model
from ldtorch.models.parts.flow import Flow
from ldtorch.models.parts.noise import Driven
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import Start
from ldtorch.models.sde import Diffusion
from ldtorch.models.system import System


class Map(Model):
    """`x′ = step(x) + √ε σξ`, with standard normals ξ. A `horizon` counts steps.

    Args:
        step: `step(x)` or `step(n, x)` for one state of any shape, as a function or an `nn.Module`. `n` counts from
            0, and is an integer tensor that can index a table.
        noise: σ, as for an `SDE`.
        time_period: the steps after which the functions repeat, for `sample_exit_time` and `scgf`.
        time_dependent: whether the functions take `n` first. By default those with two required arguments do.
        batched: whether the functions take a leading axis of states, as `nn.GRU` does, and so need no `vmap`.
    """

    is_discrete = True

    def __init__(
        self,
        step: Callable[..., Any],
        noise: Any = 1.0,
        *,
        time_dependent: bool | None = None,
        batched: bool = False,
        time_period: int | None = None,
    ) -> None:
        self.time_period = None if time_period is None else whole_number(time_period, "time_period")
        self.step, self.noise, self.batched = marked(step, batched), marked(noise, batched), batched
        self.step_takes_time = self._reads_time(time_dependent)
        self.noise_takes_time = callable(noise) and takes_time(noise, "noise", time_dependent)
        self._last = math.inf
        if not callable(noise):
            finite_tensor(noise, "noise", placement(noise))

    @staticmethod
    def driven(
        step: Callable[..., Any],
        inputs: int | Sequence[int],
        *,
        time_dependent: bool | None = None,
        batched: bool = False,
    ) -> "Map":
        """`x′ = step(x, xi)` or `step(n, x, xi)`, with `xi` normal of variance ε and of the shape `inputs`."""
        return _DrivenMap(step, inputs, time_dependent, batched)

    def _reads_time(self, time_dependent: bool | None) -> bool:
        return takes_time(self.step, "step", time_dependent)

    def modules(self) -> list[nn.Module]:
        return modules_of(self.step, self.noise)

    def over(self, horizon: float, steps: int | None = None) -> tuple[Self, int | None]:
        own = None if horizon == math.inf else whole_number(horizon, "A Map's horizon counts steps, so it")
        if steps not in (None, own or 1):
            raise InputError(f"A Map takes one step in each unit of its horizon, not {steps} in all. Leave steps out.")
        model = copy.copy(self)
        model._last = horizon - 1
        return model, own

    def _counting(self, function: Any, timed: bool) -> Any:
        """A table of the user's ends with the last step, though the library looks at the time after it too."""
        return converting(function, 0, lambda t: t.clamp(max=self._last).long()) if timed else function

    def _probed(self, differentiable: bool, *examples: Tensor) -> Batched:
        timed, state = self.step_takes_time, examples[0]
        function = self._counting(self.step, timed)
        step = probe(function, "step", *examples, time_dependent=timed, differentiable=differentiable)
        if step.shape != state.shape and not step.shape.numel() == state.numel() == 1:
            raise InputError(
                f"step returned shape {tuple(step.shape)} for a state of shape {tuple(state.shape)}. Return the next "
                "state."
            )
        return step

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        timed = self.noise_takes_time
        noise = Diffusion(self._counting(self.noise, timed), start, timed, differentiable)
        return System(StateSpace(start), _Iterated(self._probed(differentiable, start)), noise, Start(start))

    def __repr__(self) -> str:
        name = getattr(self.step, "__name__", type(self.step).__name__)
        return f"Map(step={name}{', time-dependent' * (self.step_takes_time or self.noise_takes_time)})"


class _DrivenMap(Map):
    def __init__(self, step: Callable[..., Any], inputs: Any, time_dependent: bool | None, batched: bool) -> None:
        super().__init__(step, time_dependent=time_dependent, batched=batched)
        sizes = inputs if isinstance(inputs, Sequence) else [inputs]
        self.inputs = torch.Size(whole_number(size, "inputs, the shape of xi,") for size in sizes)

    def _reads_time(self, time_dependent: bool | None) -> bool:
        return takes_time(self.step, "step", time_dependent, arity=2)

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        step = self._probed(differentiable, start, start.new_zeros(self.inputs))
        process = Driven(lambda t, x, u: step(t, x, u).reshape(x.shape) - x, self.inputs)
        process.is_discrete, process.longest_step = True, 1.0
        process.time_dependent, process.vectorised = step.time_dependent, step.vectorised
        return System(StateSpace(start), process, process, Start(start))


class _Iterated(Flow):
    is_discrete, longest_step = True, 1.0

    def __init__(self, step: Batched) -> None:
        self.step, self.time_dependent, self.vectorised = step, step.time_dependent, step.vectorised

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.step(t, x).reshape(x.shape) - x
