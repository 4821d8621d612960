"""A kind of model as the user writes it, and its binding to a start."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial, wraps
from typing import Any, Self, TypeVar

from torch import Tensor, nn

from ldtorch.binding.arguments import finite_tensor, placement
from ldtorch.binding.batching import modules_behind
from ldtorch.binding.wrappers import Rewrite, rewritten
from ldtorch.errors import InputError
from ldtorch.models.dynamics import Dynamics, as_system
from ldtorch.models.ensemble import Ensemble, EnsembleStart
from ldtorch.models.pairing import Pairing
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.periods import with_periods
from ldtorch.models.system import System
from ldtorch.models.uncertain_start import NormalStart, RandomStart
from ldtorch.numerics.draws import fixed_normals

T = TypeVar("T")
# A random start is checked at this share of a usual draw, which shows its direction and stays within any range.
_NUDGE = 0.01


class Model(ABC):
    """A kind of model as the user writes it. Every public call binds it once, to get its `System`."""

    evolves: bool = True
    """False for a model with no time in it, whose problems have neither a start nor a horizon."""
    time_period: float | None = None
    """The time after which it is said to repeat."""
    wrap: Mapping[int, float] = {}
    """The period of each coordinate that is said to be an angle."""
    is_discrete: bool = False
    """Whether its time counts steps."""
    batched: bool = False
    """Whether its functions take a leading axis of states."""
    pairing: Pairing | None = None
    """Where its states hold the two parts of a complex one, if it stands for a model of those."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if (bind := vars(cls).get("bind")) is not None:  # one written for release 0.1.0 returns a `Dynamics`
            cls.bind = wraps(bind)(lambda own, *given, **named: _completed(own, bind(own, *given, **named)))  # type: ignore[method-assign, assignment]

    def modules(self) -> list[nn.Module]:
        """The `nn.Module`s among the model's functions."""
        return []

    def at_noise(self, eps: Any) -> "Model":
        """The model for a call at the noise level `eps`, with any term of order ε in its drift. Most have none."""
        return self

    def over(self, horizon: float, steps: int | None = None) -> tuple["Model", int | None]:
        """The model for a call that ends at `horizon`, and the number of steps if that is settled."""
        return self, steps

    def rewritten(self, rewrite: Rewrite) -> Self:
        """A copy in which each of the user's functions has been through `rewrite`."""
        model = copy.copy(self)
        vars(model).update({name: _rewritten(value, rewrite) for name, value in vars(self).items()})
        return model

    def bind(self, start: Any, *, differentiable: bool = True, modules: Iterable[nn.Module] = ()) -> System:
        """Convert `start` and probe the model there. Other `modules` of the call have a say in dtype and device."""
        modules = [*self.modules(), *modules]
        bind = partial(self._bind, start, differentiable)
        return _completed(self, with_hidden_modules(bind, modules, *vars(self).values()))

    def _bind(self, start: Any, differentiable: bool, modules: list[nn.Module]) -> System:
        if start is None:
            raise InputError("start is missing. Give the state at time 0.")
        if isinstance(start, RandomStart):
            normal = NormalStart.read(start, modules)
            system = self._at(normal.mean, differentiable)
            if isinstance(system.noise, JumpProcess):
                raise InputError(
                    "A normal start lies off the lattice of a jump process. Use network.langevin() instead."
                )
            return replace(system, initial=normal)
        if isinstance(start, Ensemble):
            if differentiable:
                raise InputError(
                    "An Ensemble serves only for sampling without an instanton: ld.simulate, and ld.estimate by "
                    '"monte_carlo" or "splitting". For instantons give one state, or a normal distribution.'
                )
            members = EnsembleStart(start, placement(start.states, modules))
            return replace(self._at(members.first, differentiable), initial=members)
        return self._at(finite_tensor(start, "start", placement(start, modules)), differentiable)

    def _at(self, start: Tensor, differentiable: bool) -> System:
        system = as_system(self.dynamics_at(start, differentiable))
        return with_periods(system, self.time_period, self.wrap) if self.time_period or self.wrap else system

    @abstractmethod
    def dynamics_at(self, start: Tensor, differentiable: bool) -> System | Dynamics:
        """The system that begins at `start`, a finite tensor in the user's shape."""


def _completed(model: Model, bound: System | Dynamics) -> System:
    """The system, whose space shows the user's functions complex states if the `model` stands for those."""
    system = as_system(bound)
    if model.pairing is not None:
        system.space.pairing = model.pairing
    start, t = system.initial, system.start.new_zeros(())
    # The constraints of a field bind every start, and it has seen only one.
    if isinstance(start, EnsembleStart) and system.flow.stiff is not None:
        system.flow.require_admissible(t, start.states)
    elif start.inputs and system.flow.stiff is not None:
        system.flow.require_admissible(t, start.launch(_NUDGE * fixed_normals((1, start.inputs), t))[0])
    return system


def _rewritten(value: Any, rewrite: Rewrite) -> Any:
    if isinstance(value, dict):
        return {name: _rewritten(item, rewrite) for name, item in value.items()}
    return rewritten(value, rewrite) if callable(value) or hasattr(value, "rewritten") else value


def with_hidden_modules(bind: Callable[[list[nn.Module]], T], modules: list[nn.Module], *functions: Any) -> T:
    """`bind(modules)`. If that fails, a network that one of the `functions` only names may set dtype and device."""
    try:
        return bind(modules)
    except InputError:
        if modules or not (hidden := modules_behind(*functions)):
            raise
    return bind(hidden)


def require_model(model: Any) -> Model:
    """The argument `model`, checked."""
    if not isinstance(model, Model):
        raise InputError(
            f"model must be an ldtorch model, not a {type(model).__name__}. Wrap a drift as ld.SDE(drift)."
        )
    return model
