import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch

import ldtorch as ld


def heat_mesh(cells, wind=0.0):
    """Finite volumes for u_t + wind·u_x = u_xx − u on unequal cells of [0, 1], with no diffusion through the ends."""
    edges = np.linspace(0, 1, cells + 1) ** 1.5
    volumes, centres = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    jumps = np.diff(np.eye(cells), axis=0)
    upwind = np.eye(cells, k=-1) - np.eye(cells)
    matrix = (wind * upwind - jumps.T @ (jumps / np.diff(centres)[:, None])) / volumes[:, None] - np.eye(cells)
    return matrix, volumes, centres


def variance_of(matrix, source, horizon):
    stationary = scipy.linalg.solve_continuous_lyapunov(matrix, -source)
    flow = scipy.linalg.expm(matrix * horizon) if horizon < math.inf else 0 * matrix
    return stationary - flow @ stationary @ flow.T


def solve(model, cells, horizon, observable=lambda x: x[-1], steps=None, **options):
    return ld.find_instanton(ld.Problem(model, observable, [0.0] * cells, horizon, steps), target=1.0, **options)


@pytest.mark.parametrize("horizon", [0.5, math.inf])
@pytest.mark.parametrize("wind", [0.0, 3.0, 200.0])
def test_a_stiff_mesh_matches_its_gramian_in_few_steps(wind, horizon):
    matrix, volumes, _ = heat_mesh(20, wind)
    instanton = solve(ld.SDE(linear=scipy.sparse.csr_array(matrix), weights=volumes), 20, horizon)
    expected = 0.5 / variance_of(matrix, np.diag(1 / volumes), horizon)[-1, -1]
    assert instanton.action == pytest.approx(expected, rel=1e-6)
    assert instanton.steps <= 512


def test_drift_adds_to_a_rotating_matrix_under_one_shared_noise():
    matrix = np.kron(np.diag([1.0, 2, 30, 400, 5000]), [[-1, 2], [-2, -1]])
    model = ld.SDE(lambda x: -x, np.ones((10, 1)), linear=matrix, weights=np.arange(1, 11))
    expected = 0.5 / variance_of(matrix - np.eye(10), np.ones((10, 10)), 1.0).sum()
    assert solve(model, 10, 1.0, torch.sum).action == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("cells", [10, 40])
def test_action_momentum_and_control_do_not_depend_on_the_mesh(cells):
    matrix, volumes, _ = heat_mesh(cells)
    weights = torch.tensor(volumes)
    instanton = solve(ld.SDE(noise=2.0, linear=matrix, weights=weights), cells, 1.0, lambda x: weights @ x)
    multiplier = 1 / (2 * (1 - math.exp(-2)))
    assert instanton.action == pytest.approx(multiplier / 2, rel=1e-6)
    np.testing.assert_allclose(instanton.momentum[-1], multiplier, rtol=1e-5)
    np.testing.assert_allclose(instanton.control[-1], 2 * multiplier, rtol=1e-5)


def test_weights_alone_scale_the_noise():
    model = ld.SDE(lambda x: -x, weights=[0.5, 3.0])
    assert solve(model, 2, math.inf).action == pytest.approx(3.0, rel=1e-6)


def test_multiplicative_noise_on_a_mesh_is_geometric_for_a_uniform_state():
    matrix, volumes, _ = heat_mesh(10)
    model = ld.SDE(noise=lambda x: x[:, None], linear=matrix, weights=volumes)
    instanton = ld.find_instanton(ld.Problem(model, lambda x: x[0], [1.0] * 10, 1.0), target=2.0)
    assert instanton.action == pytest.approx((math.log(2) + 1) ** 2 / 2, rel=1e-6)


def test_action_differentiates_in_the_matrix_and_the_weights():
    matrix, volumes = (torch.tensor(array, requires_grad=True) for array in heat_mesh(10)[:2])
    action = solve(ld.SDE(linear=matrix, weights=volumes), 10, math.inf).action
    action.backward()
    # The stationary variance is inversely proportional to either.
    for tensor in (matrix, volumes):
        assert (tensor.grad * tensor.detach()).sum() == pytest.approx(action.item(), rel=1e-5)


def test_float32_on_the_device_of_the_start():
    matrix, volumes, _ = heat_mesh(10, 1.0)
    problem = ld.Problem(ld.SDE(linear=matrix, weights=volumes), lambda x: x[-1], torch.zeros(10), 1.0)
    with torch.device("meta"):
        action = ld.find_instanton(problem, target=1.0).action
    assert float(action) == pytest.approx(0.5 / variance_of(matrix, np.diag(1 / volumes), 1.0)[-1, -1], rel=3e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "drift is missing"),
        ({"linear": np.eye(2)}, "3 × 3"),
        ({"linear": lambda k: -k}, "linear must be"),
        ({"linear": -np.eye(3), "weights": [1, 0, 1]}, "positive volume"),
        ({"linear": -np.eye(3), "weights": [1, 1]}, "positive volume"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(ld.InputError, match=words):
        solve(ld.SDE(**arguments), 3, 1.0)
