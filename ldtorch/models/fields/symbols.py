"""A field's `linear`, `spectrum` and `covariance`, as the user writes them, turned into operators on its modes."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldtorch.binding.batching import signature_of
from ldtorch.errors import InputError
from ldtorch.models.fields.grid import Grid
from ldtorch.models.fields.modes import Modes
from ldtorch.models.operators import Operator

# Differences below this many units of rounding count as none.
_ROUNDING = 64
# The periods on each side over which a covariance that is wider than the box is summed.
_IMAGES = 3
# Growth that rises by more than this factor over the upper half of the wavenumbers does not level off.
_ILL_POSED = 1.5


def read_symbol(given: Any, name: str, modes: Modes, *, check: bool) -> Operator:
    """The operator whose symbol is `given(k)`, or the constant `given`."""
    k = modes.wavenumbers()
    symbol = symbol_table(given, name, k, modes)
    if check:
        _require_real_operator(given, name, symbol, modes)
    # The grid cannot tell the shortest wave from its mirror image, so that mode takes the mean of the two.
    if any(count % 2 == 0 for count in modes.periodic_points):
        mirrored = [
            torch.where(
                (modes.numbers[axis].abs() == modes.shortest(axis)) & (axis in modes.periodic), -k[axis], k[axis]
            )
            for axis in modes.axes
        ]
        symbol = (symbol + symbol_table(given, name, mirrored, modes)) / 2
    return _operator(symbol if modes.periodic else symbol.real, modes)


def require_statistics(grid: Any, spectrum: Any, covariance: Any) -> None:
    """Check the arguments that describe a homogeneous normal field."""
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be an ld.Grid, not a {type(grid).__name__}. Build one with ld.Grid(points).")
    if spectrum is not None and covariance is not None:
        raise InputError("Give spectrum or covariance, not both: each is the Fourier transform of the other.")
    if covariance is not None and not callable(covariance):
        raise InputError("covariance must be a function of the separation. For white noise give a spectrum.")


def read_root(spectrum: Any, covariance: Any, grid: Grid, modes: Modes, *, check: bool) -> Operator:
    """The root of the `spectrum`, or of that of the `covariance`. With neither the field is white."""
    if covariance is None:
        operator = read_symbol(1.0 if spectrum is None else spectrum, "spectrum", modes, check=check)
    else:
        operator = _read_covariance(covariance, grid, modes)
    _require_spectrum(operator, "spectrum" if covariance is None else "covariance")
    return _square_root(operator)


def _read_covariance(covariance: Callable[..., Any], grid: Grid, modes: Modes) -> Operator:
    """The spectrum of a covariance, given as a function of the separation from the nearest periodic image.

    Cutting a wide covariance off at half a period can make its spectrum negative. Its images are then summed.
    """
    separations = grid.separations(modes.like)
    function = covariance
    if grid.ndim > 1 and _takes_distance(covariance):
        function = lambda *parts: covariance(torch.stack(parts).norm(dim=0))  # noqa: E731

    def spectrum_of(images: int) -> Operator:
        values: Any = 0
        for shifts in itertools.product(range(-images, images + 1), repeat=grid.ndim):
            moved = [r + n * period for r, n, (_, period) in zip(separations, shifts, grid.periods(), strict=True)]
            values = values + symbol_table(function, "covariance", moved, modes)
        if values.is_complex():
            raise InputError("covariance returned complex numbers. The covariance of a real field is real.")
        symbol = grid.transform_kernel(values)
        noise = _ROUNDING / 8 * _eps(symbol) * symbol.detach().abs().amax(tuple(modes.axes), keepdim=True)
        return _operator(symbol * (symbol.detach().abs() > noise), modes)

    nearest = spectrum_of(0)
    if _negativity(nearest) is None:
        return nearest
    summed, fewer = spectrum_of(_IMAGES), spectrum_of(_IMAGES - 1)
    settled = (summed.symbol - fewer.symbol).abs().max() <= _eps(summed.symbol) ** 0.5 * summed.symbol.abs().max()
    return summed if settled else nearest


def _require_spectrum(spectrum: Operator, name: str) -> None:
    """Refuse what is not the spectrum of any noise."""
    if (problem := _negativity(spectrum)) is not None:
        subject = "spectrum" if name == "spectrum" else "the spectrum of this covariance"
        raise InputError(
            f"{subject} is {problem}. A spectrum holds variances, so it must be real and not negative (as a matrix, "
            "Hermitian and positive semi-definite)."
        )
    if not spectrum.symbol.any():
        raise InputError(
            f"{name} is zero on every mode of the grid, so there is no noise. Wavenumbers are multiples of 2π/length "
            "(π/length between walls): compare them with a tolerance."
        )


def require_well_posed(linear: Operator, modes: Modes) -> None:
    """Refuse an `L` whose growth rises all the way to the shortest waves, so that no grid could resolve it."""
    values = linear.eigenvalues().detach()
    growth = rows_by_component(linear, values.real).amax(0)
    long_waves = growth[modes.fineness().flatten() <= max(0.5, float(modes.fineness().min()))]
    finest = growth[modes.fineness().flatten().argmax()]
    if finest == growth.max() > _ILL_POSED * long_waves.max().clamp(min=0) + _eps(values) ** 0.5 * values.abs().max():
        raise InputError(
            f"linear makes the shortest waves grow fastest, at the rate {float(finest):.3g}, so the equation is ill "
            "posed on this grid. Check the sign (diffusion is -k**2), or use enough points to reach the damped waves."
        )


def rows_by_component(operator: Operator, values: Tensor) -> Tensor:
    """Values laid out like the `eigenvalues` of an operator on a grid, as `(components, modes)`."""
    count = operator.basis.state_shape.numel() // operator.basis.point_shape.numel()
    return values.reshape(-1, count).T if operator.mixes else values.reshape(count, -1)


def _square_root(spectrum: Operator) -> Operator:
    """A σ with `σσᴴ = spectrum`: its root, or its Cholesky factor with a zero column for each missing noise."""
    symbol = spectrum.symbol
    if not spectrum.mixes:
        axes = tuple(range(-len(spectrum.basis.point_shape), 0))
        floor = _eps(symbol) ** 2 * symbol.detach().real.amax(axes, keepdim=True)
        return Operator(spectrum.basis, _root_above(symbol.real, floor))
    columns, rest = [], symbol
    for n in range(symbol.shape[-1]):
        variance = symbol[..., n, n].detach().real
        pivot = _root_above(rest[..., n, n].real, _eps(symbol) * (_ROUNDING * variance + _eps(symbol) * variance.max()))
        columns.append(rest[..., n] * ((pivot > 0) / pivot.masked_fill(pivot == 0, 1))[..., None])
        rest = rest - columns[-1][..., None] * columns[-1][..., None, :].conj()
    return Operator(spectrum.basis, torch.stack(columns, -1).tril(), True)


def _root_above(values: Tensor, floor: Tensor) -> Tensor:
    """The root, and zero with a zero derivative for what is lost in rounding."""
    lost = values <= floor
    return values.masked_fill(lost, 1).sqrt().masked_fill(lost, 0)


def _negativity(spectrum: Operator) -> str | None:
    symbol = spectrum.symbol.detach()
    tolerance = _ROUNDING * _eps(symbol) * symbol.abs().max()
    if (symbol - spectrum.adjoint_of(symbol)).abs().max() > _eps(symbol) ** 0.5 * symbol.abs().max():
        return "not Hermitian" if spectrum.mixes else "complex"
    least = (torch.linalg.eigvalsh(symbol) if spectrum.mixes else symbol.real).min()
    return f"negative on some mode ({float(least):.3g})" if least < -tolerance else None


def _require_real_operator(given: Any, name: str, symbol: Tensor, modes: Modes) -> None:
    k, symbol = modes.wavenumbers(), symbol.detach()
    tolerance = _eps(symbol) ** 0.5 * symbol.abs() + _ROUNDING * _eps(symbol) * symbol.abs().max()

    def differs(axes: Sequence[int], expected: Tensor) -> bool:
        reflected = symbol_table(given, name, [-k[axis] if axis in axes else k[axis] for axis in modes.axes], modes)
        return bool(((reflected - expected).abs() > tolerance).any())

    if differs(modes.axes, symbol.conj()):
        cure = "Odd powers of k need a factor 1j (∂/∂x is 1j*k), and even powers none. Or give a complex start."
        if name == "spectrum":
            cure = "A spectrum is real, not negative, and the same at k and −k: write it in k.abs() or k**2."
        raise InputError(f"{name} would make a real field complex: at −k it must be its conjugate at k. {cure}")
    if any(differs([axis], symbol) for axis in modes.walls):
        raise InputError(
            f"{name} must be even in the wavenumber across walls, since an odd derivative breaks the boundary "
            "condition. Move odd derivatives into flux or nonlinear."
        )


def symbol_table(given: Any, name: str, arguments: Sequence[Tensor], modes: Modes) -> Tensor:
    """The user's values as `(*points)`, `(C, *points)` or `(C, C, *points)`."""
    points = arguments[0].shape
    try:
        value = given(*(argument.clone() for argument in arguments)) if callable(given) else given
        table = _stacked(value, points, modes.like)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} failed with {type(error).__name__}: {error}. It is called with {len(arguments)} tensor(s) "
            f"of shape {tuple(points)}, one for each axis, and returns such a tensor or nested lists of them."
        ) from error
    leading = tuple(table.shape[: -len(points)])
    if leading not in ((), (1,), (1, 1), modes.components, 2 * modes.components):
        raise InputError(
            f"{name} returned {' × '.join(map(str, leading))} symbols for a start of shape {tuple(modes.state_shape)}. "
            "Give one for all components, one for each, or a square matrix, and give the start a leading axis of them."
        )
    if not torch.isfinite(table).all():
        raise InputError(
            f"{name} returned NaN or infinity. If it is singular at zero, set that value with torch.where."
        )
    return table.reshape(points) if leading in ((1,), (1, 1)) else table


def _stacked(value: Any, points: torch.Size, like: Tensor) -> Tensor:
    if isinstance(value, (list, tuple)):
        return torch.stack([_stacked(item, points, like) for item in value])
    tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    tensor = tensor.to(like.device, like.dtype.to_complex() if tensor.is_complex() else like.dtype)
    trailing = tensor.shape[-len(points) :]
    if len(trailing) == len(points) and all(n in (1, count) for n, count in zip(trailing, points, strict=True)):
        return tensor.expand(tensor.shape[: -len(points)] + points)
    if tensor.shape[: len(points)] == points:  # the components were stacked last
        return tensor.movedim(tuple(range(len(points))), tuple(range(-len(points), 0)))
    return tensor.reshape(tensor.shape + (1,) * len(points)).expand(tensor.shape + points)  # constants


def _operator(table: Tensor, modes: Modes) -> Operator:
    if table.ndim == len(modes.points) + 2:
        return Operator(modes, table.movedim((0, 1), (-2, -1)), True)
    return Operator(modes, table.expand(modes.shape))


def _takes_distance(function: Callable[..., Any]) -> bool:
    if (signature := signature_of(function)) is None:
        return True
    return sum(p.default is p.empty and p.kind is not p.VAR_POSITIONAL for p in signature.parameters.values()) == 1


def _eps(tensor: Tensor) -> float:
    return torch.finfo(tensor.dtype).eps
