"""A uniform grid in one to three dimensions, with spectral calculus on it."""

import inspect
import math
from collections.abc import Callable, Hashable
from functools import reduce, wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, placement, positive_number, to_tensor, whole_number
from ldtorch.errors import InputError
from ldtorch.models.fields.modes import OPPOSITE, Modes
from ldtorch.models.fields.walls import part_of, ramp, read_walls, require_zero_at_walls
from ldtorch.numerics.fourier import dense

Value = TypeVar("Value")
Method = TypeVar("Method", bound=Callable[..., Tensor])
_BOUNDARIES = ("periodic", "dirichlet", "neumann")


def _by_parts(method: Method) -> Method:
    """A real linear `method`, which takes a complex field part by part."""
    names = list(inspect.signature(method).parameters)
    place = next(n for n, name in enumerate(names) if name in ("u", "v"))

    @wraps(method)
    def linear(*given: Any, **named: Any) -> Tensor:
        field = given[place] if len(given) > place else None
        if not (isinstance(field, Tensor) and field.is_complex()):
            return method(*given, **named)
        parts = []
        for part, pick in ((field.real, "real"), (field.imag, "imag")):
            walls = {"walls": part_of(named["walls"], pick)} if "walls" in named else {}
            parts.append(method(*given[:place], part, *given[place + 1 :], **named | walls))
        return torch.complex(*parts)

    return cast(Method, linear)


class Grid:
    """A box with evenly spaced points. Its methods take fields `(..., *points)`, real or complex, on any device.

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
        self.ndim, self._axes = len(self.shape), range(-len(self.shape), 0)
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

    @_by_parts
    def derivative(self, u: Any, order: int = 1, axis: int = -1, *, boundary: Any = None, walls: Any = None) -> Tensor:
        """`∂ⁿu/∂xⁿ` along one of the grid's axes: 0 is `x`, and −1 is the last.

        Between walls `u` must meet the grid's boundary condition, or else the one given as `boundary`. An odd
        derivative meets the opposite one along its axis. Values other than zero at Dirichlet walls are given as
        `walls`, as for an `SPDE`.
        """
        u, boundaries = self._field(u), self._read_boundaries(boundary)
        modes, symbol, roll, target = self._plan(u, order, axis, boundaries)
        axis = axis % self.ndim - self.ndim
        if walls is not None and order and (pair := read_walls(walls, boundaries).get(axis)) is not None:
            line, slope = ramp(pair, axis, u.shape, modes)
            return self.derivative(u - line, order, axis, boundary=boundaries) + slope * (order == 1)
        if order and boundaries[axis] == "dirichlet":
            require_zero_at_walls(u)
        return target.synthesise(_rolled(modes.analyse(u) * symbol, roll, axis))

    @_by_parts
    def gradient(self, u: Any, *, walls: Any = None) -> Tensor:
        """`∇u`, of shape `(..., axes, *points)`. `walls` is as for `derivative`."""
        if self.modes(u := self._field(u)).walls:
            return self._vector([self.derivative(u, 1, axis, walls=walls) for axis in self._axes])
        coefficients = self.modes(u).analyse(u)
        return self.modes(u).synthesise(self._vector([self._sloped(coefficients, u, axis) for axis in self._axes]))

    @_by_parts
    def divergence(self, v: Any) -> Tensor:
        """`∇·v` for `v` of shape `(..., axes, *points)`.

        Between walls a vector is like a gradient or a flux: across a wall, its normal component meets the opposite
        of the grid's condition. That holds for `curl` and `project` too.
        """
        v = self._field(v, "the vector field")
        return self.modes(v).synthesise(self._divergence(v))

    @_by_parts
    def curl(self, v: Any) -> Tensor:
        """`∇ × v`: a vector `(..., 3, *points)` in 3D, and the scalar `∂v_y/∂x − ∂v_x/∂y` in 2D."""
        if self.ndim == 1:
            raise InputError("A curl needs a grid of two or three axes.")
        parts = dict(zip(self._axes, self._components(v := self._field(v, "the vector field")), strict=True))

        def turning(a: int, b: int) -> Tensor:
            difference = self._sloped(parts[b], v, a, b) - self._sloped(parts[a], v, b, a)
            return self.modes(v, self._opposite(a, b)).synthesise(difference)

        return turning(-2, -1) if self.ndim == 2 else self._vector([turning(-2, -1), turning(-1, -3), turning(-3, -2)])

    @_by_parts
    def project(self, v: Any) -> Tensor:
        """The part of `v` that is free of divergence, `v − ∇∇⁻²(∇·v)` (Leray). It keeps the mean."""
        v = self._field(v, "the vector field")

        def symbol() -> Tensor:
            squares: Any = sum(self.modes(v).slope(axis)[0].abs().square() for axis in self._axes)
            return torch.where(squares > 0, 1 / squares, 0)

        potential = self._divergence(v) * self._cached(v, "pressure", symbol)
        parts = [self.modes(v, self._opposite(a)).synthesise(self._sloped(potential, v, a)) for a in self._axes]
        return v + self._vector(parts)

    def _vector(self, parts: list[Tensor]) -> Tensor:
        return torch.stack(parts, -self.ndim - 1)

    def _components(self, v: Tensor) -> list[Tensor]:
        """The coefficients of each component of a vector."""
        if v.shape[-self.ndim - 1 : -self.ndim] != (self.ndim,):
            raise InputError(
                f"A vector field has its components first, in shape {(self.ndim, *self.shape)}, not {tuple(v.shape)}."
            )
        parts = zip(self._axes, v.unbind(-self.ndim - 1), strict=True)
        return [self.modes(v, self._opposite(axis)).analyse(part) for axis, part in parts]

    def _divergence(self, v: Tensor) -> Tensor:
        parts = zip(self._axes, self._components(v), strict=True)
        return reduce(torch.add, [self._sloped(part, v, axis, axis) for axis, part in parts])

    def _sloped(self, coefficients: Tensor, like: Tensor, axis: int, *opposite: int) -> Tensor:
        """The first derivative, from and to coefficients, of a field with the `opposite` condition along some axes."""
        _, symbol, roll, _ = self._plan(like, 1, axis, self._opposite(*opposite))
        return _rolled(coefficients * symbol, roll, axis)

    def _opposite(self, *axes: int) -> tuple[str, ...]:
        return tuple(OPPOSITE[kind] if a in axes else kind for a, kind in zip(self._axes, self.boundaries, strict=True))

    def _plan(self, like: Tensor, *derivative: Any) -> tuple[Modes, Tensor, int, Modes]:
        return self._cached(like, ("derivative", *derivative), lambda: self._derivative_plan(like, *derivative))

    def _derivative_plan(self, like: Tensor, order: int, axis: int, boundary: Any) -> tuple[Modes, Tensor, int, Modes]:
        """The basis of the field, the symbol, the roll that lines the modes up, and the basis of the derivative."""
        order, modes = whole_number(order, "order", least=0), self.modes(like, boundary)
        if not (isinstance(axis, int) and -self.ndim <= axis < self.ndim):
            raise InputError(f"axis must be one of the grid's {self.ndim} axes, counted from 0, not {axis!r}.")
        axis = axis % self.ndim - self.ndim
        even = (-modes.k[axis].square()).pow(order // 2).to(modes.dtype)
        slope, roll = modes.slope(axis)
        return (modes, even * slope, roll, modes.opposite(axis)) if order % 2 else (modes, even, 0, modes)

    @_by_parts
    def integral(self, u: Any) -> Tensor:
        """`∫u dx` over the box, of shape `(...)`."""
        return self._field(u).sum(tuple(range(-self.ndim, 0))) * self.cell_volume

    @_by_parts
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

    @_by_parts
    def solve_poisson(self, u: Any) -> Tensor:
        """The `ψ` with `∇²ψ = u`. Unless a wall fixes it, `ψ` has mean zero and the mean of `u` is ignored."""
        u = self._field(u)

        def symbol() -> Tensor:
            squares = torch.stack(self.modes(u).wavenumbers()).square().sum(0)
            return torch.where(squares > 0, -1 / squares, 0).to(self.modes(u).dtype)

        return self.modes(u).synthesise(self.modes(u).analyse(u) * self._cached(u, "poisson", symbol))

    @_by_parts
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

    @_by_parts
    def interpolate(self, u: Tensor) -> Tensor:
        """A field on other point counts of this box, on these points. The modes that both resolve carry over."""
        if not (isinstance(u, Tensor) and u.is_floating_point() and u.ndim >= self.ndim):
            raise InputError(f"interpolate takes a tensor whose last {self.ndim} axes are the points of another grid.")
        return self.modes(u).interpolate(u)

    def modes(self, like: Tensor, boundary: Any = None) -> Modes:
        """The basis for scalar fields placed like `like`."""
        boundaries = self._read_boundaries(boundary)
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
        if boundary is None and hasattr(self, "boundaries"):
            return self.boundaries
        boundaries = tuple(self._per_axis(boundary, "boundary"))
        if not all(kind in _BOUNDARIES for kind in boundaries):
            raise InputError(f"boundary must be 'periodic', 'dirichlet' or 'neumann', not {boundary!r}.")
        return boundaries

    def __repr__(self) -> str:
        sides = " × ".join(f"{side:.4g}" for side in self.lengths)
        return (
            f"Grid({' × '.join(map(str, self.shape))} points on {sides}, {', '.join(dict.fromkeys(self.boundaries))})"
        )


def _rolled(coefficients: Tensor, roll: int, axis: int) -> Tensor:
    return coefficients.roll(roll, axis) if roll else coefficients


def _listed(value: Any) -> list[Any]:
    value = value.tolist() if isinstance(value, (Tensor, np.ndarray)) else value
    return list(value) if isinstance(value, (tuple, list)) else [value]


def _coordinate(value: Any) -> float:
    return float(finite_tensor(value, "origin", placement(None)))
