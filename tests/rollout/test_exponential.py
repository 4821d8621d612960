import math

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import torch
from torch.testing import assert_close

import ldtorch as ld
from ldtorch.rollout.choice import Scheme
from ldtorch.rollout.steppers.exponential import exponential_euler
from ldtorch.rollout.steppers.pieces import pieces_through


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("graded", [False, True])
def test_steppers_show_their_order_on_a_manufactured_solution(order, graded):
    grid = ld.Grid(16)

    def exact(t):
        return torch.cos(grid.x - t) / 2 + t**2

    def source(t, u):  # all that `exact` needs, but for the forcing of the mean by 2t
        wave = grid.x - t
        return wave.sin() / 2 + wave.cos() / 2 - exact(t) * wave.sin() / 2

    model = ld.SPDE(grid, lambda k: -(k**2), source, lambda u: u**2 / 2, spectrum=lambda k: k == 0)
    dynamics, scheme, errors = model.bind(exact(0)), Scheme(order=order), []
    for steps in (16, 32):
        times = torch.linspace(0, 1, steps + 1, dtype=torch.float64) ** (1.5 if graded else 1)
        pieces = pieces_through(2 * times[:, None] * math.sqrt(2 * math.pi))
        last = scheme.build(scheme.stepper(dynamics), times, True).run(dynamics.start, pieces, [steps]).states[0]
        errors.append(float((last - exact(1)).abs().max()))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


def test_a_graded_grid_resolves_the_fastest_driven_mode_and_nests():
    stepper = Scheme().stepper(ld.SPDE(ld.Grid(200), lambda k: -(k**2)).bind(np.zeros(200)))
    coarse, fine = stepper.grid(3.0, 40), stepper.grid(3.0, 80)
    assert_close(fine[::2], coarse)
    assert (fine[0], fine[-1]) == (0, 3)
    assert 0 < fine.diff().min() < 0.5 / 100**2


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (ld.SPDE(ld.Grid(8), lambda k: 1j * k - k**2), (8,)),
        (ld.SPDE(ld.Grid(5, boundary="dirichlet"), lambda k: [[-(k**2), 3], [-1, -1]], spectrum=[1, 2]), (2, 5)),
        (ld.SDE(linear=[[-30, 1], [-20, -1]], weights=[1, 2]), (2,)),
    ],
)
def test_one_long_sampling_step_has_the_exact_mean_and_variance(model, shape):
    dynamics, dt = model.bind(np.zeros(shape)), torch.tensor(0.8, dtype=torch.float64)
    step, units = exponential_euler(dynamics.flow.stiff, dt), torch.eye(dynamics.size, dtype=torch.float64)
    linear, sigma = dynamics.drift(dt, units).T.numpy(), dynamics.noise.push(dt, units, units).T.numpy()

    def spread(s):
        return scipy.linalg.expm(linear * s) @ sigma

    responses = step(dt, 0 * units, units / dt.sqrt())
    variance = scipy.integrate.quad_vec(lambda s: spread(s) @ spread(s).T, 0, 0.8)[0]
    np.testing.assert_allclose(step(dt, units, 0 * units).T, scipy.linalg.expm(0.8 * linear), atol=1e-12)
    np.testing.assert_allclose(responses.T @ responses, variance, atol=1e-10)
