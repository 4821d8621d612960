"""The noise as a control: what it can do to the velocity, and at what cost.

A path driven by the control `u` has `dx/dt = b + push(u)` and a probability of order `exp(−∫ cost(u) dt / ε)`
(Freidlin and Wentzell, Random Perturbations of Dynamical Systems). The Legendre transform of the cost gives the
Hamiltonian, `H(x, θ) = θ·b + max_u [θ·push(u) − cost(u)]`. A sampler tells from a noise's type how to draw it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.models.parts.flow import Flow
from ldtorch.numerics.derivatives import autograd_on, pull_back


class Noise(ABC):
    """A noise with so many `controls` `u` at each time, scaled so that their cost is close to `½‖u‖²`."""

    time_dependent: bool = False
    vectorised: bool = True
    additive: bool = False
    """Whether the noise is Gaussian and depends on neither the state nor the time."""
    labels: Tensor | None = None
    """Integers `(controls, n)` that name each control coordinate alike at every resolution, where there are several."""

    def __init__(self, controls: int) -> None:
        self.controls = controls

    @abstractmethod
    def push(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """What the control adds to the drift, `(..., size)`."""

    @abstractmethod
    def cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The running cost, `(...)`."""

    @abstractmethod
    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """The `u` that maximises `θ·push − cost`."""

    def cumulant(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """That maximum, `(...)`: the noise's share of the Hamiltonian."""
        u = self.optimal_control(t, x, theta)
        return (theta * self.push(t, x, u)).sum(-1) - self.cost(t, x, u)

    def unpack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """Controls as the user knows them, `(..., *control_shape)`."""
        return u

    def pack(self, t: Tensor, x: Tensor, control: Tensor) -> Tensor:
        """The inverse of `unpack`."""
        return control.reshape(*x.shape[:-1], self.controls)

    def adopt(self, u: Tensor, labels: Tensor | None) -> Tensor:
        """Controls `(..., m)` with the `labels` of another resolution, as `(..., controls)` if they fit."""
        return u

    def describe_control(self, times: Tensor, pieces: Tensor) -> dict[str, Tensor]:
        """What this kind of noise adds to an instanton's fields. It may warn about the `pieces` of its control."""
        return {}


class GaussianNoise(Noise):
    """`√ε σ dW`: the push `σu` is linear in `u`, its cost is exactly `½‖u‖²`, and the optimal control is `σᵀθ`."""

    def cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u.square().sum(-1) / 2

    def cumulant(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self.optimal_control(t, x, theta).square().sum(-1) / 2


class Process(Flow, Noise):
    """A flow and its noise in one object, for models such as jump processes in which one formula gives both.

    It states the controlled velocity directly, which spares a second call of the user's function at every step.
    """

    @abstractmethod
    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """`drift + push`."""

    def push(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.velocity(t, x, u) - self.drift(t, x)

    def hamiltonian(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """`H(x, θ)`, `(...)`."""
        u = self.optimal_control(t, x, theta)
        return (theta * self.velocity(t, x, u)).sum(-1) - self.cost(t, x, u)


class Driven(Process, GaussianNoise):
    """A `velocity(t, x, u)` under normals of this `shape`.

    If it is not linear in them, as a map's need not be, `optimal_control` holds to first order and is only a guess.
    """

    def __init__(self, velocity: Callable[[Tensor, Tensor, Tensor], Tensor], shape: torch.Size) -> None:
        super().__init__(shape.numel())
        self._velocity, self.shape = velocity, shape

    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        if x.shape[:-1] != u.shape[:-1]:
            batch = torch.broadcast_shapes(x.shape[:-1], u.shape[:-1])
            x, u = x.expand(*batch, -1), u.expand(*batch, -1)
        return self._velocity(t, x, u)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.velocity(t, x, x.new_zeros(*x.shape[:-1], self.controls))

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        with autograd_on():
            u = theta.new_zeros(*theta.shape[:-1], self.controls, requires_grad=True)
            return pull_back(self.velocity(t, x, u), [u], theta)[0]

    def unpack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u.reshape(u.shape[:-1] + self.shape)
