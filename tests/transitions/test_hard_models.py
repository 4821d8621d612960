import math

import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import ldtorch as ld


def two_passes(x):
    """The straight line between the wells crosses at a height of 1, and there is a lower pass far to one side."""
    ridge = (x[0] ** 2 - 1) ** 2 * (1 - 0.5 * torch.exp(-3 * (x[1] - 1.5) ** 2))
    return ridge + 0.05 * (x[1] * (x[1] - 1.5)) ** 2 + 0.02 * x[1] ** 2


TWO_PASSES = ld.SDE.from_potential(two_passes)
LOWER_PASS = minimize_scalar(lambda y: float(two_passes(torch.tensor([0, y], dtype=torch.float64))), (1, 1.5, 2)).fun


@pytest.mark.parametrize("method", ["auto", "string"])
@pytest.mark.long("string")
def test_a_lower_pass_far_from_the_straight_line_is_found(method):
    assert ld.find_transition(TWO_PASSES, [-1, 0], [1, 0], method=method).action == pytest.approx(LOWER_PASS, rel=1e-6)


def test_the_quasipotential_takes_the_lower_pass_too():
    values = ld.quasipotential(TWO_PASSES, [-1, 0], [[1, 0], [-1.2, 0]])
    assert values.tolist() == pytest.approx([LOWER_PASS, 0.44**2 * (1 - 0.5 * math.exp(-6.75))], rel=1e-6)


STIFF = {
    "a slaved coordinate": (ld.SDE(lambda x: (x[0] - x[0] ** 3, 1000 * (x[0] ** 2 - x[1])), [1, 0]), 1, 0.5),
    "with a trace of noise": (ld.SDE(lambda x: (x[0] - x[0] ** 3, 1000 * (x[0] ** 2 - x[1])), [1, 0.01]), 1, 0.5),
    "strong friction": (ld.SDE(lambda x: (x[1], x[0] - x[0] ** 3 - 100 * x[1]), [0, 200**0.5]), 0, 0.25),
}


@pytest.mark.parametrize("case", STIFF)
def test_a_fast_coordinate_beside_degenerate_noise(case):
    model, other, exact = STIFF[case]
    found = ld.find_transition(model, [-1, other], [1, other], starts=1)
    assert abs(found.action - exact) <= found.action_error <= 1e-6 * exact and found.iterations < 150


@pytest.mark.parametrize("units", [(1e-9, 1e-3), (1e8, -1e-8)])
def test_fixed_points_and_barriers_do_not_depend_on_the_units(units):
    (metre, speed), hertz = units, 1e6

    def drift(x):
        q, v = x[0] / metre, x[1] / speed
        return hertz * metre * v, hertz * speed * (q - q**3 - v)

    model = ld.SDE(drift, [0, speed * (2 * hertz) ** 0.5])
    boxed = ld.find_fixed_points(model, bounds=[(-2 * abs(unit), 2 * abs(unit)) for unit in units])
    guessed = ld.find_fixed_points(model, guesses=[[q * metre, 0.1 * speed] for q in (-1.1, 0.1, 1.1)])
    for points in (boxed, guessed):
        assert [float(point.state[0]) / metre for point in points] == pytest.approx([-1, 0, 1])
        assert [(point.stable, point.index) for point in points] == [(True, 0), (False, 1), (True, 0)]
    assert ld.find_transition(model, [-metre, 0], [metre, 0], starts=1).action == pytest.approx(0.25, rel=1e-6)
    with pytest.raises(ld.InputError, match="not a fixed point"):
        ld.find_transition(model, [-metre, 0.3 * speed], [metre, 0])


def test_a_box_may_reach_beyond_the_domain_of_a_network():
    sirs = ld.ReactionNetwork([[-1, 1], [0, -1], [1, 0]], lambda x: (2 * x[0] * x[1], x[1], (1 - x[0] - x[1]) / 2))
    endemic, extinct = ld.find_fixed_points(sirs, bounds=[(0, 1), (0, 1)])
    assert [*endemic.state.tolist(), *extinct.state.tolist()] == pytest.approx([1 / 2, 1 / 6, 1, 0])


def test_a_front_that_creeps_over_a_long_domain():
    grid = ld.Grid(64, length=12.0, boundary="neumann")
    found = ld.find_transition(ld.SPDE(grid, lambda k: -(k**2), lambda u: u - u**3), -1 + 0 * grid.x, 1 + 0 * grid.x)
    assert found.method == "string" and found.action == pytest.approx(4 * math.sqrt(2) / 3, rel=2e-6)


def test_a_scalar_state_is_steered():
    found = ld.find_transition(ld.SDE(lambda x: x - x**3), -1.0, 1.0, method="control")
    assert found.path.ndim == 1 and found.action == pytest.approx(0.5, rel=1e-6)


def test_mirror_images_have_equal_weights():
    assert ld.transition_graph(ld.examples.maier_stein(), [[-1, 0], [1, 0]], starts=1).weights.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("force", "sigma", "moments"),
    [
        (lambda t: 500 * torch.exp(-(((t - 0.7041) / 2e-4) ** 2)), torch.ones_like, [0.702, 0.7041, 0.706]),
        (lambda t: 300 * ((t > 0.7037) & (t < 0.7047)).double(), torch.ones_like, [0.7037, 0.7047]),
        (lambda t: (t > 0.5).double(), torch.ones_like, [0.5]),
        (torch.zeros_like, lambda t: 1 + (t > 0.3137).double(), [0.3137]),
    ],
    ids=["a brief pulse", "a box", "a step", "noise that switches"],
)
def test_a_model_that_changes_abruptly_in_time(force, sigma, moments):
    def remembered(function, rate):
        def values(t):
            return (math.exp(t - 1) * float(function(torch.tensor(t, dtype=torch.float64)))) ** rate

        return quad(values, 0, 1, points=moments, epsabs=1e-13, limit=500)[0]

    exact = (1.5 - remembered(force, 1)) ** 2 / (2 * remembered(sigma, 2))
    found = ld.find_transition(ld.SDE(lambda t, x: force(t) - x, lambda t, x: sigma(t)), [0], [1.5], horizon=1)
    assert abs(found.action - exact) <= found.action_error <= 1e-6 * exact


@pytest.mark.long
def test_extinction_into_a_state_where_every_reaction_stops():
    """SIRS, with its conserved total written out or not. The value is the limit for ends ever nearer to the edge."""
    two = ld.ReactionNetwork([[-1, 1], [0, -1], [1, 0]], lambda x: (2 * x[0] * x[1], x[1], 2 * (1 - x[0] - x[1])))
    three = ld.ReactionNetwork([[-1, 1, 0], [0, -1, 1], [1, 0, -1]], lambda x: (2 * x[0] * x[1], x[1], 2 * x[2]))
    start, end = torch.tensor([[1 / 2, 1 / 3], [1, 0]], dtype=torch.float64)
    far, near = (ld.find_transition(two, start, end.lerp(start, gap)).action.item() for gap in (2e-4, 1e-4))
    found = ld.find_transition(three, [1 / 2, 1 / 3, 1 / 6], [1, 0, 0], starts=1)
    assert found.action == pytest.approx(2 * near - far, rel=3e-6) and found.iterations < 100
