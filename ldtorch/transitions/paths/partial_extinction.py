"""Extinction into a state where every reaction stops, though some species survive, as in the SIRS epidemic.

The survivors relax to that state for free, but only in infinite time, and with no noise left to close the last gap a
finite horizon costs in proportion to that gap. A little noise for them, right beside the end, makes the cost its
square. It changes the action by the square of its reach, since their momentum vanishes there.
"""

import torch
from torch import Tensor

from ldtorch.equilibria.linear import diffusion_matrix, drift_jacobian
from ldtorch.equilibria.units import InUnits
from ldtorch.models.model import System
from ldtorch.transitions.mam.frame import ZERO, Frame


class _Regularised(InUnits):
    """A network with further reactions, both ways along `directions`, that fire only within `reach` of `end`."""

    jumps: Tensor

    def __init__(self, system: System, directions: Tensor, end: Tensor, reach: Tensor) -> None:
        super().__init__(system, torch.ones_like(end))
        self.end, self.reach, self.extra = end, reach, torch.cat([directions, -directions])
        self.rate = system.rates(end.new_zeros(()), system.start).detach().max()
        self.jumps = torch.cat([self.jumps, self.extra])

    def _extra_rate(self, x: Tensor) -> Tensor:
        return self.rate / (1 + ((x - self.end) / self.reach).square().sum(-1, keepdim=True) ** 2)

    def rates(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([self.inner.rates(t, x), self._extra_rate(x).expand(*x.shape[:-1], len(self.extra))], -1)

    def hamiltonian(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return (self.rates(t, x) * (theta @ self.jumps.T).expm1()).sum(-1)


def with_noise_for_survivors(frame: Frame, end: Tensor, rtol: float) -> System:
    """The frame's network, with noise beside the fixed point `end` if species survive there that have none."""
    system = frame.system
    assert system.jumps is not None
    rates, normals = torch.linalg.eig(drift_jacobian(system, end[None])[1][0].T)
    dying = (normals[:, rates.real > ZERO * rates.abs().max()].abs() > ZERO).any(1)
    moving = _split(system.jumps)[0]
    directions = _split(moving.T * dying[:, None])[1] @ moving * ~dying
    if not (dying.any() and len(directions)):
        return system
    covariances = diffusion_matrix(system, torch.stack([system.start.detach(), end]))
    first, last = torch.linalg.eigvalsh(directions @ covariances @ directions.T)[:, 0]
    if last > ZERO * first:
        return system
    # Its reach is the accuracy of a path, so that it changes the action by about rtol.
    return _Regularised(system, directions, end, 2 * rtol**0.5 * frame.scale.to(end))


def _split(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal rows that span the rows of `matrix`, and those that span its null space."""
    _, values, rows = torch.linalg.svd(matrix)
    rank = int((values > ZERO).sum())
    return rows[:rank], rows[rank:]
