"""Sharing a call's work among the processes of a `torch.distributed` group."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from ldtorch.errors import ConvergenceError, InputError
from ldtorch.runtime.parcels import pack, unpack
from ldtorch.runtime.wire import LostContact, Wire

Item = TypeVar("Item")
Value = TypeVar("Value")

_CPU = torch.device("cpu")
# An exception that carries this attribute has been raised on every rank.
_TOLD = "_told_to_all_ranks"


class Ranks:
    """The ranks of `group`, or this process alone when it is None. Every rank must make the same calls.

    Values that travel arrive on `device`, without their graph. Every exchange begins with the same kind of meeting, so
    a rank that has failed, or has halted to save, can take the place of whichever one the others have come to.
    """

    def __init__(self, group: Any, device: torch.device = _CPU) -> None:
        if group is not None and not (distributed.is_available() and isinstance(group, distributed.ProcessGroup)):
            raise InputError(
                f"group must be a torch.distributed process group, not {group!r:.60}. Start the script with "
                "torchrun, and pass ld.torchrun_group()."
            )
        self.group, self.device = group, device
        self.rank = 0 if group is None else distributed.get_rank(group)
        self.size = 1 if group is None else distributed.get_world_size(group)
        self._wire = Wire(group, device) if self.size > 1 else None
        self._is_urgent = False
        self.on_halt: Callable[[], None] = lambda: None
        """What all ranks do together once they have halted."""

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """`function` of every item, in order and on every rank. Rank `r` computes `items[r::size]`."""
        shares = self.gather(lambda: [function(item) for item in items[self.rank :: self.size]])
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def first(self, compute: Callable[[], Value]) -> Value:
        """What `compute` returns on the first rank, which alone runs it."""
        return self.map(lambda _: compute(), [None])[0]

    def gather(self, compute: Callable[[], Value]) -> list[Value]:
        """What `compute` returns on each rank. If it raises on one, all raise, so that none is left waiting."""
        if self._wire is None:
            return [compute()]
        with self._telling(), self._wire.beating():
            own = compute()
        return self.share(own)

    def each(self, compute: Callable[[], Value]) -> Value:
        """The same, for a value that every rank works out and keeps for itself."""
        own: list[Value] = []
        self.gather(lambda: own.append(compute()))
        return own[0]

    def share(self, own: Value) -> list[Value]:
        """Every rank's `own` value."""
        return [own] if self._wire is None else [report["value"] for report in self._meet({"value": own})]

    def stack(self, tensor: Tensor) -> Tensor:
        """Every rank's `tensor`, all of one shape, along a new first axis."""
        return tensor[None] if self._wire is None else torch.stack(self.share(tensor))

    def exchange(self, rows: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Send the next `sent[r]` of `rows` to each rank `r`, and return the `received[r]` rows from each in turn."""
        assert self._wire is not None
        with self._wire.lock:
            self.share(None)
            return self._wire.all_to_all(rows.to(self._wire.carrier), sent, received).to(rows.device)

    def deliver(self, values: dict[int, Any]) -> dict[int, Any]:
        """Send each of `values` to the rank that is its key. Returns what came here, by sender and on the CPU."""
        if self._wire is None:
            return values
        wire, nothing = self._wire, torch.empty(0, dtype=torch.uint8, device=self._wire.host)
        parcels = self.each(
            lambda: [pack(values[to], wire.host) if to in values else nothing for to in range(self.size)]
        )
        sent = [len(parcel) for parcel in parcels]
        with wire.lock:
            received = [lengths[self.rank] for lengths in self.share(sent)]
            arrived = wire.all_to_all(torch.cat(parcels), sent, received).split(received)
        return {rank: unpack(parcel, _CPU) for rank, parcel in enumerate(arrived) if len(parcel)}

    def urge(self, is_urgent: bool) -> None:
        """Ask all ranks to halt at their next safe point, or stop asking."""
        self._is_urgent = is_urgent
        if self._wire is not None:
            self._wire.is_urgent = is_urgent

    @property
    def is_urged(self) -> bool:
        """Whether a rank has asked for a halt, or has failed."""
        return self._is_urgent or (self._wire is not None and self._wire.has_heard)

    def halt(self) -> None:
        """From a safe point, wait for the others to reach one, and do `on_halt` with them, or raise their error.

        Between two `gather`s the ranks may be in the user's own collectives, so there it does nothing.
        """
        if self._wire is None:
            self.on_halt()
        elif self._wire.is_beating:
            self._meet({"halt": True})

    def _meet(self, report: dict[str, Any]) -> list[dict[str, Any]]:
        while True:
            reports = self._reports(report)
            for rank, other in enumerate(reports):
                if "kind" in other:
                    kind = {kind.__name__: kind for kind in (InputError, ConvergenceError)}.get(other["kind"])
                    error = (kind or RuntimeError)(f"Rank {rank} raised {other['kind']}: {other['message']}")
                    setattr(error, _TOLD, True)
                    raise error
            if any("halt" in other for other in reports):
                self.on_halt()
                if "halt" not in report:
                    continue
            return reports

    def _reports(self, report: dict[str, Any]) -> list[dict[str, Any]]:
        assert self._wire is not None
        parcels = self._wire.all_gather(pack(report, self._wire.carrier), is_urgent="value" not in report)
        return [report if rank == self.rank else unpack(parcel, self.device) for rank, parcel in enumerate(parcels)]

    @contextmanager
    def _telling(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if self._wire is not None and not (hasattr(error, _TOLD) or isinstance(error, LostContact)):
                setattr(error, _TOLD, True)
                with suppress(LostContact):
                    self._reports({"kind": type(error).__name__, "message": str(error)})
            raise


@contextmanager
def together(group: Any) -> Iterator[None]:
    """Wrap a whole call: the ranks of `group` leave it together, and if one raises anywhere within, all do."""
    ranks = Ranks(group)
    with ranks._telling():
        yield
    ranks.share(None)
