"""Hamilton's equations `ẏ = H_θ`, `θ̇ = −H_y` between a start and a constraint, with their derivatives by autograd.

At the end `θ = λ∇F`. The start is fixed, or drawn from a law, which for an infinite horizon is the stationary one.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.equilibria.linear import moving_directions
from ldtorch.equilibria.stability import solve_lyapunov
from ldtorch.errors import InputError
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.instantons.horizons.thinning import every_second
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.problems.problem import BoundProblem
from ldtorch.tuning import tuning

HamiltonianFunction = Callable[[Tensor, Tensor, Tensor], Tensor]

MOST_STEPS = 2000
"""A first grid gets no more steps than this for the sake of rates that lie far apart."""
MATRIX_COPIES = 40
"""Finding and factorising a dense Jacobian takes about this many times its memory."""


@dataclass(frozen=True)
class Boundaries:
    """A path from `y = launch(inputs) + covariance θ` to `miss(y) = 0`, where `θ = ∇(gain + λ miss)`.

    `launch` gives the inputs' cost too. All the functions take any leading axes.
    """

    hamiltonian: HamiltonianFunction
    launch: Callable[[Tensor], tuple[Tensor, Tensor]]
    covariance: Tensor
    miss: Callable[[Tensor], Tensor]
    gain: Callable[[Tensor], Tensor] = lambda y: 0 * y[..., 0]


@dataclass(frozen=True)
class Trajectory:
    """`points` `z = (y, θ)` at `times`, the `multiplier` λ of the constraint at the end, and the start's `inputs`.

    An integral that is observed is the last coordinate of `y`.
    """

    times: Tensor
    points: Tensor
    multiplier: Tensor
    inputs: Tensor

    @property
    def states(self) -> Tensor:
        return self.points.tensor_split(2, 1)[0]

    @property
    def momenta(self) -> Tensor:
        return self.points.tensor_split(2, 1)[1]

    def thinned(self) -> "Trajectory":
        """Every second point, and both ends."""
        rows = every_second(self.times)
        return replace(self, times=self.times[rows], points=self.points[rows])

    def less(self, points: Tensor, others: Tensor) -> "Trajectory":
        """With a step taken from the points, and `others` from λ and the inputs."""
        points, others = points.to(self.points), others.to(self.points)
        return Trajectory(self.times, self.points - points, self.multiplier - others[0], self.inputs - others[1:])


def trapezoid_weights(times: Tensor) -> Tensor:
    """The weight of each of `times` in an integral."""
    return (pad(times.diff(), (1, 0)) + pad(times.diff(), (0, 1))) / 2


def derivatives(function: Callable[[Tensor], Tensor], points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The value `(n,)`, gradient `(n, d)` and Hessian `(n, d, d)` of a row-wise function at `points` `(n, d)`.

    They carry a graph, to the points and to the function's tensors, exactly when autograd is on.
    """
    tracking, size = torch.is_grad_enabled(), points.shape[1]
    with autograd_on():
        copies = (points if tracking else points.detach()).repeat(size, 1, 1)
        values = function(copies if copies.requires_grad else copies.requires_grad_())
        with differentiating_twice():
            (gradients,) = pull_back(values.sum(), [copies], create_graph=True)
            (hessians,) = pull_back(gradients.diagonal(0, 0, 2).sum(), [copies], create_graph=tracking)
    found = values[0], gradients[0], hessians.transpose(0, 1)
    return found if tracking else (found[0].detach(), found[1].detach(), found[2])


def not_twice_differentiable(evidence: str) -> InputError:
    """The error for a model or an observable without second derivatives."""
    return InputError(
        f"A prefactor needs two derivatives of the model and the observable along the instanton, but {evidence}. "
        f"Smooth any abs, clamp, max or root on the way. {SAMPLE_INSTEAD}"
    )


@contextmanager
def differentiating_twice() -> Iterator[None]:
    """Around backward passes alone: where a function has given its value, their failure is a missing derivative."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        raise not_twice_differentiable(f'autograd says "{error}"') from error


def flow(hamiltonian: HamiltonianFunction, times: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At `points` `z = (y, θ)`: the Lagrangian `θ·ẏ − H`, the velocity `ż = (H_θ, −H_y)`, and its Jacobian."""
    width, rows = points.shape[1] // 2, max(1, tuning(points.device).chunk // points.shape[1] ** 2)

    def at(t: Tensor, chunk: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return derivatives(lambda z: hamiltonian(t, z[..., :width], z[..., width:]), chunk)

    parts = map(at, times.split(rows), points.split(rows))
    energy, gradient, hessian = (torch.cat(column) for column in zip(*parts, strict=True))
    velocity, jacobian = (torch.cat([d[:, width:], -d[:, :width]], 1) for d in (gradient, hessian))
    return (points[:, width:] * velocity[:, :width]).sum(-1) - energy, velocity, jacobian


def hamiltonian_of(bound: BoundProblem) -> HamiltonianFunction:
    """`H` of the state, followed by the observable's integral if it is one. That coordinate's momentum is λ."""
    system, functional = bound.system, bound.functional
    rate = functional.rate
    if rate is None:
        return system.hamiltonian

    def extended(t: Tensor, y: Tensor, momenta: Tensor) -> Tensor:
        x, theta, multiplier = y[..., :-1], momenta[..., :-1], momenta[..., -1:]
        if not functional.on_noise:
            return system.hamiltonian(t, x, theta) + (multiplier * functional.at(t, x))[..., 0]
        u = system.optimal_control(t, x, theta) + multiplier * noise_weights(bound, t, x)
        mean = (multiplier * rate(t, x, torch.zeros_like(u)))[..., 0]  # a field's current has one
        return (theta * system.drift(t, x)).sum(-1) + u.square().sum(-1) / 2 + mean

    return extended


def noise_weights(bound: BoundProblem, t: Tensor, x: Tensor) -> Tensor:
    """The `g` `(..., controls)` of an integrand `g·u`."""
    assert bound.functional.rate is not None
    with autograd_on():
        u = x.new_zeros(*x.shape[:-1], bound.system.controls, requires_grad=True)
        return pull_back(bound.functional.rate(t, x, u).sum(), [u], create_graph=True)[0]


def boundaries_of(bound: BoundProblem, level: Tensor) -> Boundaries:
    """The conditions on an instanton whose observable is `level` at the horizon."""
    system, functional, start = bound.system, bound.functional, bound.system.start
    if bound.horizon == math.inf:
        rest, covariance = stationary_law(system, start)
        return Boundaries(system.hamiltonian, fixed_launch(rest), covariance, observed(bound, level))
    fixed = Boundaries(
        hamiltonian_of(bound), system.initial.launch, start.new_zeros(len(start), len(start)), observed(bound, level)
    )
    return fixed if functional.rate is None else with_integral(fixed)


def observed(bound: BoundProblem, level: Tensor | float = 0.0) -> Callable[[Tensor], Tensor]:
    """`F − level`, as a function of the last `y`."""
    if bound.functional.rate is not None:
        return lambda y: y[..., -1] - level
    end = end_time(bound)
    return lambda x: bound.functional.at(end, x)[..., 0] - level


def end_time(bound: BoundProblem) -> Tensor:
    """The time of the event, which is zero on an infinite horizon."""
    return bound.system.start.new_tensor(bound.horizon if bound.horizon < math.inf else 0.0)


def fixed_launch(state: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """The launch of a start that has no inputs."""
    return lambda inputs: (state.expand(*inputs.shape[:-1], -1), inputs.sum(-1))


def with_integral(boundaries: Boundaries) -> Boundaries:
    """The same start with one more coordinate, which begins at zero."""

    def launch(inputs: Tensor) -> tuple[Tensor, Tensor]:
        first, cost = boundaries.launch(inputs)
        return pad(first, (0, 1)), cost

    return replace(boundaries, launch=launch, covariance=pad(boundaries.covariance, (0, 1, 0, 1)))


def stationary_law(system: System, rest: Tensor) -> tuple[Tensor, Tensor]:
    """The stable point `rest` and the covariance around it, which both follow the model's tensors to first order."""
    size, basis, t = system.size, moving_directions(system), rest.new_zeros(1)

    def linearised(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        _, velocity, jacobian = flow(system.hamiltonian, t, torch.cat([x, torch.zeros_like(x)])[None])
        slope, noise = (basis.T @ block @ basis for block in jacobian[0, :size].split(size, 1))
        return velocity[0, :size] @ basis, slope, noise

    drift, slope, noise = linearised(rest)
    if torch.is_grad_enabled():
        rest = rest - basis @ torch.linalg.solve(slope.detach(), drift)
        _, slope, noise = linearised(rest)
    return rest, basis @ solve_lyapunov(slope, noise) @ basis.T
