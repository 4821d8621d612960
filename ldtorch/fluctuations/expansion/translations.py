"""Translations on a periodic grid: the one family of instantons that is integrated over.

Each zero mode leaves the determinant, and the length of its orbit over `√(2πε)` takes its place (Schorlepp, Grafke and
Grauer, 2023).
"""

import math
from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from ldtorch.fluctuations.expansion.hamilton import Trajectory, hamiltonian_of
from ldtorch.numerics.fourier import dense, irfft, rfft
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.linear.interpolation import PROBES
from ldtorch.problems.problem import BoundProblem

# A wave with less than this share of the momentum's power is the solver's error.
_EXCITED = 1e-5
# So many of the strongest waves decide the period of a pattern.
_STRONGEST = 16
SAME_SHIFT = 0.05
"""A shift is a symmetry if it maps one pattern onto another, or is a zero mode, to this relative accuracy."""
# Shifts are tried this many times finer than the grid, within a budget of points.
_FINER, _MOST_POINTS = 8, 2**22


@dataclass(frozen=True)
class Translations:
    """The `axes` of a state of this `shape` along which a shift turns an instanton into another."""

    shape: torch.Size
    axes: tuple[int, ...]

    def _fields(self, rows: Tensor) -> Tensor:
        return dense(rows[..., : self.shape.numel()].unflatten(-1, self.shape))

    def slopes(self, rows: Tensor) -> Tensor:
        """The change of `rows` `(n, width)` for a shift of one cell along each axis, `(axes, n, width)`."""
        fields, slopes = self._fields(rows), []
        for axis in self.axes:
            count = self.shape[axis]
            numbers = torch.arange(count // 2 + 1, device=rows.device).to(rows).reshape(-1, *(1,) * (-1 - axis))
            symbol = 2j * math.pi / count * numbers * (2 * numbers < count)  # the shortest wave is flat at the points
            slope = irfft(symbol * rfft(fields, [axis]), [count], [axis])
            slopes.append(torch.nn.functional.pad(slope.flatten(1), (0, rows.shape[1] - self.shape.numel())))
        return torch.stack(slopes)

    def cells(self, momenta: Tensor) -> float:
        """The volume of the shifts that give different patterns, in cells. It is 0 if the axes are not independent."""
        power = torch.fft.fftn(self._fields(momenta), dim=self.axes).abs().square()
        power = power.movedim(self.axes, tuple(range(len(self.axes)))).flatten(len(self.axes)).sum(-1)
        power.view(-1)[0] = 0
        counts = torch.tensor(power.shape, device=power.device)
        least = max(power.flatten().topk(min(_STRONGEST, power.numel())).values[-1], _EXCITED * power.sum())
        waves = ((power >= least).nonzero() + counts // 2) % counts - counts // 2
        # The shifts that change nothing are as many as the index of the lattice that the waves span.
        minors = torch.stack(
            [waves[list(rows)] for rows in combinations(range(len(waves)), len(self.axes))] or [0 * counts.diag()]
        )
        repeats = math.gcd(*torch.linalg.det(minors.double()).round().long().tolist())
        return power.numel() / repeats if repeats else 0.0

    def are_shifts(self, one: Tensor, other: Tensor) -> bool:
        """Whether the flat momenta `one` and `other` differ by a shift alone."""
        first, second = (torch.fft.fftn(self._fields(row), dim=self.axes) for row in (one, other))
        cross = (first * second.conj()).movedim(self.axes, tuple(range(len(self.axes))))
        cross = torch.fft.fftshift(cross.reshape(*cross.shape[: len(self.axes)], -1).sum(-1))
        finer = max(1, min(_FINER, int((_MOST_POINTS / cross.numel()) ** (1 / cross.ndim))))
        overlap = torch.fft.fftn(cross, [finer * count for count in cross.shape])
        # Centring the waves put a phase on each shift, which is taken off again.
        for axis, count in enumerate(cross.shape):
            angles = (
                torch.arange(finer * count, device=one.device).to(one) * 2 * math.pi / (finer * count) * (count // 2)
            )
            overlap = overlap * torch.exp(1j * angles).reshape(-1, *(1,) * (cross.ndim - 1 - axis))
        sizes = first.abs().square().sum() + second.abs().square().sum()
        return bool(sizes - 2 * overlap.real.max() <= SAME_SHIFT**2 * sizes)


def translations_of(bound: BoundProblem, trajectory: Trajectory) -> Translations | None:
    """The shifts that leave the model, the start and the observable as they are, but not this instanton."""
    stiff = bound.system.flow.stiff
    periodic = () if stiff is None or bound.functional.on_noise else stiff.linear.basis.periodic
    axes = tuple(axis for axis in periodic if _is_symmetry(bound, trajectory, axis))
    return Translations(bound.system.space.shape, axes) if axes else None


def _is_symmetry(bound: BoundProblem, trajectory: Trajectory, axis: int) -> bool:
    system, shape = bound.system, bound.system.space.shape
    rows = torch.linspace(0, len(trajectory.times) - 1, PROBES, device=trajectory.times.device).long()
    t, y, theta = trajectory.times[rows], trajectory.states[rows], trajectory.momenta[rows].detach()
    tolerance = torch.finfo(y.dtype).eps ** 0.6

    def shifted(rows: Tensor, cells: int) -> Tensor:
        fields, others = rows.tensor_split([shape.numel()], -1)
        return torch.cat([fields.unflatten(-1, shape).roll(cells, axis).flatten(-len(shape)), others], -1)

    def invariants(cells: int) -> list[Tensor]:
        states, momenta = shifted(y, cells), shifted(theta, cells)
        nothing = torch.zeros_like(trajectory.inputs)
        spread = gradient(lambda inputs: system.initial.launch(inputs)[0] @ momenta[0, : system.size], nothing).norm()
        velocity = gradient(lambda momenta: hamiltonian_of(bound)(t, states, momenta), momenta)
        value = bound.functional.at(t, states[:, : system.size])
        return [value, shifted(velocity, -cells), shifted(system.initial.launch(nothing)[0].detach(), cells), spread]

    fields = theta[:, : shape.numel()].unflatten(-1, shape)
    if (fields - fields.mean(axis, keepdim=True)).square().sum() <= _EXCITED * fields.square().sum():
        return False
    pairs = zip(invariants(0), invariants(1), strict=True)
    return all(bool((one - other).norm() <= tolerance * one.norm()) for one, other in pairs)
