"""Seeded random models against independent routes, and the changes that must leave an answer alone."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import brentq
from scipy.stats import norm, ortho_group

import ldtorch as ld

SEEDS = range(4)


def linear_system(seed):
    """A stable `A`, a `σ` that may have fewer columns than rows, a start and an observed direction."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 7)
    a = rng.normal(size=(size, size))
    a -= (np.linalg.eigvals(a).real.max() + rng.uniform(0.3, 1)) * np.eye(size)
    sigma = rng.normal(size=(size, rng.integers(1, size + 1)))
    return a, sigma, rng.normal(size=size), rng.normal(size=size)


@pytest.mark.parametrize("horizon", [1.7, math.inf])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_linear_system_matches_its_gramian(seed, horizon):
    a, sigma, start, c = linear_system(seed)
    steady = solve_continuous_lyapunov(a, -sigma @ sigma.T)
    start, flow = (start, expm(a * horizon)) if horizon < math.inf else (0 * start, 0 * a)
    mean, variance = c @ flow @ start, c @ (steady - flow @ steady @ flow.T) @ c
    matrix, direction = torch.tensor(a), torch.tensor(c)
    problem = ld.Problem(ld.SDE(lambda x: matrix @ x, sigma), lambda x: direction @ x, start, horizon)
    tail = ld.tail_probability(problem, above=mean + 2 * variance**0.5, eps=0.25)
    instanton = tail.instantons[0]
    assert abs(instanton.action - 2) <= instanton.action_error + 1e-10 < 1e-5
    assert tail.value.item() == pytest.approx(norm.sf(4), rel=1e-4)


def rotating_well(seed):
    """`b = −(a/2 + J)∇V` with `J` antisymmetric, whose quasipotential is `V`: a tilted double well in `size` axes."""
    rng = np.random.default_rng(seed)
    size, tilt = rng.integers(2, 5), rng.uniform(-0.2, 0.2)
    sigma, turn = np.eye(size) + 0.25 * rng.normal(size=(size, size)), 0.4 * rng.normal(size=(size, size))
    mobility = torch.tensor(sigma @ sigma.T / 2 + turn - turn.T)
    stiffness, bend = torch.tensor(rng.uniform(1, 3, size - 1)), torch.tensor(0.4 * rng.normal(size=size - 1))

    def potential(x):
        return x[0] ** 4 / 4 - x[0] ** 2 / 2 + tilt * x[0] + (stiffness * (x[1:] - bend * x[0] ** 2) ** 2).sum() / 2

    rests = [torch.cat([q[None], bend * q**2]) for q in torch.tensor(np.sort(np.roots([1, 0, -1, tilt])))]
    return ld.SDE(lambda x: -mobility @ torch.func.grad(potential)(x), sigma), potential, rests


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.long("0", "3")
def test_a_gradient_with_rotation_matches_its_potential(seed):
    model, potential, (left, saddle, right) = rotating_well(seed)
    transition, barrier = ld.find_transition(model, left, right), potential(saddle) - potential(left)
    assert abs(transition.action - barrier) <= transition.action_error + 1e-12 < 1e-5 * barrier
    torch.testing.assert_close(transition.saddle, saddle, rtol=0, atol=1e-6)
    nearby = left + 0.15 * torch.tensor(np.random.default_rng(seed).normal(size=(3, len(left))))
    heights = torch.vmap(potential)(nearby) - potential(left)
    torch.testing.assert_close(ld.quasipotential(model, left, nearby), heights, rtol=1e-4, atol=0)


@pytest.mark.parametrize("seed", SEEDS)
def test_one_species_matches_its_integral(seed):
    inflow, feedback, decay, crowding, reach = np.random.default_rng(seed).uniform(0.5, 2, 5)

    def up(x):
        return inflow + feedback * x / (1 + x)

    def down(x):
        return decay * x + crowding * x**2

    rest = brentq(lambda x: up(x) - down(x), 1e-3, 10, xtol=1e-14)
    end = rest * (1 + reach) ** (-1) ** seed
    exact = quad(lambda x: math.log(down(x) / up(x)), rest, end, epsabs=1e-13)[0]
    model = ld.ReactionNetwork([[1], [-1]], lambda x: (up(x[0]), down(x[0])))
    stationary = ld.find_instanton(ld.Problem(model, lambda x: x[0], [rest], math.inf), target=end)
    for found in (stationary, ld.find_transition(model, [rest], [end])):
        assert abs(found.action - exact) <= found.action_error + 1e-12 < 1e-5 * exact


class View:
    """One nonlinear model with multiplicative noise, seen in the coordinates `y = Mx` and with time sped up.

    A matrix `M` with more than three columns adds coordinates that relax by themselves, and that nothing observes.
    """

    def __init__(self, seed, matrix=None, speed=1.0):
        rng = np.random.default_rng(seed)
        self.matrix = torch.tensor(np.eye(3) if matrix is None else matrix)
        inverse, size = self.matrix.inverse(), len(self.matrix)
        coupling, mixing = (torch.tensor(0.3 * rng.normal(size=(3, 3))) for _ in range(2))
        spread = torch.block_diag(torch.eye(3) + mixing, torch.eye(size - 3))

        def drift(y):
            x = inverse @ y
            return speed * self.matrix @ (torch.cat([coupling @ (x[:3] + x[:3].roll(1) ** 2), 0 * x[3:]]) - 1.5 * x)

        def noise(y):
            return speed**0.5 * self.matrix @ spread * (1 + 0.3 * (inverse @ y)[1].tanh())

        self.model, self.horizon = ld.SDE(drift, noise), 1 / speed
        self.rest, self.observable = torch.zeros(size, dtype=torch.float64), lambda y: (inverse @ y)[0]

    def answers(self):
        tail = ld.tail_probability(ld.Problem(self.model, self.observable, self.rest, self.horizon), above=0.8, eps=0.1)
        stationary = ld.find_instanton(ld.Problem(self.model, self.observable, self.rest, math.inf), target=0.8)
        transition = ld.find_transition(self.model, self.rest, self.matrix[:, :3] @ self.rest.new_tensor([0.5, 0.2, 0]))
        return torch.stack([tail.action, tail.prefactor, stationary.action, transition.action])


CHANGES = {
    "rotation": {"matrix": ortho_group.rvs(3, random_state=0)},
    "units": {"matrix": np.diag([1e3, 1.0, 1e-3])},
    "slow time": {"speed": 1e-5},
    "fast time": {"speed": 1e5},
    "idle coordinate": {"matrix": np.eye(4)},
}


@pytest.mark.parametrize(("seed", "change"), list(enumerate(CHANGES)))
@pytest.mark.long("2-slow time", "3-fast time")
def test_an_answer_does_not_depend_on_how_the_model_is_written(seed, change):
    torch.testing.assert_close(View(seed, **CHANGES[change]).answers(), View(seed).answers(), rtol=2e-5, atol=0)
