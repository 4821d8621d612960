"""The error in space: one question on ever finer grids, extrapolated at the order that they show (Richardson, 1911)."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.models.fields.resolution import TAIL_LIMIT, UNRESOLVED
from ldtorch.numerics.muting import muted
from ldtorch.runtime.results import Result

# Changes that shrink more slowly than this power of the spacing cannot be told from a logarithm, which has no limit.
_LEAST_ORDER = 0.3
# Beyond this order convergence counts as spectral, and nothing is gained by extrapolating.
_SPECTRAL_ORDER = 12.0
# After so many grids with no order, finer ones are not tried.
_HOPELESS = 5


@dataclass(frozen=True, eq=False, repr=False)
class GridStudy(Result):
    """An action in the limit of a fine grid.

    Attributes:
        value: the action, extrapolated. It carries the gradients of the actions, at a fixed order.
        error: a bound on its error, in space and in time.
        order: the power of the spacing at which the last three grids converge. It is infinite where they agree within
            their own errors or converge spectrally, and NaN where they show no order.
        results: what `solve` returned on each grid.
        points: those grids.
        converged: whether `error` is within `rtol` of `value`.
    """

    value: Tensor
    error: Tensor
    order: float
    results: tuple[Any, ...]
    points: tuple[Any, ...]
    converged: bool

    headline: ClassVar = ("value", "error", "order", "points", "converged")


def refine_grid(
    solve: Callable[[Any, Any], Any], points: Any, rtol: float = 1e-3, *, max_grids: int = 8, strict: bool = True
) -> GridStudy:
    """The limit of an action as the grid is refined, with its error.

    Args:
        solve: `solve(points, guess)` returns an `Instanton` or a `Transition`, accurate in time to well within `rtol`.
            `guess` is its last result, and None at first. Its warnings that a grid is coarse are dropped.
        points: the first grid, which is doubled: a number, or a tuple with one for each axis. Or all the grids to
            try, as a list or as three or more rising numbers.
        rtol: the relative error at which to stop.
        max_grids: the most grids to try by doubling.
        strict: with False, a study that misses `rtol` is returned with `converged` false instead of raising.

    Raises:
        ConvergenceError: when the grids run out, or show no limit. Its `result` is the study so far.
    """
    if not callable(solve):
        raise InputError("solve must be a function, solve(points, guess), that returns an instanton or a transition.")
    grids, rtol = _ladder(points, whole_number(max_grids, "max_grids", least=2)), positive_number(rtol, "rtol")
    results: list[Any] = []
    limits: list[_Limit] = []
    for grid in grids:
        with muted(AccuracyWarning, UNRESOLVED):
            results.append(_checked(solve(grid, results[-1] if results else None), grid, results))
        limits.append(limit := _limit(results[-3:], [_fineness(each) for each in grids[: len(results)][-3:]]))
        value, error = limit.value, limit.error
        if len(limits) > 1 and math.isfinite(limit.order) and math.isfinite(limits[-2].order):
            # Two extrapolations test each other, as far as their orders agree. Either can be right by chance.
            drift = abs(limit.order / limits[-2].order - 1)
            error = max(abs(float((value - limits[-2].value).detach())), drift * limit.correction / 2) + limit.noise
        allowed = rtol * abs(float(value.detach()))
        is_lost = len(limits) >= _HOPELESS and all(math.isnan(each.order) for each in limits[-2:])
        is_noisy = len(limits) > 2 and limit.noise > max(allowed, error / 2)
        if error <= allowed or is_lost or is_noisy:
            break
    used = tuple(grids[: len(results)])
    study = GridStudy(value, value.new_tensor(error), limit.order, tuple(results), used, error <= allowed)
    if strict and not study.converged:
        raise ConvergenceError(_failure(study, rtol, is_noisy), study)
    return study


@dataclass(frozen=True)
class _Limit:
    """What up to three grids tell: a `correction` to the last, and the `noise` that the solves' own errors cause."""

    value: Tensor
    order: float
    correction: float
    noise: float

    @property
    def error(self) -> float:
        return self.correction + self.noise


def _limit(results: Sequence[Any], sizes: Sequence[float]) -> _Limit:
    last, actions = results[-1].action, [float(each.action.detach()) for each in results]
    errors = [float(each.action_error) + 8 * torch.finfo(last.dtype).eps * abs(actions[-1]) for each in results]
    changes = [fine - coarse for coarse, fine in pairwise(actions)]
    # Grids that are close together must agree the better: at first order this much of a change is still to come.
    ahead = max(1.0, sizes[-2] / (sizes[-1] - sizes[-2])) if changes else 0.0
    # Two grids also agree when both drop the same harmonic.
    is_settled = len(changes) == 2 or (changes and not (getattr(results[-1], "spectral_tail", None) or 0) > TAIL_LIMIT)
    if is_settled and abs(changes[-1]) <= errors[-1] + errors[-2]:
        return _Limit(last, math.inf, ahead * abs(changes[-1]), errors[-1])
    order = _order(sizes, abs(changes[1] / changes[0])) if len(changes) == 2 and changes[0] else math.nan
    if math.isnan(order):
        return _Limit(last, order, math.inf, errors[-1])
    if order == math.inf or changes[0] * changes[1] < 0:  # errors that alternate follow no power
        return _Limit(last, math.inf if order == math.inf else math.nan, ahead * abs(changes[1]), errors[-1])
    gain = 1 / ((sizes[2] / sizes[1]) ** order - 1)
    # The solves' errors enter through the order too. They are bounds, and largely shared between the grids.
    noise = errors[-1] + gain * (2 + gain) * max(errors)
    return _Limit(
        last + gain * (last - results[-2].action), order, max(gain, min(1, 4 * gain)) * abs(changes[1]), noise
    )


def _order(sizes: Sequence[float], ratio: float) -> float:
    """The power `p` for which the changes of `size⁻ᵖ` are in this `ratio`."""

    def expected(order: float) -> float:
        first, second, third = ((size / sizes[0]) ** -order for size in sizes)
        return (second - third) / (first - second)

    low, high = _LEAST_ORDER, _SPECTRAL_ORDER
    if not expected(high) <= ratio <= expected(low):
        return math.inf if ratio < expected(high) else math.nan
    while high - low > 1e-12:
        middle = (low + high) / 2
        low, high = (middle, high) if expected(middle) > ratio else (low, middle)
    return low


def _ladder(points: Any, most: int) -> list[Any]:
    def read(grid: Any) -> Any:
        return tuple(map(read, grid)) if isinstance(grid, (tuple, list)) else whole_number(grid, "points", least=2)

    given = read(
        points := points.tolist()
        if hasattr(points, "tolist")
        else list(points)
        if isinstance(points, range)
        else points
    )
    if isinstance(given, int):
        return [given * 2**n for n in range(most)]
    is_flat, is_rising = all(isinstance(each, numbers.Integral) for each in given), _is_rising(given)
    if isinstance(points, tuple) and is_flat and 1 <= len(given) <= 3 and not (is_rising and len(given) == 3):
        return [tuple(count * 2**n for count in given) for n in range(most)]
    if len(given) < 2 or not is_rising:
        raise InputError(
            f"points must be the first grid, or a list of two or more ever finer ones, not {points!r:.60}."
        )
    return list(given)


def _is_rising(grids: Sequence[Any]) -> bool:
    return all(coarse < fine for coarse, fine in pairwise(map(_fineness, grids)))


def _fineness(grid: Any) -> float:
    return math.prod(grid) ** (1 / len(grid)) if isinstance(grid, tuple) else grid


def _checked(result: Any, grid: Any, earlier: list[Any]) -> Any:
    action = getattr(result, "action", None)
    if not (isinstance(action, Tensor) and action.ndim == 0 and hasattr(result, "action_error")):
        raise InputError(f"solve must return one Instanton or Transition, not a {type(result).__name__}.")
    if not getattr(result, "converged", True):
        raise ConvergenceError(f"The solve on {grid} points has not converged, so it cannot be extrapolated.", result)
    is_field = getattr(result, "spectral_tail", None) is not None
    if is_field and earlier and (shape := result.path.shape[1:]) == earlier[-1].path.shape[1:]:
        raise InputError(
            f"For {grid} points, solve gave fields of shape {tuple(shape)} again. Build its grid from points."
        )
    return result


def _failure(study: GridStudy, rtol: float, is_noisy: bool) -> str:
    actions = ", ".join(f"{float(each.action.detach()):.7g}" for each in study.results)
    if is_noisy:
        cure = "The errors of the solves themselves prevent that. Lower rtol in solve, or give it more steps."
    elif len(study.results) > 2 and not study.error.isfinite():
        cure = "They show no limit. Under white noise a value at a point has none in 2D or 3D: observe an average."
    else:
        cure = "Allow finer grids, or raise rtol."
    return f"On {', '.join(map(str, study.points))} points the actions are {actions}, short of rtol = {rtol:g}. {cure}"
