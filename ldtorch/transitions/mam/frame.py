"""Coordinates `y` in which a transition has size one, and in which conserved quantities are gone.

With `x = origin + scale · (basis @ y)` the momentum is `basisᵀ (scale · θ)`, so `θ·ẋ`, `H` and the action are the same.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.equilibria.linear import diffusion_matrix
from ldtorch.equilibria.surfaces import surface_of
from ldtorch.equilibria.units import state_sizes
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import linearise

# Distances in a frame, where a transition has size one.
STILL = 1e-4
"""A state that moves less than this is at rest."""
SAME = 1e-3
"""Two points this close are one. It is the accuracy of a path whose action has six digits."""
CLOSE = 0.02
"""Two curves this close are one route."""
NEAR = 0.05
"""A path that comes this close to a point passes it."""
DETOUR = 0.35
"""A curve is bent this far to lead it to another route."""
ZERO = 1e-5
"""A share of a state, a rate or a variance that is taken for zero. It is a hundred roundings of float32."""


@dataclass(frozen=True)
class Frame:
    """A model seen in the coordinates `y`.

    Tensors in the frame are float64 whatever the model's dtype, since the action's Hessian squares the stiffness.

    Attributes:
        system: the model.
        scale: the size of each coordinate, `(size,)`.
        basis: orthonormal columns along which the state can move, or None if it can move along all.
        origin: the conserved part of the state.
        is_partial: whether `basis` leaves out directions in which the state does move, so that the model is projected.
    """

    system: System
    scale: Tensor
    basis: Tensor | None
    origin: Tensor
    is_partial: bool = False

    @classmethod
    def fitted(cls, system: System, start: Tensor, scale: Tensor, directions: Tensor | None) -> "Frame":
        """The frame through `start` along the moving `directions` `(size, r)`."""
        scale, start = scale.double(), start.double()
        if directions is None or directions.shape[1] == system.size:
            return cls(system, scale, None, torch.zeros_like(start))
        basis = torch.linalg.qr(directions.double() / scale[:, None]).Q
        return cls(system, scale, basis, start - scale * (basis @ (basis.T @ (start / scale))))

    @property
    def size(self) -> int:
        return self.system.size if self.basis is None else self.basis.shape[1]

    @property
    def rounding(self) -> float:
        """The relative rounding of the model's own functions."""
        return torch.finfo(self.system.start.dtype).eps

    @cached_property
    def jumps(self) -> Tensor:
        """The changes `(reactions, size)` of a jump process."""
        assert isinstance(self.system.noise, JumpProcess)
        return self.reduce(self.system.noise.jumps)

    def reduce(self, x: Tensor) -> Tensor:
        """States or velocities in the frame."""
        y = x.double() / self.scale
        return y if self.basis is None else y @ self.basis

    def state(self, y: Tensor) -> Tensor:
        """The model's flat states."""
        x = y * self.scale if self.basis is None else self.origin + y @ self.basis.T * self.scale
        return x.to(self.system.start.dtype)

    def sizes(self, y: Tensor) -> Tensor:
        """What errors in the model's coordinates are relative to, among the states `y` `(n, size)`."""
        return state_sizes(self.system, self.state(y))

    def velocity(self, v: Tensor) -> Tensor:
        """The model's flat velocities."""
        return ((v if self.basis is None else v @ self.basis.T) * self.scale).to(self.system.start.dtype)

    def reduce_momentum(self, theta: Tensor) -> Tensor:
        """The model's flat momenta in the frame."""
        theta = theta.double() * self.scale
        return theta if self.basis is None else theta @ self.basis

    def momentum(self, theta: Tensor) -> Tensor:
        """The model's flat momenta."""
        return ((theta if self.basis is None else theta @ self.basis.T) / self.scale).to(self.system.start.dtype)

    def time(self, t: Tensor) -> Tensor:
        """Times in the model's dtype."""
        return t.to(self.system.start.dtype)

    def drift(self, y: Tensor, t: Tensor | None = None) -> Tensor:
        """`b` at the times `t`, or at time zero."""
        return self.reduce(self.system.drift(self.time(y.new_zeros(()) if t is None else t), self.state(y)))

    def jacobians(self, y: Tensor, t: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`b` `(n, size)` and its Jacobian, with zeros where the model is not defined. Across a surface it decays."""
        drift, (jacobian,) = linearise(lambda y: self.drift(y, t), y, outputs=self.size)
        drift, jacobian = drift.nan_to_num(0, 0, 0), jacobian.nan_to_num(0, 0, 0)
        if (surface := surface_of(self.system)) is None:
            return drift, jacobian
        tangents = torch.linalg.qr(self.reduce(surface.tangents(self.state(y)).mT).mT).Q
        along, identity = tangents @ tangents.mT, torch.eye(self.size, dtype=y.dtype, device=y.device)
        return drift, along @ jacobian @ along - jacobian.norm(dim=(1, 2), keepdim=True) * (identity - along)

    def moved(self, y: Tensor, step: Tensor) -> Tensor:
        """`y` after a short `step`, which keeps to any curved surface."""
        surface = surface_of(self.system)
        return y + step if surface is None else self.reduce(surface.step(self.state(y), self.velocity(step)))

    def covariance(self, y: Tensor, t: Tensor) -> Tensor:
        """`a = ∂²H/∂θ²` at `θ = 0`, `(n, size, size)`."""
        if self.is_partial:  # the whole matrix may not fit
            momenta = self.momentum(torch.eye(self.size, dtype=y.dtype, device=y.device))
            return self.reduce(diffusion_matrix(self.system, self.state(y), self.time(t), momenta))
        return self.reduce(self.reduce(diffusion_matrix(self.system, self.state(y), self.time(t))).mT)

    def hamiltonian(self, t: Tensor, y: Tensor, theta: Tensor) -> Tensor:
        return self.system.hamiltonian(self.time(t), self.state(y), self.momentum(theta)).double()

    def smoothed(self, direction: Tensor) -> Tensor:
        """For a field, the part of `direction` in its least damped waves. Any other state has no waves to prefer."""
        if self.is_partial:  # its directions come by falling importance
            return direction / 2.0 ** torch.arange(self.size, device=direction.device)
        linear = None if self.system.flow.stiff is None else self.system.flow.stiff.linear
        if linear is None or not len(linear.basis.point_shape):
            return direction
        growth = linear.symbol.detach().real
        growth = (growth.diagonal(0, -2, -1).movedim(-1, 0) if linear.mixes else growth).expand(linear.basis.shape)
        decay = -growth.flatten(-len(linear.basis.point_shape))
        decay = decay - decay.amin(-1, keepdim=True)
        least = torch.where(decay > 0, decay, torch.inf).amin(-1, keepdim=True)
        # A component that has no scale of its own is left out, unless none has one.
        weights = (-decay / least).exp() * (least.isfinite() | least.isinf().all())
        # Only the phases are left to chance, so that the longest wave is sure to lead.
        phases = linear.basis.from_flat(self.velocity(direction)).sgn()
        return self.reduce(linear.basis.to_flat(weights.view_as(growth) * phases))
