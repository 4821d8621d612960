"""Fields under an FFT that, like cuFFT, rounds `k` and `−k` apart and takes only Hermitian spectra back."""

import math

import numpy as np
import pytest
import torch

import ldtorch as ld
from ldtorch.fluctuations.expansion.translations import Translations


@pytest.fixture(autouse=True)
def strict_fft(monkeypatch):
    forward, inverse = torch.fft.rfftn, torch.fft.irfftn

    def rfftn(values, dim):
        spectrum = forward(values, dim=dim)
        is_open = len(dim) > 1 and not torch.is_grad_enabled()
        return spectrum + 1e-16j * spectrum.abs().max() if is_open else spectrum

    def irfftn(spectrum, points, axes):
        values = inverse(spectrum, points, axes)
        assert (forward(values, dim=axes) - spectrum).abs().max() <= 1e-10 * max(spectrum.abs().max(), 1)
        return values

    monkeypatch.setattr(torch.fft, "rfftn", rfftn)
    monkeypatch.setattr(torch.fft, "irfftn", irfftn)
    monkeypatch.setattr(torch.fft, "irfft", lambda spectrum, n: irfftn(spectrum, [n], [-1]))


def rough(grid):
    return torch.randn(grid.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("points", [130, 131])
@pytest.mark.parametrize(("boundary", "wave"), [("neumann", torch.cos), ("dirichlet", torch.sin)])
def test_a_field_between_walls_comes_back(points, boundary, wave):
    grid = ld.Grid(points, math.pi, boundary=boundary)
    torch.testing.assert_close(grid.filter(torch.ones(()), rough(grid)), rough(grid))
    torch.testing.assert_close(grid.derivative(wave(3 * grid.x), 2), -9 * wave(3 * grid.x))


@pytest.mark.parametrize("points", [(8,), (9,), (6, 8), (5, 4, 6)])
def test_any_symbol_gives_the_real_part(points):
    grid = ld.Grid(points)
    k, u = grid.k if len(points) > 1 else [grid.k], rough(grid)
    for symbol in (1j * k[-1], 1j * k[0] + 2, k[0], torch.tensor(1 + 1j, dtype=torch.complex128)):
        axes = range(len(points))
        expected = np.fft.irfftn(symbol.numpy() * np.fft.rfftn(u.numpy()), points, axes)
        np.testing.assert_allclose(grid.filter(symbol, u), expected, atol=1e-12)


def test_a_kernel_on_a_grid_that_begins_between_points():
    grid = ld.Grid(32, origin=0.05)
    smoothed = grid.convolve(grid.x.cos() + 1e-3 * (16 * grid.x).cos(), grid.x.sin() + (16 * (grid.x - 0.05)).cos())
    assert (smoothed - math.pi * grid.x.sin()).abs().max() < 1e-2


def test_the_slope_of_a_shift_leaves_out_the_shortest_wave():
    x = ld.Grid(8).x
    slopes = Translations(torch.Size([8]), (-1,)).slopes((x.sin() + (4 * x).cos())[None])
    torch.testing.assert_close(slopes[0, 0], x.cos() * 2 * math.pi / 8)


def test_rounding_does_not_grow_beside_a_stable_state_of_an_unstable_linear_part():
    """At `u = 1` Allen–Cahn's mean relaxes at the rate 2, while `L` alone would amplify rounding by `e⁴⁰`."""
    model = ld.SPDE(ld.Grid((4, 4), 1.0), lambda x, y: 1 - (x**2 + y**2) / 10, lambda u: -(u**3))
    control = ld.Control(ld.Problem(model, torch.mean, torch.ones(4, 4, dtype=torch.float64), 40.0, 400))
    value = control().value
    value.backward()
    assert (value.item(), control.scaled.grad.square().sum().item()) == pytest.approx((1, 1 / 4), rel=1e-3)


def test_rows_that_share_memory_reach_the_users_own_transform(monkeypatch):
    """Older builds of torch refuse them, forwards and backwards."""
    monkeypatch.undo()
    model = ld.SPDE(ld.Grid(8, 1.0), lambda k: -(k**2) / 100, lambda t, u: t.cos() - torch.fft.irfft(torch.fft.rfft(u)))
    typical = (math.cos(1) + math.sin(1) - 1 / math.e) / 2
    found = ld.find_instanton(ld.Problem(model, torch.mean, [0.0] * 8, 1.0, 16), target=1.0, starts=1)
    assert found.action.item() == pytest.approx((1 - typical) ** 2 / (1 - math.exp(-2)), rel=1e-5)
