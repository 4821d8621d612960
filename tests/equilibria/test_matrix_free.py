import math

import pytest
import torch

import ldtorch as ld


def test_a_plane_field_has_the_leading_eigenvalues_of_its_modes_with_their_multiplicities():
    grid = ld.Grid((32, 24))
    model = ld.SPDE(grid, lambda kx, ky: -0.6 * (kx**2 + ky**2), lambda u: u - u**3)
    guesses = torch.stack([0.9 + 0.1 * grid.x[0].sin(), 0.01 * grid.x[1].cos()])
    with torch.device("meta"):
        full, empty = ld.find_fixed_points(model, guesses=guesses)
    assert (full.state - 1).abs().max() < 1e-10 and full.stable
    assert empty.eigenvalues[:8].real.tolist() == pytest.approx([1] + [0.4] * 4 + [-0.2] * 3)
    assert empty.index == 5


@pytest.mark.parametrize("points", [128, 1024])
def test_a_nucleus_has_one_unstable_and_one_neutral_direction(points):
    model = ld.examples.burgers_huxley(points=points, alpha=0)
    (nucleus,) = ld.find_fixed_points(model, guesses=0.9 * torch.cos(2 * math.pi * model.grid.x)[None])
    u, grid = nucleus.state, model.grid
    assert grid.integral(0.01 * grid.derivative(u) ** 2 + (1 - u**2) ** 2 / 2) == pytest.approx(0.3731924, abs=1e-7)
    assert nucleus.index == 1 and not nucleus.stable and abs(nucleus.eigenvalues[1]) < 1e-7


def test_a_conserved_mean_is_kept_and_is_no_eigenvalue():
    grid = ld.Grid(600)
    model = ld.SPDE(grid, lambda k: -(k**2), flux=lambda u: u**2 / 2, spectrum=lambda k: k**2)
    (point,) = ld.find_fixed_points(model, guesses=(2 + 0.1 * grid.x.sin())[None])
    assert (point.state - 2).abs().max() < 1e-9 and point.stable
    assert sorted(point.eigenvalues[:2].tolist(), key=lambda value: value.imag) == pytest.approx([-1 - 2j, -1 + 2j])


def test_a_long_domain_with_clustered_eigenvalues_is_classified():
    grid = ld.Grid(1023, 1e4)
    (point,) = ld.find_fixed_points(ld.SPDE(grid, lambda k: -1 - 0.1 * k**2), guesses=[0 * grid.x])
    assert point.stable and point.eigenvalues.real.numpy() == pytest.approx(-1, rel=1e-3)
