"""Polygonal curves: linear interpolation, and the grids that it is done on."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.numerics.repeatable import running_sum

PROBES = 8
"""So many points stand for a whole curve where a rough measure of it will do."""
# Neighbouring steps of a graded grid differ by this factor, which costs a scheme next to no accuracy.
_GRADING = 1.15


def fractions(count: int, like: Tensor) -> Tensor:
    """`count` evenly spaced numbers from 0 to 1, placed like `like`."""
    return torch.linspace(0, 1, count, dtype=like.dtype, device=like.device)


def cumulative(steps: Tensor) -> Tensor:
    """Zero, and then the running sums of `steps` along the last axis."""
    return pad(running_sum(steps, -1), (1, 0))


def graded(first: float, step: float, longest: float, last: float) -> list[float]:
    """Points from `first` until `last` is passed, in steps that grow from `step` up to `longest`."""
    points = [first]
    while points[-1] < last:
        step = min(step * _GRADING, longest)
        points.append(points[-1] + step)
    return points


def few(rows: Tensor) -> Tensor:
    """About `PROBES` evenly spaced rows, from the first."""
    return rows[:: max(1, len(rows) // PROBES)]


def along(values: Tensor, marks: Tensor, wanted: Tensor) -> Tensor:
    """`values` `(n, size)`, given at rising `marks` `(n,)`, at the marks `wanted`. All may have one more axis first."""
    index = (torch.searchsorted(marks.contiguous(), wanted.contiguous(), right=True) - 1).clamp(0, marks.shape[-1] - 2)
    curves = () if marks.ndim == 1 else (torch.arange(len(marks), device=marks.device)[:, None],)
    before, after = (*curves, index), (*curves, index + 1)
    share = ((wanted - marks[before]) / (marks[after] - marks[before])).nan_to_num(0, 0, 0).clamp(0, 1)
    return torch.lerp(values[before], values[after], share[..., None])


def equidistributed(values: Tensor, marks: Tensor, count: int) -> Tensor:
    """Likewise, at `count` evenly spaced values of the `marks`, which rise from zero."""
    return along(values, marks, marks[..., -1:] * fractions(count, marks))


def respaced(curve: Tensor, count: int) -> Tensor:
    """`count` points at equal distances along the `curve` `(n, size)`."""
    lengths = curve.diff(dim=0).norm(dim=-1)
    return with_ends(equidistributed(curve, cumulative(lengths + 1e-6 * lengths.mean()), count), curve[0], curve[-1])


def with_ends(curve: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """`curve` `(n, size)` with exactly that first and last point."""
    return torch.cat([start[None], curve[1:-1], end[None]])
