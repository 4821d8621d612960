"""One time step of `ẋ = b(t, x) + σu(t)` under a piece of control. All engines run the same stepper."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import torch
from torch import Tensor

from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.rows import placed
from ldtorch.rollout.steppers.pieces import SLOPE_SCALE, controls_at

Integrand = Callable[[Tensor, Tensor, Tensor], Tensor]
Step = Callable[[Tensor, Tensor], Tensor]

# Enough for a spectral radius to some ten per cent, which is all that a first grid needs.
_POWER_ITERATIONS = 12


class Stepper(ABC):
    """A one-step map of the extended state `y = (x, integrals)`, of shape `(..., width)`.

    The `integrals` accumulate `integrand(t, x, u)` to the order of the scheme.
    """

    order: int

    def __init__(self, system: System, integrand: Integrand | None = None, integrals: int = 0) -> None:
        self.system, self.integrand = system, integrand
        self.width = system.size + integrals

    @abstractmethod
    def __call__(self, t: Tensor, dt: Tensor, y: Tensor, piece: Tensor) -> Tensor:
        """The state at `t + dt`. `t` and `dt` broadcast to the leading axes of `y` and `piece`."""

    def slope(self, t: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """The velocity of the extended state."""
        if self.integrand is None:
            return self.system.velocity(t, y, u)
        x = y[..., : self.system.size]
        return torch.cat([self.system.velocity(t, x, u), self.integrand(t, x, u)], -1)

    def along(self, times: Tensor) -> Iterator[Step]:
        """Each step of the grid `times` `(steps + 1, ...)`, as a map of `(y, piece)`. They may share work."""
        return (partial(self, t, dt) for t, dt in zip(times[:-1], times.diff(dim=0), strict=True))

    def evenly(self, dt: Tensor) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
        """The step of length `dt`, as a map of `(t, y, piece)`."""
        return lambda t, y, piece: self(t, dt, y, piece)

    def grid(self, horizon: float, steps: int) -> Tensor:
        """The times `(steps + 1,)` from 0 to a finite `horizon`. Twice the steps give a grid that holds this one."""
        return self.even_grid(horizon, steps)

    def given_grid(self, horizon: float, steps: int) -> Tensor:
        """The grid for a number of steps that the user gave, who expects them equal wherever that is sound."""
        return self.grid(horizon, steps)

    def even_grid(self, horizon: float, steps: int) -> Tensor:
        """Equal steps."""
        start = self.system.start
        return torch.linspace(0, horizon, steps + 1, dtype=start.dtype, device=start.device)

    def explicit_drift(self, t: Tensor, x: Tensor) -> Tensor:
        """The part of the drift that limits the step."""
        return self.system.drift(t, x)

    def fastest_rate(self, t: Tensor, x: Tensor) -> float:
        """The spectral radius of the explicit drift's Jacobian, the greatest over states `(n, size)`."""
        return float(self.fastest_rates(t, x))

    def fastest_rates(self, t: Tensor, x: Tensor) -> Tensor:
        """The same for each of several paths `(..., n, size)`."""
        with autograd_on():
            x = x.detach().clone().requires_grad_()
            drift = self.explicit_drift(t, x)
            vector, growth = fixed_normals(x.shape[-2:], x).expand_as(x), []
            for _ in range(_POWER_ITERATIONS):
                (vector,) = pull_back(drift, [x], vector)
                growth.append(vector.norm(dim=-1, keepdim=True))
                vector = vector / growth[-1].clamp(min=torch.finfo(x.dtype).tiny)
        # The mean over the later iterations evens out rotation and coordinates of unlike scale.
        return torch.stack(growth[_POWER_ITERATIONS // 2 :]).log().mean(0).exp().nan_to_num(0, 0).amax((-2, -1))


class RungeKutta(Stepper):
    """Kutta's fourth-order 3/8 rule, the tableau of torchdiffeq's `rk4`."""

    order = 4

    @cached_property
    def butcher(self) -> tuple[Tensor, Tensor, Tensor]:
        """The nodes `(4, 1)`, the share of a piece's slope at each `(4, 1, 1)`, and the later rows with the weights."""
        rows = ((1 / 3, 0, 0, 0), (-1 / 3, 1, 0, 0), (1, -1, 1, 0), (1 / 8, 3 / 8, 3 / 8, 1 / 8))
        with torch.inference_mode(False):
            nodes, tableau = (placed(each, self.system.start) for each in ([[0], [1 / 3], [2 / 3], [1]], rows))
            return nodes, SLOPE_SCALE * (2 * nodes[..., None] - 1), tableau

    def __call__(self, t: Tensor, dt: Tensor, y: Tensor, piece: Tensor) -> Tensor:
        u1, u2, u3, u4 = controls_at(piece, (0, 1 / 3, 2 / 3, 1))
        h = dt[..., None]
        k1 = self.slope(t, y, u1)
        k2 = self.slope(t + dt / 3, torch.addcmul(y, k1, h, value=1 / 3), u2)
        k3 = self.slope(t + 2 * dt / 3, torch.addcmul(y, torch.sub(k2, k1, alpha=1 / 3), h), u3)
        k4 = self.slope(t + dt, torch.addcmul(y, k1 - k2 + k3, h), u4)
        return torch.addcmul(y, torch.add(k1 + k4, k2 + k3, alpha=3), h, value=1 / 8)


class Iteration(Stepper):
    """A step of a map. It reads only the mean of a piece, and a step of no length leaves the state as it is."""

    order = 4

    def __call__(self, t: Tensor, dt: Tensor, y: Tensor, piece: Tensor) -> Tensor:
        return torch.addcmul(y, self.slope(t, y, piece[..., : self.system.controls]), dt[..., None])

    def grid(self, horizon: float, steps: int) -> Tensor:
        start = self.system.start
        return torch.arange(max(round(horizon), 1) + 1, dtype=start.dtype, device=start.device)

    def fastest_rates(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-2])
