import math

import numpy as np
import pytest
import scipy.linalg
import torch

import ldtorch as ld
from ldtorch.equilibria.stability import stationary_covariance

WELL = ld.SDE(lambda x: (x[0] - x[0] ** 3, -2 * x[1]))
EXCHANGE = ld.ReactionNetwork([[-1, 1], [1, -1]], lambda x: (2 * x[0], x[1]))


def states(points):
    return np.array([point.state.tolist() for point in points])


def test_a_box_gives_each_point_once_in_order_and_classified():
    points = ld.find_fixed_points(WELL, bounds=[(-2, 2), (-1, 1)])
    assert states(points) == pytest.approx(np.array([[-1, 0], [0, 0], [1, 0]]), abs=1e-12)
    assert [(point.stable, point.index) for point in points] == [(True, 0), (False, 1), (True, 0)]
    assert points[1].eigenvalues.tolist() == pytest.approx([1, -2])


def test_points_outside_the_box_are_left_out():
    assert len(ld.find_fixed_points(WELL, bounds=[(0.5, 2), (-1, 1)])) == 1
    assert ld.find_fixed_points(WELL, bounds=[(2, 3), (-1, 1)]) == []


def test_guesses_keep_their_order_and_merge():
    points = ld.find_fixed_points(WELL, guesses=[[2, 1], [-1, 0], [1.1, 0]])
    assert states(points) == pytest.approx(np.array([[1, 0], [-1, 0]]), abs=1e-12)


def test_lorenz_has_its_three_points():
    lorenz = ld.SDE(lambda x: (10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]))
    points = ld.find_fixed_points(lorenz, bounds=[(-30, 30), (-30, 30), (-5, 50)])
    arm = math.sqrt(72)
    assert states(points) == pytest.approx(np.array([[-arm, -arm, 27], [0, 0, 0], [arm, arm, 27]]), abs=1e-10)
    assert [point.index for point in points] == [2, 1, 2]


def test_many_roots_are_all_found():
    points = ld.find_fixed_points(ld.SDE(torch.sin), bounds=[(-20, 20)])
    assert states(points)[:, 0] == pytest.approx(math.pi * np.arange(-6, 7))


def test_the_genetic_switch_has_points_on_unlike_scales():
    points = ld.find_fixed_points(ld.examples.genetic_switch(), bounds=[(0, 200), (0, 40)])
    known = [[0.005880, 29.824629], [12.170789, 2.277768], [154.896181, 0.192436]]
    assert states(points) == pytest.approx(np.array(known), abs=1e-6)


@pytest.mark.parametrize("power", [2, 3])
def test_a_multiple_root_is_one_neutral_point(power):
    (point,) = ld.find_fixed_points(ld.SDE(lambda x: (x - 0.5) ** power), bounds=[(-1, 1)])
    assert point.state.item() == pytest.approx(0.5, abs=1e-8)
    assert not point.stable and point.index == 0


@pytest.mark.parametrize("drift", [lambda x: 1 + x**2, torch.exp, lambda x: 1 + 0 * x])
def test_a_drift_with_no_zero_gives_none(drift):
    with pytest.raises(ld.ConvergenceError, match="no fixed point"):
        ld.find_fixed_points(ld.SDE(drift), guesses=[[0.0], [0.7]])


def test_a_conserved_total_is_kept_and_does_not_count_as_neutral():
    (point,) = ld.find_fixed_points(EXCHANGE, guesses=[[3, 0]])
    assert point.state.tolist() == pytest.approx([1, 2])
    assert point.stable and point.eigenvalues.tolist() == pytest.approx([-3])
    covariance = stationary_covariance(EXCHANGE.bind(point.state), point.state)
    assert covariance.numpy() == pytest.approx(2 / 3 * np.array([[1, -1], [-1, 1]]))  # binomial


def test_the_covariance_solves_lyapunov_for_a_defective_drift():
    matrix, sigma = torch.tensor([[-1.0, 5.0], [0.0, -1.0]]).double(), torch.tensor([[0.0], [2.0]]).double()
    dynamics = ld.SDE(lambda x: matrix @ x, sigma).bind([0, 0])
    exact = scipy.linalg.solve_continuous_lyapunov(matrix.numpy(), -(sigma @ sigma.T).numpy())
    assert stationary_covariance(dynamics, dynamics.start).numpy() == pytest.approx(exact)


def test_float32_without_autograd_or_a_default_device():
    bounds = torch.tensor([(-2.0, 2.0), (-1.0, 1.0)])
    with torch.device("meta"), torch.no_grad():
        points = ld.find_fixed_points(WELL, bounds=bounds)
    assert [point.index for point in points] == [0, 1, 0] and points[0].state.dtype == torch.float32


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (WELL, {}, "exactly one"),
        (WELL, {"bounds": [(1, -1), (0, 1)]}, "low below high"),
        (WELL, {"guesses": [1.0, 0.0]}, r"\[state\]"),
        (WELL, {"guesses": [[math.nan, 0]]}, "NaN"),
        (ld.SDE(lambda t, x: t - x), {"guesses": [[0.0]]}, "depends on time"),
        (EXCHANGE, {"bounds": [(0, 1), (0, 1)]}, "continuum"),
    ],
)
def test_bad_input_is_refused(model, arguments, message):
    with pytest.raises(ld.InputError, match=message):
        ld.find_fixed_points(model, **arguments)
