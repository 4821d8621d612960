"""The collectives under `Ranks`, and the roll calls that keep them from timing out.

Data moves only after a roll call at which no rank was busy. While a rank computes, a thread answers for it that it is.
So the group's timeout bounds how long a rank may be silent, and not how long it may work.
"""

import atexit
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor, distributed
from torch.nn.functional import pad

# How often a busy rank answers. News of an error or of SIGTERM takes about as long to reach it.
_BEAT_SECONDS = 0.5
_EXIT_PAUSE_SECONDS = 0.2
# A parcel of up to this size travels with the roll call, and needs no collective of its own.
_NOTE_BYTES = 4096


class LostContact(RuntimeError):
    """A collective failed, so the group is of no further use."""


@cache
def _pause_at_exit() -> None:
    """Gloo's threads need the GIL to drop their last tensors, and abort the process if Python has begun to finalise."""
    atexit.register(time.sleep, _EXIT_PAUSE_SECONDS)


class Wire:
    """The connection to the other ranks of `group`, for a call that computes on `device`."""

    def __init__(self, group: Any, device: torch.device) -> None:
        backends = distributed.get_backend_config(group)
        self.group, self.size = group, distributed.get_world_size(group)
        self.host = torch.device("cpu") if "cpu:" in backends else torch.device("cuda", torch.cuda.current_device())
        """Where data travels unless every rank has a GPU to itself. nccl refuses two ranks on one."""
        self.gpu = _serial_number(device) if device.type == "cuda" and "cuda:nccl" in backends else 0
        self.device, self.carrier = device, self.host
        self.lock = threading.RLock()
        """Held from a roll call to the end of the exchange that follows it."""
        self.is_urgent = False
        """Whether this rank wants all to stop at their next safe point."""
        self.has_heard = False
        """Whether any did so at the last roll call."""
        self.is_beating, self._answered = False, time.monotonic()
        self._loss: LostContact | None = None
        _pause_at_exit()

    def all_gather(self, parcel: Tensor, is_urgent: bool) -> list[Tensor]:
        """Every rank's bytes, filled up to one length, once no rank is busy. It settles the `carrier` of later data."""
        with self.lock:
            busy = [1]
            while any(busy):
                (busy, lengths, gpus), notes = self._roll_call(False, parcel, is_urgent)
            self.carrier = self.device if all(gpus) and len(set(gpus)) == self.size else self.host
            if (longest := max(lengths)) <= _NOTE_BYTES:
                return list(notes)
            return list(self._stacked(pad(parcel.to(self.carrier), (0, longest - len(parcel)))))

    def all_to_all(self, rows: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Straight after a meeting, send the next `sent[r]` of `rows` to each rank `r`, and take those from each."""
        arrived = rows.new_empty(sum(received), *rows.shape[1:])
        with self._connected():
            distributed.all_to_all_single(arrived, rows.contiguous(), received, sent, self.group)
        return arrived

    @contextmanager
    def beating(self) -> Iterator[None]:
        """Answer as busy within the context. A meeting must follow it."""
        if self.is_beating:
            yield
            return
        self.is_beating, done = True, threading.Event()
        threading.Thread(target=self._beat, args=(done,), daemon=True).start()
        try:
            yield
        finally:
            self.is_beating = False
            done.set()

    def _beat(self, done: threading.Event) -> None:
        while not done.wait(_BEAT_SECONDS / 4) and self._loss is None:
            with self.lock, suppress(LostContact):  # the main thread meets that at its next safe point
                if not done.is_set() and time.monotonic() > self._answered + _BEAT_SECONDS:
                    self._roll_call(True, None, False)

    def _roll_call(self, is_busy: bool, parcel: Tensor | None, is_urgent: bool) -> tuple[list[list[int]], Tensor]:
        length = 0 if parcel is None else len(parcel)
        head = torch.tensor([is_urgent or self.is_urgent, is_busy, length, self.gpu], device=self.host)
        answer = pad(head.view(torch.uint8), (0, _NOTE_BYTES))
        if parcel is not None and length <= _NOTE_BYTES:
            answer[head.nbytes : head.nbytes + length] = parcel
        heads, notes = self._stacked(answer).tensor_split([head.nbytes], 1)
        urgent, *columns = heads.contiguous().view(head.dtype).T.tolist()
        self.has_heard = any(urgent)
        return columns, notes

    def _stacked(self, tensor: Tensor) -> Tensor:
        stacked = tensor.new_empty(self.size, *tensor.shape)
        with self._connected():
            distributed.all_gather(list(stacked), tensor, self.group)
        return stacked

    @contextmanager
    def _connected(self) -> Iterator[None]:
        if self._loss is not None:
            raise self._loss
        try:
            yield
        except RuntimeError as error:
            self._loss = LostContact(
                "Another rank has died, or gave no sign of life within the group's timeout. Every rank must make the "
                f"same calls; ld.torchrun_group(timeout=) allows for longer pauses between them. ({error})"
            )
            self.has_heard = True
            raise self._loss from error
        self._answered = time.monotonic()


def _serial_number(device: torch.device) -> int:
    return 1 + zlib.crc32(str(torch.cuda.get_device_properties(device).uuid).encode())
