"""Extinction into a state where every reaction stops, though some species survive, as in the SIRS epidemic.

The survivors relax to that state for free, but only in infinite time, and with no noise left to close the last gap a
finite horizon costs in proportion to that gap. A little noise for them, right beside the end, makes the cost its
square. It changes the action by the square of its reach, since their momentum vanishes there.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.equilibria.linear import diffusion_matrix, drift_jacobian
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.system import System
from ldtorch.transitions.mam.frame import ZERO, Frame


def _regularised(system: System, directions: Tensor, end: Tensor, reach: Tensor) -> System:
    """A network with further reactions, both ways along `directions`, that fire only within `reach` of `end`."""
    network, extra = system.part(JumpProcess), torch.cat([directions, -directions])
    fastest = network.rates(end.new_zeros(()), system.start).detach().max()

    def rates(t: Tensor, x: Tensor) -> Tensor:
        rate = fastest / (1 + ((x - end) / reach).square().sum(-1, keepdim=True) ** 2)
        return torch.cat([network.rates(t, x), rate.expand(*x.shape[:-1], len(extra))], -1)

    process = JumpProcess(torch.cat([network.jumps, extra]), rates, system.start)
    process.vectorised = network.vectorised
    return replace(system, flow=process, noise=process)


def with_noise_for_survivors(frame: Frame, end: Tensor, rtol: float) -> System:
    """The frame's network, with noise beside the fixed point `end` if species survive there that have none."""
    system = frame.system
    assert isinstance(system.noise, JumpProcess)
    rates, normals = torch.linalg.eig(drift_jacobian(system, end[None])[1][0].T)
    dying = (normals[:, rates.real > ZERO * rates.abs().max()].abs() > ZERO).any(1)
    moving = _split(system.noise.jumps)[0]
    directions = _split(moving.T * dying[:, None])[1] @ moving * ~dying
    if not (dying.any() and len(directions)):
        return system
    covariances = diffusion_matrix(system, torch.stack([system.start.detach(), end]))
    first, last = torch.linalg.eigvalsh(directions @ covariances @ directions.T)[:, 0]
    if last > ZERO * first:
        return system
    # Its reach is the accuracy of a path, so that it changes the action by about rtol.
    return _regularised(system, directions, end, 2 * rtol**0.5 * frame.scale.to(end))


def _split(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal rows that span the rows of `matrix`, and those that span its null space."""
    _, values, rows = torch.linalg.svd(matrix)
    rank = int((values > ZERO).sum())
    return rows[:rank], rows[rank:]
