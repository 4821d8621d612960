"""Several paths, each on its own adaptive grid in time, stored end to end so that one operation serves them all."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.numerics.repeatable import running_sum, sum_by
from ldtorch.transitions.mam.elements import GaussRule, LagrangeBasis, gauss_rule


@dataclass(frozen=True)
class Bundle:
    """Piecewise polynomial paths. The pieces of a path are consecutive, and neighbours repeat the node they share.

    Attributes:
        values: the states at the nodes, `(pieces, DEGREE + 1, size)`.
        momenta: θ at the Gauss points, `(pieces, points, size)`.
        durations: the time that each piece takes, `(pieces,)`.
        owner: the number of the path that each belongs to, rising, `(pieces,)`.
        count: how many numbers there are. Some may have no pieces here; arrays over paths always have this length.
    """

    values: Tensor
    momenta: Tensor
    durations: Tensor
    owner: Tensor
    count: int

    @cached_property
    def rule(self) -> GaussRule:
        return gauss_rule(self.momenta.shape[1], self.values.device)

    @cached_property
    def first(self) -> Tensor:
        """Whether each piece begins its path."""
        return self.owner.diff(prepend=self.owner[:1] - 1) != 0

    @cached_property
    def last(self) -> Tensor:
        """Whether each piece ends its path."""
        return self.first.roll(-1)

    @cached_property
    def slots(self) -> tuple[Tensor, Tensor]:
        """Each piece's row and column in a table with one row for each path that is present."""
        row = self.first.cumsum(0) - 1
        return row, torch.arange(len(row), device=row.device) - self.first.nonzero()[row, 0]

    @property
    def pieces(self) -> Tensor:
        """How many pieces each path has, `(count,)`."""
        return self.total(torch.ones_like(self.durations))

    @property
    def horizons(self) -> Tensor:
        """The time that each path takes, `(count,)`."""
        return self.total(self.durations)

    def table(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """`values` `(pieces, ...)` as `(paths present, most pieces, ...)`. Index it with `slots` to go back."""
        row, column = self.slots
        table = values.new_full((int(row[-1]) + 1, int(column.max()) + 1, *values.shape[1:]), fill)
        return table.index_put_((row, column), values)

    def total(self, values: Tensor) -> Tensor:
        """The sum of `values` `(pieces,)` over each path, `(count,)`."""
        return sum_by(self.owner, values, self.count)

    def greatest(self, values: Tensor) -> Tensor:
        """The greatest of non-negative `values` `(pieces,)` on each path."""
        return values.new_zeros(self.count).scatter_reduce(0, self.owner, values, "amax")

    def integrals(self, density: Tensor) -> Tensor:
        """The integral over time on each piece, of a `density` `(pieces, points)` at the Gauss points."""
        return density @ self.rule.weights * self.durations

    def beginnings(self) -> Tensor:
        """The time at which each piece begins."""
        return running_sum(self.table(self.durations), 1)[self.slots] - self.durations

    def times(self, nodes: Tensor | None = None) -> Tensor:
        """The times at the fractions `nodes` of each piece, by default its Gauss points."""
        nodes = self.rule.momentum.nodes if nodes is None else nodes
        return torch.addr(self.beginnings()[:, None], self.durations, nodes)

    def motion(self) -> tuple[Tensor, Tensor]:
        """The states and velocities at the Gauss points."""
        # Differences keep the velocity's digits where the path hardly moves.
        moved = self.values - self.values[:, :1]
        return self.rule.values @ self.values, self.rule.slopes @ moved / self.durations[:, None, None]

    def take(self, pieces: Tensor) -> Self:
        """Those `pieces`, given by their indices or a mask. They must make up whole paths."""
        return replace(self, **{field.name: getattr(self, field.name)[pieces] for field in fields(self)[:-1]})

    def path(self, number: int) -> Self:
        """One path, as a bundle of its own."""
        path = self.take(self.owner == number)
        return replace(path, owner=torch.zeros_like(path.owner), count=1)

    def joined(self, other: Self) -> Self:
        """These paths and `other` ones."""
        parts = [torch.cat([getattr(self, field.name), getattr(other, field.name)]) for field in fields(self)[:-1]]
        both = type(self)(parts[0], parts[1], parts[2], parts[3], self.count)
        return both.take(both.owner.argsort(stable=True))

    def cut(self, parents: Tensor, low: Tensor, high: Tensor, durations: Tensor) -> Self:
        """New pieces, which run through their `parents` between two fractions and take the given `durations`."""

        def restricted(basis: LagrangeBasis, held: Tensor) -> Tensor:
            return basis.values(torch.addr(low[:, None], high - low, basis.nodes)) @ held[parents]

        values = restricted(self.rule.path, self.values)
        # Rounding must not move a path's ends, which may lie exactly on an edge of the model's domain.
        values[:, 0] = torch.where(low[:, None] == 0, self.values[parents, 0], values[:, 0])
        values[:, -1] = torch.where(high[:, None] == 1, self.values[parents, -1], values[:, -1])
        momenta = restricted(self.rule.momentum, self.momenta)
        return replace(self, values=values, momenta=momenta, durations=durations, owner=self.owner[parents])

    def cut_at(self, moments: Tensor) -> Self:
        """The same paths, with a node at each of the rising `moments` unless there is one already."""
        fractions = (moments - self.beginnings()[:, None]) / self.durations[:, None]
        inside = torch.minimum(fractions, 1 - fractions) > torch.finfo(fractions.dtype).eps ** 0.5
        parents, columns = pad(inside, (1, 0), value=True).nonzero().unbind(1)
        low = pad(fractions, (1, 0))[parents, columns]
        high = torch.where(pad(parents.diff() == 0, (0, 1)), low.roll(-1), 1.0)
        return self.cut(parents, low, high, (high - low) * self.durations[parents])

    def split(self, parts: Tensor) -> Self:
        """The same paths, with each piece divided into that many equal `parts`."""
        parents = torch.repeat_interleave(parts)
        place = torch.arange(len(parents), device=parts.device) - (parts.cumsum(0) - parts)[parents]
        number = parts[parents].to(self.values.dtype)
        return self.cut(parents, place / number, (place + 1) / number, self.durations[parents] / number)

    def merged(self, leading: Tensor) -> Self:
        """Nearly the same paths, with each `leading` piece and the next one replaced by a single piece."""
        firsts = leading.nonzero()[:, 0]
        durations = self.durations + self.durations.roll(-1) * leading
        share = (self.durations / durations)[firsts, None]

        def joint(basis: LagrangeBasis, held: Tensor) -> Tensor:
            later = basis.nodes > share
            fractions = torch.where(later, (basis.nodes - share) / (1 - share), basis.nodes / share)
            return (basis.values(fractions)[..., None, :] @ held[firsts[:, None] + later])[..., 0, :]

        inside = joint(self.rule.path, self.values)[:, 1:-1]
        values = torch.cat([self.values[firsts, :1], inside, self.values[firsts + 1, -1:]], 1)
        values = self.values.index_put((firsts,), values)
        momenta = self.momenta.index_put((firsts,), joint(self.rule.momentum, self.momenta))
        return replace(self, values=values, momenta=momenta, durations=durations).take(~leading.roll(1))

    def at(self, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The states, velocities and momenta `(len(times), size)` of a bundle of one path."""
        beginnings = self.beginnings()
        piece = (torch.searchsorted(beginnings, times.contiguous(), right=True) - 1).clamp(min=0)
        fraction = ((times - beginnings[piece]) / self.durations[piece]).clamp(0, 1)[:, None]
        values = self.values[piece]
        return (
            (self.rule.path.values(fraction) @ values)[:, 0],
            (self.rule.path.slopes(fraction) @ (values - values[:, :1]))[:, 0] / self.durations[piece, None],
            (self.rule.momentum.values(fraction) @ self.momenta[piece])[:, 0],
        )
