"""What is measured on a path: the observables as users write them, and bound to a model as functionals."""

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ldtorch.binding.batching import Batched, takes_time
from ldtorch.binding.wrappers import Rewrite, rewritten
from ldtorch.errors import InputError, warn
from ldtorch.models.model import Model
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.system import System
from ldtorch.problems.conditions import margin_of
from ldtorch.problems.differences import Opaque
from ldtorch.problems.functions import example_arguments, is_condition, state_function


@dataclass(frozen=True)
class PathFunctional:
    """An observable bound to a model. It reads flat states, and its values are always vectors `(..., size)`.

    `F` is `at(T, x(T))`, unless it is the integral of `rate` or the `extreme` of `at` over time. Along a path it is
    accumulated in a record: `init` begins that, `update` adds each step, and `value` reads `F` from it.
    """

    at: Callable[[Tensor, Tensor], Tensor]
    """The user's function of `(t, x)`."""
    shape: torch.Size
    """The shape of `F` as the user sees it."""
    vectorised: bool
    time_dependent: bool
    rate: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    """For an integral, its integrand as a function of `(t, x, u)`."""
    on_noise: bool = False
    """Whether the integrand is linear in `u`, and stands for an Itô integral."""
    extreme: int = 0
    """+1 for the maximum over time and −1 for the minimum."""
    passage: bool = False
    """Whether paths stop when that maximum gets to the threshold."""
    avoid: Callable[[Tensor, Tensor], Tensor] | None = None
    """For a passage, a function like `at`. The maximum ends where it turns positive."""
    is_costly: bool = False
    """Whether each call of the user's function counts, so that searches and samples are kept small."""
    margin: Callable[[Tensor], Tensor] | None = None
    """For several integrals that are judged together: `F` as a function of them. Their number is `integrals`."""
    integrals: int = 0

    @property
    def size(self) -> int:
        return self.shape.numel()

    @property
    def is_final(self) -> bool:
        """Whether `F` depends on the last state alone."""
        return self.rate is None and not self.extreme

    @property
    def record_size(self) -> int:
        """How many numbers a path must carry beside its state."""
        return 0 if self.is_final else self.integrals or self.size

    def init(self, t: Tensor, x: Tensor) -> Tensor:
        """The record `(..., record_size)` of paths that begin at the states `x`."""
        return self.at(t, x) if self.extreme else x.new_zeros(*x.shape[:-1], self.record_size)

    def update(self, record: Tensor, gain: Tensor) -> Tensor:
        """The record after a step whose own integral, or extreme, is `gain`. An extreme outlasts a later NaN."""
        if self.extreme:
            return (torch.fmax if self.extreme > 0 else torch.fmin)(record, gain)
        return record + gain

    def value(self, t: Tensor, x: Tensor, record: Tensor) -> Tensor:
        """`F`, were the paths to end now. Numbers that follow the record are ignored."""
        return self.at(t, x) if self.is_final else self.of_record(record)

    def of_record(self, record: Tensor) -> Tensor:
        """The same for an `F` that is not final."""
        return record[..., : self.size] if self.margin is None else self.margin(record[..., : self.integrals])

    def judged_by(self, margin: Callable[[Tensor], Tensor]) -> "PathFunctional":
        """The scalar functional `margin(F)`."""
        if self.is_final:
            return replace(self, at=lambda t, x: margin(self.at(t, x)), shape=torch.Size())
        return replace(self, shape=torch.Size(), margin=margin, integrals=self.size)


@dataclass(frozen=True)
class Observable:
    """A function of the final state, and the base of the observables of a whole path."""

    function: Callable[..., Any]
    _: KW_ONLY
    time_dependent: bool | None = None

    is_final: ClassVar[bool] = True

    def __post_init__(self) -> None:
        takes_time(self.function, "observable", self.time_dependent)

    def rewritten(self, rewrite: Rewrite, outermost: bool = False) -> Self:
        """A copy whose functions have been through `rewrite`: under any mark that they have, unless `outermost`."""
        other, functions = copy.copy(self), {name: value for name, value in vars(self).items() if callable(value)}
        vars(other).update({name: rewrite(f) if outermost else rewritten(f, rewrite) for name, f in functions.items()})
        return other

    def at_noise(self, eps: Any) -> Self:
        """The observable for a call at the noise level `eps`. Few depend on that."""
        return self

    def attached(self, model: Model, system: System, differentiable: bool) -> tuple[System, PathFunctional]:
        """The `system` of the `model`, with any coordinate that this observable adds to it, and the functional."""
        return system, self.bind(system, differentiable)

    def bind(self, system: System, differentiable: bool, name: str = "observable") -> PathFunctional:
        """Probe the function, which messages call `name`, at the start of `system`."""
        timed = takes_time(self.function, name, self.time_dependent)
        batched = state_function(self.function, name, system, timed, differentiable)
        if batched.shape.numel() == 0:
            raise InputError(f"{name} returned no numbers. Return a scalar, or a vector of them.")
        if differentiable and is_condition(batched, system):
            raise InputError(
                f"{name} returned True or False, which has no gradient. Return a number: x[0] with above=1 for a "
                "threshold, or x[0] - 1, which is negative inside, for the domain x[0] < 1."
            )

        def at(t: Tensor, x: Tensor) -> Tensor:
            return batched(t, system.space.observed(x)).reshape(*x.shape[:-1], batched.shape.numel())

        return replace(self._functional(at, batched, system), is_costly=isinstance(self.function, Opaque))

    def _functional(self, at: Callable[[Tensor, Tensor], Tensor], batched: Batched, system: System) -> PathFunctional:
        return PathFunctional(at, batched.shape, batched.vectorised, batched.time_dependent)


class TimeIntegral(Observable):
    """`F = ∫ f(x) dt` over the horizon, for a scalar or vector `f(x)` or `f(t, x)`.

    For a `Map` it is the sum over the states that the steps lead to, `f(x₁) + … + f(x_N)`.
    """

    is_final = False

    def _functional(self, at: Callable[[Tensor, Tensor], Tensor], batched: Batched, system: System) -> PathFunctional:
        def rate(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
            return at(t + 1, x + system.velocity(t, x, u)) if system.is_discrete else at(t, x)

        return PathFunctional(at, batched.shape, batched.vectorised, batched.time_dependent, rate=rate)


class _TimeExtreme(Observable):
    is_final = False
    sign: ClassVar[int]

    def _functional(self, at: Callable[[Tensor, Tensor], Tensor], batched: Batched, system: System) -> PathFunctional:
        if batched.shape.numel() != 1:
            raise InputError(
                f"{type(self).__name__} needs a scalar function, but it returned shape {tuple(batched.shape)}. "
                "Pick one coordinate, or take a norm."
            )
        return PathFunctional(at, batched.shape, batched.vectorised, batched.time_dependent, extreme=self.sign)


class TimeMaximum(_TimeExtreme):
    """`F = max f(x(t))` over the horizon, in continuous time, for a scalar `f(x)` or `f(t, x)`."""

    sign = 1


class TimeMinimum(_TimeExtreme):
    """`F = min f(x(t))` over the horizon, in continuous time, for a scalar `f(x)` or `f(t, x)`."""

    sign = -1


@dataclass(frozen=True, init=False)
class FirstPassage(TimeMaximum):
    """`F` = the greatest value of `reach` before the horizon, and before `avoid` turns positive.

    So `above=z` asks whether `reach` gets to `z` first, and with `horizon=math.inf` that is a committor. Both are
    scalar functions `f(x)` or `f(t, x)`, and `avoid` may be a condition such as `x[0] < 0`.
    """

    avoid: Callable[..., Any] | None = None

    def __init__(
        self, reach: Callable[..., Any], avoid: Callable[..., Any] | None = None, *, time_dependent: bool | None = None
    ) -> None:
        takes_time(reach, "reach", time_dependent)
        if avoid is not None:
            takes_time(avoid, "avoid", time_dependent)
        vars(self).update(function=reach, avoid=avoid, time_dependent=time_dependent)

    def bind(self, system: System, differentiable: bool, name: str = "reach") -> PathFunctional:
        functional = replace(super().bind(system, differentiable, name), passage=True)
        if self.avoid is None:
            return functional
        other = Stop(self.avoid, time_dependent=self.time_dependent).bind(system, False, "avoid")
        return replace(functional, avoid=other.at, time_dependent=functional.time_dependent or other.time_dependent)

    def _functional(self, at: Callable[[Tensor, Tensor], Tensor], batched: Batched, system: System) -> PathFunctional:
        if is_condition(batched, system):
            raise InputError(
                "reach, or domain, returned True or False, which does not tell how near a path is. Return a number: "
                "x[0] with above=1 for a passage, or x[0] - 1 for the domain x[0] < 1."
            )
        return super()._functional(at, batched, system)


class Stop(TimeMaximum):
    """A function that ends a path where it turns positive, or a condition that does so where it holds."""

    def bind(self, system: System, differentiable: bool, name: str = "until") -> PathFunctional:
        timed = takes_time(self.function, name, self.time_dependent)
        batched, stop = state_function(self.function, name, system, timed), self
        if batched.shape.numel() != 1:
            raise InputError(f"{name} returned shape {tuple(batched.shape)}. Return one number, positive to stop.")
        is_diffusion = isinstance(system.noise, GaussianNoise) and system.controls and not system.is_discrete
        if is_diffusion and is_condition(batched, system):
            (*time, state), pairing = example_arguments(system, timed), system.space.pairing
            if (margin := margin_of(self.function, *time, pairing.join(state) if pairing else state)) is not None:
                stop = Stop(margin, time_dependent=timed)
            else:
                warn(
                    f"{name} is a condition that can be looked at on the time grid only, so paths stop late by an "
                    "error of order √dt. Return a number that turns positive there, such as x[0] - 1."
                )
        return replace(Observable.bind(stop, system, False, name), passage=True)


class NoiseIntegral(Observable):
    """`F = √ε ∫ g(x)·dW` in Itô's sense, which is `∫ g·p dt` on a controlled path.

    `g(x)` or `g(t, x)` returns one weight for each noise, or a matrix with one such row for each component of `F`.
    """

    is_final = False

    def _functional(self, at: Callable[[Tensor, Tensor], Tensor], batched: Batched, system: System) -> PathFunctional:
        if not (isinstance(system.noise, GaussianNoise) and system.controls):
            raise InputError("NoiseIntegral needs Gaussian noise in time, which this model lacks. Use TimeIntegral.")
        x = system.start.detach()
        noises = system.noise.unpack(x.new_zeros(()), x, x.new_zeros(system.controls)).shape
        leading = len(batched.shape) - len(noises)
        if leading >= 0 and batched.shape[leading:] == noises:
            shape = batched.shape[:leading]
        elif batched.shape.numel() == noises.numel() == 1:
            shape = torch.Size()
        else:
            raise InputError(
                f"NoiseIntegral's function returned shape {tuple(batched.shape)} for noise of shape {tuple(noises)}. "
                "Return one weight for each noise."
            )

        def rate(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
            noise = system.noise.unpack(t, x, u).reshape(*u.shape[:-1], 1, -1) * system.space.volume
            return (at(t, x).unflatten(-1, (shape.numel(), -1)) * noise).sum(-1)

        return PathFunctional(at, shape, batched.vectorised, batched.time_dependent, rate=rate, on_noise=True)
