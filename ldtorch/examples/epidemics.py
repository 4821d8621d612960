"""An epidemic with vaccination, in the diffusion approximation."""

from torch import Tensor

from ldtorch.models.sde import SDE
from ldtorch.problems.problem import Problem


def sir(*, mu: float = 0.1, beta: float = 0.8, gamma: float = 0.2, q: float = 0.1, population: float = 1500) -> SDE:
    """The susceptible and infected fractions `(s, i)` of a `population`, after Grafke and Vanden-Eijnden (2019).

    `mu` is the rate of birth and death, `beta` of infection and `gamma` of recovery. A share `q` of the newborn is
    vaccinated.
    """
    births, person = mu * (1 - q), 1 / population

    def drift(x: Tensor) -> tuple[Tensor, Tensor]:
        s, i = x
        infections = beta * s * i
        return births - mu * s - infections, infections - (mu + gamma) * i

    def noise(x: Tensor) -> tuple[Tensor, Tensor]:
        s, i = x
        infections = beta * s * i
        return (person * (births + mu * s + infections)).sqrt(), (person * (infections + (mu + gamma) * i)).sqrt()

    return SDE(drift, noise)


def sir_problem(
    *,
    horizon: float = 100.0,
    steps: int | None = 1000,
    mu: float = 0.1,
    beta: float = 0.8,
    gamma: float = 0.2,
    q: float = 0.1,
    population: float = 1500,
) -> Problem:
    """The infected fraction at the `horizon`, from the endemic state. The review asks for `above=0.2`."""
    susceptible = (mu + gamma) / beta
    endemic = [susceptible, mu * (1 - q - susceptible) / (mu + gamma)]
    return Problem(
        sir(mu=mu, beta=beta, gamma=gamma, q=q, population=population), lambda x: x[1], endemic, horizon, steps
    )
