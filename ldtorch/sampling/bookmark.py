"""Where one rank stands within a round, so that a run can be saved, and resumed, in the middle of one."""

from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ldtorch.runtime.checkpoint import Checkpoint

# The trail looks at this many visits of the particles in each stretch, and the stretches double in length.
_VISITS = 16


class Bookmark:
    """A loop over particles names what it must `keep`, and sets a `mark` wherever it could go on from that alone.

    A resumed round runs the same code from the top. Each `keep` then puts back what was `saved` under its name, and
    the `generators`. The bookmark of a pilot run has no `checkpoint`, and does nothing.
    """

    def __init__(
        self,
        checkpoint: Checkpoint | None = None,
        generators: tuple[torch.Generator, ...] = (),
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.checkpoint, self.generators = checkpoint, generators
        self.place = saved
        """All that was kept, at the last mark."""
        self._unclaimed: dict[str, Any] = {} if saved is None else dict(saved["kept"])
        self._owners: dict[str, tuple[Any, tuple[str, ...]]] = {}
        self._visits = 0

    def keep(self, name: str, owner: Any, *attributes: str) -> None:
        """Save these `attributes` of `owner`, in place of whatever had that `name`."""
        if self.checkpoint is None or self.checkpoint.path is None:
            return
        self._owners[name] = owner, attributes
        if self.place is not None and name in self._unclaimed:
            vars(owner).update(self._unclaimed.pop(name))
            for generator, state in zip(self.generators, self.place["generators"], strict=True):
                generator.set_state(state.cpu())

    def notes(self, name: str, **values: Any) -> Any:
        """A loop's own variables, which begin as `values` and are kept."""
        self.keep(name, notes := SimpleNamespace(**values), *values)
        return notes

    def visit(self, t: Tensor | float, x: Tensor, is_last: bool = False) -> None:
        """Show the checkpoint's trail that particles have got to the flat states `x`."""
        if self.checkpoint is not None and self.checkpoint.writes and self.checkpoint.trail is not None:
            self._visits += 1
            if is_last or self._visits % 2 ** max((self._visits // _VISITS).bit_length() - 1, 0) == 0:
                self.checkpoint.trail.visit_cloud(t, x)

    def mark(self) -> None:
        """A safe point. Here the run may halt to be saved."""
        if (checkpoint := self.checkpoint) is None:
            return
        if checkpoint.path is not None:
            kept = {name: {key: getattr(owner, key) for key in keys} for name, (owner, keys) in self._owners.items()}
            self.place = {"kept": kept, "generators": [generator.get_state() for generator in self.generators]}
        if checkpoint.is_due or checkpoint.ranks.is_urged:
            checkpoint.ranks.halt()

    def poll(self) -> None:
        """Halt if that is urgent, at the last mark. Nothing that is kept may have been changed in place since."""
        if self.checkpoint is not None and self.checkpoint.ranks.is_urged:
            self.checkpoint.ranks.halt()
