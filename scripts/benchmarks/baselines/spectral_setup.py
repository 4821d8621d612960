"""The constants of the field baselines, in NumPy and without the library."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Setup:
    """Wavenumbers, the two-thirds rule, the weights of a step, the noise's modes, and the observable's weight."""

    k: tuple[np.ndarray, ...]
    kept: np.ndarray
    dt: float
    decay: np.ndarray
    first: np.ndarray
    second: np.ndarray
    patterns: np.ndarray
    weight: np.ndarray


def _step_weights(symbol: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By means over a circle, which avoid the cancellation near zero (Kassam and Trefethen, 2005)."""
    z = dt * symbol[..., None] + np.exp(2j * np.pi * np.linspace(0.01, 1.01, 24, endpoint=False))
    one = np.expm1(z) / z
    weights = np.exp(dt * symbol), dt * one.mean(-1), dt * ((one - 1) / z).mean(-1)
    return weights if np.iscomplexobj(symbol) else tuple(weight.real for weight in weights)


def kdv_setup(points: int, steps: int) -> Setup:
    x, k = 2 * np.pi * (np.arange(points) / points - 0.5), np.arange(points // 2 + 1.0)
    patterns = np.fft.rfft([np.cos(x), np.sin(x)]) / np.sqrt(np.pi)
    weight = np.pi / (2 * points) * np.exp(-100 * x**2)
    return Setup(
        (k,), 3 * k < points, 1 / steps, *_step_weights(0.04 * k**2 * (1j * k - 1), 1 / steps), patterns, weight
    )


def navier_stokes_setup(points: int, steps: int) -> Setup:
    """Forced on the waves (1, 0) and (1, 1) alone, so that the dense product with the patterns costs little."""
    line = 2 * np.pi * (np.arange(points) / points - 0.5)
    x, y = np.meshgrid(line, line, indexing="ij")
    kx, ky = np.meshgrid(np.fft.fftfreq(points, 1 / points), np.arange(points // 2 + 1.0), indexing="ij")
    patterns = np.fft.rfft2([np.cos(x), np.sin(x), np.cos(x + y), np.sin(x + y)]) / (np.sqrt(2) * np.pi)
    weights = _step_weights(-0.05 * (kx**2 + ky**2) - 0.1, 2 / steps)
    return Setup(
        (kx, ky), 3 * np.maximum(abs(kx), ky) < points, 2 / steps, *weights, patterns, 1.0 * (x == 0) * (y == 0)
    )


def allen_cahn_setup(points: int, steps: int) -> Setup:
    """A cube that is forced on the wave (0, 0, 1) alone, and observed in its corner."""
    full, z = np.fft.fftfreq(points, 1 / points), 2 * np.pi * np.arange(points) / points
    k = np.meshgrid(full, full, np.arange(points // 2 + 1.0), indexing="ij")
    waves = [np.broadcast_to(wave(z), (points,) * 3) for wave in (np.cos, np.sin)]
    patterns = np.fft.rfftn(waves, axes=(1, 2, 3)) / np.sqrt(4 * np.pi**3)
    weights = _step_weights(1 - sum(part**2 for part in k) / 10, 1 / steps)
    corner = np.eye(1, points**3).reshape((points,) * 3)
    return Setup(tuple(k), 3 * np.abs(k).max(0) < points, 1 / steps, *weights, patterns, corner)


def flow_3d_setup(points: int, steps: int) -> Setup:
    """A flow of unit viscosity, forced by `(cos z, cos x, cos y)`, and observed by `u_x` in its corner."""
    full, line = np.fft.fftfreq(points, 1 / points), 2 * np.pi * np.arange(points) / points
    k = np.meshgrid(full, full, np.arange(points // 2 + 1.0), indexing="ij")
    x, y, z = np.meshgrid(line, line, line, indexing="ij")
    patterns = np.fft.rfftn([np.cos([z, x, y])], axes=(2, 3, 4))
    weights = _step_weights(-sum(part**2 for part in k), 1 / steps)
    corner = np.eye(1, 3 * points**3).reshape(3, *x.shape)
    return Setup(tuple(k), 3 * np.abs(k).max(0) < points, 1 / steps, *weights, patterns, corner)
