"""An excitable neuron with a random start."""

import torch
from torch import Tensor

from ldtorch.binding.arguments import placement, to_tensor
from ldtorch.models.parameters import RandomParameters
from ldtorch.problems.observables import TimeMaximum
from ldtorch.problems.problem import Problem

Number = float | Tensor


def fitzhugh_nagumo(*, nu: Number = 0.1, a: Number = 1.1, variance: Number = 2.0) -> RandomParameters:
    """`dx/dt = (x − x³/3 − y)/ν`, `dy/dt = x + a`, as in Grafke and Vanden-Eijnden (2019).

    The two parameters are the start: normal around the fixed point `(−a, a³/3 − a)`, with this `variance` in each
    coordinate. So a problem takes `start=lambda theta: theta`.
    """

    def drift(state: Tensor) -> tuple[Tensor, Tensor]:
        x, y = state
        return (x - x**3 / 3 - y) / nu, x + a

    like = placement([nu, a, variance])
    rest = to_tensor([-a, a**3 / 3 - a], like)
    law = torch.distributions.Normal(rest, to_tensor(variance, like).sqrt(), validate_args=False)
    return RandomParameters(law, drift)


def fitzhugh_nagumo_problem(*, horizon: float = 5.0, steps: int | None = None, **parameters: Number) -> Problem:
    """The height of a spike, `max x(t)`, in `fitzhugh_nagumo(**parameters)`."""
    return Problem(fitzhugh_nagumo(**parameters), TimeMaximum(lambda x: x[0]), lambda theta: theta, horizon, steps)
