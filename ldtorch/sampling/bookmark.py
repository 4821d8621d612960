"""Where one rank stands within a round, so that a run can be saved, and resumed, in the middle of one."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from ldtorch.runtime.checkpoint import Checkpoint

Value = TypeVar("Value")

# The trail looks at this many visits of the particles in each stretch, and the stretches double in length.
_VISITS = 16


class Bookmark:
    """A loop passes its variables through `keep`, and sets a `mark` wherever it could go on from those alone.

    A resumed round runs the same code from the top. The first `keep` of each name then returns what was `saved`, and
    the first `mark` puts the `generators` back. The bookmark of a pilot run has no `checkpoint`, and does nothing.
    """

    def __init__(
        self,
        checkpoint: Checkpoint | None = None,
        generators: tuple[torch.Generator, ...] = (),
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.checkpoint, self.generators = checkpoint, generators
        self.is_watching = checkpoint is not None and checkpoint.writes
        """Whether a `visit` is of any use."""
        self.place = saved
        """All that was kept, at the last mark."""
        self._unclaimed: dict[str, Any] = {} if saved is None else dict(saved["kept"])
        self._kept, self._is_resuming, self._visits = dict(self._unclaimed), saved is not None, 0

    def keep(self, name: str, value: Value) -> Value:
        """Save `value` from the next mark on, in place of whatever had that `name`."""
        if self.checkpoint is not None and self.checkpoint.path is not None:
            value = self._kept[name] = self._unclaimed.pop(name, value)
        return value

    def visit(self, t: Tensor | float, x: Tensor, is_last: bool = False) -> None:
        """Show the checkpoint's trail that particles have got to the flat states `x`."""
        if self.checkpoint is not None and self.checkpoint.trail is not None and self.is_watching:
            self._visits += 1
            if is_last or self._visits % 2 ** max((self._visits // _VISITS).bit_length() - 1, 0) == 0:
                self.checkpoint.trail.visit_cloud(t, x)

    def mark(self) -> None:
        """A safe point. Here the run may halt to be saved."""
        if (checkpoint := self.checkpoint) is None:
            return
        if self.place is not None and self._is_resuming:
            for generator, state in zip(self.generators, self.place["generators"], strict=True):
                generator.set_state(state.cpu())
        if checkpoint.path is not None:
            self.place = {"kept": dict(self._kept), "generators": [each.get_state() for each in self.generators]}
        self._is_resuming = False
        if checkpoint.is_due or checkpoint.ranks.is_urged:
            checkpoint.ranks.halt()

    def poll(self) -> None:
        """Halt if that is urgent, at the last mark. Nothing that is kept may have been changed in place since."""
        if self.checkpoint is not None and self.checkpoint.ranks.is_urged:
            self.checkpoint.ranks.halt()
