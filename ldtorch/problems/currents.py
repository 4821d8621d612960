"""`Current`: an observable that adds up the moves of a path, and not the time that it spends in its states."""

import copy
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, positive_number
from ldtorch.binding.batching import takes_time
from ldtorch.errors import InputError
from ldtorch.models.model import Model
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.system import System
from ldtorch.problems.counters import Form, counting_increments, counting_reactions, counting_steps
from ldtorch.problems.functions import state_function
from ldtorch.problems.observables import Observable, PathFunctional

_COUNTER = PathFunctional(lambda t, y: y[..., -1:], torch.Size(), vectorised=True, time_dependent=False)


@dataclass(frozen=True)
class Current(Observable):
    """`F = ∫ g(x)∘dX` over the horizon, in Stratonovich's sense: a displacement, a winding, work or heat.

    | model | `g` | `F` |
    |---|---|---|
    | `SDE` | a weight for each coordinate: numbers, or a smooth `g(x)` or `g(t, x)` | `∫ g∘dX` |
    | `Map` | the same | the sum of the steps, each weighed at its midpoint |
    | `ReactionNetwork` | a number for each reaction | `ε Σ g_r N_r`, where reaction `r` fires `N_r` times |
    | `SPDE` with `noise_flux` | a number or a fixed field, for each axis | `∫∫ g·J dx dt` of the whole flux `J` |
    """

    function: Any
    _eps: float = field(default=0.0, repr=False, kw_only=True)

    is_final = False

    def __post_init__(self) -> None:
        if callable(self.function):
            takes_time(self.function, "g", self.time_dependent)

    def at_noise(self, eps: Any) -> Self:
        if not callable(self.function):
            return self
        if torch.as_tensor(eps, device="cpu").numel() != 1:
            raise InputError("The mean of a Current of a function depends on eps, so give one value of eps at a time.")
        other = copy.copy(self)
        vars(other)["_eps"] = positive_number(eps, "eps")
        return other

    def bind(self, system: System, differentiable: bool, name: str = "observable") -> PathFunctional:
        raise InputError(f"{name} cannot be a Current, which serves only as a Problem's observable and in ld.scgf.")

    def attached(self, model: Model, system: System, differentiable: bool) -> tuple[System, PathFunctional]:
        if isinstance(system.noise, JumpProcess):
            return counting_reactions(system, self._numbers(system, system.controls, "reaction")), _COUNTER
        is_driven = isinstance(system.noise, GaussianNoise) and system.controls
        if not is_driven or isinstance(system.flow, BlackBox) or system.flow.stiff is not None or system.space.carried:
            raise InputError(
                "A Current needs an SDE, a Map, a ReactionNetwork, or an SPDE with noise_flux. In another model, "
                "write it as a TimeIntegral of the velocity, or add a coordinate that counts it."
            )
        form = self._form(system)
        counted = counting_steps(system, form) if system.is_discrete else counting_increments(system, form, self._eps)
        return counted, _COUNTER

    def _numbers(self, system: System, count: int, each: str) -> Tensor:
        if callable(self.function):
            raise InputError(f"For this model g is not a function. Give Current one number for each {each}.")
        weights = finite_tensor(self.function, "g", system.start)
        if weights.numel() != count:
            raise InputError(f"g has shape {tuple(weights.shape)}. Give one weight for each {each}, {count} in all.")
        return weights.reshape(-1)

    def _form(self, system: System) -> Form:
        if not callable(self.function):
            weights = self._numbers(system, system.size, "coordinate")
            return Form(lambda t, x: weights, is_constant=True)
        # At a jump of g the integral gains a local time, which no step would see.
        timed, is_smooth = takes_time(self.function, "g", self.time_dependent), not system.is_discrete
        batched = state_function(self.function, "g", system, timed, differentiable=is_smooth)
        if batched.shape.numel() != system.size:
            raise InputError(
                f"g returned shape {tuple(batched.shape)} for a state of shape {tuple(system.space.shape)}. Return "
                "one weight for each coordinate."
            )
        form = Form(lambda t, x: batched(t, x).reshape(x.shape))
        form.time_dependent, form.vectorised = timed, batched.vectorised
        return form
