import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import ldtorch as ld


def first(x):
    return x[0]


@pytest.mark.parametrize(
    ("horizon", "multiplier", "value", "action"),
    [(1, 0.4209, 0.3499879, 0.05437180), (10, 0.2106, 0.3521196, 0.03027879)],
)
def test_lotka_volterra_at_the_reviews_multipliers(horizon, multiplier, value, action):
    found = ld.find_instanton(ld.examples.lotka_volterra_problem(horizon=horizon), multiplier=multiplier)
    assert (found.value, found.action) == pytest.approx((value, action), rel=1e-6)


@pytest.mark.parametrize("method", ["lbfgs", "cg", "newton", ld.ForwardBackward(damping=0.7)])
def test_every_method_reaches_the_lotka_volterra_target(method):
    found = ld.find_instanton(ld.examples.lotka_volterra_problem(horizon=1), target=0.35, method=method)
    assert (found.multiplier, found.action) == pytest.approx((0.4209114, 0.05437688), rel=1e-6)


def test_lotka_volterra_target_at_the_long_horizon():
    found = ld.find_instanton(ld.examples.lotka_volterra_problem(), target=0.35)
    assert (found.multiplier, found.action, found.value) == pytest.approx((0.2101484, 0.02983289, 0.35), rel=1e-6)


@pytest.mark.parametrize("engine", ["parallel", "torchdiffeq"])
def test_published_two_dimensional_case(engine):
    model = ld.SDE(lambda x: (-x[0] - x[0] * x[1], -4 * x[1] + x[0] ** 2), [1, 0.5])
    found = ld.find_instanton(ld.Problem(model, lambda x: x[0] + 2 * x[1], [0, 0], 1), target=3, engine=engine)
    assert found.engine == engine
    assert (found.action, found.multiplier) == pytest.approx((4.61038, 2.66878), rel=3e-6)


@pytest.mark.parametrize(("horizon", "action"), [(10, 0.5014470), (40, 0.5)])
@pytest.mark.long("40-0.5")
def test_target_past_a_separatrix(horizon, action):
    found = ld.find_instanton(ld.Problem(ld.SDE(lambda x: x - x**3), first, [-1], horizon), target=0.9)
    assert (found.action, found.value) == pytest.approx((action, 0.9), rel=1e-6)


def test_maier_stein_steps_off_the_straight_path():
    model = ld.SDE(lambda x: (x[0] - x[0] ** 3 - 10 * x[0] * x[1] ** 2, -(1 + x[0] ** 2) * x[1]))
    found = ld.find_instanton(ld.Problem(model, first, [-1, 0], 30), target=0, starts=1)
    assert found.action == pytest.approx(0.3400414, rel=1e-6)


@pytest.mark.long
def test_lorenz_instanton_is_the_cheap_one_and_another_integrator_confirms_it():
    def lorenz(x):
        return 10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]

    problem = ld.Problem(ld.SDE(lorenz), first, [1, 1, 1], 2)
    found = ld.find_instanton(problem, target=10)
    control, marks = CubicSpline(found.times, found.control), range(0, found.steps + 1, found.steps // 4)
    for begin, end in pairwise(marks):  # the path lingers at the origin, where one whole replay would lose nine digits
        span, state = found.times[[begin, end]].tolist(), found.path[begin].tolist()
        path = solve_ivp(lambda t, x: lorenz(x) + control(t), span, state, "DOP853", rtol=1e-10, atol=1e-10)
        assert path.y[:, -1] == pytest.approx(found.path[end].numpy(), abs=1e-3)
    assert path.y[0, -1] == pytest.approx(10, rel=1e-4)
    assert CubicSpline(found.times, found.control.square().sum(1) / 2).integrate(0, 2) == pytest.approx(found.action)
    assert found.action < ld.find_instanton(problem, target=10, starts=1, rtol=1e-3).action / 2


@pytest.mark.parametrize(("length", "time"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)])
def test_units_of_state_and_time_do_not_matter(length, time):
    base = ld.examples.lotka_volterra_problem(horizon=1)
    model = ld.SDE(
        lambda x: torch.stack(base.model.drift(x / length)) * length / time,
        lambda x: torch.stack(base.model.noise(x / length)) * length / math.sqrt(time),
    )
    problem = ld.Problem(model, first, base.start * length, time)
    assert ld.find_instanton(problem, target=0.35 * length).action == pytest.approx(0.05437688, rel=1e-6)
    assert ld.find_instanton(problem, multiplier=0.4209 / length).action == pytest.approx(0.05437180, rel=1e-6)


@pytest.mark.parametrize("length", [1e6, 1e-6])
def test_state_rescaled_under_unit_noise_scales_the_action(length):
    problem = ld.Problem(ld.SDE(lambda x: x - x**3 / length**2), first, [-length], 10)
    assert ld.find_instanton(problem, target=0.9 * length).action / length**2 == pytest.approx(0.5014470, rel=1e-6)


def test_rotation_keeps_the_action_and_doubled_noise_halves_it():
    def drift(x):
        return torch.stack([-x[0] - x[0] * x[1], -4 * x[1] + x[0] ** 2])

    turn = torch.tensor([[0.6, -0.8], [0.8, 0.6]], dtype=torch.float64)
    sigma = math.sqrt(2) * turn @ torch.tensor(np.diag([1, 0.5]))
    model = ld.SDE(lambda y: turn @ drift(turn.T @ y), sigma)
    problem = ld.Problem(model, lambda y: (turn.T @ y)[0] + 2 * (turn.T @ y)[1], [0, 0], 1)
    assert ld.find_instanton(problem, target=3).action == pytest.approx(4.61038 / 2, rel=2e-6)


def test_multiplier_past_a_fold_warns_and_gives_the_next_minimum():
    problem = ld.Problem(ld.SDE(lambda x: 0 * x), lambda x: x[0] + 2 * torch.tanh(x[0] - 3), [0], 1)
    with pytest.warns(ld.AccuracyWarning, match="branch of minima"):
        found = ld.find_instanton(problem, multiplier=2.0)
    x = found.path[-1, 0].item()
    assert x > 3
    assert x == pytest.approx(2 * (1 + 2 / math.cosh(x - 3) ** 2), rel=1e-6)


@pytest.mark.long
def test_a_path_that_lingers_at_a_saddle_on_its_way():
    """The value is from SciPy's L-BFGS-B on an augmented Lagrangian, with 300 constant pieces of control."""
    model = ld.SDE(lambda x: (x[1], x[0] - x[0] ** 3 - 0.3 * x[1]), [[0], [1]])
    found = ld.find_instanton(ld.Problem(model, first, [-1, 0], 15), target=-1.7, starts=1, rtol=1e-3)
    assert found.action == pytest.approx(0.5741, rel=1e-3)
    assert found.hamiltonian.std() < 1e-3 * found.action
