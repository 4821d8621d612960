"""The memory layout in which rows of particles step fastest."""

import torch
from torch import Tensor

NARROW = 16
"""With up to this many coordinates, each is stored contiguously over the particles, which is what vectorises."""


def arranged(rows: Tensor) -> Tensor:
    """`rows` `(count, width)` in that layout."""
    return rows.T.contiguous().T if rows.shape[1] <= NARROW else rows.contiguous()


def shaped(numbers: Tensor, count: int, width: int) -> Tensor:
    """Flat `numbers` whose order does not matter, as rows `(count, width)` in that layout."""
    return numbers.view(width, count).T if width <= NARROW else numbers.view(count, width)


def taken(tensor: Tensor, index: Tensor) -> Tensor:
    """`tensor[index]` in the layout of `tensor`. On a transposed one, `index_select` is twenty times as slow."""
    if not tensor.shape[1:].numel():
        return tensor.new_empty(len(index), *tensor.shape[1:])
    if tensor.ndim == 2 and tensor.shape[1] <= NARROW and tensor.T.is_contiguous():
        return tensor.T.gather(1, index.expand(tensor.shape[1], -1)).T
    return tensor.contiguous().index_select(0, index)


def joined(x: Tensor, record: Tensor) -> Tensor:
    """States `(count, size)` and what is recorded along their paths `(count, k)`, side by side in that layout."""
    return torch.cat([x.T, record.T]).T if x.shape[1] + record.shape[1] <= NARROW else torch.cat([x, record], 1)


def stacked(first: Tensor, second: Tensor) -> Tensor:
    """Two sets of rows, one after the other in that layout."""
    return torch.cat([first.T, second.T], 1).T if first.shape[1] <= NARROW else torch.cat([first, second])
