"""Minima on kinks, starts with infinite derivatives, and routes that leave the functions' domain."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize, nnls

import ldtorch as ld
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.optimise.nonnegative import least_nonnegative

LIKE = torch.zeros((), dtype=torch.float64)
VARIANCE = (1 - math.exp(-2)) / 2


@pytest.mark.parametrize("shape", [(12, 5), (4, 9)])
def test_the_signed_programme_is_nonnegative_least_squares(shape):
    matrix, wanted = fixed_normals(shape, LIKE).numpy(), fixed_normals(shape[:1], LIKE, 1).numpy()
    weights = least_nonnegative(matrix.T @ matrix, matrix.T @ wanted)
    assert weights.min() >= 0
    assert np.linalg.norm(matrix @ weights - wanted) == pytest.approx(nnls(matrix, wanted)[1], abs=1e-7)


@pytest.mark.long
def test_a_concave_relu_network_has_the_design_point_of_its_quadratic_programme():
    weights, biases = fixed_normals((6, 5), LIKE), fixed_normals((6,), LIKE, 1) / 3
    level = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    law = ld.RandomParameters(torch.distributions.Normal(LIKE.expand(5), 1.0))
    found = ld.find_instanton(ld.Problem(law, lambda x: x.sum() - (weights @ x + biases).relu().sum()), above=level)
    # With one more unknown for each unit, the constraints are linear.
    rows = np.block([[np.ones(5), -np.ones(6)], [-weights.numpy(), np.eye(6)], [np.zeros((6, 5)), np.eye(6)]])
    constraint = {"type": "ineq", "fun": lambda y: rows @ y - np.r_[3, biases, np.zeros(6)]}
    right = minimize(lambda y: y[:5] @ y[:5] / 2, np.zeros(11), constraints=constraint, tol=1e-12).fun
    assert found.on_kink and found.action.item() == pytest.approx(right, rel=1e-6)
    with pytest.raises(RuntimeError, match="kink"):
        found.action.backward()


@pytest.mark.long
def test_the_lesser_of_two_outputs_is_raised_with_the_momenta_of_both():
    problem = ld.Problem(ld.SDE(lambda x: -x), lambda x: torch.minimum(x[0], 2 * x[1]), [0.0, 0.0], 1.0, 20)
    found = ld.find_instanton(problem, target=1, starts=1)
    assert found.action == pytest.approx(1.25 / (2 * VARIANCE), rel=1e-6)
    assert found.momentum[-1].tolist() == pytest.approx([1 / VARIANCE, 0.5 / VARIANCE], rel=1e-5)
    with pytest.raises(ld.InputError, match="kink"):
        ld.tail_probability(problem, above=1, eps=0.05, starts=1)


def test_a_square_root_diffusion_from_zero_has_the_rate_of_a_gamma_variable():
    ratio = 1.5 / (1 - math.exp(-1))
    found = ld.find_instanton(ld.Problem(ld.SDE(lambda x: 1 - x, torch.sqrt), torch.sum, [0.0], 1.0), target=1.5)
    assert found.action == pytest.approx(2 * (ratio - 1 - math.log(ratio)), rel=1e-6)


@pytest.mark.parametrize(
    ("drift", "observable", "culprit"),
    [
        (lambda x: 0 * (1 - x).sqrt(), torch.sum, "model"),
        (lambda x: 0 * x, lambda x: x + 0 * (1 - x).sqrt(), "observable"),
    ],
)
def test_a_nan_on_the_route_is_named(drift, observable, culprit):
    with pytest.raises(ld.ConvergenceError, match=f"{culprit} returns NaN .* the state (0.9|1)"):
        ld.find_instanton(ld.Problem(ld.SDE(drift), observable, [0.0], 1.0, 16), target=2, starts=1)
