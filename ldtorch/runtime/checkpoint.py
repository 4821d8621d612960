"""The file from which a long call resumes."""

import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any, Self

import torch

from ldtorch.errors import InputError
from ldtorch.runtime.results import to_plain
from ldtorch.runtime.storage import PathLike, as_path, load, save

_INTERVAL_VARIABLE = "LDTORCH_CHECKPOINT_SECONDS"
_DEFAULT_INTERVAL = 30.0


class Checkpoint:
    """A context that keeps a call's state in `path`. With `path=None` it does nothing.

    `identify` returns a dict of plain values and tensors that tells this problem from another; a file with another
    identity is refused and left as it is. SIGTERM is held back until the next `offer` has been written.
    """

    def __init__(self, path: PathLike | None, identify: Callable[[], dict[str, Any]]) -> None:
        self.path = None if path is None else as_path(path)
        self.identity = {} if path is None else to_plain(identify())
        self.interval = float(os.environ.get(_INTERVAL_VARIABLE, _DEFAULT_INTERVAL))
        self.due = 0.0  # the first offer is written, so that an unwritable path shows at once
        self.terminated = False
        self.previous_handler: Any = None

    def restore(self, device: torch.device) -> Any:
        """The state last written, or None when there is none."""
        if self.path is None or not self.path.exists():
            return None
        stored = load(self.path, device=device)
        if not (isinstance(stored, dict) and isinstance(stored.get("identity"), dict)):
            raise InputError(f"checkpoint {self.path} is a saved result, not a checkpoint. Choose another file.")
        differing = [key for key, value in self.identity.items() if not _same(stored["identity"].get(key), value)]
        if differing:
            raise InputError(
                f"checkpoint {self.path} belongs to a different problem (it differs in {', '.join(differing)}). "
                "Choose another file, or delete this one to start afresh."
            )
        return stored["state"]

    def offer(self, state: Callable[[], Any]) -> None:
        """Mark a point from which the call can resume. `state` is called only when a write is due."""
        if self.path is not None and (self.terminated or time.monotonic() >= self.due):
            self.write(state())

    def write(self, state: Any) -> None:
        """Write `state` now."""
        if self.path is None:
            return
        save({"identity": self.identity, "state": state}, self.path)
        self.due = time.monotonic() + self.interval
        if self.terminated:
            self._release_signal()

    def __enter__(self) -> Self:
        if self.path is not None and threading.current_thread() is threading.main_thread():
            self.previous_handler = signal.signal(signal.SIGTERM, self._hold_signal) or signal.SIG_DFL
        return self

    def __exit__(self, *exception: object) -> None:
        self._release_signal()

    def _hold_signal(self, *_: object) -> None:
        self.terminated = True

    def _release_signal(self) -> None:
        if self.previous_handler is not None:
            signal.signal(signal.SIGTERM, self.previous_handler)
            self.previous_handler = None
        if self.terminated:
            self.terminated = False
            signal.raise_signal(signal.SIGTERM)


def _same(stored: Any, current: Any) -> bool:
    if isinstance(stored, torch.Tensor) and isinstance(current, torch.Tensor):
        if (stored.shape, stored.dtype) != (current.shape, current.dtype):
            return False
        # Another machine may round the model's functions differently.
        rtol = 100 * torch.finfo(current.dtype).eps if current.is_floating_point() else 0.0
        atol = rtol * float(current.nan_to_num(0, 0, 0).abs().max()) if current.numel() else 0.0
        return torch.allclose(stored.cpu(), current, rtol=rtol, atol=atol, equal_nan=True)
    if isinstance(stored, dict) and isinstance(current, dict):
        return stored.keys() == current.keys() and all(_same(stored[key], current[key]) for key in current)
    if isinstance(stored, (list, tuple)) and isinstance(current, (list, tuple)):
        return len(stored) == len(current) and all(map(_same, stored, current))
    return type(stored) is type(current) and bool(stored == current)
