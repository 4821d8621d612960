"""The quantile of any density on the line, as a function of a standard normal.

`1 − F` has no digits left beyond 1e-16, so each tail is integrated from its own end, in logarithms. The map is then
interpolated by quintics, which keeps two derivatives continuous.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.repeatable import running_log_sum, running_sum
from ldtorch.runtime.memory import require_memory

# The table reaches about this many standard deviations, where probabilities leave float64.
_REACH = 38.0
# A first look covers sinh(±_SPAN) times the width of the law, on this many points.
_SPAN, _FIRST_POINTS = 20.0, 2001
# The cells of a table, and the Gauss points in each: the quantile is then right to about ten digits.
_CELLS, _GAUSS_POINTS = 1536, 6
_NEWTON_STEPS = 3
_BYTES_A_TABLE = 8 * 8 * _CELLS * _GAUSS_POINTS


class _Table(NamedTuple):
    """Rows `(_CELLS + 1, tables)`: normals, their quantiles with two derivatives, and the slope of the log-density."""

    v: Tensor
    y: Tensor
    slope: Tensor
    bend: Tensor
    decay: Tensor


class TabulatedQuantile:
    """`v ↦ y`, both `(..., size)`, where `y` has the density `exp(log_density(y, *forms))` up to a factor.

    `locate(*forms)` gives a rough centre and width. Each of the `forms`, the parameters of its shape, is `(size,)`,
    and gradients reach them. `trained` says that the density holds other tensors that require a gradient.
    """

    def __init__(
        self,
        log_density: Callable[..., Tensor],
        locate: Callable[..., tuple[Tensor, Tensor]],
        forms: Sequence[Tensor],
        trained: bool = False,
    ) -> None:
        self.log_density, self.locate, self.forms = log_density, locate, forms
        self.trained = trained or any(form.requires_grad for form in forms)
        if not self.trained:
            with torch.no_grad():
                self.table, self.columns = self._build(shared=bool(forms))

    def __call__(self, v: Tensor) -> Tensor:
        # Tensors that are being trained change between calls, and each call needs its own graph to them.
        table, columns = self._build(shared=False) if self.trained else (self.table, self.columns)
        return _interpolate(table, columns, v.double()).to(v.dtype)

    def _build(self, shared: bool) -> tuple[_Table, Tensor]:
        """The table, and the column of each coordinate. Coordinates with equal forms may be `shared`."""
        forms = [form.double() for form in self.forms]
        if shared:
            distinct, columns = torch.stack(forms).unique(dim=1, return_inverse=True)
            forms = list(distinct)
        with torch.no_grad():
            centre, width = self.locate(*forms)
            cure = "Give the coordinates fewer distinct shape parameters."
            require_memory(len(centre) * _BYTES_A_TABLE, centre.device, "The table of this law's quantiles", cure)
            nodes = _mesh(lambda y: self.log_density(y, *forms), centre, width)
        table = _integrate(lambda y: self.log_density(y, *forms), nodes)
        return table, columns if shared else torch.arange(len(centre), device=centre.device)


def _mesh(log_density: Callable[[Tensor], Tensor], centre: Tensor, width: Tensor) -> Tensor:
    """Nodes that are about evenly spaced in the normal score and in `asinh` of the distance from the centre."""
    steps = torch.linspace(0, 1, _FIRST_POINTS, dtype=centre.dtype, device=centre.device)[:, None]
    angles = (_SPAN * (2 * steps - 1)).expand(-1, len(centre))
    for count in (_FIRST_POINTS, _CELLS + 1):
        heights = log_density(centre + width * angles.sinh()).nan_to_num(-math.inf, -math.inf, -math.inf)
        depth = (2 * (heights.amax(0) - heights)).sqrt()
        # The first pass keeps the cells that straddle the edge of the reach, and the second finds it within them.
        is_within = depth < _REACH
        counts = is_within[1:] | is_within[:-1] if count == _FIRST_POINTS else is_within[1:] & is_within[:-1]
        lengths = (depth.clamp(max=_REACH).diff(dim=0).abs() + 3 * angles.diff(dim=0)) * counts
        angles = _even_along(angles, lengths, count)
    return centre + width * angles.sinh()


def _even_along(nodes: Tensor, lengths: Tensor, count: int) -> Tensor:
    """`count` points in each column that divide the `lengths` of its cells evenly."""
    ends = running_sum(lengths)
    margin = 1e-9  # keeps the first and last points out of cells of no length
    wanted = torch.linspace(margin, 1 - margin, count, dtype=ends.dtype, device=ends.device)[:, None] * ends[-1]
    cell = torch.searchsorted(ends.T.contiguous(), wanted.T.contiguous()).T
    left = (ends.gather(0, cell) - wanted) / lengths.gather(0, cell)
    return torch.lerp(nodes.gather(0, cell + 1), nodes.gather(0, cell), left)


def _integrate(log_density: Callable[[Tensor], Tensor], y: Tensor) -> _Table:
    points, weights = (y.new_tensor(part)[:, None, None] for part in np.polynomial.legendre.leggauss(_GAUSS_POINTS))
    half = y.diff(dim=0) / 2
    cells = (log_density(y[:-1] + half * (1 + points)) + (weights * half).log()).logsumexp(0)
    tracking = torch.is_grad_enabled()
    with autograd_on():
        leaf = y.clone().requires_grad_()
        (decay,) = pull_back(log_density(leaf).sum(), [leaf], create_graph=tracking)
    heights = log_density(y)
    # Beyond the table the density falls off exponentially, or so nearly that nothing inside can tell.
    first, last = (heights[end][None] - decay[end].abs().clamp(min=1e-30).log() for end in (0, -1))
    masses = torch.cat([first, cells, last])
    total = masses.logsumexp(0)
    below, above = running_log_sum(masses[:-1]) - total, running_log_sum(masses[1:].flip(0)).flip(0) - total
    is_lower = below < above
    score = _normal_score(torch.where(is_lower, below, above))
    v = torch.where(is_lower, score, -score)
    slope = (_log_normal_density(v) - heights + total).exp()
    return _Table(v, y, slope, -slope * (v + decay * slope), decay)


def _log_normal_density(v: Tensor) -> Tensor:
    return -(v.square() + math.log(2 * math.pi)) / 2


def _normal_score(log_probability: Tensor) -> Tensor:
    """`Φ⁻¹` from the logarithm of a probability, which may be too small to exponentiate."""
    with torch.no_grad():
        v = torch.special.ndtri(log_probability.exp().clamp(min=torch.finfo(log_probability.dtype).tiny))
    for _ in range(_NEWTON_STEPS):
        reached = log_ndtr(v)
        v = v + (log_probability - reached) * (reached - _log_normal_density(v)).exp()
    return v


def _interpolate(table: _Table, columns: Tensor, v: Tensor) -> Tensor:
    nodes, tables = table.v.detach(), table.v.shape[1]
    first, last = table.v[0][columns], table.v[-1][columns]
    inside = v.clamp(first, last)
    low = torch.zeros_like(inside, dtype=torch.long)
    for power in reversed(range(_CELLS.bit_length())):  # a bisection in each coordinate's own column
        higher = (low + 2**power).clamp(max=_CELLS - 1)
        low = torch.where(nodes.take(higher * tables + columns) <= inside, higher, low)
    (v0, y0, s0, b0), (v1, y1, s1, b1) = ([column[low + n, columns] for column in table[:4]] for n in (0, 1))
    h = v1 - v0
    t = (inside - v0) / h
    y = y0 + _hermite(t, 0, h * s0, h * h * b0) + _hermite(1 - t, y1 - y0, -h * s1, h * h * b1)
    under = log_ndtr(v.clamp(max=first)) - log_ndtr(first)
    over = log_ndtr(-v.clamp(min=last)) - log_ndtr(-last)
    return y + under / table.decay[0][columns].abs() - over / table.decay[-1][columns].abs()


def _hermite(t: Tensor, value: Tensor | float, slope: Tensor, bend: Tensor) -> Tensor:
    """The quintic with this value and these derivatives at `t = 0`, and a triple zero at `t = 1`."""
    return (1 - t) ** 3 * (value + t * (3 * value + slope + t * (6 * value + 3 * slope + bend / 2)))
