"""One model of each kind for which the law of the observable is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from ldtorch.models.ensemble import Ensemble
from ldtorch.models.fields.grid import Grid
from ldtorch.models.fields.spde import SPDE
from ldtorch.models.hamiltonian import Hamiltonian
from ldtorch.models.maps import Map
from ldtorch.models.network import ReactionNetwork
from ldtorch.models.parameters import RandomParameters
from ldtorch.models.sde import SDE
from ldtorch.models.simulator import Simulator
from ldtorch.problems.problem import Problem

# Models that step through time take this many steps, since on a GPU each costs its launches whatever its size.
_FEW_STEPS = 16


@dataclass(frozen=True)
class Case:
    """A `problem` over a unit of time, and what is known of it. Whatever is None, the model cannot be asked.

    Attributes:
        action: the rate function `I(z)`.
        tail: `P(F ≥ z)` as a function of `(z, ε)`.
        stationary: `I(z)` over an infinite horizon.
        climb: a state, and the action of the transition to it.
        level, eps: a threshold, and a noise at which plain sampling reaches it.
        attractor: the fixed point, if the start is not.
    """

    problem: Problem
    action: Callable[[float], float] | None
    tail: Callable[[float, float], float] | None
    stationary: Callable[[float], float] | None = None
    climb: tuple[Tensor, float] | None = None
    level: float = 1.0
    eps: float = 0.6
    attractor: Tensor | None = None

    @property
    def rest(self) -> Any:
        """Where an infinite horizon begins."""
        return self.problem.start if self.attractor is None else self.attractor


def normal_tail(deviations: float) -> float:
    """The chance that a standard normal exceeds this."""
    return math.erfc(deviations / math.sqrt(2)) / 2


def variance(rate: float, horizon: float = 1.0) -> float:
    """That of `dX = −rate·X dt + dW` from a given start."""
    return -math.expm1(-2 * rate * horizon) / (2 * rate)


def _normal(problem: Problem, spread: float, settled: float | None = None, climb: Any = None) -> Case:
    """`F` is normal with the variance `ε·spread`, or `ε·settled` in the long run."""
    return Case(
        problem,
        lambda z: z**2 / (2 * spread),
        lambda z, eps: normal_tail(z / math.sqrt(eps * spread)),
        None if settled is None else lambda z: z**2 / (2 * settled),
        climb,
        eps=1 / (4 * spread),
    )


def _first(x: Tensor) -> Tensor:
    return x[0]


def _rotating(like: Tensor) -> Case:
    """A network as the drift. Rotation changes neither the variance of a coordinate nor the quasipotential."""
    drift = nn.utils.skip_init(nn.Linear, 2, 2, bias=False, dtype=like.dtype, device=like.device).requires_grad_(False)
    drift.weight.copy_(like.new_tensor([[-1.0, 1.0], [-1.0, -1.0]]))
    return _normal(Problem(SDE(drift), _first, like.new_zeros(2), 1.0), variance(1), 0.5, (like.new_ones(2), 2.0))


def _geometric(like: Tensor) -> Case:
    """`dX = √ε X dW`, whose logarithm is normal with the mean `−ε/2`."""
    return Case(
        Problem(SDE(torch.zeros_like, lambda x: x), _first, like.new_ones(1), 1.0),
        lambda z: math.log(z) ** 2 / 2,
        lambda z, eps: normal_tail((math.log(z) + eps / 2) / math.sqrt(eps)),
        level=2.0,
        eps=0.15,
    )


def _wide(like: Tensor) -> Case:
    """Too many coordinates for the parallel engine. Passing them round a ring leaves their sum alone."""
    model = SDE(lambda x: (x.roll(1) - x.roll(-1)) / 2 - x)
    return _normal(Problem(model, lambda x: x.sum() / 6, like.new_zeros(36), 1.0, _FEW_STEPS), variance(1))


def _mesh(like: Tensor) -> Case:
    model = SDE(lambda x: -x, linear=like.new_tensor([[-20.0, 20.0], [20.0, -20.0]]), weights=[0.5, 0.5])
    return _normal(
        Problem(model, torch.mean, like.new_zeros(2), 1.0, _FEW_STEPS), variance(1), 0.5, (like.new_ones(2), 1.0)
    )


def _field(model: SPDE, like: Tensor, modes: list[tuple[float, float]]) -> Case:
    """The value at the first point. Each driven mode has a squared amplitude there, and a rate of decay."""
    start = like.new_zeros(model.grid.shape)
    spread, settled = (sum(weight * variance(rate, span) for weight, rate in modes) for span in (1.0, math.inf))
    return _normal(Problem(model, lambda u: u.flatten()[0], start, 1.0, _FEW_STEPS), spread, settled, (start + 1, 1.0))


def _periodic(like: Tensor) -> Case:
    """Advection, in two dimensions, changes no variance."""
    model = SPDE(
        Grid((8, 8), 1.0),
        lambda x, y: -1 - (x**2 + y**2) / 100,
        flux=lambda u: (u / 10, -u / 20),
        spectrum=lambda x, y: (x.abs() < 7) & (y.abs() < 7),
    )
    return _field(
        model, like, [(1, 1 + (2 * math.pi) ** 2 * (m**2 + n**2) / 100) for m, n in product((-1, 0, 1), repeat=2)]
    )


def between_walls(like: Tensor, points: int = 16) -> Case:
    """The heat equation, with noise on its three longest cosines."""
    model = SPDE(Grid(points, 1.0, boundary="neumann"), lambda k: -1 - k**2 / 100, spectrum=lambda k: k.abs() < 7)
    weights = [1.0] + [2 * math.cos(m * math.pi / (2 * points)) ** 2 for m in (1, 2)]
    return _field(model, like, [(weight, 1 + (m * math.pi) ** 2 / 100) for m, weight in enumerate(weights)])


def _map(like: Tensor) -> Case:
    """Two steps that each halve the state."""
    problem = Problem(Map(lambda x: x / 2), _first, like.new_zeros(1), 2, 2)
    return _normal(problem, 1.25, 4 / 3, (like.new_ones(1), 3 / 8))


def _network(like: Tensor) -> Case:
    """Births at the rate 1 and deaths at the rate `x`, from none: the count is Poisson."""

    def action(z: float, mean: float = 1 - math.exp(-1)) -> float:
        return z * math.log(z / mean) - z + mean

    def tail(z: float, eps: float) -> float:
        mean, least = (1 - math.exp(-1)) / eps, round(z / eps)
        return sum(math.exp(n * math.log(mean) - mean - math.lgamma(n + 1)) for n in range(least, 4 * least + 40))

    problem = Problem(ReactionNetwork([[1], [-1]], lambda x: (1.0, x[0])), _first, like.new_zeros(1), 1.0)
    rest = like.new_ones(1)
    return Case(problem, action, tail, lambda z: action(z, 1), (2 * rest, action(2, 1)), 1.5, 0.25, rest)


def _hamiltonian(like: Tensor) -> Case:
    problem = Problem(Hamiltonian(lambda x, theta: (theta**2 / 2 - x * theta).sum()), _first, like.new_zeros(1), 1.0)
    return Case(problem, lambda z: z**2 / (2 * variance(1)), None, lambda z: z**2, (like.new_ones(1), 1.0))


def _parameters(like: Tensor) -> Case:
    return _normal(Problem(RandomParameters(Normal(like.new_zeros(4), 1.0)), torch.sum), 4.0)


def _driven(like: Tensor) -> Case:
    model = RandomParameters(Normal(like.new_zeros(1), 1.0), lambda x, push: push - x)
    return _normal(Problem(model, _first, like.new_zeros(1), 1.0), (1 - math.exp(-1)) ** 2)


def _uncertain(like: Tensor) -> Case:
    return _normal(Problem(SDE(torch.neg), _first, Normal(like.new_zeros(1), 1.0), 1.0), variance(1) + math.exp(-2))


def _ensemble(like: Tensor) -> Case:
    def tail(z: float, eps: float) -> float:
        return sum(normal_tail((z - x / math.e) / math.sqrt(eps * variance(1))) for x in (-0.5, 0.5)) / 2

    return Case(Problem(SDE(torch.neg), _first, Ensemble(like.new_tensor([[-0.5], [0.5]])), 1.0), None, tail)


def _simulator(like: Tensor) -> Case:
    def step(t: float, x: Tensor, dt: float, generator: torch.Generator) -> Tensor:
        noise = torch.randn(x.shape, generator=generator, dtype=x.dtype, device=x.device)
        return math.exp(-dt) * x + math.sqrt(variance(1, dt)) * noise

    problem = Problem(Simulator(step, 0.05, arrays="torch", batched=True), _first, like.new_zeros(1), 1.0)
    return Case(problem, None, lambda z, eps: normal_tail(z / math.sqrt(variance(1))), level=1.3, eps=1.0)


CASES: dict[str, Callable[[Tensor], Case]] = {
    "SDE, a module": _rotating,
    "SDE, multiplicative": _geometric,
    "SDE, 36 coordinates": _wide,
    "SDE on a mesh": _mesh,
    "SPDE, periodic 2D": _periodic,
    "SPDE between walls": between_walls,
    "Map": _map,
    "ReactionNetwork": _network,
    "Hamiltonian": _hamiltonian,
    "RandomParameters": _parameters,
    "parameters and a drift": _driven,
    "a normal start": _uncertain,
    "an Ensemble": _ensemble,
    "Simulator": _simulator,
}
"""Each is built on the dtype and device of a tensor."""
