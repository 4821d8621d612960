import math

import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import torch
from torch.testing import assert_close

import ldtorch as ld


def test_vector_calculus_in_a_periodic_box():
    grid = ld.Grid((6, 8, 7))
    x, y, z = grid.x
    beltrami = torch.stack([z.sin() + y.cos(), x.sin() + z.cos(), y.sin() + x.cos()])
    potential, gradient = x.sin() * (2 * y).cos(), [x.cos() * (2 * y).cos(), -2 * x.sin() * (2 * y).sin(), 0 * z]
    assert_close(grid.gradient(potential), gradient := torch.stack(gradient))
    assert_close(grid.divergence(beltrami + gradient), -5 * potential)
    assert_close(grid.curl(torch.stack([beltrami, gradient])), torch.stack([beltrami, 0 * gradient]))
    assert_close(grid.project(1j * (beltrami + gradient + 1)), 1j * (beltrami + 1))
    rough = torch.arange(beltrami.numel(), dtype=torch.float64).square().sin().view_as(beltrami)
    assert grid.divergence(grid.project(rough)).abs().max() < 1e-13
    with pytest.raises(ld.InputError, match="components first"):
        grid.curl(beltrami[:2])


def test_vector_calculus_between_walls():
    grid = ld.Grid((6, 8), math.pi, boundary="neumann")
    x, y = grid.x
    cell, potential = torch.stack([x.sin() * y.cos(), -x.cos() * y.sin()]), x.cos() * (2 * y).cos()
    assert_close(grid.divergence(grid.gradient(potential)), -5 * potential)
    assert_close(grid.curl(cell), 2 * x.sin() * y.sin())
    assert_close(grid.project(cell + grid.gradient(potential)), cell)


def stokes_variance(observable, cutoff):
    k = np.stack(np.meshgrid(*[np.arange(-4.0, 5.0)] * 3)).reshape(3, -1)
    k = k[:, (k**2).sum(0) > 0]
    squares = (k**2).sum(0)
    response = squares - k[2] ** 2 if observable == "vorticity" else k[2] ** 2 * (1 - k[2] ** 2 / squares)
    power = (2 * np.pi) ** 1.5 / 2 * squares * np.exp(-squares / 2) * (squares <= cutoff**2)
    return (power * response * -np.expm1(-2 * squares) / (2 * squares)).sum() / (2 * np.pi) ** 3


@pytest.mark.parametrize("observable", ["vorticity", "strain"])
def test_the_stokes_limit(observable):
    problem = ld.examples.navier_stokes_3d_problem(
        observable=observable, points=10, cutoff=1.5, advection=0.0, steps=16
    )
    found = ld.find_instanton(problem, target=2.0, starts=1, keep=2)
    assert found.action == pytest.approx(2 / stokes_variance(observable, 1.5), rel=1e-5)


@pytest.mark.filterwarnings("ignore:The grid of")
def test_the_control_of_a_strong_strain_does_the_same_in_another_solver():
    problem = ld.examples.navier_stokes_3d_problem(observable="strain", points=10, cutoff=2.0, steps=12)
    found = ld.find_instanton(problem, target=-8.0, starts=1, rtol=1e-4)
    assert found.action < 0.75 * 32 / stokes_variance("strain", 2.0)

    k, axes = np.stack(np.meshgrid(*[np.fft.fftfreq(10, 0.1)] * 3, indexing="ij")), (-3, -2, -1)
    squares = (k**2).sum(0)
    root = np.sqrt((2 * np.pi) ** 1.5 / 2 * squares * np.exp(-squares / 2) * (squares <= 4))
    control = scipy.interpolate.CubicSpline(found.times.numpy(), found.control.numpy())

    def rate(t, flat):
        modes = flat.reshape(k.shape)
        u, curl = np.fft.ifftn([modes, 1j * np.cross(k, modes, axis=0)], axes=axes).real
        force = (abs(k).max(0) <= 3) * np.fft.fftn(np.cross(u, curl, axis=0), axes=axes)
        force += root * np.fft.fftn(control(t), axes=axes)
        return (force - k * (k * force).sum(0) / squares.clip(1) - squares * modes).ravel()

    last = scipy.integrate.solve_ivp(rate, (0, 1), np.zeros(k.size, complex), rtol=1e-6).y[:, -1].reshape(k.shape)
    assert np.fft.ifftn(1j * k[2] * last[2])[5, 5, 5].real == pytest.approx(-8, rel=3e-3)
    cost = (control(np.arange(0.5, 200) / 200) ** 2).mean() * 3 * (2 * np.pi) ** 3 / 2
    assert cost == pytest.approx(float(found.action), rel=3e-3)


def test_pressure_balances_a_coriolis_force_and_a_scalar_is_left_alone():
    def linear(kx, ky):
        decay = -(kx**2) - ky**2
        return [[decay, 5, 0], [-5, decay, 0], [0, 0, 2 * decay]]

    grid = ld.Grid((6, 6))
    x, y = grid.x
    model, start = ld.SPDE(grid, linear, incompressible=True), torch.stack([y.sin(), x.cos(), x.sin()])
    last = ld.Control(ld.Problem(model, torch.sum, start, 1.0, steps=2))().path[-1]
    assert_close(last, start * start.new_tensor([-1, -1, -2]).exp()[:, None, None])
    states = ld.simulate(model, start, 0.1, samples=2, steps=3).states
    assert grid.divergence(states[..., :2, :, :]).abs().max() < 1e-12


def test_what_is_not_an_incompressible_flow_is_refused():
    grid = ld.Grid((6, 6))
    model, gradient = ld.SPDE(grid, -1.0, incompressible=True), grid.gradient(grid.x[0].sin())
    sea = ld.RandomParameters(ld.GaussianField(grid, components=2), model)
    for flow, start in (
        (model, gradient),
        (model, ld.Ensemble(torch.stack([0 * gradient, gradient]))),
        (sea, lambda u: u),
    ):
        with pytest.raises(ld.InputError, match=r"not free of divergence.*grid\.project"):
            ld.simulate(flow, start, 1.0)
    with pytest.raises(ld.InputError, match="needs a velocity"):
        ld.simulate(model, gradient[0], 1.0)
    with pytest.raises(ld.InputError, match="needs a periodic grid"):
        ld.SPDE(ld.Grid((6, 6), boundary="dirichlet"), -1.0, incompressible=True)


def test_advection_that_cancels_is_not_taken_for_a_jump():
    model = ld.SPDE(
        ld.Grid((12, 12)),
        lambda kx, ky: -(kx**2 + ky**2) / 2,
        flux=lambda u: u[:, None] * u,
        spectrum=lambda kx, ky: kx**2 + ky**2 == 1,
        incompressible=True,
    )
    problem = ld.Problem(model, lambda u: u[0, 0, 0], torch.zeros(2, 12, 12, dtype=torch.float64), 1.0)
    found = ld.find_instanton(problem, target=1.0, rtol=1e-3)
    assert found.action == pytest.approx(np.pi**2 / (1 - np.exp(-1)), rel=1e-3)
