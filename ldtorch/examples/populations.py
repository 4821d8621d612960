"""Predators and their prey."""

from typing import Any

from torch import Tensor

from ldtorch.equilibria.search import find_fixed_points
from ldtorch.models.sde import SDE
from ldtorch.problems.problem import Problem


def lotka_volterra(*, alpha: Any = 1.0, beta: Any = 5.0, gamma: Any = 1.0, delta: Any = 0.1) -> SDE:
    """Prey `a` and predators `b` with demographic noise (Grafke and Vanden-Eijnden, 2019).

    `b = (αa − βab + δ, βab − γb + δ)` and `σσᵀ = diag(αa + βab + δ, βab + γb + δ)`. Parameters may be tensors.
    """

    def drift(x: Tensor) -> tuple[Tensor, Tensor]:
        prey, predators = x
        eaten = beta * prey * predators
        return alpha * prey - eaten + delta, eaten - gamma * predators + delta

    def noise(x: Tensor) -> tuple[Tensor, Tensor]:
        prey, predators = x
        shared = beta * prey * predators + delta
        return (alpha * prey + shared).sqrt(), (gamma * predators + shared).sqrt()

    return SDE(drift, noise)


def lotka_volterra_problem(*, horizon: float = 10.0, steps: int | None = None, **parameters: Any) -> Problem:
    """A burst of prey: the number of prey at `horizon`, starting from the state in which both species coexist."""
    model = lotka_volterra(**parameters)
    (rest,) = find_fixed_points(model, guesses=[[0.2, 0.3]])
    return Problem(model, lambda x: x[0], rest.state, horizon, steps)
