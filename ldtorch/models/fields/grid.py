"""A uniform grid in one to three dimensions, with spectral calculus on it."""

import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, placement, positive_number, to_tensor, whole_number
from ldtorch.errors import InputError
from ldtorch.models.fields.modes import Modes
from ldtorch.numerics.fourier import dense

Value = TypeVar("Value")
_BOUNDARIES = ("periodic", "dirichlet", "neumann")


class Grid:
    """A box with evenly spaced points. Its methods take fields `(..., *points)`, and follow their dtype and device.

    Args:
        points: the number of points, or a tuple of up to three.
        length: the side of the box, or one for each axis.
        origin: its lowest corner.
        boundary: `"periodic"`, `"dirichlet"` (fields vanish on the walls) or `"neumann"` (no flux through them),
            or one for each axis. A periodic axis starts at the origin; between walls the points are cell centres.
        dtype, device: those of `x` and `k`.

    Attributes:
        x: the coordinates, of shape `points`: a tensor in 1D, and a tuple with one for each axis above.
        k: the wavenumbers, likewise. Periodic axes are laid out as by `torch.fft.rfftn`.
        shape, lengths, origins, boundaries: tuples with one entry for each axis.
        cell_volume: the weight of one point in an integral.
    """

    def __init__(
        self,
        points: Any,
        length: Any = 2 * math.pi,
        origin: Any = 0.0,
        boundary: str | tuple[str, ...] = "periodic",
        *,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
    ) -> None:
        self.shape = tuple(whole_number(count, "points", least=2) for count in _listed(points))
        self.ndim = len(self.shape)
        if not 1 <= self.ndim <= 3:
            raise InputError(f"points has {self.ndim} entries, but a grid has one, two or three axes.")
        like = placement(torch.empty(0, dtype=dtype, device=device))
        self.lengths = tuple(positive_number(side, "length") for side in self._per_axis(length, "length"))
        self.origins = tuple(_coordinate(corner) for corner in self._per_axis(origin, "origin"))
        self.boundaries = self._read_boundaries(boundary)
        self.cell_volume = math.prod(self.lengths) / math.prod(self.shape)
        self._cache: dict[Hashable, Any] = {}
        x = [c.contiguous().to(like) for c in torch.meshgrid(*map(self._coordinates, range(self.ndim)), indexing="ij")]
        k = self.modes(like).wavenumbers()
        self.x: Any = x[0] if self.ndim == 1 else tuple(x)
        self.k: Any = k[0] if self.ndim == 1 else tuple(k)

    def derivative(self, u: Any, order: int = 1, axis: int = -1, *, boundary: Any = None) -> Tensor:
        """`∂ⁿu/∂xⁿ` along one of the grid's axes: 0 is `x`, and −1 is the last.

        Between walls `u` must meet the grid's boundary condition, or else the one given as `boundary`. An odd
        derivative meets the opposite one along its axis.
        """
        u, boundaries = self._field(u), boundary if boundary is None else self._read_boundaries(boundary)
        key = ("derivative", order, axis, boundaries)
        modes, symbol, roll, target = self._cached(u, key, lambda: self._derivative_plan(u, order, axis, boundaries))
        coefficients = modes.analyse(u) * symbol
        return target.synthesise(coefficients.roll(roll, axis % self.ndim - self.ndim) if roll else coefficients)

    def _derivative_plan(self, like: Tensor, order: int, axis: int, boundary: Any) -> tuple[Modes, Tensor, int, Modes]:
        """The basis of the field, the symbol, the roll that lines the modes up, and the basis of the derivative."""
        order, modes = whole_number(order, "order", least=0), self.modes(like, boundary)
        if not (isinstance(axis, int) and -self.ndim <= axis < self.ndim):
            raise InputError(f"axis must be one of the grid's {self.ndim} axes, counted from 0, not {axis!r}.")
        axis = axis % self.ndim - self.ndim
        even = (-modes.k[axis].square()).pow(order // 2).to(modes.dtype)
        slope, roll = modes.slope(axis)
        return (modes, even * slope, roll, modes.opposite(axis)) if order % 2 else (modes, even, 0, modes)

    def integral(self, u: Any) -> Tensor:
        """`∫u dx` over the box, of shape `(...)`."""
        return self._field(u).sum(tuple(range(-self.ndim, 0))) * self.cell_volume

    def convolve(self, kernel: Any, u: Any) -> Tensor:
        """`∫ kernel(x − y) u(y) dy`.

        The kernel is a function of the separation, with one argument for each axis, taken to the nearest periodic
        image. On a periodic grid it may also be its values at the points `x`. Walls reflect `u`, oddly for
        `"dirichlet"`, and need an even kernel.
        """
        u = self._field(u)
        modes = self.modes(u)
        if callable(kernel):
            return self.filter(self.transform_kernel(to_tensor(kernel(*self.separations(u)), u)), u)
        if modes.walls:
            raise InputError("Between walls the kernel must be a function of the separation, such as lambda r: ...")

        def shift() -> Tensor:
            phase = torch.stack(modes.wavenumbers(), -1) @ modes.like.new_tensor(self.origins)
            return self.cell_volume * torch.exp(-1j * phase)

        return self.filter(modes.analyse(self._field(kernel, "kernel").to(u)) * self._cached(u, "shift", shift), u)

    def solve_poisson(self, u: Any) -> Tensor:
        """The `ψ` with `∇²ψ = u`. Unless a wall fixes it, `ψ` has mean zero and the mean of `u` is ignored."""
        u = self._field(u)

        def symbol() -> Tensor:
            squares = torch.stack(self.modes(u).wavenumbers()).square().sum(0)
            return torch.where(squares > 0, -1 / squares, 0).to(self.modes(u).dtype)

        return self.modes(u).synthesise(self.modes(u).analyse(u) * self._cached(u, "poisson", symbol))

    def filter(self, symbol: Tensor, u: Any) -> Tensor:
        """`u` with each mode multiplied by `symbol`, a tensor laid out like `k` whose leading axes broadcast.

        The result is the real part, where the symbol at `−k` is not the conjugate of that at `k`.
        """
        u = self._field(u)
        modes = self.modes(u)
        if symbol.is_complex() and not modes.periodic:
            raise InputError("Between walls a symbol must be real. Use grid.derivative for odd derivatives.")
        symbol = symbol.to(u.device, modes.dtype if symbol.is_complex() else u.dtype)
        symbol = modes.real_part(symbol.expand(torch.broadcast_shapes(symbol.shape, modes.shape)))
        return modes.synthesise(modes.analyse(u) * symbol)

    def modes(self, like: Tensor, boundary: Any = None) -> Modes:
        """The basis for scalar fields placed like `like`."""
        boundaries = self.boundaries if boundary is None else self._read_boundaries(boundary)
        dtype, device = like.dtype, like.device
        return self._cached(
            like,
            boundaries,
            lambda: Modes(self.shape, self.lengths, boundaries, torch.empty(0, dtype=dtype, device=device)),
        )

    def periods(self) -> list[tuple[int, float]]:
        """The points and length of one period along each axis. Walls reflect a field, which doubles both."""
        doubled = [1 if kind == "periodic" else 2 for kind in self.boundaries]
        return [(n * count, n * side) for n, count, side in zip(doubled, self.shape, self.lengths, strict=True)]

    def separations(self, like: Tensor) -> tuple[Tensor, ...]:
        """The signed distances from a point to all others within one period, along each axis."""
        axes = [torch.fft.fftfreq(n, 1 / side, dtype=like.dtype, device=like.device) for n, side in self.periods()]
        return torch.meshgrid(*axes, indexing="ij")

    def transform_kernel(self, values: Tensor) -> Tensor:
        """The symbol of the convolution with a kernel, from its `values` at the `separations`."""
        modes = self.modes(values)
        symbol = torch.fft.fftn(dense(values), dim=tuple(modes.axes)) * self.cell_volume
        for axis in modes.axes:
            symbol = symbol.index_select(axis, modes.numbers[axis].flatten() % symbol.shape[axis])
        return symbol if modes.periodic else symbol.real

    def _cached(self, like: Tensor, key: Hashable, build: Callable[[], Value]) -> Value:
        key = (key, like.dtype, like.device)
        if key not in self._cache:
            with torch.inference_mode(False):  # it will be used under autograd too
                self._cache[key] = build()
        return self._cache[key]

    def _field(self, u: Any, name: str = "the field") -> Tensor:
        if not (isinstance(u, Tensor) and u.is_floating_point()):
            u = finite_tensor(u, name, placement(u))
        if u.shape[-self.ndim :] != self.shape:
            raise InputError(f"{name} has shape {tuple(u.shape)}, but its last axes must be the grid's, {self.shape}.")
        return u

    def _coordinates(self, axis: int) -> Tensor:
        index = torch.arange(self.shape[axis], dtype=torch.float64, device="cpu")
        centred = index + (0.0 if self.boundaries[axis] == "periodic" else 0.5)
        return self.origins[axis] + self.lengths[axis] * (centred / self.shape[axis])

    def _per_axis(self, value: Any, name: str) -> list[Any]:
        values = _listed(value)
        if len(values) not in (1, self.ndim):
            raise InputError(
                f"{name} has {len(values)} entries for a grid with {self.ndim} axes. Give one, or one each."
            )
        return values * (self.ndim // len(values))

    def _read_boundaries(self, boundary: Any) -> tuple[str, ...]:
        boundaries = tuple(self._per_axis(boundary, "boundary"))
        if not all(kind in _BOUNDARIES for kind in boundaries):
            raise InputError(f"boundary must be 'periodic', 'dirichlet' or 'neumann', not {boundary!r}.")
        return boundaries

    def __repr__(self) -> str:
        sides = " × ".join(f"{side:.4g}" for side in self.lengths)
        return (
            f"Grid({' × '.join(map(str, self.shape))} points on {sides}, {', '.join(dict.fromkeys(self.boundaries))})"
        )


def _listed(value: Any) -> list[Any]:
    value = value.tolist() if isinstance(value, (Tensor, np.ndarray)) else value
    return list(value) if isinstance(value, (tuple, list)) else [value]


def _coordinate(value: Any) -> float:
    return float(finite_tensor(value, "origin", placement(None)))
