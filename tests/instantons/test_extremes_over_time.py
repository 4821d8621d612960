import math

import pytest
import torch
from scipy.optimize import minimize_scalar

import ldtorch as ld


def first(x):
    return x[0]


def test_maximum_of_a_stationary_start_comes_at_the_end():
    found = ld.find_instanton(ld.Problem(ld.SDE(lambda x: -x), ld.TimeMaximum(first), [0], 1), above=1)
    assert (found.action, found.event_time) == pytest.approx((1 / (1 - math.exp(-2)), 1), rel=1e-6)


@pytest.mark.parametrize(("observable", "sign"), [(ld.TimeMaximum, 1), (ld.TimeMinimum, -1)])
def test_extreme_against_a_drift_finds_its_own_time(observable, sign):
    problem = ld.Problem(ld.SDE(lambda x: 0 * x - 2 * sign), observable(first), [0], 3.3)
    found = ld.find_instanton(problem, target=1.4 * sign)
    assert found.action == pytest.approx(2 * 2 * 1.4, rel=1e-6)
    assert found.event_time == pytest.approx(0.7, rel=1e-4)
    assert (sign * found.path).max() == pytest.approx(1.4, rel=1e-6)
    assert (found.times[-1], sign * found.path[-1, 0]) == pytest.approx((3.3, 1.4 - 2 * 2.6), rel=1e-4)
    assert not found.control[found.times > found.event_time].any()


def test_forced_system_picks_the_best_of_several_crests():
    def action(t):
        mean = (math.cos(3 * t) + 3 * math.sin(3 * t) - math.exp(-t)) / 10 * 4 - 0.05 * t
        return (2.5 - mean) ** 2 / (1 - math.exp(-2 * t))

    best = min((minimize_scalar(action, bounds=(t, t + 1)) for t in range(6)), key=lambda crest: crest.fun)
    model = ld.SDE(lambda t, x: -x + 4 * torch.cos(3 * t))
    found = ld.find_instanton(ld.Problem(model, ld.TimeMaximum(lambda t, x: x[0] - 0.05 * t), [0], 7), above=2.5)
    assert found.action == pytest.approx(best.fun, rel=1e-6)
    assert found.event_time == pytest.approx(best.x, rel=1e-3)


def test_multiplier_on_a_maximum():
    problem = ld.Problem(ld.SDE(lambda t, x: 0 * x - t), ld.TimeMaximum(first), [0], 3)
    found = ld.find_instanton(problem, multiplier=2.0)
    assert (found.event_time, found.action, found.value) == pytest.approx((1, 2, 1.5), rel=1e-5)


def test_a_maximum_at_the_end_can_be_held_back():
    found = ld.find_instanton(ld.Problem(ld.SDE(lambda x: 0 * x + 1), ld.TimeMaximum(first), [0], 1), below=0.5)
    assert found.action == pytest.approx(0.125, rel=1e-6)


def test_a_smooth_peak_is_held_back_at_one_moment():
    def action(t):
        return (math.sin(t) - 0.9) ** 2 / (t - math.sin(2 * t) / 2)

    problem = ld.Problem(ld.SDE(lambda x: (x[1], -x[0]), [[0], [1]]), ld.TimeMaximum(first), [0, 1], 3)
    hardest = minimize_scalar(lambda t: -action(t), bounds=(1.2, 1.9), options={"xatol": 1e-9})
    assert ld.find_instanton(problem, below=0.9).action == pytest.approx(-hardest.fun, rel=1e-6)


def test_a_path_that_must_slide_along_its_bound_is_refused():
    problem = ld.Problem(ld.SDE(lambda t, x: 0 * x + torch.cos(t)), ld.TimeMaximum(first), [0], 3)
    with pytest.raises(ld.ConvergenceError, match="slide along"):
        ld.find_instanton(problem, below=0.5)


def test_a_maximum_between_grid_points_keeps_fourth_order():
    def error(steps):
        problem = ld.Problem(ld.SDE(lambda x: (x[1], -x[0])), ld.TimeMaximum(first), [0.6, 0.8], 2, steps)
        return abs(ld.Control(problem)().value.item() - 1)

    assert error(40) < 1e-7
    assert error(10) / error(40) > 4**3.7
