import math

import pytest
import torch

import ldtorch as ld


@pytest.mark.parametrize(
    ("multiplier", "value", "action"),
    [(1, 5.978836e-4, 2.989795e-4), (50, 0.03054226, 0.7695581), (100, 0.19841, 15.1885)],
)
@pytest.mark.filterwarnings("ignore:The branch of minima")  # I(z) is not convex on the way to the last row
@pytest.mark.long("100-0.19841-15.1885")
def test_kdv_matches_independent_values(multiplier, value, action):
    rtol = 1e-6 if multiplier < 100 else 2e-5  # the last row is known to fewer digits
    instanton = ld.find_instanton(ld.examples.kdv_problem(), multiplier=multiplier, rtol=rtol)
    assert instanton.value == pytest.approx(value, rel=2 * rtol)
    assert instanton.action == pytest.approx(action, rel=2 * rtol)


@pytest.mark.long
def test_kdv_warns_until_resolved_and_then_keeps_its_action():
    with pytest.warns(ld.AccuracyWarning, match="48 points does not resolve"):
        coarse = ld.find_instanton(ld.examples.kdv_problem(points=48), target=0.19841, rtol=1e-3)
    resolved = ld.find_instanton(ld.examples.kdv_problem(points=128, steps=100), target=0.19841, guess=coarse)
    doubled = ld.find_instanton(ld.examples.kdv_problem(points=256, steps=100), target=0.19841, guess=resolved, keep=3)
    assert doubled.action == pytest.approx(float(resolved.action), rel=1e-6)
    assert doubled.action == pytest.approx(15.1885, rel=1e-4)
    assert doubled.path.shape == (3, 256)


@pytest.mark.filterwarnings("ignore:The grid of")
@pytest.mark.long
def test_too_few_steps_for_the_flow_are_refused_without_nan():
    with pytest.raises(ld.ConvergenceError, match="steps") as failure:
        ld.find_instanton(ld.examples.kdv_problem(steps=4, points=128), target=0.3)
    assert torch.isfinite(failure.value.result.path).all()


def test_burgers_is_gaussian_for_gentle_gradients():
    k = torch.arange(1, 13, dtype=torch.float64) / 4
    variance = 2 * (k**2 * torch.exp(-(k**2) / 2 - 0.04 * k**2)).sum() / (8 * math.pi)
    instanton = ld.find_instanton(ld.examples.burgers_problem(points=64), target=-1e-5)
    assert instanton.action == pytest.approx(float(1e-10 / (2 * variance)), rel=2e-5)


@pytest.mark.long
def test_burgers_finite_horizons_converge_to_the_infinite_one():
    def solve(horizon, steps=None):
        problem = ld.examples.burgers_problem(horizon=horizon, points=80, steps=steps)
        return ld.find_instanton(problem, target=-0.5, rtol=1e-5)

    short, long, infinite, equal_steps = solve(10), solve(100), solve(math.inf, 400), solve(1000, 400)
    assert short.action - infinite.action > 100 * (long.action - infinite.action) > 0
    assert infinite.hamiltonian.abs().max() < 1e-4 * equal_steps.hamiltonian.abs().max()


def test_navier_stokes_advects_vorticity_the_right_way():
    model = ld.examples.navier_stokes_2d(points=12, viscosity=0.0, drag=0.0)
    x, y = model.grid.x
    vorticity = x.cos() + (2 * y).cos()  # its velocity is (−sin(2y)/2, sin x)
    drift = model.bind(vorticity).drift(x.new_zeros(()), vorticity.flatten())
    torch.testing.assert_close(drift, (1.5 * x.sin() * (2 * y).sin()).flatten())


@pytest.mark.long
def test_navier_stokes_agrees_between_grids():
    coarse = ld.find_instanton(ld.examples.navier_stokes_2d_problem(points=32), target=2.0, rtol=1e-3)
    fine = ld.find_instanton(ld.examples.navier_stokes_2d_problem(points=48), target=2.0, rtol=1e-3, guess=coarse)
    assert abs(fine.action - coarse.action) <= fine.action_error + coarse.action_error
    assert fine.path[-1, 24, 24] == pytest.approx(2.0, rel=1e-3)
