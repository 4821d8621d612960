"""The Lotka-Volterra instanton with plain torchdiffeq, backprop and torch's L-BFGS, kept linear in the steps."""

import torch
from torch import Tensor
from torchdiffeq import odeint


class _Forced:
    def __init__(self, control: Tensor) -> None:
        self.remaining = list(control.unbind())[::-1]

    def callback_step(self, *_: Tensor) -> None:
        self.forcing = self.remaining.pop()

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        prey, predators = x
        eaten = 5 * prey * predators
        return torch.stack([prey - eaten, eaten - predators]) + 0.1 + (x + (eaten + 0.1)).sqrt() * self.forcing


def solve(multiplier: float, horizon: float, steps: int, device: torch.device) -> float:
    """The action, for a control that is constant on each step."""
    times = torch.linspace(0, horizon, steps + 1, dtype=torch.float64, device=device)
    rest = times.new_tensor([0.02**0.5, 0.2 + 0.02**0.5])
    scaled = times.new_zeros(steps, 2, requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [scaled], max_iter=100, tolerance_grad=1e-8, tolerance_change=1e-15, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimiser.zero_grad()
        forced = _Forced(scaled * (steps / horizon) ** 0.5)
        path = odeint(forced, rest, times[::steps], method="rk4", options={"grid_constructor": lambda *_: times})
        total = scaled.square().sum() / 2 - multiplier * path[-1, 0]
        total.backward()
        return total

    optimiser.step(loss)
    return scaled.square().sum().item() / 2
