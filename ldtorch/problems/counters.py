"""A system with one more coordinate behind its own, which adds up a current `J` and acts on nothing.

The current is then a function of the final state, so solvers, prefactors and samplers need to know nothing of it.
"""

import copy
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.models.ensemble import EnsembleStart
from ldtorch.models.parts.flow import Drift, Flow
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.parts.noise import Driven, GaussianNoise, Noise
from ldtorch.models.system import System


class Form:
    """The weights `g(t, x)` `(..., size)` of the increments of the state."""

    def __init__(self, at: Callable[[Tensor, Tensor], Tensor], is_constant: bool = False) -> None:
        self.at, self.is_constant, self.time_dependent, self.vectorised = at, is_constant, False, True

    def behind(self, t: Tensor, x: Tensor, velocity: Tensor, more: Tensor | float = 0.0) -> Tensor:
        """The `velocity`, followed by `g·velocity + more`."""
        rate = (self.at(t, x) * velocity).sum(-1) + more
        return torch.cat([velocity.expand(*rate.shape, -1), rate[..., None]], -1)


def counting_reactions(system: System, weights: Tensor) -> System:
    """The counter is a species that each reaction changes by its weight."""
    own = system.part(JumpProcess)
    process = copy.copy(own)
    process.jumps, process.is_count = torch.cat([own.jumps, weights[:, None]], 1), pad(own.is_count, (0, 1))
    process.rates = lambda t, y: own.rates(t, y[..., :-1])
    return _widened(system, process, process)


def counting_steps(system: System, form: Form) -> System:
    """Each step of a map is weighed at its midpoint."""

    def velocity(t: Tensor, y: Tensor, u: Tensor) -> Tensor:
        step = system.velocity(t, x := y[..., :-1], u)
        return form.behind(t, x + step / 2, step)

    x = system.start.detach()
    process = Driven(velocity, system.noise.unpack(x.new_zeros(()), x, x.new_zeros(system.controls)).shape)
    process.is_discrete, process.longest_step = True, system.flow.longest_step
    process.time_dependent = system.time_dependent or form.time_dependent
    process.vectorised = system.vectorised and form.vectorised
    return _widened(system, process, process)


def counting_increments(system: System, form: Form, eps: float) -> System:
    """`dJ = g∘dX`, which in Itô's sense is `g·dX + ½ε Σₖ σₖ·(σₖ·∇)g dt`."""
    # The derivative is a central difference over this many times σ, which balances its two errors.
    reach = eps**0.5 * torch.finfo(system.start.dtype).eps ** 0.25

    def drift(t: Tensor, y: Tensor) -> Tensor:
        x = y[..., :-1]
        if form.is_constant or not eps:
            return form.behind(t, x, system.drift(t, x))
        columns = noise_columns(system, t, x)
        ahead, behind = form.at(t, torch.stack([x + reach * columns, x - reach * columns]))
        return form.behind(t, x, system.drift(t, x), eps / (4 * reach) * ((ahead - behind) * columns).sum((0, -1)))

    flow = Drift(drift, system.time_dependent or form.time_dependent)
    flow.vectorised = system.vectorised and form.vectorised
    return _widened(system, flow, _CountedNoise(system.noise, form))


def noise_columns(system: System, t: Tensor, x: Tensor) -> Tensor:
    """The columns `σₖ` of a Gaussian noise, `(controls, ..., size)`."""
    m = system.controls
    units = torch.eye(m, dtype=x.dtype, device=x.device).reshape(m, *[1] * (x.ndim - 1), m)
    return system.noise.push(t, x, units.expand(m, *x.shape[:-1], m))


class _CountedNoise(GaussianNoise):
    def __init__(self, own: Noise, form: Form) -> None:
        super().__init__(own.controls)
        self.own, self.form, self.additive = own, form, own.additive and form.is_constant
        self.time_dependent = own.time_dependent or form.time_dependent

    def push(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.form.behind(t, x[..., :-1], self.own.push(t, x[..., :-1], u))

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        x = x[..., :-1]
        return self.own.optimal_control(t, x, theta[..., :-1] + theta[..., -1:] * self.form.at(t, x))

    def unpack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.own.unpack(t, x[..., :-1], u)

    def pack(self, t: Tensor, x: Tensor, control: Tensor) -> Tensor:
        return self.own.pack(t, x[..., :-1], control)


def _widened(system: System, flow: Flow, noise: Noise) -> System:
    """The system of these parts, whose counter starts at zero and is hidden from the user."""
    own, space, start = system.initial, copy.copy(system.space), copy.copy(system.initial)
    space.size, space.carried, start.point = space.size + 1, space.carried + 1, pad(own.point, (0, 1))
    if isinstance(start, EnsembleStart):
        start.states = pad(start.states, (0, 1))

    def launch(inputs: Tensor) -> tuple[Tensor, Tensor]:
        x, cost = own.launch(inputs)
        return pad(x, (0, 1)), cost

    if own.inputs:
        start.launch = launch  # type: ignore[method-assign]
    return replace(system, space=space, flow=flow, noise=noise, initial=start)
