import math

import pytest
import torch
from torch.testing import assert_close

import ldtorch as ld

pytestmark = pytest.mark.filterwarnings("ignore:The grid of")


def exclusion(rho):
    return (2 * rho * (1 - rho)).sqrt()


def diffusion(*k):
    return -sum(q**2 for q in k)


def test_exclusion_reaches_a_profile_at_its_relative_entropy():
    grid = ld.Grid(16, 1.0)
    model, flat = ld.SPDE(grid, diffusion, noise_flux=exclusion), torch.full_like(grid.x, 0.5)
    found = ld.find_transition(model, flat, flat + 0.3 * torch.cos(2 * math.pi * grid.x))
    assert found.action == pytest.approx(0.0946395, rel=2e-6)


@pytest.mark.parametrize(
    "boundary", [("periodic",), ("neumann",), ("periodic", "neumann"), ("neumann", "periodic", "periodic")], ids=str
)
def test_a_faint_wave_costs_its_variance_and_keeps_the_mass(boundary):
    grid = ld.Grid((6,) * len(boundary), 1.0, boundary=boundary)
    k = math.pi * (2 if boundary[0] == "periodic" else 1)
    wave = torch.cos(k * (grid.x if grid.ndim == 1 else grid.x[0]))
    model, start = ld.SPDE(grid, diffusion, noise_flux=exclusion), torch.full_like(wave, 0.3)
    problem = ld.Problem(model, lambda rho: grid.integral(wave * rho), start, 0.02, steps=8)
    found = ld.find_instanton(problem, target=1e-4, starts=1)
    assert found.action == pytest.approx(1e-8 / (0.21 * -math.expm1(-0.04 * k**2)), rel=1e-4)
    assert found.engine == "spectral"
    paths = ld.simulate(model, start, 0.02, eps=1e-5, samples=4, steps=8).states
    for states in (found.path, paths):
        assert (grid.integral(states) - 0.3).abs().max() < 1e-14


def test_every_mode_is_in_balance_with_its_noise():
    grid = ld.Grid(4, 1.0)
    model = ld.SPDE(grid, diffusion, noise_flux=lambda u: 2**0.5)
    last = ld.simulate(model, 0 * grid.x, 1.0, samples=20_000, steps=2, seed=0).states[-1]
    assert_close(last.T.cov(), 4 * torch.eye(4, dtype=torch.float64) - 1, atol=0.12, rtol=0)


def test_a_spectrum_adds_noise_at_the_points():
    grid = ld.Grid(6, 1.0)
    model = ld.SPDE(
        grid, lambda k: -(k**2) - 1, noise_flux=lambda u: 2**0.5, spectrum=2.0
    )  # each mode tends to a variance of 1
    weight = 1 + torch.cos(2 * math.pi * grid.x)
    problem = ld.Problem(model, lambda u: grid.integral(weight * u), 0 * grid.x, 0.05, steps=16)
    variance = -math.expm1(-0.1) - math.expm1(-0.1 * (1 + 4 * math.pi**2)) / 2
    assert ld.find_instanton(problem, target=1.0, starts=1).action == pytest.approx(0.5 / variance, rel=1e-5)


@pytest.mark.parametrize(
    ("boundary", "options"),
    [
        (("periodic", "neumann"), {"noise": torch.cos}),
        (("dirichlet", "neumann"), {"walls": (0.3, 0.6), "flux": lambda u: (u**2, u)}),
        (("periodic", "periodic"), {"noise": torch.cos, "incompressible": True, "nonlinear": lambda u: -(u**2)}),
    ],
    ids=["both noises", "reservoirs", "incompressible"],
)
def test_the_written_adjoint_is_that_of_autograd(boundary, options):
    grid = ld.Grid((4, 5), boundary=boundary)
    model = ld.SPDE(grid, diffusion, noise_flux=exclusion, **options)
    start = torch.full((2, 4, 5), 0.4, dtype=torch.float64)
    problem, gradients = ld.Problem(model, lambda u: u[0, 1, 2] * u[1, 3, 0], start, 0.1, steps=2), []
    for engine in ("auto", "torchdiffeq"):
        control = ld.Control(problem, engine=engine)
        control.scaled.data = 0.02 * torch.arange(len(control.scaled), dtype=torch.float64).sin()
        gradients += torch.autograd.grad(control().value, control.scaled)
    assert_close(*gradients, atol=1e-13, rtol=0)


def test_the_flux_of_the_noise_gives_its_push():
    grid = ld.Grid((5, 4), boundary=("periodic", "neumann"))
    system = ld.SPDE(grid, diffusion, noise_flux=exclusion).bind(0.5 + 0.2 * grid.x[0].cos())
    t, u = system.start.new_zeros(()), torch.arange(system.controls, dtype=torch.float64).sin()
    push = system.noise.push(t, system.start, u)
    assert_close(push, -grid.divergence(system.noise.flux(t, system.start, u)).flatten())


def test_mass_between_reservoirs_has_the_long_range_variance():
    def solve(points, guess):
        grid = ld.Grid(points, 1.0, boundary="dirichlet")
        model = ld.SPDE(grid, diffusion, noise_flux=exclusion, walls=(0.1, 0.9))
        problem = ld.Problem(model, grid.integral, 0.1 + 0.8 * grid.x, 0.6)
        return ld.find_instanton(problem, target=0.501, guess=guess, starts=1, rtol=1e-4)

    variance = 0.25 - 0.8**2 / 12 - 0.8**2 / 12  # the local term, and the correlation −0.8² x(1 − y) (Spohn, 1983)
    study = ld.refine_grid(solve, 6, rtol=1e-2)
    assert abs(study.value - 1e-6 / (2 * variance)) <= study.error


def test_reservoirs_hold_their_profile_under_a_reaction_and_unequal_diffusion():
    line = ld.Grid(12, 2.0, boundary="dirichlet")
    rest, zero = torch.stack([1 + line.x, 2 - line.x]), line.x.new_zeros(())
    model = ld.SPDE(line, lambda k: -(k**2) - 3, lambda u: 3 * u, walls=([1, 2], [3, 0]))
    assert model.bind(rest).drift(zero, rest.flatten()).abs().max() < 1e-11
    assert_close(line.derivative(rest, walls=([1, 2], [3, 0])), torch.stack([1 + 0 * line.x, -1 + 0 * line.x]))
    # Stretched to equal diffusion the box is a square, whose centre has the mean of its four walls.
    box = ld.Grid((9, 9), (2.0, 1.0), boundary="dirichlet")
    model = ld.SPDE(box, lambda kx, ky: -4 * kx**2 - ky**2, walls=((1, 2), (0, 5)))
    assert ld.find_fixed_points(model, guesses=0 * box.x[0][None])[0].state[4, 4] == pytest.approx(2)


def test_a_density_out_of_range_is_named():
    grid = ld.Grid(8, 1.0, boundary="dirichlet")
    half, model = torch.full_like(grid.x, 0.5), ld.SPDE(grid, diffusion, noise_flux=exclusion, walls=(0.5, 0.5))
    message = "density outside the range of its mobility"
    with pytest.raises(ld.InputError, match=f"start has a {message}"):
        ld.simulate(model, 3 * half, 1.0)
    with pytest.raises(ld.InputError, match=f"start has a {message}"):
        ld.simulate(ld.examples.kmp(points=8), half - grid.x, 1.0)
    with pytest.raises(ld.InputError, match=f"walls has a {message}"):
        ld.simulate(ld.SPDE(grid, diffusion, noise_flux=exclusion, walls=(0.5, 1.5)), half, 1.0)
    with pytest.raises(ld.InputError, match=message):
        ld.find_transition(model, half, 3 * half)
    with pytest.raises(ld.ConvergenceError, match=message):
        ld.find_instanton(ld.Problem(model, lambda rho: rho[4], half, 0.1, steps=8), target=1.5)


def test_walls_that_cannot_be_meant_are_refused():
    grid = ld.Grid(8, boundary="dirichlet")
    with pytest.raises(ld.InputError, match="the grid has none"):
        ld.SPDE(ld.Grid(8), diffusion, walls=(0, 1))
    with pytest.raises(ld.InputError, match="walls must be"):
        ld.SPDE(grid, diffusion, walls=1.0)
    with pytest.raises(ld.InputError, match="one for each component"):
        ld.SPDE(grid, diffusion, walls=([0, 1, 2], 1)).bind(grid.x)
    with pytest.raises(ld.InputError, match="as if it were zero at the walls"):
        ld.Problem(ld.SPDE(grid, diffusion, walls=(0, 1)), lambda u: grid.derivative(u)[0], grid.x, 1.0).bind()


@pytest.mark.long
def test_a_travelling_wave_is_found_though_long_steps_overshoot_zero():
    """The wave costs 22.610 a unit of time and a flat profile 25. Forming it costs a little."""
    found = ld.find_instanton(ld.examples.kmp_problem(horizon=0.4, points=24), target=10.0, starts=1, rtol=3e-3)
    assert 22.61 < found.action / 0.4 < 23
