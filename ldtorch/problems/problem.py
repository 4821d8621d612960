"""A question: a model, an observable `F` of its path, a start and a horizon.

As ε → 0, `P(F ≥ z) ≈ exp(−I(z)/ε)`, where `I(z)` is the least action of a path with `F ≥ z`.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from ldtorch.binding.arguments import finite_tensor, positive_number, to_tensor, whole_number
from ldtorch.binding.batching import modules_of
from ldtorch.binding.wrappers import Function, Given, marked, rewritten
from ldtorch.errors import InputError
from ldtorch.models.fingerprints import identity_of, readings, sample_points
from ldtorch.models.model import Model, require_model, with_hidden_modules
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.parts.jumps import JumpProcess, refuse_events
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.parts.space import NamedSpace, StateSpace
from ldtorch.models.system import System
from ldtorch.problems.breakpoints import Breakpoints, breakpoints_of
from ldtorch.problems.differences import Opaque
from ldtorch.problems.observables import FirstPassage, Observable, PathFunctional
from ldtorch.problems.sweep import Carrier, entries_of, read_sweep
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

    def level(self, value: Any, name: str, any_size: bool = False) -> Tensor:
        """A user's target, threshold or multiplier as a vector with one entry for each component of `F`."""
        if name in ("above", "below") and self.functional.size != 1 and not any_size:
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


def use_tensors(system: System, functional: PathFunctional | None, *arguments: Any) -> list[Tensor]:
    """Values that depend on every tensor of the model, the observable and the `arguments`."""
    t, x, u = (value[0] for value in sample_points(system))
    values = [
        *system.initial.launch(x.new_zeros(system.initial.inputs)),
        system.velocity(t, x, u),
        system.cost(t, x, u),
    ]
    values += [to_tensor(argument, x) for argument in arguments]
    return values if functional is None else [*values, functional.at(t, x)]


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
            `TimeMinimum`, `NoiseIntegral`, `Current` or `FirstPassage`. It may return a vector.
        start: the state at time 0. Paths keep its shape, and follow its dtype and device if it is a tensor. It may
            be uncertain: a normal distribution, or for sampling an `Ensemble`.
        horizon: the final time `T`. `math.inf` asks about one moment of the stationary state around `start`,
            or lets a `FirstPassage` take any time. Its `steps` are then those in a unit of time.
        steps: the number of time steps. By default the grid is refined until the answer meets `rtol`.
        time_dependent: whether a plain `observable` takes the time first, if its signature does not tell.
        sweep: `{name: values}`, for one answer a value from `find_instanton`, `tail_probability`, `estimate` or
            `quantile`. Each function that has an argument of that name, with a default, gets the value, and so does a
            module's parameter of that dotted name.
        batched: whether the observable, and a `start` that is a function, take a leading axis and so need no `vmap`.
        derivatives: "differences" for an observable that has no gradient, such as one in NumPy. It then gets arrays,
            and is called as seldom as possible.
    """

    model: Model
    observable: Callable[..., Any] | Observable
    start: Any = None
    horizon: float | None = None
    steps: int | None = None
    _: KW_ONLY
    time_dependent: bool | None = None
    sweep: Mapping[str, Any] | None = None
    batched: bool = False
    derivatives: str = "autograd"

    def __post_init__(self) -> None:
        require_model(self.model)
        is_final = self._observable().is_final
        if self.derivatives not in ("autograd", "differences"):
            raise InputError(f'derivatives must be "autograd" or "differences", not {self.derivatives!r:.60}.')
        if self.sweep is not None:
            self._given({name: values[0] for name, values in read_sweep(self.sweep).items()})
        if not self.model.evolves:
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
        self.model.over(self.horizon or 0.0, self.steps)
        if self.horizon == math.inf and not (is_final or isinstance(self.observable, FirstPassage)):
            raise InputError(
                f"{type(self.observable).__name__} has no limit over an infinite horizon. Give a finite horizon, "
                "or observe one moment with a plain function."
            )

    def prepared(self, observable: Any) -> Observable:
        """This problem's `observable`, or another, marked with what the problem says of its functions."""
        if not isinstance(observable, Observable):
            observable = self._observable() if observable is self.observable else Observable(observable)
        is_batched = self.batched or (self.model.batched and not self.model.evolves)
        observable = observable.rewritten(lambda function: marked(function, is_batched))
        return observable.rewritten(Opaque, outermost=True) if self.derivatives == "differences" else observable

    def _observable(self) -> Observable:
        if isinstance(self.observable, Observable):
            return self.observable
        return Observable(self.observable, time_dependent=self.time_dependent)

    def at_noise(self, eps: Any) -> "Problem":
        """The problem for a call at the noise level `eps`."""
        model, observable = self.model.at_noise(eps), self.observable
        observable = observable.at_noise(eps) if isinstance(observable, Observable) else observable
        is_same = model is self.model and observable is self.observable
        return self if is_same else replace(self, model=model, observable=observable)

    def rows(self) -> list["Problem"]:
        """One problem for each row of the `sweep`."""
        return [self._given(values) for values in entries_of(self.sweep)]

    def _given(self, values: dict[str, Tensor]) -> "Problem":
        """The problem, with no sweep, whose functions read their parameters from `values` at each call."""
        taken: set[str] = set()

        def give(function: Function) -> Function:
            given = Given(function, values)
            taken.update(names := [*given.arguments, *given.tensors])
            return given if names else function

        start = rewritten(self.start, give) if callable(self.start) else self.start
        model, observable = self.model.rewritten(give), self._observable().rewritten(give)
        if unknown := [name for name in values if name not in taken]:
            raise InputError(
                f"sweep names {unknown[0]!r}, but no function has such an argument with a default, and no module such "
                f"a parameter. Write the function as lambda x, {unknown[0].split('.')[-1]}=1.0: ..., or take the name "
                "from the module's named_parameters()."
            )
        return replace(self, model=model, observable=observable, start=start, sweep=None)

    def bind_rows(self) -> tuple[BoundProblem, Tensor] | None:
        """The whole sweep as one problem, and the start of each row, if its states can carry the parameters."""
        table = read_sweep(self.sweep)
        bound = self._given(present := {name: values[0] for name, values in table.items()}).bind()
        system = bound.system
        is_plain = type(system.space) in (StateSpace, NamedSpace) and isinstance(
            system.noise, (GaussianNoise, JumpProcess)
        )
        if not (is_plain and system.flow.stiff is None and system.vectorised and bound.functional.vectorised):
            return None
        is_timed = system.time_dependent or bound.functional.time_dependent
        if is_timed and any(row.bind().breakpoints for row in self.rows()):  # each pulse needs a grid of its own
            return None
        try:
            carrier = Carrier(system, table, present)
            return BoundProblem(*carrier.carrying(bound.functional), bound.horizon, bound.steps), carrier.starts
        except InputError as refusal:
            if "cuts the gradient" in str(refusal) and any(values.requires_grad for values in table.values()):
                raise
            return None

    def bind(self, *, differentiable: bool = True, modules: Iterable[nn.Module] = ()) -> BoundProblem:
        """Probe the user's functions. Every call does this afresh, so it sees the model as it is now."""
        if self.sweep is not None:
            raise InputError(
                "This call takes no sweep: find_instanton, tail_probability, estimate and quantile do. For the "
                "others, loop over problem.rows()."
            )
        modules, function = [*modules, *modules_of(self._observable().function)], self._observable().function
        return with_hidden_modules(partial(self._bind, differentiable), modules, function, self.start)

    def _bind(self, differentiable: bool, modules: list[nn.Module]) -> BoundProblem:
        model, steps = self.model.over(self.horizon or 0.0, self.steps)
        start = marked(self.start, self.batched or model.batched)
        system = model.bind(start, differentiable=differentiable, modules=modules)
        system, functional = self.prepared(self.observable).attached(model, system, differentiable)
        if self.horizon == math.inf and functional.passage:
            if differentiable:
                raise InputError(
                    "A FirstPassage with no horizon has no instanton of its own. Sample it with ld.estimate, give a "
                    "finite horizon, or ask ld.exit_time for the most likely way out."
                )
        elif self.horizon == math.inf and (system.time_period or hasattr(self.start, "period")):
            raise InputError(
                "Around a cycle, only a single find_instanton and tail_probability take an infinite horizon. For this "
                "call give a finite one, of several relaxation times."
            )
        elif self.horizon == math.inf and (system.time_dependent or functional.time_dependent):
            refuse_events(system.noise, "a stationary state", only_timed=True)
            raise InputError("A time-dependent model or observable has no stationary state. Give a finite horizon.")
        return BoundProblem(system, functional, self.horizon or 0.0, steps)


def require_problem(problem: Any) -> Problem:
    """The argument `problem`, checked."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be an ld.Problem, not a {type(problem).__name__}. "
            "Build one with ld.Problem(model, observable, start, horizon)."
        )
    return problem
