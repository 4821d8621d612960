"""`torch.vmap` over the first axis, without its handling of nested containers.

That handling takes about 150 µs a call, which is several times the arithmetic of a small model. The primitives under it
are private to torch, so they are used only where they pass a trial.
"""

from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

Parts = Tensor | tuple[Tensor, ...]


def map_rows(function: Callable[..., Parts], arguments: Sequence[Tensor]) -> Parts:
    """`torch.vmap(function)(*arguments)`, for tensors in and a tensor or a flat tuple of them out."""
    if torch.compiler.is_compiling() or not _primitives_work():
        return torch.vmap(function)(*arguments)
    return _map_by_primitives(function, arguments)


def _map_by_primitives(function: Callable[..., Parts], arguments: Sequence[Tensor]) -> Parts:
    functorch, rows = torch._C._functorch, len(arguments[0])
    level = functorch._vmap_increment_nesting(rows, "error")
    try:
        value = function(*(functorch._add_batch_dim(argument, 0, level) for argument in arguments))
        if isinstance(value, tuple):
            return tuple(functorch._remove_batch_dim(part, level, rows, 0) for part in value)
        return functorch._remove_batch_dim(value, level, rows, 0)
    finally:
        functorch._vmap_decrement_nesting()


@cache
def _primitives_work() -> bool:
    def trial(row: Tensor) -> tuple[Tensor, ...]:
        return row.flip(0), row.new_ones(())

    table = torch.arange(6, device="cpu").view(3, 2)
    expected = torch.vmap(trial)(table)  # this also loads the batching rules that torch writes in Python
    try:
        return all(torch.equal(*pair) for pair in zip(_map_by_primitives(trial, [table]), expected, strict=True))
    except Exception:
        return False
