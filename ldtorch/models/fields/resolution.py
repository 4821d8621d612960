"""Whether a grid resolves an instanton, judged by what its shortest waves hold."""

import math

import torch
from torch import Tensor

from ldtorch.errors import warn
from ldtorch.models.fields.modes import Modes

UNRESOLVED = "The grid of"
"""How the warnings begin."""
# The tail is the last fifth of the wavenumbers on which the nonlinear terms act, or the last harmonic there.
_TAIL_START = 0.8
TAIL_LIMIT = 5e-3
"""With more of a path's amplitude than this in the tail, the grid's error shows in the action's leading digits."""
# At first order the waves beyond the grid would hold four times the tail's share of the action, here a thousandth.
_ACTION_LIMIT = 2.5e-4
# Waves with less than this share of the power of a nearly uniform field may be no more than a solver's residue.
_RESIDUE = 1e-5
# The number of time slices whose spectrum is looked at.
_TAIL_SLICES = 16


def spectral_tail(modes: Modes, path: Tensor, active: float, *, warns: bool) -> Tensor:
    """The amplitude of the shortest `active` waves of a flat `path` over that of all, for the worst component."""
    stride, fineness, axes = math.ceil(len(path) / _TAIL_SLICES), modes.fineness() / active, tuple(modes.axes)
    power = modes.from_flat(path[(len(path) - 1) % stride :: stride]).abs().square()
    rounding = torch.finfo(power.dtype).eps * power.max() + torch.finfo(power.dtype).tiny
    waves = (power * ((fineness > 0) + _RESIDUE)).sum(axes, keepdim=True).amax(0) + rounding
    shares = power / waves
    is_tail = (fineness >= _TAIL_START) | (fineness + _spacing(shares, fineness) >= 1)
    share = (shares * is_tail).sum(axes).max().sqrt()
    if warns and share > TAIL_LIMIT:
        _warn(modes, f"the tail of its spectrum holds {float(share):.2g} of its amplitude")
    return share


def _spacing(shares: Tensor, fineness: Tensor) -> Tensor:
    """The step between the last two harmonics. Under forcing at one wavenumber they can step over a fixed tail."""
    occupied = fineness * (shares > TAIL_LIMIT**2).reshape(-1, *fineness.shape).any(0)
    last = occupied.max()
    before = (occupied * (occupied < last)).max()
    return last - before.where(before > 0, -last)


def action_tail(modes: Modes, numbers: Tensor, spent: Tensor, *, warns: bool) -> Tensor:
    """The share of the action in the shortest waves, if so much is `spent` on the modes with these `numbers`.

    White noise makes a cusp at a point that is observed. It is faint in the path, but its error falls slowly.
    """
    fineness = torch.stack([numbers[:, axis].abs() / modes.shortest(axis) for axis in modes.axes]).amax(0)
    share = (spent * (fineness >= _TAIL_START)).sum() / spent.sum().clamp(min=torch.finfo(spent.dtype).tiny)
    if warns and share > _ACTION_LIMIT:
        _warn(modes, f"the noise spends {float(share):.2g} of the action on the shortest waves")
    return share


def _warn(modes: Modes, sign: str) -> None:
    warn(
        f"{UNRESOLVED} {' × '.join(map(str, modes.points))} points does not resolve the instanton: {sign}, and "
        "the stated error leaves that out. Use more points, or ld.refine_grid for an action's error in space."
    )
