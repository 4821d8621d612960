"""Records of tensors that share a first axis, one row for each of several independent problems."""

from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Rows:
    """Base of a frozen dataclass whose fields are tensors with one first axis, or other `Rows`."""

    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    def __len__(self) -> int:
        return len(self._columns()[0])

    def __getitem__(self, rows: Tensor | slice) -> Self:
        """The rows that a mask, a slice or indices pick."""
        if isinstance(rows, Tensor) and rows.dtype == torch.bool:
            if rows.all():
                return self
            rows = rows.nonzero()[:, 0]
        return type(self)(*(column[rows] for column in self._columns()))

    def put(self, rows: Tensor, other: Self) -> Self:
        """A copy with `other` in place of `rows`, which is a mask or rising indices."""
        if len(other) in (0, len(self)):
            return other if len(other) else self
        return type(self)(
            *(
                own.put(rows, new) if isinstance(own, Rows) else own.index_put((rows,), new)
                for own, new in zip(self._columns(), other._columns(), strict=True)
            )
        )


def dot(one: Tensor, other: Tensor) -> Tensor:
    """The inner product of each pair of rows."""
    return (one * other).sum(-1)


def combine(weights: Tensor, vectors: Tensor) -> Tensor:
    """For each row, the sum of its `vectors` `(rows, k, n)` with its `weights` `(rows, k)`."""
    return (weights[:, None] @ vectors)[:, 0]
