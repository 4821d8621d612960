"""`Dynamics`, the one class that the models of release 0.1.0 subclass, and its reading as the parts of a `System`."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ldtorch.models import fingerprints
from ldtorch.models.ensemble import EnsembleStart
from ldtorch.models.laws.law import Law
from ldtorch.models.parts.flow import BlackBox, Flow
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.parts.noise import GaussianNoise, Noise, Process
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import DrawnStart, Start
from ldtorch.models.system import System

# What each part takes from a `Dynamics`, and the names that differ there.
_SPACE = "shape size volume observed unpack unpack_momentum regrid pack=state"
_PROCESS = (
    "time_dependent vectorised drift stiff admissible require_admissible step longest_step controls additive velocity "
    "cost optimal_control hamiltonian jumps rates max_events sample_points fingerprint readings time_profile=course "
    "push=noise unpack=unpack_control pack=pack_control adopt=adopt_control labels=control_labels"
)
_START = "inputs law launch point=start place=launch_parameters pack=pack_inputs"


class Dynamics(ABC):
    """A whole model in one object. It is kept for those that were written so: a new one is a `System` of parts.

    Each attribute and method means what its namesake on a part does. `gaussian`, `jumps`, `step`, `law` and `ensemble`
    decide the types of the parts.
    """

    controls: int
    inputs = max_events = 0
    time_dependent, vectorised, gaussian, additive, volume = False, True, True, False, 1.0
    law: Law | None = None
    jumps: Tensor | None = None
    control_labels: Tensor | None = None
    ensemble: EnsembleStart | None = None
    step: Callable[[float, Tensor, float, int], Tensor] | None = None
    longest_step = stiff = None

    admissible, require_admissible = Flow.admissible, Flow.require_admissible
    noise, cost, hamiltonian = Process.push, GaussianNoise.cost, Process.hamiltonian
    unpack_control, pack_control, adopt_control = Noise.unpack, Noise.pack, Noise.adopt
    unpack, unpack_momentum, regrid = StateSpace.unpack, StateSpace.unpack_momentum, StateSpace.regrid
    pack_inputs = Start.pack

    def __init__(self, start: Tensor) -> None:
        self.shape, self.start, self.size = start.shape, start.reshape(-1), start.numel()

    @abstractmethod
    def drift(self, t: Tensor, x: Tensor) -> Tensor: ...

    @abstractmethod
    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor: ...

    @abstractmethod
    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor: ...

    def rates(self, t: Tensor, x: Tensor) -> Tensor:
        return x[..., :0]

    def launch(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return Start(self.start).launch(inputs)

    def launch_parameters(self, theta: Tensor) -> Tensor:
        return theta

    def observed(self, x: Tensor) -> Tensor:
        return x

    def describe(self, inputs: Tensor, path: Tensor) -> dict[str, Tensor]:
        return {}

    def state(self, value: Any, name: str) -> Tensor:
        seen = self.shape.numel()
        return StateSpace(self.start.new_empty(self.shape), carried=self.size - seen).pack(value, name)

    def sample_points(self) -> fingerprints.Points:
        return fingerprints.points_beside(self.start, self.controls)

    def fingerprint(self) -> list[Tensor]:
        return fingerprints.velocity_fingerprint(as_system(self))

    def readings(self, t: Tensor, x: Tensor) -> list[Tensor]:
        return fingerprints.velocity_readings(as_system(self), t, x)

    def course(self, horizon: float) -> Tensor | None:
        return fingerprints.velocity_profile(as_system(self), horizon)


@dataclass(frozen=True, eq=False)
class _Adapted(System):
    dynamics: Dynamics

    def starting_at(self, point: Tensor) -> System:
        dynamics = copy.copy(self.dynamics)
        dynamics.start = point
        return as_system(dynamics)

    def describe(self, inputs: Tensor, path: Tensor) -> dict[str, Tensor]:
        return self.dynamics.describe(inputs, path) if self.dynamics.inputs else super().describe(inputs, path)


def as_system(bound: System | Dynamics) -> System:
    """`bound`, or a system whose parts pass every question on to it."""
    if isinstance(bound, System):
        return bound
    kinds = {
        BlackBox: bound.step is not None,
        JumpProcess: bound.jumps is not None,
        Process: True,
        GaussianNoise: bound.gaussian,
    }
    process = _view(bound, _PROCESS, fingerprints.OwnFingerprints, *(kind for kind, holds in kinds.items() if holds))
    process.describe = lambda path: bound.describe(path.new_zeros(0), path)
    if bound.jumps is not None:  # such a model never told which of its coordinates are counts
        process.is_count = bound.start.new_zeros(bound.size).bool()
    start = bound.ensemble or _view(bound, _START, Start if bound.law is None else DrawnStart)
    return _Adapted(_view(bound, _SPACE, StateSpace), process, process, start, bound)


def _view(dynamics: Dynamics, names: str, *kinds: type) -> Any:
    """An instance of all the `kinds` on which each of the `names` reads the attribute of `dynamics`."""

    def forwarded(old: str) -> property:
        return property(lambda _: getattr(dynamics, old))

    members = {name.split("=")[0]: forwarded(name.split("=")[-1]) for name in names.split()}
    return object.__new__(type(type(dynamics).__name__, kinds, members))
