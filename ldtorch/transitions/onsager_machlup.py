"""The most probable path at finite noise: the centre of the likeliest thin tube (Dürr and Bach, 1978).

Its action adds `½ε ∇·b` to the Lagrangian, and so takes that from the Hamiltonian.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.equilibria.linear import diffusion_matrix
from ldtorch.errors import InputError
from ldtorch.models.parts.noise import GaussianNoise, Process
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.linear.interpolation import fractions
from ldtorch.transitions.request import Request


class _Tubes(Process):
    """The model with that Hamiltonian, less a `shift` that keeps the action positive, as the minimiser expects."""

    time_dependent = True  # a rest is not free, so the whole horizon counts from the first guess on

    def __init__(self, system: System, eps: float) -> None:
        super().__init__(system.controls)
        self.system, self.eps, self.shift, self.vectorised = system, eps, 0.0, system.vectorised

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.system.drift(t, x)

    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.system.velocity(t, x, u)

    def cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.system.cost(t, x, u) + self.potential(t, x)

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self.system.optimal_control(t, x, theta)

    def hamiltonian(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self.system.hamiltonian(t, x, theta) - self.potential(t, x)

    def potential(self, t: Tensor, x: Tensor) -> Tensor:
        is_tracked = torch.is_grad_enabled()
        with autograd_on():
            copies = x.expand(x.shape[-1], *x.shape).clone()
            drifts = self.system.drift(t, copies if copies.requires_grad else copies.requires_grad_())
            (slopes,) = pull_back(drifts.diagonal(0, 0, -1).sum(), [copies], create_graph=is_tracked)
        return self.eps / 2 * slopes.diagonal(0, 0, -1).sum(-1) + self.shift


@torch.no_grad()
def at_finite_noise(request: Request, eps: float) -> tuple[Request, float]:
    """The request for the Onsager–Machlup path, and by how much its action exceeds the true one."""
    system, curve = request.system, request.guess.curve
    if not request.finite:
        raise InputError("With eps the action changes while a path rests, so it has no limit. Give a finite horizon.")
    if system.is_discrete or not (isinstance(system.noise, GaussianNoise) and system.noise.additive):
        raise InputError(
            "An Onsager–Machlup path needs an SDE whose noise is given as a constant. For any other noise the "
            "likeliest tube depends on how its width is measured. Leave eps out for the path at small noise."
        )
    covariance = diffusion_matrix(system, curve[:1])[0]
    sizes = covariance.diagonal().sqrt()
    if not sizes.all() or torch.linalg.matrix_rank(covariance / sizes.outer(sizes)) < system.size:
        raise InputError(
            "An Onsager–Machlup path needs invertible noise, but this one misses a direction, across which a tube "
            "has no probability of its own. Leave eps out for the path at small noise."
        )
    tubes = _Tubes(system, eps)
    values = tubes.potential(request.horizon * fractions(len(curve), curve), curve)
    tubes.shift = max(float((values.max() - values.min()) / 4 - values.min()), 0.0)
    tight = replace(request, system=System(system.space, tubes, tubes, system.initial))
    return replace(
        tight, rtol=max(request.rtol / 10, 100 * torch.finfo(curve.dtype).eps)
    ), tubes.shift * request.horizon
