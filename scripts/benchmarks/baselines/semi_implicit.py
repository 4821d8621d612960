"""Burgers–Huxley by the simplified geometric descent of Grafke and Vanden-Eijnden (2019), in NumPy.

The highest derivatives, in space and along the path, are implicit; the points are respaced after each step.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.linalg

Array = np.ndarray


def descent(points: int, slices: int, alpha: float, kappa: float, step: float) -> Iterator[float]:
    """The action of the path from −1 to 1 before each step, from a first path that is bent by one wave."""
    k = 2 * np.pi * np.arange(points // 2 + 1)
    s, count = np.linspace(0, 1, slices)[:, None], slices - 1
    path = 2 * s - 1 + 4 * s * (1 - s) * np.cos(2 * np.pi * np.arange(points) / points)
    fft, ifft = scipy.fft.rfft, scipy.fft.irfft
    while True:
        u, tangent = (path[1:] + path[:-1]) / 2, np.diff(path, axis=0) * count
        square = u * u
        drift = u - square * u + ifft(-kappa * k**2 * fft(u) - 0.5j * alpha * k * fft(square))
        pace = np.sqrt((drift * drift).mean(1) / (tangent * tangent).mean(1))[:, None]
        theta = pace * tangent - drift
        yield float((theta * tangent).mean())
        waves = fft(theta)
        force = (1 - 3 * square) * theta + ifft(-kappa * k**2 * waves) + alpha * u * ifft(1j * k * waves)
        pace = (pace[1:] + pace[:-1]) / 2
        pull = pace * np.diff(theta, axis=0) * count + (force[1:] + force[:-1]) / 2
        pull = ifft(fft(pull) / (1 + step * (kappa * k**2) ** 2))
        weights = step * (pace[:, 0] * count) ** 2
        bands = np.stack([-np.roll(weights, 1), 1 + 2 * weights, -np.roll(weights, -1)])
        path[1:-1] += step * scipy.linalg.solve_banded((1, 1), bands, pull, check_finite=False)
        path = _respaced(path)


def _respaced(path: Array) -> Array:
    marks = np.concatenate([[0], np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()])
    places = np.interp(np.linspace(0, marks[-1], len(path)), marks, np.arange(len(path)))
    below = np.minimum(places.astype(int), len(path) - 2)
    return path[below] + (places - below)[:, None] * (path[below + 1] - path[below])
