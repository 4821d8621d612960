"""The file from which a long call resumes."""

import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from ldtorch.errors import InputError, PerformanceWarning, warn
from ldtorch.numerics.draws import fixed_normals
from ldtorch.runtime.job import is_first_rank, seconds_from
from ldtorch.runtime.ranks import Ranks
from ldtorch.runtime.results import moved, to_plain
from ldtorch.runtime.storage import PathLike, as_path, load, save
from ldtorch.runtime.trail import Trail

_INTERVAL_VARIABLE, _DEFAULT_INTERVAL = "LDTORCH_CHECKPOINT_SECONDS", 30.0
_WRITERS_VARIABLE = "LDTORCH_CHECKPOINT_RANKS"
# A guess is often an earlier answer, which a resumed script finds again only to about this relative accuracy.
_ROUGHLY, _ROUGH_KEY = 1e-3, "roughly"


class Checkpoint:
    """A context that keeps a call's state in `path`. With `path=None` it does nothing.

    `identify` returns a dict of plain values and tensors that tells this problem from another, and the `trail` tells
    so along the work itself. A file that differs in either is refused and left as it is. Only the first of the `ranks`
    reads and writes. On all of them, SIGTERM is held back until the next safe point has been written.
    """

    def __init__(
        self,
        path: PathLike | None = None,
        identify: Callable[[], dict[str, Any]] = dict,
        trail: Trail | None = None,
        ranks: Ranks | None = None,
    ) -> None:
        self.path, self.ranks = None if path is None else as_path(path), ranks or Ranks(None)
        reads = self.path is not None and self.ranks.rank == 0
        # Ranks that share no group may all have been given the same file.
        may_write = self.ranks.group is not None or is_first_rank() or os.environ.get(_WRITERS_VARIABLE) == "all"
        self.writes = reads and may_write
        self.identity = to_plain(identify()) if reads else {}
        self.trail = None if self.path is None else trail
        self.interval = seconds_from(_INTERVAL_VARIABLE, _DEFAULT_INTERVAL) if self.path else 0.0
        self.due = 0.0  # the first offer is written, so that an unwritable path shows at once
        self.is_unverified = False
        """Whether some of the work came from a file with no trail."""
        self._state: Callable[[], Any] | None = None
        self._offers, self._is_terminated = 0, False
        self._previous_handler: Any = None
        self.ranks.on_halt = self.halt

    def restore(self, device: torch.device) -> Any:
        """On every rank, the state last written, or None when there is none."""
        return self.ranks.first(lambda: moved(self.read(device), device))

    def read(self, device: torch.device) -> Any:
        """That state on the CPU, for the first rank alone. The model is on `device`."""
        if self.path is None or not self.path.exists():
            return None
        stored = load(self.path)
        if not (isinstance(stored, dict) and isinstance(stored.get("identity"), dict)):
            raise InputError(f"checkpoint {self.path} is a saved result, not a checkpoint. Choose another file.")
        has_trail = "trail" in stored
        # Release 0.1.0 wrote neither a trail nor the guesses.
        known = stored["identity"] if has_trail else {"guesses": self.identity.get("guesses"), **stored["identity"]}
        differing = [key for key, value in self.identity.items() if not _same(known.get(key), value)]
        if has_trail and self.trail is not None and not differing:
            differing = [f"{name} along its paths" for name in self.trail.resume(moved(stored["trail"], device))]
        if differing:
            raise InputError(
                f"checkpoint {self.path} belongs to a different problem (it differs in {', '.join(differing)}). "
                "Choose another file, or delete this one to start afresh."
            )
        self.is_unverified = stored.get("unverified", True)
        if self.is_unverified:
            warn(
                f"checkpoint {self.path} was begun by ldtorch 0.1.0, which compared models only beside the start, and "
                "guesses not at all. If either has changed since, the result is wrong: delete the file."
            )
        return stored["state"]

    def visit(self, t: Tensor | float, x: Tensor) -> None:
        """The work to be saved passes through the flat states `x` at the times `t`."""
        if self.trail is not None:
            self.trail.visit(t, x)

    def pool_trails(self) -> None:
        """Let the first rank know where the others have been."""
        for points in self.ranks.share(None if self.trail is None else self.trail.points())[1:]:
            if points is not None and self.writes:
                self.visit(*points)

    @property
    def is_due(self) -> bool:
        """Whether it is time to write."""
        return self.path is not None and time.monotonic() >= self.due

    def offer(self, state: Callable[[], Any]) -> None:
        """Mark a point from which the call can resume. `state` is called only when a write is due."""
        self._state, self._offers = state, self._offers + 1
        if self.is_due:
            self.write(state)
        elif self.writes and self.trail is not None and self._offers.bit_count() == 1:
            self.trail.update()  # now and then, in case the run ends with an error of the model's
        self.poll()

    def poll(self) -> None:
        """Halt if a rank has had SIGTERM, or has failed. The state last offered must still hold."""
        if self.ranks.is_urged:
            if self.ranks.size > 1 and self._state is not None:  # the others may be slow to get to a safe point
                self.write(self._state)
            self.ranks.halt()

    def write(self, state: Callable[[], Any]) -> None:
        """Write the `state` now."""
        self._state = state
        if self.path is not None and self.writes:
            if self.trail is not None:
                self.trail.update()
            trail = {} if self.trail is None else self.trail.record
            content = {"identity": self.identity, "state": state(), "trail": trail, "unverified": self.is_unverified}
            save(content, self.path)
        self.due = time.monotonic() + self.interval

    def halt(self) -> None:
        """With all ranks at safe points: write the state last offered, and then let through any SIGTERM, on all."""
        is_terminated = any(self.ranks.share(self._is_terminated))
        self.ranks.each(lambda: None if self._state is None else self.write(self._state))
        if is_terminated:
            self._is_terminated = True
            self._release_signal()
            self.hold_signal()  # a handler of the user's has let the call go on

    def hold_signal(self) -> None:
        """From now on, SIGTERM waits for a halt or for the end."""
        is_main = threading.current_thread() is threading.main_thread()
        if self.path is not None and is_main and self._previous_handler is None:
            self._previous_handler = signal.signal(signal.SIGTERM, self._note_signal) or signal.SIG_DFL

    def __enter__(self) -> Self:
        self.hold_signal()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self._release_signal()
        if kind is None and self.path is not None and self.ranks.rank == 0 and not (self.writes or self.path.exists()):
            warn(
                f"checkpoint {self.path} was not written, as only rank 0 writes. If every rank has a problem and a "
                f"file of its own, set {_WRITERS_VARIABLE}=all.",
                PerformanceWarning,
            )

    def _note_signal(self, *_: object) -> None:
        self._is_terminated = True
        self.ranks.urge(True)

    def _release_signal(self) -> None:
        if self._previous_handler is not None:
            signal.signal(signal.SIGTERM, self._previous_handler)
            self._previous_handler = None
        if self._is_terminated:
            self._is_terminated = False
            self.ranks.urge(False)
            signal.raise_signal(signal.SIGTERM)


def roughly(values: Tensor) -> dict[str, Tensor]:
    """What an identity holds of `values` that are many, and need to agree only to a few digits."""
    flat = values.detach().flatten().double()
    return {
        _ROUGH_KEY: torch.stack([flat.norm(), *(flat @ fixed_normals(flat.shape, flat, seed) for seed in range(4))])
    }


def _same(stored: Any, current: Any, least: float = 0.0) -> bool:
    if isinstance(stored, Tensor) and isinstance(current, Tensor):
        if (stored.shape, stored.dtype) != (current.shape, current.dtype):
            return False
        # Another machine may round the model's functions differently.
        rtol = max(100 * torch.finfo(current.dtype).eps, least) if current.is_floating_point() else 0.0
        atol = rtol * float(current.nan_to_num(0, 0, 0).abs().max()) if current.numel() else 0.0
        return torch.allclose(stored, current, rtol=rtol, atol=atol, equal_nan=True)
    if isinstance(stored, dict) and isinstance(current, dict):
        return stored.keys() == current.keys() and all(
            _same(stored[key], current[key], _ROUGHLY * (key == _ROUGH_KEY)) for key in current
        )
    if isinstance(stored, (list, tuple)) and isinstance(current, (list, tuple)):
        return len(stored) == len(current) and all(map(_same, stored, current))
    return type(stored) is type(current) and bool(stored == current)
