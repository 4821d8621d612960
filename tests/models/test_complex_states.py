import cmath
import math

import pytest
import torch
from torch.testing import assert_close

import ldtorch as ld

SPIRAL = ld.SDE(lambda z: (1j - 1) * z)
VARIANCE = -math.expm1(-2) / 2


def real_part(z):
    return z.flatten()[0].real


def test_the_stationary_action_and_its_spiral():
    found = ld.find_instanton(ld.Problem(SPIRAL, real_part, [0j], math.inf), target=1.0, starts=1)
    assert found.action == pytest.approx(1, rel=1e-6)
    assert_close(found.path[:, 0], ((1 + 1j) * found.times).exp(), atol=2e-3, rtol=0)
    assert_close(found.control, found.momentum)


def test_every_kind_of_call_takes_and_gives_complex_states():
    problem = ld.Problem(SPIRAL, real_part, torch.zeros(1, dtype=torch.complex128), 1.0, steps=32)
    batch = ld.find_instanton(problem, target=[1.0, 2.0], batch=True, starts=1)
    assert batch.action.tolist() == pytest.approx([0.5 / VARIANCE, 2 / VARIANCE], rel=1e-5)
    exact = math.erfc(1 / math.sqrt(0.2 * VARIANCE)) / 2
    tail = ld.tail_probability(problem, above=1.0, eps=0.1, guess=batch.instantons[0], starts=1)
    assert tail.value == pytest.approx(exact, rel=0.06)
    options = {"samples": 1000, "scheme": "second_order", "starts": 1}
    estimate = ld.estimate(problem, above=1.0, eps=0.1, seed=0, guide=tail.instantons[0], **options)
    assert estimate.value == pytest.approx(exact, rel=0.2)
    (rest,) = ld.find_fixed_points(SPIRAL, guesses=[[0.3j]])
    transition = ld.find_transition(SPIRAL, rest.state, [0.6 + 0.8j])
    assert (transition.action, transition.path[-1, 0].item()) == pytest.approx((1, 0.6 + 0.8j), rel=1e-5)
    last = ld.simulate(SPIRAL, torch.ones((), dtype=torch.complex64), 1.0, eps=1e-10, steps=200).states[-1]
    assert last.dtype == torch.complex64
    assert last.item() == pytest.approx(cmath.exp(1j - 1), abs=0.01)


@pytest.mark.parametrize("noise", [2.0, 2j, [2.0], [[1, 1j, 2**0.5]], lambda z: 2j + 0 * z], ids=range(5))
def test_each_part_gets_the_stated_noise(noise):
    problem = ld.Problem(ld.SDE(noise=noise, linear=[[1j - 1]]), real_part, [0j], 1.0, steps=16)
    assert ld.find_instanton(problem, target=2.0, starts=1).action == pytest.approx(0.5 / VARIANCE, rel=1e-5)


def test_a_sweep_and_its_gradient():
    rates = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    problem = ld.Problem(ld.SDE(lambda z, k=1.0: (1j - k) * z), real_part, [0j], 1.0, 32, sweep={"k": rates})
    found, exact = ld.find_instanton(problem, target=1.0, starts=1).action, rates / -torch.expm1(-2 * rates)
    assert_close(*(torch.autograd.grad(each.sum(), rates)[0] for each in (found, exact)), rtol=1e-4, atol=0)


def test_a_field_under_a_symbol_and_a_spectrum_that_tell_left_from_right():
    def linear(k):
        return -1 - (0.3 + 1j) * k**2 + 0.4 * k

    def spectrum(k):
        return (k > -1.5) * (k < 2.5) * (2 + k)

    k = torch.arange(-1.0, 3.0, dtype=torch.float64)
    variance = (spectrum(k) * torch.expm1(2 * linear(k).real) / (2 * linear(k).real)).sum() / (2 * math.pi)
    problem = ld.Problem(ld.SPDE(ld.Grid(8), linear, spectrum=spectrum), real_part, torch.zeros(8) * 0j, 1.0)
    assert ld.find_instanton(problem, target=1.0, starts=1).action == pytest.approx(0.5 / float(variance), rel=2e-4)


@pytest.mark.parametrize("batched", [False, True])
def test_coupled_plane_waves_turn_at_their_nonlinear_frequencies(batched):
    def kerr(z):
        return 1j * z.abs().square().sum(-2, keepdim=True) * z + grid.derivative(z)

    grid = ld.Grid(12)
    model = ld.SPDE(grid, lambda k: [-1j * k**2, -2j * k**2], kerr, noise=lambda z: z.abs(), batched=batched)
    start = torch.stack([0.6 * (1j * grid.x).exp(), 0.8 * (-2j * grid.x).exp()])
    path = ld.Control(ld.Problem(model, lambda z: z[0, 0].real, start, 0.3, steps=30))().path
    frequencies = torch.tensor([[-1 + 1 + 1], [-8 + 1 - 2]], dtype=torch.float64)
    assert_close(path[-1], start * (0.3j * frequencies).exp(), atol=1e-5, rtol=0)


def test_a_linear_deep_sea_is_normal():
    problem = ld.examples.deep_sea_problem(points=48, rms=0.5, nonlinearity=0.0, steps=2)
    found = ld.find_instanton(problem, target=2.0, starts=1)
    assert found.action == pytest.approx(8, rel=1e-6)
    assert found.path.is_complex()


def test_complex_numbers_where_real_ones_belong_are_named():
    with pytest.raises(ld.InputError, match="observable returned complex numbers. Observables are real"):
        ld.find_instanton(ld.Problem(SPIRAL, lambda z: z[0], [0j], 1.0), target=1.0)
    with pytest.raises(ld.InputError, match="drift returned complex numbers.* if its start is"):
        ld.simulate(SPIRAL, [0.0], 1.0)
    with pytest.raises(ld.InputError, match="only an SDE or an SPDE"):
        ld.simulate(ld.Map(lambda z: z / 2), [0j], 3)
