"""A symmetric model as one of shapes alone, in which each orbit of fixed points is one point.

A state is moved along the symmetries until it lies across the orbit of their origin. Motion along an orbit is free if
it is slow enough, so the least action between two shapes is that between any of their copies.
"""

import torch
from torch import Tensor

from ldtorch.equilibria.symmetries import Symmetries
from ldtorch.models.parts.noise import GaussianNoise, Process
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import Start
from ldtorch.models.system import System


class Shapes(Process, GaussianNoise):
    """The flow and the noise of the shapes `z` of a `whole` system.

    The origin's shape is all ones and not zero, since rounding is measured against the size of a state.
    """

    def __init__(self, whole: System, symmetries: Symmetries) -> None:
        super().__init__(whole.controls)
        self.whole, self.symmetries, self.vectorised = whole, symmetries, whole.vectorised
        like, count, across = symmetries.origin, symmetries.count, symmetries.across
        self._to_state = (symmetries.length * symmetries.root @ across).T.to(like)
        axes = torch.cat([symmetries.tangents, across], 1)
        self._to_axes = (axes.T @ symmetries.inverse).to(like)
        self._turning = torch.einsum("ia,kij,jz->zak", axes, symmetries.generators[:count, :-1, :-1], across).to(like)
        self._at_origin = (axes.T @ symmetries.tangents).to(like)
        start = like.new_ones(across.shape[1])
        self.system = System(StateSpace(start), self, self, Start(start))

    def shape(self, x: Tensor) -> Tensor:
        """The shapes of the model's flat states `(n, size)`."""
        return 1 + (self.symmetries.aligned(x) @ self.symmetries.across).to(x)

    def state(self, z: Tensor) -> Tensor:
        """A flat state of each shape."""
        return self.symmetries.origin + (z - 1) @ self._to_state

    def _orbit(self, z: Tensor) -> list[Tensor]:
        """The velocities of the symmetries, along the origin's orbit and across it."""
        velocities = self._at_origin + ((z - 1) @ self._turning.flatten(1)).unflatten(-1, self._at_origin.shape)
        return list(velocities.tensor_split([self.symmetries.count], -2))

    def _inverse(self, along: Tensor) -> Tensor:
        """It stays finite where an orbit shrinks to a point, as at the centre of a ring."""
        floor = torch.finfo(along.dtype).eps * self._at_origin[: self.symmetries.count]
        return torch.linalg.inv_ex(along.mT @ along + floor).inverse @ along.mT

    def freedom(self, z: Tensor) -> Tensor:
        """How fast the symmetries move each shape, against the origin. Beyond zero the shapes repeat."""
        along = self._orbit(z)[0].nan_to_num(0, 0, 0)
        return torch.linalg.eigvalsh(along + along.mT)[..., 0] / 2

    def split(self, z: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """A velocity of `state(z)` as the rates of the symmetries and the change of shape."""
        (along, across), v, count = self._orbit(z), v @ self._to_axes.T, self.symmetries.count
        rates = (self._inverse(along) * v[..., None, :count]).sum(-1)
        return rates, v[..., count:] - (across * rates[..., None, :]).sum(-1)

    def momentum(self, z: Tensor, theta: Tensor) -> Tensor:
        """The model's momentum at `state(z)`. It has no part along a symmetry."""
        (along, across), count = self._orbit(z), self.symmetries.count
        rigid = (self._inverse(along) * (across * theta[..., None]).sum(-2)[..., None]).sum(-2)
        return theta @ self._to_axes[count:] - rigid @ self._to_axes[:count]

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.split(x, self.whole.drift(t, self.state(x)))[1]

    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.split(x, self.whole.velocity(t, self.state(x), u))[1]

    def push(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.split(x, self.whole.noise.push(t, self.state(x), u))[1]

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self.whole.optimal_control(t, self.state(x), self.momentum(x, theta))

    def hamiltonian(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self.whole.hamiltonian(t, self.state(x), self.momentum(x, theta))

    def admissible(self, t: Tensor, x: Tensor) -> Tensor:
        return (self.freedom(x) > -self.symmetries.accuracy) & self.whole.flow.admissible(t, self.state(x))
