"""Real Fourier transforms that every FFT library behind torch reads alike.

The inverse transform is defined only for the spectrum of a real array, in which the mode `−k` is the conjugate of `k`.
The CPU drops any other part, and cuFFT leaks it into the result. So callers must pass such a Hermitian spectrum.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


def _refuses_expanded_rows() -> bool:
    try:
        torch.fft.rfft(torch.zeros(8, device="cpu").expand(2, -1))
    except RuntimeError:
        return True
    return False


NEEDS_DENSE_ROWS = _refuses_expanded_rows()
"""Whether rows that share their memory cannot be transformed, as with torch 2.6 to 2.8 on a recent MKL."""


def dense(values: Tensor) -> Tensor:
    """`values`, such that they and their cotangent can be transformed. `contiguous` does neither under `vmap`."""
    return values * 1 if NEEDS_DENSE_ROWS and values.is_cpu else values


def rfft(values: Tensor, axes: Sequence[int]) -> Tensor:
    """The spectrum along `axes`, of which the last holds only the wavenumbers from zero up."""
    return torch.fft.rfftn(dense(values), dim=axes)


def irfft(spectrum: Tensor, points: Sequence[int], axes: Sequence[int]) -> Tensor:
    """The real values at so many `points` along `axes`, from a Hermitian `spectrum`."""
    return dense(torch.fft.irfftn(dense(spectrum), points, axes))


def hermitian_part(spectrum: Tensor, points: Sequence[int], axes: Sequence[int]) -> Tensor:
    """The part of a `spectrum` that belongs to real values.

    Only the modes at zero along the last axis, and its shortest wave, are stored together with their opposites.
    """
    *others, last = axes
    opposite = spectrum.flip(others).roll([1] * len(others), others) if others else spectrum
    is_paired = 2 * torch.arange(spectrum.shape[last], device=spectrum.device) % points[-1] == 0
    return torch.where(is_paired.view(-1, *(1,) * (-1 - last)), (spectrum + opposite.conj()) / 2, spectrum)
