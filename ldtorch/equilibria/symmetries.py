"""The continuous symmetries of a model that are affine maps, such as the rigid motions of a molecule.

The motion `ẋ = Ax + c` is one if the Hamiltonian conserves its momentum `θ·(Ax + c)` (Noether). That condition is
linear in `A` and `c`, so the model's values at random points give them all.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ldtorch.equilibria.linear import diffusion_matrix
from ldtorch.equilibria.units import noise_units
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals

MOST_COORDINATES = 48
"""The search costs the sixth power of the size, which is some seconds here."""
# The model is tried this far from the way between two states, as a share of its length.
_SPREAD = 0.3
# States are turned towards the origin in so many cautious steps, from a nudge of this size, and then by Newton's.
_CAUTIOUS_STEPS, _NUDGE, _NEWTON_STEPS = 40, 0.05, 5


@dataclass(frozen=True)
class Symmetries:
    """Motions in the float64 coordinates `y`, with `x = origin + length · root @ y`, in which the noise is even.

    `generators` `(m, size + 1, size + 1)` act on `(y, 1)`. The first `count` move the origin, in orthonormal
    directions, and the others leave it where it is.
    """

    origin: Tensor
    root: Tensor
    length: float
    generators: Tensor
    count: int

    @cached_property
    def inverse(self) -> Tensor:
        """`∂y/∂x`."""
        return torch.linalg.inv(self.length * self.root)

    @property
    def accuracy(self) -> float:
        """A distance in `y` that cannot be told from zero."""
        return torch.finfo(self.origin.dtype).eps ** 0.35

    @property
    def tangents(self) -> Tensor:
        """The directions `(size, count)` in which the origin can move."""
        return self.generators[: self.count, :-1, -1].T

    @cached_property
    def across(self) -> Tensor:
        """Orthonormal columns for all other directions. Every shape near the origin's has one copy in their span."""
        return torch.linalg.qr(self.tangents, mode="complete").Q[:, self.count :]

    def even(self, x: Tensor) -> Tensor:
        """The model's flat states as `y`."""
        return (x - self.origin).double() @ self.inverse.T

    def state(self, y: Tensor) -> Tensor:
        return self.origin + (self.length * y @ self.root.T).to(self.origin)

    def velocities(self, y: Tensor) -> Tensor:
        """Those of all motions, `(..., size, m)`."""
        return (pad(y, (0, 1), value=1.0) @ self.generators[:, :-1].permute(2, 1, 0).flatten(1)).unflatten(
            -1, (y.shape[-1], -1)
        )

    def motions(self, amounts: Tensor) -> Tensor:
        """The maps `(n, size + 1, size + 1)` that go these `amounts` `(n, k)` along the first generators."""
        return torch.linalg.matrix_exp(torch.einsum("nk,kij->nij", amounts, self.generators[: amounts.shape[1]]))

    def aligning(self, y: Tensor, target: Tensor | None = None) -> Tensor:
        """The maps that bring each of `y` `(n, size)` as near as can be to the `target`, or to the origin."""
        generators = self.generators[: self.count if target is None else None]
        target, count = 0 * y[0] if target is None else target, len(generators)
        fixed, spins = self.velocities(target)[:, :count], generators[:, :-1, :-1].flatten(1).norm(dim=1)
        # Without a nudge, a state that is exactly half a turn away would stay there.
        maps = self.motions((_NUDGE * fixed_normals((count,), y) / spins.clamp(min=1)).expand(len(y), -1))
        for step in range(_CAUTIOUS_STEPS + _NEWTON_STEPS):
            here = apply(maps, y)
            own = self.velocities(here)[..., :count]
            stiffness = (own.mT @ own + fixed.T @ fixed) / 2 if step < _CAUTIOUS_STEPS else fixed.T @ own
            amounts = torch.linalg.pinv(stiffness, rtol=self.accuracy**2) @ ((target - here) @ fixed)[..., None]
            maps = self.motions(amounts[..., 0]) @ maps
        return maps

    def aligned(self, x: Tensor) -> Tensor:
        """The copies of the model's states `(n, size)` that are nearest to the origin, as `y`."""
        return apply(self.aligning(y := self.even(x)), y)

    def distance(self, one: Tensor, other: Tensor) -> float:
        """The least distance in `y` between copies of two of the model's states."""
        y, target = self.even(one[None]), self.even(other)
        return float((apply(self.aligning(y, target), y) - target).norm())


def apply(maps: Tensor, y: Tensor) -> Tensor:
    """The images of `y` `(n, size)`."""
    return (maps[:, :-1, :-1] @ y[..., None])[..., 0] + maps[:, :-1, -1]


@torch.no_grad()
def symmetries_of(system: System, origin: Tensor, other: Tensor) -> Symmetries | None:
    """Those that the drift and the noise share between two flat states, or None if there are none to be had."""
    size, eps, origin = system.size, torch.finfo(origin.dtype).eps, origin.detach()
    if size > MOST_COORDINATES or system.is_discrete or not isinstance(system.noise, GaussianNoise):
        return None
    root, failed = torch.linalg.cholesky_ex(diffusion_matrix(system, origin[None])[0].double())
    root = noise_units(system, origin[None]).double().diag() if failed else root
    way = torch.linalg.solve(root, (other.detach() - origin).double())
    length, samples = float(way.norm()), 2 * size * (size + 1) + 20
    offsets, momenta = fixed_normals((2, samples, size), way) / math.sqrt(size)
    y = torch.linspace(0, 1, samples, device=way.device).to(way)[:, None] * way / length + _SPREAD * offsets
    frame, t = Symmetries(origin, root, length, y[:0], 0), origin.new_zeros(())
    # At this size of momentum the drift and the noise have like shares of the Hamiltonian.
    momenta = momenta * (system.drift(t, frame.state(y)).double() @ frame.inverse.T).norm(dim=1)[:, None] * length**2
    with autograd_on():
        y, momenta = y.requires_grad_(), momenta.requires_grad_()
        energy = system.hamiltonian(t, frame.state(y), (momenta @ frame.inverse).to(origin))
        force, velocity = pull_back(energy.sum(), [y, momenta])
    rows = force[..., None] * pad(y, (0, 1), value=1.0)[:, None] - momenta[..., None] * pad(velocity, (0, 1))[:, None]
    rows = normalize(rows.flatten(1), dim=1, eps=torch.finfo(rows.dtype).tiny).nan_to_num(0, 0, 0)
    _, values, vectors = torch.linalg.svd(torch.linalg.qr(rows, mode="r").R)
    found = pad(vectors[values <= eps**0.7 * values[0]].view(-1, size, size + 1), (0, 0, 0, 1))
    if not len(found):
        return None
    mixing, speeds, _ = torch.linalg.svd(found[:, :-1, -1])
    count, found = int((speeds > frame.accuracy).sum()), torch.einsum("mk,mij->kij", mixing, found)
    found[:count] /= speeds[:count, None, None]
    return Symmetries(origin, root, length, found, count)
