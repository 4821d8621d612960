"""A question: a model, an observable `F` of its path, a start and a horizon.

As ε → 0, `P(F ≥ z) ≈ exp(−I(z)/ε)`, where `I(z)` is the least action of a path with `F ≥ z`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ldtorch.binding.arguments import finite_tensor, positive_number, whole_number
from ldtorch.binding.batching import modules_of
from ldtorch.errors import InputError
from ldtorch.models.fingerprints import identity_of, readings, sample_points
from ldtorch.models.model import Model, require_model
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.system import System
from ldtorch.problems.breakpoints import Breakpoints, breakpoints_of
from ldtorch.problems.observables import FirstPassage, Observable, PathFunctional
from ldtorch.runtime.trail import MOST_STATES, Trail

# A model that runs one state at a time, and may be slow, is told apart from others at so many.
_FEW_STATES = 32


@dataclass(frozen=True)
class BoundProblem:
    """A `Problem` bound for one call: checked, probed and flat. The horizon is 0 when the model has no time."""

    system: System
    functional: PathFunctional
    horizon: float
    steps: int | None

    @cached_property
    def breakpoints(self) -> Breakpoints | None:
        """The moments at which the functions change abruptly, if there are any."""
        return breakpoints_of(self.system, self.functional, self.horizon)

    def level(self, value: Any, name: str) -> Tensor:
        """A user's target, threshold or multiplier as a vector with one entry for each component of `F`."""
        if name in ("above", "below") and self.functional.size != 1:
            raise InputError(
                f"{name} needs a scalar observable, but this one has shape {tuple(self.functional.shape)}. "
                "Reduce it to one number, or use target or multiplier."
            )
        level = finite_tensor(value, name, self.system.start)
        if level.numel() != self.functional.size:
            raise InputError(
                f"{name} has shape {tuple(level.shape)}, but the observable has shape {tuple(self.functional.shape)}. "
                "Give one value for each of its components. For several questions, pass batch=True to "
                "ld.find_instanton, or use ld.rate_function."
            )
        return level.reshape(-1)

    def identity(self) -> dict[str, Any]:
        """What tells this problem from another, for a checkpoint."""
        t, x, _ = sample_points(self.system)
        functional = self.functional
        with torch.no_grad():
            observable = [functional.at(t, x), functional.rate is None, functional.on_noise, functional.extreme]
            observable += [None if functional.avoid is None else functional.avoid(t, x)] * functional.passage
        return {
            "model or start": identity_of(self.system, self.horizon),
            "observable": observable,
            "horizon": self.horizon,
            "steps": self.steps,
        }


def trail_of(system: System, functional: PathFunctional | None = None) -> Trail:
    """What tells a model and an observable from others along paths, for a checkpoint."""

    def read(t: Tensor, x: Tensor) -> dict[str, list[Tensor]]:
        observed = (
            [] if functional is None else [function(t, x) for function in (functional.at, functional.avoid) if function]
        )
        return {"the model": readings(system, t, x), "the observable": observed}

    timed = (
        system.time_dependent
        or isinstance(system.flow, BlackBox)
        or (functional is not None and functional.time_dependent)
    )
    height = functional.at if functional is not None and functional.vectorised else None
    return Trail(read, timed, MOST_STATES if system.vectorised else _FEW_STATES, height)


@dataclass(frozen=True, eq=False)
class Problem:
    """A question about an observable `F` of a model's path.

    Args:
        model: the dynamics and their noise.
        observable: a function `f(x)` or `f(t, x)` of the final state, or a `TimeIntegral`, `TimeMaximum`,
            `TimeMinimum`, `NoiseIntegral` or `FirstPassage`. It may return a vector.
        start: the state at time 0. Paths keep its shape, and follow its dtype and device if it is a tensor. It may
            be uncertain: a normal distribution, or for sampling an `Ensemble`.
        horizon: the final time `T`. `math.inf` asks about one moment of the stationary state around `start`,
            or lets a `FirstPassage` take any time. Its `steps` are then those in a unit of time.
        steps: the number of time steps. By default the grid is refined until the answer meets `rtol`.
        time_dependent: whether a plain `observable` takes the time first, if its signature does not tell.
    """

    model: Model
    observable: Callable[..., Any] | Observable
    start: Any = None
    horizon: float | None = None
    steps: int | None = None
    _: KW_ONLY
    time_dependent: bool | None = None

    def __post_init__(self) -> None:
        is_final = self._observable().is_final
        if not require_model(self.model).evolves:
            if not (is_final and self.start is None and self.horizon is None and self.steps is None):
                raise InputError("This model has no dynamics. Give a plain observable, and no start, horizon or steps.")
            return
        if self.start is None:
            raise InputError("start is missing. Give the state at time 0.")
        if self.horizon is None:
            raise InputError("horizon is missing. Give the final time, or math.inf for the stationary state.")
        object.__setattr__(self, "horizon", positive_number(self.horizon, "horizon", allow_infinite=True))
        if self.steps is not None:
            object.__setattr__(self, "steps", whole_number(self.steps, "steps"))
        if self.horizon == math.inf and not (is_final or isinstance(self.observable, FirstPassage)):
            raise InputError(
                f"{type(self.observable).__name__} has no limit over an infinite horizon. Give a finite horizon, "
                "or observe one moment with a plain function."
            )

    def _observable(self) -> Observable:
        if isinstance(self.observable, Observable):
            return self.observable
        return Observable(self.observable, time_dependent=self.time_dependent)

    def at_noise(self, eps: Any) -> "Problem":
        """The problem for a call at the noise level `eps`."""
        model = self.model.at_noise(eps)
        return self if model is self.model else replace(self, model=model)

    def bind(self, *, differentiable: bool = True, modules: Iterable[nn.Module] = ()) -> BoundProblem:
        """Probe the user's functions. Every call does this afresh, so it sees the model as it is now."""
        observable = self._observable()
        modules = [*modules, *modules_of(observable.function)]
        system = self.model.bind(self.start, differentiable=differentiable, modules=modules)
        functional = observable.bind(system, differentiable)
        if self.horizon == math.inf and functional.passage:
            if differentiable:
                raise InputError(
                    "A FirstPassage with no horizon has no instanton of its own. Sample it with ld.estimate, give a "
                    "finite horizon, or ask ld.exit_time for the most likely way out."
                )
        elif self.horizon == math.inf and (system.time_dependent or functional.time_dependent):
            raise InputError("A time-dependent model or observable has no stationary state. Give a finite horizon.")
        return BoundProblem(system, functional, self.horizon or 0.0, self.steps)


def require_problem(problem: Any) -> Problem:
    """The argument `problem`, checked."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be an ld.Problem, not a {type(problem).__name__}. "
            "Build one with ld.Problem(model, observable, start, horizon)."
        )
    return problem
