"""A normal start together with noise in time."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats
from torch import distributions as D

import ldtorch as ld

A = torch.tensor([[-1.0, 2.0], [-0.5, -0.3]], dtype=torch.float64)
SIGMA, C = A.new_tensor([[0.0], [0.7]]), A.new_tensor([[0.5, 0.2], [0.2, 0.3]])
MEAN = A.new_tensor([1.0, -0.5])


def linear_problem(covariance=C, mean=MEAN):
    return ld.Problem(ld.SDE(lambda x: A @ x, SIGMA), lambda x: x[0], D.MultivariateNormal(mean, covariance), 1.0)


def moments():
    """The mean of x₀(1), and the parts of its variance that come from the start and from the noise."""
    flow, stationary = linalg.expm(A.numpy()), linalg.solve_continuous_lyapunov(A.numpy(), -(SIGMA @ SIGMA.T).numpy())
    return flow[0] @ MEAN.numpy(), flow[0] @ C.numpy() @ flow[0], (stationary - flow @ stationary @ flow.T)[0, 0]


def test_the_starts_rate_adds_to_the_action():
    mean, from_start, from_noise = moments()
    instanton, multiplier = ld.find_instanton(linear_problem(), target=2), (2 - mean) / (from_start + from_noise)
    assert instanton.action == pytest.approx(multiplier * (2 - mean) / 2, rel=1e-7)
    assert instanton.contributions.sum() == pytest.approx(multiplier**2 * from_start / 2, rel=1e-5)
    assert instanton.path[0] == pytest.approx(instanton.parameters)
    assert instanton.parameters == pytest.approx(MEAN + C @ instanton.momentum[0], rel=1e-5)


@pytest.mark.parametrize("method", ["importance", "cloning", "splitting"])
def test_samplers_draw_the_start_with_covariance_eps_c(method):
    mean, *variances = moments()
    estimate = ld.estimate(linear_problem(), above=1, eps=0.25, method=method, samples=20_000, seed=0)
    exact = stats.norm.sf(1, mean, (0.25 * sum(variances)) ** 0.5)
    assert abs(estimate.value - exact) < 3.5 * estimate.std_error < 0.6 * exact


def test_simulate_spreads_the_first_state():
    problem = linear_problem()
    first = ld.simulate(problem.model, problem.start, 1.0, eps=0.1, samples=20_000, steps=1, seed=0).states[0]
    np.testing.assert_allclose(first.T.cov(), 0.1 * C, atol=2e-3)


def test_the_actions_gradient_reaches_the_mean_and_the_covariance():
    mean, from_start, from_noise = moments()
    scale, multiplier = A.new_ones(()).requires_grad_(), (2 - mean) / (from_start + from_noise)
    ld.find_instanton(linear_problem(scale * C, scale * MEAN), target=2).action.backward()
    assert scale.grad == pytest.approx(-multiplier * mean - multiplier**2 * from_start / 2, rel=1e-5)


def test_a_field_that_starts_in_its_stationary_law_stays_in_it():
    grid = ld.Grid(16)
    start = ld.GaussianField(grid, lambda k: 1 / (2 + 0.2 * k**2))
    problem = ld.Problem(ld.SPDE(grid, lambda k: -1 - 0.1 * k**2), lambda u: u[0], start, 0.5)
    with torch.device("meta"):
        action = ld.find_instanton(problem, target=1).action
    assert action == pytest.approx(math.pi / sum(1 / (2 + 0.2 * k**2) for k in range(-7, 9)), rel=1e-6)


def test_other_laws_jump_processes_and_infinite_horizons_are_refused():
    model, start = ld.SDE(lambda x: -x), D.Normal(torch.ones(1), 1.0)
    for problem, message in [
        (ld.Problem(model, torch.sum, D.Exponential(torch.ones(1)), 1.0), "must be a Normal"),
        (ld.Problem(ld.examples.schlogl(), torch.sum, start, 1.0), "lattice"),
        (ld.Problem(model, torch.sum, start, math.inf), "forgets the start"),
    ]:
        with pytest.raises(ld.InputError, match=message):
            ld.find_instanton(problem, target=2)
