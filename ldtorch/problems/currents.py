"""`Current`: an observable that adds up the moves of a path, and not the time that it spends in its states."""

import copy
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, positive_number
from ldtorch.binding.batching import takes_time
from ldtorch.errors import InputError
from ldtorch.models.fields.spde import SPDE
from ldtorch.models.fingerprints import sample_points
from ldtorch.models.model import Model
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.parts.jumps import JumpProcess, refuse_events
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.system import System
from ldtorch.problems.counters import Form, counting_increments, counting_reactions, counting_steps
from ldtorch.problems.fluxes import through_field
from ldtorch.problems.functions import state_function
from ldtorch.problems.observables import Observable, PathFunctional

# Jumps are looked for this many times the start's size away, on lines that are cut twice into so many pieces.
_FAR, _PIECES = 8.0, 1024
# A smooth change shrinks with its piece and a pole's grows, so one that stays within this share is a jump.
_ALIKE = 0.1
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
            refuse_events(system.noise, "a Current")
            return counting_reactions(system, self._numbers(system, system.controls, "reaction")), _COUNTER
        if system.space.pairing is not None:
            raise InputError("A Current needs real states. Write the real and imaginary parts as coordinates.")
        if isinstance(model, SPDE) and model.noise_flux is not None:
            return system, through_field(model, system, self._numbers(system, None, "axis, or a fixed field"))
        is_driven = isinstance(system.noise, GaussianNoise) and system.controls
        if not is_driven or isinstance(system.flow, BlackBox) or system.flow.stiff is not None or system.space.carried:
            raise InputError(
                "A Current needs an SDE, a Map, a ReactionNetwork, or an SPDE with noise_flux. In another model, "
                "write it as a TimeIntegral of the velocity, or add a coordinate that counts it."
            )
        form = self._form(system, differentiable)
        counted = counting_steps(system, form) if system.is_discrete else counting_increments(system, form, self._eps)
        return counted, _COUNTER

    def _numbers(self, system: System, count: int | None, each: str) -> Tensor:
        if callable(self.function):
            raise InputError(f"For this model g is not a function. Give Current one number for each {each}.")
        weights = finite_tensor(self.function, "g", system.start)
        if count is not None and weights.numel() != count:
            raise InputError(f"g has shape {tuple(weights.shape)}. Give one weight for each {each}, {count} in all.")
        return weights.reshape(-1)

    def _form(self, system: System, differentiable: bool) -> Form:
        if not callable(self.function):
            weights = self._numbers(system, system.size, "coordinate")
            return Form(lambda t, x: weights, is_constant=True)
        timed = takes_time(self.function, "g", self.time_dependent)
        batched = state_function(self.function, "g", system, timed, differentiable)
        if batched.shape.numel() != system.size:
            raise InputError(
                f"g returned shape {tuple(batched.shape)} for a state of shape {tuple(system.space.shape)}. Return "
                "one weight for each coordinate."
            )
        form = Form(lambda t, x: batched(t, x).reshape(x.shape))
        form.time_dependent, form.vectorised = timed, batched.vectorised
        if not system.is_discrete and _has_jump(form, system):
            raise InputError(
                "g jumps, and there the integral would gain a local time that no step can see. Smooth it over a "
                "width that the steps resolve, as with a sigmoid."
            )
        return form


@torch.no_grad()
def _has_jump(form: Form, system: System) -> bool:
    """Whether, on some line through the start, the steepest change of `g` stays the same under a magnifying glass."""
    t, offsets = system.start.new_zeros(()), sample_points(system)[1] - system.start
    span = 2 * _FAR * offsets / offsets.abs().amax(-1, keepdim=True) * system.start.abs().max().clamp(min=1)
    low, shares, changes = system.start - span / 2, torch.linspace(0, 1, _PIECES + 1).to(span)[:, None, None], []
    for _ in range(2):
        change, place = form.at(t, low + shares * span).diff(dim=0).abs().amax(-1).nan_to_num(0, 0, 0).max(0)
        low, span = low + shares[place, 0] * span, span / _PIECES
        changes.append(change)
    return bool(((changes[1] - changes[0]).abs() < _ALIKE * changes[0]).any())
