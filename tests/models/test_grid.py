import math

import pytest
import torch
from torch.testing import assert_close

import ldtorch as ld


@pytest.mark.parametrize("points", [32, 33])
def test_calculus_on_a_ring_of_any_length(points):
    grid = ld.Grid(points, length=3.0, origin=-1.0)
    k = 4 * math.pi / 3
    wave = torch.sin(k * grid.x)
    assert_close(grid.derivative(wave), k * torch.cos(k * grid.x))
    assert_close(grid.derivative(wave, order=3), -(k**3) * torch.cos(k * grid.x))
    assert_close(grid.solve_poisson(wave + 5), -wave / k**2)
    assert grid.integral(wave**2) == pytest.approx(1.5)
    assert grid.k[2] == pytest.approx(k)


def test_axes_count_from_the_first_of_the_grid_whatever_leads():
    grid = ld.Grid((8, 9, 10), length=(2 * math.pi, math.pi, 2 * math.pi))
    x, y, z = grid.x
    u = torch.stack([x.sin() * (2 * y).cos(), z.sin()])
    assert_close(grid.derivative(u, axis=0), torch.stack([x.cos() * (2 * y).cos(), 0 * z]))
    assert_close(grid.derivative(u, 2, axis=1)[0], -4 * u[0])
    assert_close(grid.derivative(u)[1], z.cos())
    assert_close(grid.solve_poisson(u)[0], -u[0] / 5)


def test_calculus_between_walls():
    grid = ld.Grid((12, 10), length=(math.pi, math.pi), boundary=("dirichlet", "neumann"))
    x, y = grid.x
    u = (2 * x).sin() * (3 * y).cos()
    assert_close(grid.derivative(u, axis=0), 2 * (2 * x).cos() * (3 * y).cos())
    assert_close(grid.derivative(u), -3 * (2 * x).sin() * (3 * y).sin())
    assert_close(grid.derivative(grid.derivative(u), boundary="dirichlet"), -9 * u)
    assert_close(grid.solve_poisson(u), -u / 13)
    assert grid.integral(u**2) == pytest.approx(math.pi**2 / 4)


@pytest.mark.parametrize(
    ("boundary", "wave"), [("periodic", torch.sin), ("dirichlet", torch.sin), ("neumann", torch.cos)]
)
def test_a_gaussian_kernel_damps_a_wave_by_its_transform(boundary, wave):
    grid = ld.Grid(64, boundary=boundary)
    smoothed = grid.convolve(lambda r: torch.exp(-(r**2) / 0.18) / math.sqrt(0.18 * math.pi), wave(3 * grid.x))
    assert_close(smoothed, math.exp(-9 * 0.045) * wave(3 * grid.x))


@pytest.mark.parametrize("points", [16, 17])
def test_a_kernel_given_by_its_values_is_centred_on_zero(points):
    grid = ld.Grid(points, origin=-1.3)
    assert_close(grid.convolve(grid.x.sin(), grid.x.cos()), math.pi * grid.x.sin())


def test_methods_follow_the_field_and_accept_lists():
    grid, single = ld.Grid(4), torch.ones(4)
    with torch.device("meta"):
        walls = ld.Grid(4, boundary="neumann")
        assert grid.derivative(single).dtype == walls.solve_poisson(single).dtype == torch.float32
        assert float(grid.integral([1, 1, 1, 1])) == pytest.approx(2 * math.pi)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ld.Grid(0), "points"),
        (lambda: ld.Grid((4, 4, 4, 4)), "three axes"),
        (lambda: ld.Grid(8, length=-1), "length"),
        (lambda: ld.Grid((8, 8), length=(1, 2, 3)), "length has 3"),
        (lambda: ld.Grid(8, boundary="open"), "boundary"),
        (lambda: ld.Grid(8).derivative(torch.zeros(7)), "last axes"),
        (lambda: ld.Grid(8).derivative(torch.zeros(2, 8), axis=1), "axis"),
        (lambda: ld.Grid(8, boundary="neumann").convolve(torch.zeros(8), torch.zeros(8)), "function"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ld.InputError, match=words):
        call()
