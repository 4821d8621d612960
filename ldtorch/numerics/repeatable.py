"""Sums and order statistics that come out the same in every run, so that a seed repeats a run on a GPU too."""

import torch
from torch import Tensor


def running_sum(values: Tensor, axis: int = 0) -> Tensor:
    """`cumsum`. CUDA scans a lone row in an order that varies, and each of several rows in a fixed one."""
    if values.numel() > values.shape[axis]:
        return values.cumsum(axis)
    return values.expand(2, *values.shape).cumsum(axis % values.ndim + 1)[0]


def running_log_sum(logs: Tensor) -> Tensor:
    """`logcumsumexp` along the first axis, likewise."""
    return logs.expand(2, *logs.shape).logcumsumexp(1)[0]


def running_integral(values: Tensor, nodes: Tensor) -> Tensor:
    """The trapezoid rule from the first of the `nodes` to each later one, for `values` like them."""
    return running_sum(nodes.diff() * (values[:-1] + values[1:]) / 2)


def sum_by(labels: Tensor, values: Tensor, count: int) -> Tensor:
    """The sum of the `values` that have each of `count` labels.

    `index_add` adds them on CUDA in the order in which threads arrive. `index_put` sorts them first, and in float64
    takes them in turn on the CPU too.
    """
    sums = values.new_zeros(count, dtype=torch.float64)
    return sums.index_put((labels,), values.double(), accumulate=True).to(values.dtype)


def nth_least(values: Tensor, n: int) -> Tensor:
    """`kthvalue` along the last axis, which on CUDA `torch.use_deterministic_algorithms` refuses."""
    return values.topk(n, largest=False, sorted=False).values.amax(-1)


def median(values: Tensor, axis: int) -> Tensor:
    """The lower median of the values that are not NaN, for the same reason."""
    count = (~values.isnan()).sum(axis, keepdim=True)
    return values.sort(axis).values.gather(axis, (count - 1).clamp(min=0) // 2).squeeze(axis)
