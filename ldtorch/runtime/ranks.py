"""Sharing a call's work among the processes of a `torch.distributed` group."""

import atexit
import os
import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from ldtorch.errors import ConvergenceError, InputError
from ldtorch.runtime.results import from_plain, to_plain
from ldtorch.runtime.storage import _moved

Item = TypeVar("Item")
Value = TypeVar("Value")

_EXIT_PAUSE_SECONDS = 0.2


def torchrun_group() -> Any:
    """The group of all ranks if torchrun started this process, and else None, so that one script serves both.

    It joins the group unless that is done: with gloo, and with nccl as well on this rank's own GPU if there is one.
    """
    if not distributed.is_available() or not (distributed.is_initialized() or "LOCAL_RANK" in os.environ):
        return None
    if not distributed.is_initialized():
        if torch.cuda.is_available():
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
        distributed.init_process_group("cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo")
        atexit.register(lambda: distributed.is_initialized() and distributed.destroy_process_group())
    return distributed.group.WORLD


@cache
def _pause_at_exit() -> None:
    """Gloo's threads need the GIL to drop their last tensors, and abort the process if Python has begun to finalise."""
    atexit.register(time.sleep, _EXIT_PAUSE_SECONDS)


class Ranks:
    """The ranks of `group`, or this process alone when it is None. Every rank must make the same calls.

    Values that travel are results, tensors and plain containers. They arrive on `device`, without their graph.
    """

    def __init__(self, group: Any, device: torch.device) -> None:
        if group is not None and not (distributed.is_available() and isinstance(group, distributed.ProcessGroup)):
            raise InputError(
                f"group must be a torch.distributed process group, not {group!r:.60}. Start the script with "
                "torchrun, and pass ld.torchrun_group()."
            )
        self.group, self.device = group, device
        self.rank = 0 if group is None else distributed.get_rank(group)
        self.size = 1 if group is None else distributed.get_world_size(group)
        if self.size > 1:
            _pause_at_exit()

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """`function` of every item, in order and on every rank. Rank `r` computes `items[r::size]`."""
        shares = self.gather(lambda: [function(item) for item in items[self.rank :: self.size]])
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def first(self, compute: Callable[[], Value]) -> Value:
        """What `compute` returns on the first rank, which alone runs it."""
        return self.map(lambda _: compute(), [None])[0]

    def gather(self, compute: Callable[[], Value]) -> list[Value]:
        """What `compute` returns on each rank. If it raises on one, all raise, so that none is left waiting."""
        if self.size == 1:
            return [compute()]
        try:
            own = compute()
            report = {"value": to_plain(own)}
        except Exception as error:
            self._gather_plain({"kind": type(error).__name__, "message": str(error)})
            raise
        reports = self._gather_plain(report)
        for rank, report in enumerate(reports):
            if "kind" in report:
                known = {kind.__name__: kind for kind in (InputError, ConvergenceError)}
                raise known.get(report["kind"], RuntimeError)(
                    f"Rank {rank} raised {report['kind']}: {report['message']}"
                )
        return [
            own if rank == self.rank else from_plain(_moved(report["value"], self.device))
            for rank, report in enumerate(reports)
        ]

    def _gather_plain(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self.size
        with torch.device("cpu"):
            distributed.all_gather_object(values, value, self.group)
        return values

    def stack(self, tensor: Tensor) -> Tensor:
        """Every rank's `tensor`, all of one shape, along a new first axis."""
        if self.size == 1:
            return tensor[None]
        stacked = tensor.new_empty(self.size, *tensor.shape)
        distributed.all_gather(list(stacked), tensor.contiguous(), self.group)
        return stacked

    def exchange(self, rows: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Send the next `sent[r]` of `rows` to each rank `r`, and return the `received[r]` rows from each in turn."""
        arrived = rows.new_empty(sum(received), *rows.shape[1:])
        distributed.all_to_all_single(arrived, rows.contiguous(), received, sent, self.group)
        return arrived
