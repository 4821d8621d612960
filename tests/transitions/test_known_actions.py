import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import ldtorch as ld


def rotating(x):
    across, up = 4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]
    return -across / 2 - 5 * up, -up / 2 + 5 * across


def inside_a_cycle(x):
    inward = 1 - x[0] ** 2 - x[1] ** 2
    return -inward * x[0] - 2 * x[1], -inward * x[1] + 2 * x[0]


def underdamped(friction):
    return ld.SDE(lambda x: (x[1], x[0] - x[0] ** 3 - friction * x[1]), [0, math.sqrt(2 * friction)])


def poisson(x):
    return x * math.log(x) - x + 1


SCHLOGL = quad(lambda x: math.log((11 * x + x**3) / (6 + 6 * x**2)), 1, 2, epsabs=1e-14)[0]
CHAIN = ld.ReactionNetwork([[1, 0], [-1, 1], [0, -1]], lambda x: (1, x[0], x[1]))
CLOSED_FORMS = {
    "on the axis": (ld.examples.maier_stein(beta=3), [-1, 0], [1, 0], 0.5),
    "state-dependent noise": (ld.SDE(lambda x: -x, lambda x: (1 + 0.3 * x**2).sqrt()), [0], [1], math.log(1.3) / 0.3),
    "degenerate noise": (underdamped(1.0), [-1, 0], [1, 0], 0.25),
    "weak friction": (underdamped(0.3), [-1, 0], [1, 0], 0.25),
    "noise two integrals away": (
        ld.SDE(lambda x: (x[1], x[2], -x[0] - 3 * x[1] - 3 * x[2]), [0, 0, 1]),
        [0] * 3,
        [1, 0, 0],
        3,
    ),
    "one shared noise": (ld.SDE(lambda x: -x, [[1], [1]]), [0, 0], [1, 1], 1),
    "spiral": (ld.SDE(rotating), [-1, 0], [0, 0], 1),
    "over a limit cycle": (ld.SDE(inside_a_cycle), [0, 0], [1.5, 0], 0.5),
    "no linear restoring force": (ld.SDE(lambda x: -(x**3)), [0], [1], 0.5),
    "unlike units": (
        ld.SDE(lambda x: (1e3 * (x[0] - 1e8 * x[0] ** 3), -1e3 * x[1]), [1e-4, 1e3]),
        [-1e-4, 0],
        [1e-4, 0],
        500,
    ),
    "beyond the saddle": (ld.SDE(lambda x: x - x**3), [-1], [0.5], 0.5),
    "Schlögl": (ld.examples.schlogl(), [1], [3], SCHLOGL),
    "extinction": (ld.examples.sis(R=2), [0.5], [0], math.log(2) - 0.5),
    "a conserved total": (
        ld.ReactionNetwork([[-1, 1], [1, -1]], lambda x: (2 * x[0], x[1])),
        [1, 2],
        [2, 1],
        math.log(2),
    ),
    "irreversible reactions": (CHAIN, [1, 1], [3, 0.2], poisson(3) + poisson(0.2)),
    "a Hamiltonian": (ld.Hamiltonian(lambda x, p: p.expm1() + x * (-p).expm1()), [1], [2], poisson(2)),
}


@pytest.mark.parametrize("case", CLOSED_FORMS)
@pytest.mark.long("over a limit cycle")
def test_the_error_bounds_the_distance_from_a_closed_form(case):
    model, start, end, exact = CLOSED_FORMS[case]
    found = ld.find_transition(model, start, end, starts=1)
    assert abs(found.action - exact) <= found.action_error <= 1e-6 * exact
    assert torch.trapezoid(found.action_density, found.arclength) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(("beta", "published"), [(10, 0.3400414), (5, 0.4830697)])
def test_maier_stein_leaves_the_axis_even_from_a_guess_on_it(beta, published):
    found = ld.find_transition(ld.examples.maier_stein(beta=beta), [-1, 0], [1, 0], guess=[[-1, 0], [1, 0]])
    assert found.action == pytest.approx(published, abs=1e-7)
    assert found.saddle.tolist() == pytest.approx([0, 0], abs=1e-12)


def test_stiff_fitzhugh_nagumo():
    model = ld.SDE(lambda x: ((x[0] - x[0] ** 3 - x[1]) / 0.1, x[0] - 3 * x[1]))
    assert ld.find_transition(model, [0.816, 0.272], [0, 0]).action == pytest.approx(0.17979, abs=5e-6)


def test_the_genetic_switch_by_paths_and_by_rollouts():
    arguments = ld.examples.genetic_switch(), [154.896181, 0.192436], [0.005880, 29.824629]
    paths, rollouts = (ld.find_transition(*arguments, method=method, starts=1) for method in ("gmam", "control"))
    assert paths.action == pytest.approx(2.473645, abs=3e-6)
    assert abs(paths.action - rollouts.action) <= paths.action_error + rollouts.action_error
    assert paths.saddle.tolist() == pytest.approx([12.170789, 2.277768], abs=1e-6)


def test_the_way_back_of_the_genetic_switch():
    found = ld.find_transition(ld.examples.genetic_switch(), [0.00588, 29.8], [155, 0.192], starts=1)
    assert found.action == pytest.approx(11.306265, rel=1e-6)


def test_extinction_of_one_of_two_species_is_the_limit_of_ever_smaller_populations():
    epidemic = ld.ReactionNetwork(
        [[1, 0], [-1, 0], [-1, 1], [0, -1]], lambda x: (0.2, 0.2 * x[0], 2 * x[0] * x[1], x[1])
    )
    found = ld.find_transition(epidemic, [0.5, 0.1], [1, 0], starts=1)
    # Once few are infected the rest of the way costs θ·Δx, by a solve that stays clear of the edge.
    row = int((found.path[:, 1] < 1e-4).int().argmax())
    most = ld.find_transition(epidemic, [0.5, 0.1], found.path[row], starts=1)
    assert found.action.item() == pytest.approx(
        (most.action - most.momentum[-1, 1] * most.path[-1, 1]).item(), rel=5e-4
    )
    assert epidemic.bind([1, 0]).hamiltonian(torch.zeros(()), found.path, found.momentum).abs().max() < 1e-6


def test_charney_devore_from_the_blocked_flow():
    blocked, zonal = [0.732, -0.817, -1.256, -0.103, 0.264, 0.291], [4.304, 0.864, -0.065, -1.541, -0.591, 0.060]
    found = ld.find_transition(ld.examples.charney_devore(), blocked, zonal, starts=1, rtol=1e-4)
    assert found.action == pytest.approx(0.06033, abs=1e-5)
    assert found.saddle.tolist() == pytest.approx(
        [1.638786, 1.709998, -0.953403, -0.270911, -0.507490, 0.328992], abs=1e-6
    )


def test_a_path_over_three_barriers_lists_every_fixed_point():
    found = ld.find_transition(ld.SDE(lambda x: -x.sin()), [0], [6 * math.pi])
    assert found.action == pytest.approx(12, rel=1e-6)
    assert found.path[list(found.fixed_rows), 0].numpy() == pytest.approx(math.pi * np.arange(7))
    assert found.saddles[:, 0].numpy() == pytest.approx(math.pi * np.array([1, 3, 5]))


def test_a_summit_of_the_separatrix_is_passed_on_one_side():
    """On the axis the potential peaks at 0.26; the passes at y = ±1 are lower by 0.01."""
    model = ld.SDE.from_potential(
        lambda x: (x[0] ** 2 - 1) ** 2 / 4 + 0.01 * (x[1] ** 2 + x[0] ** 2 - 1) ** 2 + 0.02 * x[0] ** 2 * x[1] ** 2
    )
    found = ld.find_transition(model, [-1, 0], [1, 0], starts=1)
    assert found.action == pytest.approx(0.25, rel=1e-6)
    assert found.saddle.abs().tolist() == pytest.approx([0, 1], abs=1e-8)


@pytest.mark.parametrize("horizon", [0.3, 3.0, 300.0])
def test_a_finite_horizon_matches_the_ornstein_uhlenbeck_bridge(horizon):
    found = ld.find_transition(ld.SDE(lambda x: -x), [0.5], [1], horizon=horizon)
    exact = (1 - 0.5 * math.exp(-horizon)) ** 2 / (1 - math.exp(-2 * horizon))
    assert abs(found.action - exact) <= found.action_error <= 1e-6 * exact
    assert found.times.numpy() == pytest.approx(np.linspace(0, horizon, len(found.path)))


@pytest.mark.parametrize("method", ["mam", "control"])
def test_a_drift_that_depends_on_time(method):
    found = ld.find_transition(ld.SDE(lambda t, x: t.cos() + 0 * x), [0], [3], horizon=2, method=method)
    assert found.action == pytest.approx((3 - math.sin(2)) ** 2 / 4, rel=1e-6)


def test_staying_against_the_flow_costs_something():
    found = ld.find_transition(ld.SDE(lambda x: -x), [1], [1], horizon=1)
    assert found.action == pytest.approx(math.tanh(0.5), rel=1e-6)
