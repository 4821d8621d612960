"""The one container of weighted particles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from ldtorch.runtime.results import Result
from ldtorch.sampling.layout import taken


@dataclass(frozen=True, eq=False, repr=False)
class Particles(Result):
    """Weighted particles in independent groups, one after the other. The first five fields have a row each."""

    rows: Tensor
    """What a kernel moves: `(count, width)`."""
    log_weights: Tensor
    """In float64. Those of a group add up to 1 at first."""
    origins: Tensor
    """The number of the first particle that each stems from. That over the members of a group is its group."""
    history: Tensor
    """The states at the kept times, `(count, kept, size)`, and NaN until then. It is filled in place."""
    carried: dict[str, Tensor] = field(default_factory=dict)
    """Whatever else offspring inherit."""
    step: float = 0
    """How many steps they have taken. An exact kernel can take a part of one."""
    failures: Tensor | int = 0
    """How many turned NaN or infinite."""
    retired: tuple["Particles", ...] = ()
    """Those that have left, and still count."""
    notes: dict[str, Any] = field(default_factory=dict)
    """What a method knows of them as a whole."""

    def __len__(self) -> int:
        return len(self.rows)

    def carrying(self, **carried: Tensor) -> Self:
        return replace(self, carried=self.carried | carried)

    def noting(self, **notes: Any) -> Self:
        return replace(self, notes=self.notes | notes)

    def weighted(self, log_factors: Tensor, failed: Tensor | None = None, sets: int = 1) -> Self:
        """With their weights multiplied by `exp(log_factors)`, and none left on those that have `failed`.

        Those are counted, unless they had no weight before, in each of so many equal `sets`.
        """
        log_weights = self.log_weights + log_factors
        if failed is None:
            return replace(self, log_weights=log_weights)
        failures = self.failures + (failed & (self.log_weights != -math.inf)).view(sets, -1).sum(1)
        return replace(self, log_weights=log_weights.masked_fill_(failed, -math.inf), failures=failures)

    def columns(self) -> list[Tensor]:
        """All that offspring inherit."""
        return [self.rows, self.origins, self.history, *self.carried.values()]

    def with_columns(self, columns: Sequence[Tensor], log_weights: Tensor) -> Self:
        """With other particles, from their `columns`, in place of these."""
        rows, origins, history, *others = columns
        carried = dict(zip(self.carried, others, strict=True))
        return replace(self, rows=rows, log_weights=log_weights, origins=origins, history=history, carried=carried)

    def take(self, index: Tensor, log_weights: Tensor | None = None) -> Self:
        """With the particles `index`, which keep their weights unless given others."""
        log_weights = self.log_weights.index_select(0, index) if log_weights is None else log_weights
        return self.with_columns([taken(column, index) for column in self.columns()], log_weights)

    def having(self, parts: Sequence["Particles"]) -> Self:
        """With the particles of all `parts`, which carry the same as these."""
        columns = [torch.cat(column) for column in zip(*(part.columns() for part in parts), strict=True)]
        return self.with_columns(columns, torch.cat([part.log_weights for part in parts]))

    def retiring(self, part: "Particles") -> Self:
        """With `part` among the retired."""
        bare = Particles(part.rows, part.log_weights, part.origins, part.history, part.carried)
        return replace(self, retired=(*self.retired, bare))

    def hits(self) -> Self:
        """Those that have any weight."""
        return self.take((self.log_weights > -math.inf).nonzero()[:, 0])
