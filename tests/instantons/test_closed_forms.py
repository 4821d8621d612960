import math

import numpy as np
import pytest
import scipy.linalg
import torch

import ldtorch as ld

OU = ld.SDE(lambda x: -x)
BROWNIAN = ld.SDE(lambda x: 0 * x)
OU_ACTION = 1 / (1 - math.exp(-2))


def first(x):
    return x[0]


def assert_action(instanton, exact, rel=1e-6):
    error = abs(instanton.action.item() - exact)
    assert instanton.converged
    assert error <= rel * exact
    assert error <= instanton.action_error + 1e-14 * exact


def gramian(matrix, covariance, horizon):
    size = len(matrix)
    block = scipy.linalg.expm(np.block([[-matrix, covariance], [np.zeros_like(matrix), matrix.T]]) * horizon)
    return block[size:, size:].T @ block[:size, size:]


def test_ornstein_uhlenbeck_path_momentum_and_control():
    k, sigma, z = 0.7, 1.3, 2.0
    found = ld.find_instanton(ld.Problem(ld.SDE(lambda x: -k * x, sigma), first, [0.0], 2.0), target=z)
    variance = sigma**2 * (1 - math.exp(-4 * k)) / (2 * k)
    theta = z / variance * torch.exp(k * (found.times - 2))
    assert_action(found, z**2 / (2 * variance))
    assert found.multiplier == pytest.approx(z / variance, rel=1e-6)
    torch.testing.assert_close(found.path[:, 0], z * torch.sinh(k * found.times) / math.sinh(2 * k))
    torch.testing.assert_close(found.momentum[:, 0], theta)
    torch.testing.assert_close(found.control[:, 0], sigma * theta)
    torch.testing.assert_close(found.hamiltonian, (sigma * theta[0]).square().expand_as(theta) / 2)


@pytest.mark.parametrize("seed", range(4))
def test_random_linear_system_with_fewer_noises_matches_its_gramian(seed):
    rng = np.random.default_rng(seed)
    matrix, sigma, start, c = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=3), rng.normal(size=3)
    a, weights = torch.tensor(matrix), torch.tensor(c)
    problem = ld.Problem(ld.SDE(lambda x: a @ x, sigma), lambda x: weights @ x, start, 1.5)
    gap = 4 - c @ scipy.linalg.expm(1.5 * matrix) @ start
    assert_action(ld.find_instanton(problem, target=4), gap**2 / (2 * c @ gramian(matrix, sigma @ sigma.T, 1.5) @ c))


def test_vector_target_and_multiplier_match_the_gramian():
    matrix, z = np.array([[0.0, 1.0], [-1.0, -0.5]]), np.array([1.0, -2.0])
    covariance = gramian(matrix, np.diag([0.0, 1.0]), 3.0)
    problem = ld.Problem(ld.SDE(lambda x: (x[1], -x[0] - x[1] / 2), [[0], [1]]), lambda x: x, [0, 0], 3)
    found = ld.find_instanton(problem, target=z)
    assert_action(found, z @ np.linalg.solve(covariance, z) / 2)
    assert found.control.shape == (len(found.times), 1)
    assert ld.find_instanton(problem, multiplier=np.linalg.solve(covariance, z)).value.tolist() == pytest.approx(z)


@pytest.mark.parametrize(
    ("model", "observable", "start", "target", "exact"),
    [
        (ld.SDE(lambda x: 0 * x, lambda x: x), first, 1.0, 50.0, math.log(50) ** 2 / 4),
        (ld.SDE(lambda x: 0 * x, lambda x: x), first, 1.0, 1e-3, math.log(1e-3) ** 2 / 4),
        (BROWNIAN, ld.TimeIntegral(first), 0.0, 1.0, 3 / 16),
        (BROWNIAN, ld.TimeIntegral(lambda t, x: t * x[0]), 0.0, 1.0, 15 / (4 * 32)),
        (ld.SDE(lambda x: 0 * x, lambda t, x: t), first, 0.0, 1.0, 3 / 16),
        (ld.SDE(lambda t, x: torch.cos(t) + 0 * x), first, 0.0, 3.0, (3 - math.sin(2)) ** 2 / 4),
        (ld.SDE(lambda x: x - x**3), ld.NoiseIntegral(lambda x: 1.0), -1.0, 1.0, 1 / 4),
        (BROWNIAN, ld.NoiseIntegral(lambda t, x: t), 0.0, 1.0, 3 / 16),
        (BROWNIAN, lambda x: x[0] ** 3 - 3 * x[0], 0.5, 18.0, 2.5**2 / 4),
        (BROWNIAN, lambda x: torch.relu(x[0] - 1), 0.0, 1.0, 1.0),
    ],
    ids=["geometric", "small", "integral", "weighted", "growing", "forced", "noise", "timed-noise", "wiggly", "flat"],
)
def test_closed_forms_at_horizon_two(model, observable, start, target, exact):
    assert_action(ld.find_instanton(ld.Problem(model, observable, [start], 2.0), target=target), exact)


def test_control_of_a_noise_integral_is_its_weight():
    found = ld.find_instanton(ld.Problem(OU, ld.NoiseIntegral(lambda t, x: t), [0.0], 1.0), multiplier=2.0)
    torch.testing.assert_close(found.control[:, 0], 2 * found.times)


def test_square_has_two_minimisers_and_no_gradient_at_rest():
    found = ld.find_instanton(ld.Problem(OU, lambda x: x[0] ** 2, [0.0], 1.0), target=1.0, starts=4)
    assert sorted(round(each.path[-1, 0].item(), 5) for each in found.minimisers) == [-1, 1]
    for each in found.minimisers:
        assert_action(each, OU_ACTION)


@pytest.mark.parametrize("start", [0.0, -0.05])
def test_square_takes_the_cheaper_side_even_against_the_gradient(start):
    model = ld.SDE(lambda x: 0 * x, lambda x: torch.exp(x))
    found = ld.find_instanton(ld.Problem(model, lambda x: x[0] ** 2, [start], 1.0), target=1.0)
    assert_action(found, (math.exp(-start) - math.exp(-1)) ** 2 / 2)


def test_thresholds_cost_nothing_when_the_noiseless_path_meets_them():
    problem = ld.Problem(OU, first, [1.0], 1.0)
    free = ld.find_instanton(problem, above=0.2)
    assert (free.action, free.multiplier) == (0, 0)
    assert free.value == pytest.approx(math.exp(-1))
    assert ld.find_instanton(problem, below=0.4).action == 0
    assert_action(ld.find_instanton(problem, below=0.2), (0.2 - math.exp(-1)) ** 2 * OU_ACTION)


def test_stiff_drift():
    problem = ld.Problem(ld.SDE(lambda x: (-x[0], -1000 * x[1])), lambda x: x[0] + 30 * x[1], [0, 0], 1)
    assert_action(ld.find_instanton(problem, target=1), 1 / (1 / OU_ACTION + 0.9))


def test_chain_of_two_hundred_oscillators():
    count = 200
    stiffness = 3 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    springs, sigma = torch.tensor(stiffness), np.vstack([np.zeros((count, count)), np.eye(count)])
    model = ld.SDE(lambda x: torch.cat([x[count:], -springs @ x[:count] - x[count:] / 2]), sigma)
    found = ld.find_instanton(ld.Problem(model, lambda x: x[50], np.zeros(2 * count), 2), target=1)
    squares, modes = np.linalg.eigh(stiffness)
    variances = [gramian(np.array([[0, 1], [-square, -0.5]]), np.diag([0, 1]), 2)[0, 0] for square in squares]
    assert found.engine == "torchdiffeq"
    assert_action(found, 1 / (2 * modes[50] ** 2 @ variances))


def test_action_converges_at_fourth_order():
    exact = math.log(5) ** 2 / 2
    problems = (ld.Problem(ld.SDE(lambda x: 0 * x, lambda x: x), first, [1.0], 1.0, steps) for steps in (10, 20, 40))
    found = [ld.find_instanton(problem, target=5.0) for problem in problems]
    errors = [abs(each.action.item() - exact) for each in found]
    assert [len(each.times) for each in found] == [11, 21, 41]
    assert np.log2(errors[0] / errors[2]) / 2 == pytest.approx(4, abs=0.2)
    assert all(error <= each.action_error <= 20 * error for error, each in zip(errors, found, strict=True))


def test_rate_function_follows_a_stretch_that_is_not_convex():
    targets = [8.0, 0.5, 2.0, 1.0, 20.0]
    rates = ld.rate_function(ld.Problem(ld.SDE(lambda x: 0 * x, lambda x: x), first, [1.0], 1.0), targets)
    assert rates.values.tolist() == targets
    assert rates.actions.tolist() == pytest.approx([math.log(z) ** 2 / 2 for z in targets], rel=1e-6)
    assert rates.multipliers.tolist() == pytest.approx([math.log(z) / z for z in targets], rel=1e-5)
