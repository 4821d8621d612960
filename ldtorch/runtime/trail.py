"""States that a call's work has passed through, at which a checkpoint tells one model from another.

Rare paths go far from the start, so two models that agree there may differ just where it matters.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.repeatable import median

Readings = Callable[[Tensor, Tensor], dict[str, list[Tensor]]]
"""From times `(n,)` and flat states `(n, size)` to values `(n, ...)`, under the name of what gave them."""

# A file holds at most this many states, and of large ones as many as make up this many numbers, but never fewer.
MOST_STATES, _MOST_NUMBERS, _FEWEST_STATES = 256, 2**20, 8
# Wider states are compared along so many fixed directions.
_DIRECTIONS = 4
# Another machine's rounding may move a value this many times as far as rounding the state does.
_ROUNDINGS = 100


class Trail:
    """Up to `most` states that cover all that were visited, with their times if the `readings` are `timed`.

    `height` is a function of `(t, x)` whose extremes in a cloud of particles are sure to be looked at.
    """

    def __init__(
        self,
        readings: Readings,
        timed: bool,
        most: int = MOST_STATES,
        height: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        self.readings, self.timed, self.most, self.height = readings, timed, most, height
        self.latest: Callable[[], tuple[Tensor, Tensor]] | None = None
        """A path that is still changing. It is visited only at an `update`."""
        self.record: dict[str, Any] = {}
        """The points at the last `update` and, of each reading there, one fixed combination."""
        self._rows: list[Tensor] = []
        self._count = 0

    def visit(self, t: Tensor | float, x: Tensor) -> None:
        """Pass through the states `x` `(n, size)`, at times that broadcast to `(n,)`."""
        times = torch.as_tensor(t * self.timed, dtype=x.dtype, device=x.device).expand(len(x))
        self._rows.append(torch.cat([times[:, None], x.detach()], 1))
        self._count += len(x)
        if self._count > 8 * self._room(x.shape[1]):
            self.points()

    def visit_cloud(self, t: Tensor | float, x: Tensor) -> None:
        """Pass through the outermost of the particles `x`, and a few others."""
        if len(x) > 4 * _DIRECTIONS:
            moment = torch.as_tensor(t, dtype=x.dtype, device=x.device)
            columns = [_projected(x), *([] if self.height is None else [self.height(moment, x)[:, :1]])]
            features = torch.cat([column.T for column in columns]).nan_to_num(0, 0, 0)
            x = torch.cat([x[:_DIRECTIONS], x[features.argmin(1)], x[features.argmax(1)]])
        self.visit(t, x)

    def points(self) -> tuple[Tensor, Tensor] | None:
        """The times and the states, unless there are none."""
        if not self._count:
            return None
        rows = torch.cat(self._rows)
        rows = _covering(rows[rows.isfinite().all(1)], self._room(rows.shape[1] - 1))
        self._rows, self._count = [rows], len(rows)
        return (rows[:, 0], rows[:, 1:]) if len(rows) else None

    def update(self) -> None:
        """Bring the `record` up to date. If the model has begun to fail, it stays, so that the work can be saved."""
        with suppress(Exception):
            if self.latest is not None:
                self.visit(*self.latest())
            if (points := self.points()) is not None:
                values = {name: list(map(_combined, parts)) for name, parts in self._read(*points)}
                self.record = {"points": points, "values": values}

    def resume(self, record: dict[str, Any]) -> list[str]:
        """Take over the points of an earlier `record`. Returns the names of the readings that have changed there."""
        if not record:
            return []
        self.record, (t, x) = record, record["points"]
        self.visit(t, x)
        eps = torch.finfo(x.dtype).eps

        def agrees(stored: Tensor, now: Tensor, rounded: Tensor) -> bool:
            sizes = now.norm(dim=1)
            slack = _ROUNDINGS * ((rounded - now).norm(dim=1) + eps * sizes.median()) + eps ** (2 / 3) * sizes
            return not ((stored - _combined(now)).abs() > slack).any()

        nudged = dict(self._read(t, x * (1 + 2 * eps * fixed_normals(x.shape, x))))
        return [
            name
            for name, parts in self._read(t, x)
            if name in record["values"] and not all(map(agrees, record["values"][name], parts, nudged[name]))
        ]

    @torch.no_grad()
    def _read(self, t: Tensor, x: Tensor) -> list[tuple[str, list[Tensor]]]:
        return [
            (name, [part.reshape(len(x), -1).double().nan_to_num(0, 0, 0) for part in parts])
            for name, parts in self.readings(t, x).items()
        ]

    def _room(self, size: int) -> int:
        return min(self.most, max(_MOST_NUMBERS // size, _FEWEST_STATES))


def _combined(values: Tensor) -> Tensor:
    return values @ fixed_normals(values.shape[1:], values)


def _projected(x: Tensor) -> Tensor:
    return x if x.shape[1] <= _DIRECTIONS else x @ fixed_normals((x.shape[1], _DIRECTIONS), x)


def _covering(rows: Tensor, count: int) -> Tensor:
    """At most `count` of the `rows`, each the furthest from those before it."""
    if len(rows) <= count:
        return rows
    offsets = rows - median(rows, 0)
    typical = median(offsets.abs().masked_fill(offsets == 0, torch.nan), 0)
    # A coordinate's units do not matter, and a few particles that explode do not crowd the others together.
    scaled = (offsets / typical).nan_to_num(0, 0, 0).asinh()
    features = torch.cat([scaled[:, :1], _projected(scaled[:, 1:])], 1)
    gaps, chosen = torch.full_like(features[:, 0], torch.inf), []
    for _ in range(count):
        chosen.append(gaps.argmax(0, keepdim=True))
        gaps = gaps.minimum((features - features[chosen[-1]]).square().sum(1))
    return rows[torch.cat(chosen).unique()]
