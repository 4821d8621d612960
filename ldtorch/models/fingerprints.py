"""Values that tell one system from another, so that a checkpoint is never resumed with a model that has changed.

Checkpoints store them, so no formula, constant or order in this file may change.
"""

import contextlib
import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ldtorch.models.ensemble import EnsembleStart
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.system import System
from ldtorch.models.uncertain_start import NormalStart
from ldtorch.numerics.draws import fixed_normals

# Models are told apart at these multiples of the start's size away from it, and at this many times.
_FAR_DISTANCES, _MOMENTS = (-4.0, -1.7, -0.6, 0.6, 1.7, 4.0), 64
# Their random inputs are told apart at draws up to this many times as wide as usual.
_FAR_INPUTS = 5.0

Points = tuple[Tensor, Tensor, Tensor]


class OwnFingerprints(ABC):
    """Mixed into a flow that answers the functions of the same names itself, as one with no velocity must."""

    @abstractmethod
    def sample_points(self) -> Points: ...

    @abstractmethod
    def fingerprint(self) -> list[Tensor]: ...

    @abstractmethod
    def readings(self, t: Tensor, x: Tensor) -> list[Tensor]: ...

    @abstractmethod
    def time_profile(self, horizon: float) -> Tensor | None: ...


def sample_points(system: System) -> Points:
    """A few fixed times, states near the start, and controls, at which to try a system's functions."""
    if isinstance(system.flow, OwnFingerprints):
        return system.flow.sample_points()
    return points_beside(system.start, system.controls)


@torch.no_grad()
def fingerprint(system: System) -> list[Tensor]:
    """Values that change when the model or the start does, for a checkpoint's identity."""
    if isinstance(system.initial, NormalStart):
        draw = system.initial.law.parameters(fixed_normals((system.initial.inputs,), system.start))
        return [*fingerprint(system.starting_at(system.start)), draw]
    return system.flow.fingerprint() if isinstance(system.flow, OwnFingerprints) else velocity_fingerprint(system)


def readings(system: System, t: Tensor, x: Tensor) -> list[Tensor]:
    """Values `(n, ...)` that change when the model does at the times `(n,)` and states `(n, size)` of paths."""
    return system.flow.readings(t, x) if isinstance(system.flow, OwnFingerprints) else velocity_readings(system, t, x)


def time_profile(system: System, horizon: float) -> Tensor | None:
    """How the motion beside the start changes up to a finite `horizon`, if it may."""
    flow = system.flow
    return flow.time_profile(horizon) if isinstance(flow, OwnFingerprints) else velocity_profile(system, horizon)


def identity_of(system: System, horizon: float) -> list[Tensor | None]:
    """All that tells a model and its start from others over a `horizon`."""
    start, members = system.initial, []
    if isinstance(start, EnsembleStart):
        members = [start.states @ fixed_normals(start.states.shape[1:], start.states), start.edges]
    return [*fingerprint(system), *members, time_profile(system, horizon)]


def points_beside(start: Tensor, controls: int) -> Points:
    """The usual `sample_points`."""
    start = start.detach()
    t, offsets, u = fixed_normals((3, 1 + len(start) + controls), start).abs().split([1, len(start), controls], -1)
    return t[:, 0], start + 0.1 * offsets * _scale(start), u


@torch.no_grad()
def velocity_fingerprint(system: System) -> list[Tensor]:
    """The usual `fingerprint`. Rare paths go far, where two models may differ though they agree beside the start."""
    start, (t, x, u) = system.start.detach(), sample_points(system)
    values = [*system.initial.launch(0.1 * fixed_normals((system.initial.inputs,), x)), *_terms(system, t, x, u)]
    offset = fixed_normals(start.shape, start).abs().clamp(0.5, 1) * _scale(start)
    for distance in _FAR_DISTANCES:
        with contextlib.suppress(Exception):  # a state this far may lie outside the functions' domain
            values.append(system.velocity(t[0], start + distance * offset, u[0]).norm())
    return values


def velocity_readings(system: System, t: Tensor, x: Tensor) -> list[Tensor]:
    """The usual `readings`. A normal start needs none, as one draw in the `fingerprint` tells all of it."""
    start = system.initial
    values = _terms(system, t, x, fixed_normals((system.controls,), x).tanh().expand(len(x), -1))
    if start.inputs and not isinstance(start, NormalStart):
        reach = torch.linspace(0, _FAR_INPUTS, len(x), dtype=x.dtype, device=x.device)[:, None]
        with contextlib.suppress(Exception):  # such a draw may lie outside the functions' domain
            values += start.launch(reach * fixed_normals((len(x), start.inputs), x))
    return values


@torch.no_grad()
def velocity_profile(system: System, horizon: float) -> Tensor | None:
    """The usual `time_profile`."""
    if not system.time_dependent or isinstance(system.flow, BlackBox) or horizon == math.inf:
        return None
    _, x, u = (value[:1].expand(_MOMENTS, *value.shape[1:]) for value in sample_points(system))
    return system.velocity(torch.linspace(0, horizon, _MOMENTS, dtype=x.dtype, device=x.device), x, u).norm(dim=1)


def _terms(system: System, t: Tensor, x: Tensor, u: Tensor) -> list[Tensor]:
    return [system.drift(t, x), system.noise.push(t, x, u), system.cost(t, x, u)]


def _scale(start: Tensor) -> Tensor:
    return torch.where(start != 0, start.abs(), 1.0)
