"""Records with one row for each of several independent problems. No row's numbers ever enter another's.

Vectors are tensors on the device. The few numbers that steer a row, such as its loss, are arrays on the host.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

Array = Any
"""A NumPy array with a row for each problem, or one problem's entry of it."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Base of a frozen dataclass whose fields share a first axis: tensors, arrays, other `Rows`, or None."""

    @property
    def columns(self) -> list[Any]:
        return [getattr(self, name) for name in self.__dataclass_fields__]

    def __len__(self) -> int:
        return self.count

    @cached_property
    def count(self) -> int:
        return len(next(column for column in self.columns if isinstance(column, (Tensor, np.ndarray, Rows))))

    def __getitem__(self, rows: Array) -> Self:
        """The rows that a mask or a slice picks."""
        if not isinstance(rows, slice) and rows.all():
            return self
        return type(self)(*(take(column, rows) for column in self.columns))

    def put(self, mask: Array, other: Self) -> Self:
        """A copy with `other` in place of the rows in `mask`."""
        if mask.all() or not mask.any():
            return other if mask.any() else self
        return type(self)(*(put(own, mask, new) for own, new in zip(self.columns, other.columns, strict=True)))

    @cached_property
    def layout(self) -> Hashable:
        """What the rows of two records must have in common to be joined."""
        return type(self), *(c.shape[1:] if isinstance(c, Tensor) else layout_of(c) for c in self.columns)


class Row:
    """One row of a record. Its attributes are those of the record, at that row."""

    __slots__ = ("index", "rows")

    def __init__(self, rows: Rows, index: int) -> None:
        self.rows, self.index = rows, index

    def __getattr__(self, name: str) -> Any:
        column = getattr(self.rows, name)
        return Row(column, self.index) if isinstance(column, Rows) else None if column is None else column[self.index]


def take(column: Any, rows: Array) -> Any:
    """The rows of any column that a mask, indices or a slice picks."""
    if column is None:
        return None
    if isinstance(column, Tensor) and not isinstance(rows, slice):
        return column if rows.dtype == bool and rows.all() else column.index_select(0, _indices(rows, column))
    return column[rows]


def put(column: Any, mask: Array, new: Any) -> Any:
    """A copy of any column with `new` in place of the rows in `mask`."""
    if isinstance(column, Tensor):
        return new if mask.all() else column.index_copy(0, _indices(mask, column), new)
    if isinstance(column, np.ndarray):
        column = column.copy()
        column[mask] = new
        return column
    return None if column is None else column.put(mask, new)


def layout_of(value: Any) -> Hashable:
    """What the values of single problems must have in common to be stacked."""
    if type(value) is Row:
        return value.rows.layout
    return value.shape if isinstance(value, Tensor) else getattr(value, "layout", value is None)


def stack(values: Sequence[Any]) -> Any:
    """The column that holds one of `values` for each problem."""
    first = values[0]
    if isinstance(first, Row):
        runs: list[list[Any]] = []  # neighbours in one record are copied together, or not at all
        for row in values:
            if runs and runs[-1][0] is row.rows and runs[-1][2] == row.index:
                runs[-1][2] += 1
            else:
                runs.append([row.rows, row.index, row.index + 1])
        return _joined([rows if high - low == len(rows) else rows[low:high] for rows, low, high in runs])
    if isinstance(first, Tensor):
        return first[None] if len(values) == 1 else torch.stack(list(values))
    if isinstance(first, Rows):
        return type(first)(*(stack([getattr(value, name) for value in values]) for name in first.__dataclass_fields__))
    return None if first is None else first.stack(values) if hasattr(first, "stack") else np.array(values)


def unstack(column: Any, count: int) -> list[Any]:
    """The inverse of `stack`, also through a tuple of columns. A column with a single row serves all problems."""
    if isinstance(column, tuple):
        return list(zip(*(unstack(part, count) for part in column), strict=True))
    if column is None:
        return [None] * count
    values = [Row(column, index) for index in range(len(column))] if isinstance(column, Rows) else list(column)
    return values * count if len(values) == 1 else values


def _joined(parts: Sequence[Any]) -> Any:
    first = parts[0]
    if len(parts) == 1 or first is None:
        return first
    if isinstance(first, Rows):
        return type(first)(*map(_joined, zip(*(part.columns for part in parts), strict=True)))
    return torch.cat(list(parts)) if isinstance(first, Tensor) else np.concatenate(parts)


def _indices(rows: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(np.flatnonzero(rows) if rows.dtype == bool else rows).to(like.device, non_blocking=True)


def on_host(*columns: Tensor) -> list[Array]:
    """Tensors as float64 arrays, for the price of one wait for the device."""
    flat = columns[0] if len(columns) == 1 else torch.cat([column.flatten() for column in columns])
    table, arrays, first = flat.detach().cpu().numpy().astype(np.float64).ravel(), [], 0
    for column in columns:
        arrays.append(table[first : (first := first + column.numel())].reshape(column.shape))
    return arrays


def placed(array: Array, like: Tensor) -> Tensor:
    """An array as a tensor with the device of `like` and, unless it holds truth values, its dtype."""
    tensor = torch.from_numpy(np.array(array))
    # A copy from the host need not wait for the work that is queued.
    return (tensor if tensor.dtype == torch.bool else tensor.to(like.dtype)).to(like.device, non_blocking=True)


def dot(one: Tensor, other: Tensor) -> Tensor:
    """The inner product of each pair of rows."""
    return (one * other).sum(-1)


def project(vectors: Tensor, vector: Tensor) -> Tensor:
    """For each row, the inner products `(rows, k)` of its `vectors` `(rows, k, n)` with its `vector`."""
    return torch.bmm(vector.unsqueeze(1), vectors.mT).squeeze(1)


def combine(weights: Tensor, vectors: Tensor) -> Tensor:
    """For each row, the sum of its `vectors` `(rows, k, n)` with its `weights` `(rows, k)`."""
    return torch.bmm(weights.unsqueeze(1), vectors).squeeze(1)
