import math

import pytest
import torch

import ldtorch as ld

MINUS = -torch.ones(48, dtype=torch.float64)


@pytest.mark.parametrize("method", ["gmam", "string"])
def test_allen_cahn_pays_twice_the_energy_of_its_nucleus(method):
    model = ld.examples.burgers_huxley(points=48, alpha=0)
    found = ld.find_transition(model, MINUS, -MINUS, method=method, rtol=1e-5)
    energy = model.grid.integral(0.01 * model.grid.derivative(found.saddle) ** 2 / 2 + (1 - found.saddle**2) ** 2 / 4)
    assert abs(found.action - 2 * energy) <= found.action_error + 1e-12
    assert found.action == pytest.approx(0.3731924, rel=1e-5)


def test_between_walls_one_front_enters_from_the_side():
    grid = ld.Grid(32, length=1.0, boundary="neumann")
    model = ld.SPDE(grid, lambda k: -0.01 * k**2, lambda u: u - u**3)
    found = ld.find_transition(model, MINUS[:32], -MINUS[:32], method="gmam", rtol=1e-3)
    assert abs(found.action - 0.4 * math.sqrt(2) / 3) <= found.action_error


def test_a_short_domain_flips_uniformly():
    found = ld.find_transition(ld.examples.burgers_huxley(points=48, kappa=0.05), MINUS, -MINUS, rtol=1e-4)
    assert found.action == pytest.approx(0.5, rel=1e-4)


@pytest.mark.long
def test_burgers_huxley_nucleates_alike_by_paths_and_by_rollouts():
    model, start = ld.examples.burgers_huxley(points=32, kappa=0.016), MINUS[:32]
    paths = ld.find_transition(model, start, -start, rtol=1e-3)
    rollouts = ld.find_transition(model, start, -start, rtol=2e-2, method="control", guess=paths)
    assert abs(paths.action - rollouts.action) <= paths.action_error + rollouts.action_error
    assert paths.action < 0.49 and paths.saddle.std() > 0.3


def test_a_linear_field_in_two_dimensions_with_coloured_noise():
    grid = ld.Grid((8, 6), length=(2 * math.pi, math.pi))
    model = ld.SPDE(grid, lambda kx, ky: -1 - kx**2 - ky**2, spectrum=lambda kx, ky: 1 / (1 + kx**2))
    end = torch.cos(grid.x[0] + 2 * grid.x[1])
    found = ld.find_transition(model, 0 * end, end)
    assert found.action == pytest.approx(6 / 0.5 * math.pi**2, rel=1e-6)
    assert torch.allclose(found.momentum[-1], 24 * end, atol=0.05)


def test_conservative_noise_keeps_the_mean():
    grid = ld.Grid(16)
    model, end = ld.SPDE(grid, lambda k: -(k**2), spectrum=lambda k: k**2), 2 + grid.x.sin()
    assert ld.find_transition(model, 2 + 0 * end, end).action == pytest.approx(math.pi, rel=1e-6)
    with pytest.raises(ld.InputError, match="cannot be reached"):
        ld.find_transition(model, 0 * end, end)


def test_a_large_state_that_is_no_field():
    rates = torch.linspace(1, 30, 50, dtype=torch.float64)
    found = ld.find_transition(ld.SDE(lambda x: -rates * x), 0 * rates, 1 / rates)
    assert found.action == pytest.approx(float((1 / rates).sum()), rel=1e-6)


def test_a_field_in_float32_with_no_default_device_and_its_gradient():
    grid, damping = ld.Grid(16), torch.tensor(2.0, requires_grad=True)
    model, end = ld.SPDE(grid, lambda k: -damping - k**2), grid.x.sin().float()
    with torch.device("meta"):
        action = ld.find_transition(model, 0 * end, end).action
    assert action.item() == pytest.approx(3 * math.pi, rel=1e-4)
    assert torch.autograd.grad(action, damping)[0] == pytest.approx(math.pi, rel=1e-3)
