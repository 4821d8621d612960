"""The Riccati feedback against linear-quadratic problems that are solved by hand."""

import pytest
import torch

import ldtorch as ld
from ldtorch.fluctuations.expansion.feedback import riccati_feedback
from ldtorch.sampling.kernels.schemes import Euler

TIMES = torch.linspace(0, 1, 11, dtype=torch.float64)


def brownian_feedback(speed, gain, threshold):
    """Around the straight path of this speed, for b = 0 and σ = 1."""
    stepper = Euler(ld.SDE(lambda x: 0 * x).bind([0.0]), 1.0, False)
    constant = torch.full((11, 1), speed, dtype=torch.float64)
    return riccati_feedback(stepper, TIMES, speed * TIMES[:, None], constant[1:], constant, gain, threshold)


def test_quadratic_gain_gives_the_known_riccati_solution():
    feedback = brownian_feedback(0.0, lambda y: 0.3 * y[..., 0] ** 2, threshold=False)
    assert torch.allclose(feedback.gains.flatten(), 0.6 / (1 - 0.6 * (1 - TIMES[:-1])))


def test_a_blow_up_is_reported():
    assert brownian_feedback(0.0, lambda y: 0.6 * y[..., 0] ** 2, threshold=False) is None


@pytest.mark.parametrize(
    "gain", [lambda y: 2 * y[..., 0], lambda y: y[..., 0] ** 2 / 2, lambda y: 2 * (y[..., 0] - 2).exp()]
)
def test_a_threshold_does_not_depend_on_how_the_observable_is_scaled(gain):
    feedback = brownian_feedback(2.0, gain, threshold=True)
    assert feedback.gains.abs().max() < 1e-10
    assert torch.allclose(feedback.variance, 4 * (1 - TIMES[:-1]))
    assert torch.allclose(feedback.response, torch.full_like(feedback.response, 2))
