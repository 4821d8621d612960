"""Switches and pulses in time, which two grids can miss alike. The model is `dx = (f(t) − x) dt + σ(t) dW`."""

import math

import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

import ldtorch as ld

Z, EPS = 1.5, 0.1
# The forcing, the noise, and the moments that a quadrature must know of.
CASES = {
    "switch": (lambda t: 1.0 * (t > 0.5), None, [0.5]),
    "switch at the start": (lambda t: 1.0 * (t > 0), None, []),
    "louder noise": (lambda t: 0 * t, lambda t: 1.0 + (t > 0.3137), [0.3137]),
    "smooth pulse": (lambda t: 500 * torch.exp(-(((t - 0.7041) / 2e-4) ** 2)), None, [0.702, 0.7041, 0.706]),
    "square pulse": (lambda t: 300.0 * ((t > 0.7037) & (t < 0.7047)), None, [0.7037, 0.7047]),
    "square wave": (lambda t: torch.sin(20 * math.pi * t).sign(), None, [n / 20 for n in range(1, 20)]),
}


def integral(function, moments):
    def at(t):
        return float(function(torch.tensor(t, dtype=torch.float64)))

    return quad(at, 0, 1, points=moments, epsabs=1e-13, limit=500)[0]


def case(name, dtype=torch.float64, steps=None):
    """The problem, and the mean and variance of its final state."""
    forcing, noise, moments = CASES[name]
    noise = noise or torch.ones_like
    model = ld.SDE(lambda t, x: forcing(t) - x, lambda t, x: noise(t))
    mean = integral(lambda t: (t - 1).exp() * forcing(t), moments)
    variance = integral(lambda t: ((t - 1).exp() * noise(t)) ** 2, moments)
    return ld.Problem(model, lambda x: x[0], torch.zeros(1, dtype=dtype), 1.0, steps), mean, variance


@pytest.mark.parametrize("steps", [None, 200])
@pytest.mark.parametrize("name", CASES)
def test_an_instanton_meets_them_on_a_small_grid(name, steps):
    problem, mean, variance = case(name, steps=steps)
    instanton = ld.find_instanton(problem, target=Z)
    assert abs(instanton.action - (Z - mean) ** 2 / (2 * variance)) < instanton.action_error + 1e-9 < 1e-4
    assert instanton.steps == steps or instanton.steps < 1000


@pytest.mark.parametrize("name", ["switch", "square pulse"])
def test_float32_meets_them_to_its_own_precision(name):
    problem, mean, variance = case(name, torch.float32)
    assert ld.find_instanton(problem, target=Z).action.item() == pytest.approx((Z - mean) ** 2 / (2 * variance), 1e-3)


@pytest.mark.parametrize("name", ["louder noise", "square pulse"])
def test_a_prefactor_meets_them(name):
    problem, mean, variance = case(name)
    tail = ld.tail_probability(problem, above=Z, eps=EPS, starts=1)
    assert tail.value.item() == pytest.approx(norm.sf(Z, mean, math.sqrt(EPS * variance)), rel=2e-5, abs=0)


def test_a_window_in_an_observable():
    window = ld.TimeIntegral(lambda t, x: x[0] * (t < 0.003))
    instanton = ld.find_instanton(ld.Problem(ld.SDE(lambda x: 0 * x), window, [0.0], 1.0), target=1e-4)
    assert instanton.action.item() == pytest.approx(3 * 1e-4**2 / (2 * 0.003**3), rel=1e-6)


def test_a_pulse_on_a_field():
    forcing, _, moments = CASES["square pulse"]
    model = ld.SPDE(ld.Grid(32, 1.0), lambda k: -1 - k**2 / 100, lambda t, u: forcing(t) + 0 * u)
    mean = integral(lambda t: (t - 1).exp() * forcing(t), moments)
    instanton = ld.find_instanton(ld.Problem(model, torch.mean, [0.0] * 32, 1.0), target=Z)
    assert instanton.action.item() == pytest.approx((Z - mean) ** 2 / (1 - math.exp(-2)), rel=1e-6)


def test_a_smooth_forcing_keeps_equal_steps():
    problem = ld.Problem(ld.SDE(lambda t, x: torch.sin(20 * t) - x), lambda x: x[0], [0.0], 1.0)
    gaps = ld.find_instanton(problem, target=Z).times.diff()
    assert gaps.max() - gaps.min() < 1e-12
