"""Discrete laws as staircases of standard normals, so that they go with heavy tails and copulas."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.errors import InputError
from ldtorch.models.laws.law import Law, require_unit_noise
from ldtorch.numerics.repeatable import running_log_sum

# A table ends where the chances have fallen to e to this power, and holds at most so many numbers.
_LEAST_LOG_MASS, _MOST_ENTRIES = -90.0, 2**22
# No normal that float64 can draw lies beyond this.
_REACH = 38.0
# The greatest width of a ramp, among the normals.
_RAMP = 0.4


class Steps(Law):
    """Independent coordinates with rising `values` and their `log_masses`, both `(entries, size)`.

    Draws are exact. For a descent, which needs a slope, `parameters` has a ramp on the near side of each rise.
    """

    is_discrete = is_relaxed = True

    def __init__(self, values: Tensor, log_masses: Tensor, shape: Sequence[int], name: str) -> None:
        super().__init__(shape)
        self.name, self.values, self.log_masses = name, values.T.contiguous(), log_masses.T
        masses = log_masses.detach().clamp(min=4 * _LEAST_LOG_MASS).log_softmax(0)
        below, above = running_log_sum(masses).exp().T, running_log_sum(masses.flip(0)).flip(0).exp().T
        self.edges, halves = _score(below[:, :-1], above[:, 1:]), masses.exp().T / 2
        self.middles, is_upper = _score(below - halves, above - halves), self.edges > 0
        gaps = pad(self.edges.diff(dim=1), (1, 1), value=_RAMP)
        widths = torch.where(is_upper, gaps[:, :-1], gaps[:, 1:]).minimum(self.edges.abs().clamp(_RAMP / 10, _RAMP))
        self.knots = (
            torch.stack([self.edges - widths * is_upper, self.edges + widths * ~is_upper], 2)
            .flatten(1)
            .cummax(1)
            .values
        )

    def _stair(self, marks: Tensor, v: Tensor) -> Tensor:
        """How many of each coordinate's `marks` lie below `v`, `(size, count)`."""
        return torch.searchsorted(marks, v.detach().double().reshape(-1, self.size).T.contiguous())

    def parameters(self, inputs: Tensor) -> Tensor:
        upper = self._stair(self.knots, inputs).clamp(1, self.knots.shape[1] - 1)
        tables = [
            (self.knots, upper - 1),
            (self.knots, upper),
            (self.values, upper // 2),
            (self.values, (upper + 1) // 2),
        ]
        left, right, low, high = (table.gather(1, n).T.reshape(inputs.shape).to(inputs) for table, n in tables)
        return torch.lerp(low, high, ((inputs - left) / (right - left).clamp(min=1e-9)).clamp(0, 1))

    def from_statistic(self, statistic: Tensor) -> Tensor:
        return self.values.gather(1, self._stair(self.edges, statistic)).T.reshape(statistic.shape).to(statistic)

    def statistic_of(self, theta: Tensor) -> Tensor:
        stairs = self._stair((self.values[:, 1:] + self.values[:, :-1]) / 2, theta)
        return self.middles.gather(1, stairs).T.reshape(theta.shape).to(theta)

    def log_mass(self, statistic: Tensor) -> Tensor:
        return self.log_masses.gather(1, self._stair(self.edges, statistic)).sum(0)

    def require_family(self, eps: float) -> None:
        require_unit_noise(eps, f"a {self.name} that is mapped to normals")


def _score(below: Tensor, above: Tensor) -> Tensor:
    """The normal with these chances on its two sides, from the smaller."""
    scores = torch.where(below < above, torch.special.ndtri(below), -torch.special.ndtri(above))
    return scores.nan_to_num(0).clamp(-_REACH, _REACH).cummax(1).values.contiguous()


def tabulated_steps(log_mass: Callable[[Tensor], Tensor], centre: Tensor, name: str) -> Steps:
    """The law on the lattice of unit steps through `centre`, from its `log_mass` at values `(entries, *shape)`."""
    reach = 16
    while 2 * reach * centre.numel() <= _MOST_ENTRIES:
        offsets = torch.arange(-reach, reach + 1, dtype=centre.dtype, device=centre.device)
        values = centre.detach() + offsets.view(-1, *[1] * centre.ndim)
        masses = log_mass(values).reshape(len(values), -1)
        counts = masses > _LEAST_LOG_MASS
        if not counts[[0, -1]].any() and (masses.logsumexp(0).abs() < 1e-5).all():
            first, last = counts.any(1).nonzero()[[0, -1], 0].tolist()
            values = values.reshape(len(values), -1)
            ends = values.where(counts, math.inf).amin(0), values.where(counts, -math.inf).amax(0)
            rows = slice(first, max(last, first + 1) + 1)
            return Steps(values.clamp(*ends)[rows], masses[rows], centre.shape, name)
        reach *= 4
    raise InputError(
        f"The chances of this {name} spread over more than {_MOST_ENTRIES} values. Draw a continuous law, and round it "
        "in your function."
    )
