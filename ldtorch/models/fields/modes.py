"""The modes of a grid: Fourier modes along periodic axes, and sines or cosines between walls."""

import math
from functools import cached_property, partial, reduce

import torch
from torch import Tensor

from ldtorch.models.operators import Basis
from ldtorch.numerics.cosines import WallTransform
from ldtorch.numerics.fourier import NEEDS_DENSE_ROWS, hermitian_part, irfft, rfft

OPPOSITE = {"periodic": "periodic", "dirichlet": "neumann", "neumann": "dirichlet"}


class Modes(Basis):
    """The basis for fields `(..., *components, *points)` placed like `like`. Axes count from the end.

    The last periodic axis holds only the wavenumbers from zero up, as `torch.fft.rfftn` does.
    """

    def __init__(
        self,
        points: tuple[int, ...],
        lengths: tuple[float, ...],
        boundaries: tuple[str, ...],
        like: Tensor,
        components: tuple[int, ...] = (),
    ) -> None:
        self.points, self.lengths, self.boundaries, self.components = points, lengths, boundaries, components
        self.like = like.new_empty(0)
        self.cell_volume = math.prod(lengths) / math.prod(points)
        self.axes = range(-len(points), 0)
        self.periodic = [axis for axis in self.axes if boundaries[axis] == "periodic"]
        self.periodic_points = [points[axis] for axis in self.periodic]
        self.walls = {
            axis: WallTransform(points[axis], boundaries[axis] == "dirichlet", self.like)
            for axis in self.axes
            if axis not in self.periodic
        }
        self.numbers = [self._numbers(axis) for axis in self.axes]
        self.k = [self.numbers[axis].to(self.like) * self._fundamental(axis) for axis in self.axes]
        self.state_shape, self.point_shape = torch.Size(components + points), torch.Size(points)
        self.shape = torch.Size(components + tuple(len(numbers) for numbers in self.numbers))
        self.dtype = like.dtype.to_complex() if self.periodic else like.dtype
        if boundaries == ("periodic",) and not NEEDS_DENSE_ROWS:  # fields so small that the overhead of a call counts
            vars(self).update(analyse=torch.fft.rfft, synthesise=partial(torch.fft.irfft, n=points[0]))

    def _numbers(self, axis: int) -> Tensor:
        """The whole mode numbers along `axis`, shaped to broadcast."""
        count = self.points[axis]
        numbers = torch.arange(count, device=self.like.device) + (self.boundaries[axis] == "dirichlet")
        if axis in self.periodic:
            halved = axis == self.periodic[-1]
            numbers = numbers[: count // 2 + 1] if halved else (numbers + count // 2) % count - count // 2
        return numbers.reshape(-1, *(1,) * (-1 - axis))

    def _fundamental(self, axis: int) -> float:
        return (2 if axis in self.periodic else 1) * math.pi / self.lengths[axis]

    def analyse(self, state: Tensor) -> Tensor:
        for axis, wall in self.walls.items():
            state = wall.analyse(state, axis)
        return rfft(state, self.periodic) if self.periodic else state

    def synthesise(self, coefficients: Tensor) -> Tensor:
        if self.periodic:
            coefficients = irfft(coefficients, self.periodic_points, self.periodic)
        for axis, wall in self.walls.items():
            coefficients = wall.synthesise(coefficients, axis)
        return coefficients

    def real_part(self, coefficients: Tensor) -> Tensor:
        return hermitian_part(coefficients, self.periodic_points, self.periodic) if self.periodic else coefficients

    def wavenumbers(self) -> list[Tensor]:
        """`k` along each axis, with one entry for every mode."""
        return [k.clone() for k in torch.broadcast_tensors(*self.k)]

    def shortest(self, axis: int) -> float:
        """The mode number of a wave that alternates from point to point."""
        return self.points[axis] / (2 if axis in self.periodic else 1)

    def fineness(self) -> Tensor:
        """For each mode, its wavenumber as a fraction of the greatest, along the axis where that is largest."""
        return reduce(
            torch.maximum, [self.numbers[axis].abs().to(self.like) / self.shortest(axis) for axis in self.axes]
        )

    @cached_property
    def unaliased(self) -> Tensor:
        """Which modes the two-thirds rule keeps: a product of two of them aliases onto none of them."""
        return reduce(torch.logical_and, [3 * self.numbers[a].abs() < round(2 * self.shortest(a)) for a in self.axes])

    def opposite(self, axis: int) -> "Modes":
        """The basis of a first derivative along `axis`, which turns sines into cosines and back."""
        if axis in self.periodic:
            return self
        boundaries = tuple(
            OPPOSITE[kind] if a == axis else kind for a, kind in zip(self.axes, self.boundaries, strict=True)
        )
        return Modes(self.points, self.lengths, boundaries, self.like, self.components)

    def slope(self, axis: int) -> tuple[Tensor, int]:
        """The symbol of `∂/∂x` along `axis`, and the roll that then lines the modes up with `opposite(axis)`."""
        k = self.k[axis] * (self.numbers[axis].abs() < self.shortest(axis))  # the shortest wave is flat at the points
        if axis in self.periodic:
            return 1j * k, 0
        return (k, 1) if self.boundaries[axis] == "dirichlet" else (-k, -1)

    def interpolate(self, fields: Tensor) -> Tensor:
        """Fields on other point counts of the same domain, on these points. The modes that both resolve carry over."""
        points = tuple(fields.shape[-len(self.points) :])
        source = Modes(points, self.lengths, self.boundaries, self.like)
        coefficients = source.analyse(fields)
        for axis in self.axes:
            if points[axis] == self.points[axis]:
                continue
            ours, theirs = self.numbers[axis], source.numbers[axis].flatten()
            shared = ours.abs() < min(self.shortest(axis), source.shortest(axis))
            ratio = self.points[axis] / points[axis]
            index = ((ours.flatten() - theirs[0]) % len(theirs)).flatten()
            coefficients = (
                coefficients.index_select(axis, index) * shared * (ratio if axis in self.periodic else ratio**0.5)
            )
        return self.synthesise(coefficients)
