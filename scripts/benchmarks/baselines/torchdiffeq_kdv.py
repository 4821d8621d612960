"""The KdV gradient by plain autograd through torchdiffeq, with second-order exponential steps."""

from collections.abc import Callable

import torch
from torch import Tensor
from torchdiffeq import odeint

from benchmarks.baselines.spectral_setup import kdv_setup


def kdv_gradient(points: int, steps: int, multiplier: float, device: torch.device) -> Callable[[Tensor], Tensor]:
    """The gradient of `S − λF` in a control `(2 · steps,)` that is constant on each step and scaled by `√dt`."""
    setup = kdv_setup(points, steps)
    arrays = setup.decay, setup.first, setup.second, setup.patterns, setup.weight, -0.5j * setup.k[0] * setup.kept
    decay, first, second, patterns, weight, symbol = (torch.tensor(array, device=device) for array in arrays)
    clock = torch.arange(steps + 1, dtype=torch.float64, device=device)

    def tendency(state: Tensor) -> Tensor:
        return symbol * torch.fft.rfft(torch.fft.irfft(state).square())

    def gradient(scaled: Tensor) -> Tensor:
        scaled = scaled.detach().requires_grad_()
        forcings = iter((scaled.view(steps, 2) / setup.dt**0.5).to(patterns.dtype) @ patterns)

        def increment(_: Tensor, state: Tensor) -> Tensor:
            early = tendency(state)
            predicted = decay * state + first * (early + next(forcings))
            return predicted + second * (tendency(predicted) - early) - state

        options = {"grid_constructor": lambda *_: clock}
        last = odeint(increment, torch.zeros_like(decay), clock[::steps], method="euler", options=options)[-1]
        return torch.autograd.grad(scaled.square().sum() / 2 - multiplier * weight @ torch.fft.irfft(last), scaled)[0]

    return gradient
