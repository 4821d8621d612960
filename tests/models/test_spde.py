import math

import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.testing import assert_close

import ldtorch as ld


def rest(grid, *components, dtype=torch.float64):
    return torch.zeros(*components, *grid.shape, dtype=dtype)


def first_point(u):
    return u.flatten()[0]


def action(model, start, horizon=1.0, observable=first_point, steps=None, **options):
    return ld.find_instanton(ld.Problem(model, observable, start, horizon, steps), target=1.0, **options).action


def squares(*k):
    return sum(q**2 for q in k)


def periodic_action(grid, linear, spectrum, horizon):
    axes = [2 * np.pi * np.fft.fftfreq(n, side / n) for n, side in zip(grid.shape, grid.lengths, strict=True)]
    k = [torch.tensor(q) for q in np.meshgrid(*axes, indexing="ij")]
    rate, power = -2 * linear(*k).real, 1.0 if spectrum is None else spectrum(*k)
    return math.prod(grid.lengths) / 2 / float((power * -torch.expm1(-rate * horizon) / rate).nansum())


def gramian(matrix, source, horizon):
    stationary = scipy.linalg.solve_continuous_lyapunov(matrix, -source)
    flow = scipy.linalg.expm(matrix * horizon) if horizon < math.inf else 0 * matrix
    return stationary - flow @ stationary @ flow.conj().T


@pytest.mark.parametrize("horizon", [1.0, math.inf])
@pytest.mark.parametrize(
    ("points", "length", "linear", "spectrum"),
    [
        (64, 2 * math.pi, lambda k: -1 - k**2, None),
        (33, 1.0, lambda k: -1 - k**2 + 3j * k, None),
        (32, 10.0, lambda k: -(k**2) + 0.1j * k**3, lambda k: k**2 * torch.exp(-(k**2) / 2)),
        ((12, 9), (3.0, 5.0), lambda *k: -1 - squares(*k) + 1j * k[0], None),
        ((5, 6, 4), (3.0, 4.0, 5.0), lambda *k: -1 - squares(*k), lambda *k: 1 / (1 + squares(*k))),
    ],
)
def test_linear_fields_match_their_mode_sums(points, length, linear, spectrum, horizon):
    grid = ld.Grid(points, length)
    found = action(ld.SPDE(grid, linear, spectrum=spectrum), rest(grid), horizon)
    assert found == pytest.approx(periodic_action(grid, linear, spectrum, horizon), rel=1e-6)


@pytest.mark.parametrize("horizon", [0.7, math.inf])
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
@pytest.mark.parametrize("coupling", ["linear", "nonlinear"])
def test_coupled_heat_equations_between_walls_match_their_mode_sum(boundary, horizon, coupling):
    grid = ld.Grid(12, 2.0, boundary=boundary)
    if coupling == "linear":
        model = ld.SPDE(grid, lambda k: [[-1 - k**2, -2], [1, -1 - k**2 / 3]], spectrum=[1, 0])
    else:
        model = ld.SPDE(grid, lambda k: [-1 - k**2, -1 - k**2 / 3], lambda u: (-2 * u[1], u[0]), spectrum=[1, 0])
    variance, x = 0.0, float(grid.x[3])
    for m in range(1, 13) if boundary == "dirichlet" else range(12):
        k = m * math.pi / 2
        shape = (math.sin(k * x) if boundary == "dirichlet" else math.cos(k * x)) ** 2 / (2 if m in (0, 12) else 1)
        variance += shape * gramian(np.array([[-1 - k**2, -2], [1, -1 - k**2 / 3]]), np.diag([1.0, 0]), horizon)[1, 1]
    assert action(model, rest(grid, 2), horizon, lambda u: u[1, 3], starts=1) == pytest.approx(0.5 / variance, rel=1e-6)


def test_a_channel_is_periodic_one_way_and_walled_the_other():
    grid = ld.Grid((6, 5), (2 * math.pi, math.pi), boundary=("periodic", "dirichlet"))
    x, y = grid.x
    model = ld.SPDE(grid, lambda kx, ky: -(kx**2) - ky**2 + 2j * kx)
    found = action(model, rest(grid), math.inf, lambda u: grid.integral(u * x.cos() * (2 * y).sin()))
    assert found == pytest.approx(5 / (math.pi**2 / 2), rel=1e-6)


def test_one_noise_shared_by_two_components_has_one_control_a_mode():
    grid = ld.Grid(8)
    model = ld.SPDE(grid, [-1, -2], spectrum=lambda k: [[k == 0, 2 * (k == 0)], [2 * (k == 0), 4 * (k == 0)]])
    variance = gramian(np.diag([-1.0, -2]), np.array([[1.0, 2], [2, 4]]), 1.0).sum() / (2 * math.pi)
    assert action(model, rest(grid, 2), observable=lambda u: u[:, 0].sum()) == pytest.approx(0.5 / variance, rel=1e-6)
    assert "on 1 modes" in repr(model)


@pytest.mark.parametrize(
    ("points", "covariance", "spectrum"),
    [
        (16, torch.cos, lambda k: math.pi * (k.abs() == 1)),
        (32, lambda r: torch.exp(-(r**2) / 2), lambda k: math.sqrt(2 * math.pi) * torch.exp(-(k**2) / 2)),
        ((24, 25), lambda r: torch.exp(-2 * r**2), lambda *k: math.pi / 2 * torch.exp(-squares(*k) / 8)),
        ((8, 8), lambda x, y: torch.cos(x + y), lambda kx, ky: 2 * math.pi**2 * (kx * ky == 1)),
    ],
)
def test_a_covariance_is_the_transform_of_its_spectrum(points, covariance, spectrum):
    grid = ld.Grid(points)

    def linear(*k):
        return -1 - squares(*k)

    found = action(ld.SPDE(grid, linear, covariance=covariance), rest(grid))
    assert found == pytest.approx(periodic_action(grid, linear, spectrum, 1.0), rel=1e-6)


@pytest.mark.parametrize("points", [8, 21])
def test_momentum_and_control_do_not_depend_on_the_resolution(points):
    grid = ld.Grid(points)
    model = ld.SPDE(grid, lambda k: -(k**2), spectrum=lambda k: 4.0 * (k.abs() == 1))
    problem = ld.Problem(model, lambda u: grid.integral(u * grid.x.sin()), rest(grid), 1.0, steps=40)
    instanton = ld.find_instanton(problem, multiplier=3.0)
    momentum = 3 * torch.exp(instanton.times - 1)[:, None] * grid.x.sin()
    assert_close(instanton.momentum, momentum)
    assert_close(instanton.control, 2 * momentum)
    assert ld.Control(problem).scaled.numel() == 40 * 2 * 2
    again = ld.find_instanton(problem, multiplier=3.0, guess=instanton.control)
    assert again.action == pytest.approx(float(instanton.action))


def test_integrals_over_time_and_of_the_noise():
    grid = ld.Grid(16)
    model, wave = ld.SPDE(grid, lambda k: -(k**2)), grid.x.cos()
    variance = math.pi * (1 - 2 * (1 - math.exp(-1)) + (1 - math.exp(-2)) / 2)
    found = action(model, rest(grid), observable=ld.TimeIntegral(lambda u: grid.integral(u * wave)))
    assert found == pytest.approx(0.5 / variance, rel=1e-6)
    assert action(model, rest(grid), observable=ld.NoiseIntegral(lambda u: wave)) == pytest.approx(0.5 / math.pi)


def test_multiplicative_noise_on_the_mean_is_geometric():
    grid = ld.Grid(12, 3.0)
    model = ld.SPDE(grid, lambda k: -1 - k**2, spectrum=lambda k: k == 0, noise=lambda u: u)
    assert action(model, rest(grid) + 0.5, 2.0) == pytest.approx(3 * (math.log(2) + 2) ** 2 / 4, rel=1e-6)


def drift_of(model, u):
    return model.bind(u).drift(u.new_zeros(()), u.flatten()).reshape(u.shape)


@pytest.mark.parametrize("term", ["nonlinear", "flux"])
def test_a_product_beyond_the_grid_does_not_alias(term):
    grid = ld.Grid(16)
    u, expected = torch.cos(5 * grid.x), 0.5 if term == "nonlinear" else 0.0
    assert_close(drift_of(ld.SPDE(grid, 0, **{term: torch.square}), u), 0 * u + expected)
    assert drift_of(ld.SPDE(grid, 0, dealias=False, **{term: torch.square}), u).std() > 0.3


def test_a_spectral_term_is_its_function_between_its_symbols():
    grid = ld.Grid(32)
    term = ld.SpectralTerm(lambda t, f: f[0] * f[1] + t, [1, lambda k: 1j * k], [lambda k: -(k**2)])
    assert_close(drift_of(ld.SPDE(grid, 0, term), grid.x.sin()), -2 * (2 * grid.x).sin())


def test_fluxes_between_walls():
    grid = ld.Grid((16, 12), math.pi, boundary=("dirichlet", "neumann"))
    x, y = grid.x
    u = x.sin() * y.cos()
    model = ld.SPDE(grid, 0, flux=lambda u: (u**2, grid.derivative(u)))
    assert_close(drift_of(model, u), u - (2 * x).sin() * y.cos() ** 2)
    closed = ld.Grid(20, boundary="neumann")
    assert closed.integral(drift_of(ld.SPDE(closed, 0, flux=torch.exp), closed.x)).abs() < 1e-10


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
def test_states_carry_over_to_a_finer_grid(boundary):
    coarse, fine = (ld.Grid(points, boundary=boundary) for points in ((7, 8), (12, 17)))
    wave = torch.cos if boundary == "neumann" else torch.sin
    given, expected = (wave(2 * grid.x[0]) * wave(grid.x[1]) for grid in (coarse, fine))
    assert_close(ld.SPDE(fine, -1).bind(rest(fine)).space.regrid(given[None])[0], expected)


def test_a_coarser_result_is_a_guess_under_white_noise():
    def problem(points):
        grid = ld.Grid((points, points + 1))
        model = ld.SPDE(grid, lambda *k: -1 - squares(*k), lambda u: -(u**3))
        return ld.Problem(model, lambda u: grid.integral(u * (1 + grid.x[0].sin())), rest(grid), 0.5, steps=16)

    coarse = ld.find_instanton(problem(14), target=15.0, rtol=1e-3)
    fine = ld.find_instanton(problem(20), target=15.0, rtol=1e-3, guess=coarse)
    assert fine.action == pytest.approx(float(coarse.action), rel=1e-4)
    assert fine.iterations < coarse.iterations


def test_a_residue_on_a_uniform_path_is_no_spectral_tail():
    grid = ld.Grid(32)
    dynamics, ripple = ld.SPDE(grid, -1, torch.sin).bind(rest(grid)), torch.cos(10 * grid.x)[None]
    assert dynamics.describe(ripple[0, :0], 1 + 1e-6 * ripple)["spectral_tail"] < 1e-3
    with pytest.warns(ld.AccuracyWarning, match="does not resolve"):
        dynamics.describe(ripple[0, :0], 1 + 1e-3 * ripple)


class Reaction(nn.Module):
    def __init__(self):
        super().__init__()
        self.strength = nn.Parameter(torch.tensor(0.3, dtype=torch.float64))

    def forward(self, u):
        return -self.strength * (u + u.mean()) ** 3


@pytest.mark.parametrize("memory", [None, 1e6])
def test_action_differentiates_in_every_function_of_the_model(memory):
    grid, reaction = ld.Grid(16), Reaction()
    values = torch.tensor([0.7, 1.2, 0.2], dtype=torch.float64, requires_grad=True)
    model = ld.SPDE(
        grid,
        linear=lambda k: -1 - values[0] * k**2,
        nonlinear=reaction,
        flux=lambda u: values[2] * u**2,
        spectrum=lambda k: values[1] ** k.abs() * (k.abs() < 2),
    )

    def solve(**options):
        return action(model, rest(grid), 0.5, steps=12, rtol=1e-9, starts=1, **options)

    gradients = torch.autograd.grad(solve(memory=memory), [values, reaction.strength])
    direction, step = torch.tensor([0.6, -0.4, 2.0], dtype=torch.float64), 1e-4
    actions = []
    with torch.no_grad():
        for move in (step, -2 * step):
            values += move * direction
            reaction.strength += move
            actions.append(solve())
    expected = (actions[0] - actions[1]) / (2 * step)
    assert gradients[0] @ direction + gradients[1] == pytest.approx(float(expected), rel=1e-6)
    assert reaction.strength.grad is None


def test_a_control_sees_the_symbol_as_it_is_trained():
    grid, rate = ld.Grid(16), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    control = ld.Control(ld.Problem(ld.SPDE(grid, lambda k: -rate * k**2), first_point, grid.x.cos(), 1.0, steps=4))
    for value in (1.0, 2.0):
        with torch.no_grad():
            rate.fill_(value)
            assert control().value == pytest.approx(math.exp(-value))
        assert torch.autograd.grad(control().value, rate)[0] == pytest.approx(-math.exp(-value))


@pytest.mark.parametrize(("boundary", "horizon"), [("periodic", math.inf), ("neumann", 1.0)])
@pytest.mark.long("periodic-inf")
def test_float32_follows_the_start_and_its_device(boundary, horizon):
    grid = ld.Grid(32, boundary=boundary)
    model = ld.SPDE(grid, lambda k: -1 - k**2, lambda u: -(u**3) * grid.x.cos() ** 2, spectrum=lambda k: k.abs() < 2)
    single, expected = rest(grid, dtype=torch.float32), action(model, rest(grid), horizon, rtol=1e-4)
    with torch.device("meta"), torch.inference_mode():
        found = action(model, single, horizon)
    assert found.dtype == torch.float32
    assert float(found) == pytest.approx(float(expected), rel=2e-4)


def heat(k):
    return -1 - k**2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"spectrum": lambda k: 2 - k**2}, "negative"),
        ({"spectrum": lambda k: k}, "same at k and −k"),
        ({"spectrum": lambda k: 1 / k**2}, "NaN or infinity"),
        ({"spectrum": lambda k: k == 0.5}, "no noise"),
        ({"spectrum": 1.0, "covariance": torch.cos}, "not both"),
        ({"covariance": lambda r: r.abs() < 1}, "negative"),
        ({"linear": lambda k: -k}, "real field complex"),
        ({"linear": lambda k: k**2}, "ill posed"),
        ({"linear": lambda k: 1j * k**2}, "real field complex"),
        ({"linear": lambda kx, ky: -(kx**2)}, "1 tensor"),
        ({"linear": lambda k: [-k * k, -1]}, "2 symbols"),
        ({"linear": lambda k: 1j * k, "grid": ld.Grid(16, boundary="neumann")}, "across walls"),
        ({"grid": ld.Grid(17)}, "start has shape"),
        ({"grid": 16}, "ld.Grid"),
        ({"nonlinear": lambda u: u.sum()}, "nonlinear returned shape"),
        ({"nonlinear": lambda u: u.detach() ** 2}, "cuts the gradient"),
        ({"nonlinear": ld.SpectralTerm(torch.sin, outputs=[1, 1])}, "2 outputs"),
        ({"nonlinear": ld.SpectralTerm(torch.sin, [lambda k: k])}, "real field complex"),
        ({"flux": lambda u: (u, u)}, "flux returned shape"),
        ({"noise": lambda u: u[:3]}, "noise returned shape"),
        ({"noise": 2.0}, "spectrum"),
        ({"linear": lambda k: 1 - k**2}, "stable"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(ld.InputError, match=words):
        action(ld.SPDE(**{"grid": ld.Grid(16), "linear": heat, **arguments}), torch.zeros(16).double(), math.inf)
