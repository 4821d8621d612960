"""The exact chain of a jump process."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.system import System
from ldtorch.problems.observables import PathFunctional
from ldtorch.sampling.chain import Move
from ldtorch.sampling.jumps.budget import Budget
from ldtorch.sampling.jumps.events import Rounds, ThinnedRounds, Walkers
from ldtorch.sampling.jumps.lattice import LatticeChain, Tally
from ldtorch.sampling.jumps.table import Box, Table, table_around
from ldtorch.sampling.streams import Stream, arranged, joined

# Rounds run in bursts, and only between those does the host learn who has finished.
_LONGEST_BURST = 256
# Finished walkers idle along until no more than this share is still under way, as taking them out has its price too.
_COMPACT_BELOW = 0.8
# Time dependence is resolved when a parabola over a window matches it at this many points to this relative error.
_WINDOW_POINTS, _WINDOW_TOLERANCE = 34, 1e-4
# A window is halved at most this often, which is how closely a step in time is located.
_HALVINGS, _SCOUTS = 30, 16
# The least number of windows over the horizon sets the briefest pulse that is sure to be seen.
_LEAST_WINDOWS, _MOST_WINDOWS = 50, 100_000


class ExactChain(LatticeChain):
    """Every jump is drawn (Gillespie, 1977), so integrals and extremes along a path are exact too."""

    exact = True

    def __init__(self, system: System, eps: float, functional: PathFunctional | None, tabulates: bool = True) -> None:
        super().__init__(system, eps, functional)
        self._records = self.width > self.size
        self._varies = system.time_dependent or (functional is not None and self._records and functional.time_dependent)
        self._budget = Budget(system.part(JumpProcess).max_events)
        whole = tabulates and bool((self.jumps == self.jumps.round()).all())
        self._tabulates = whole and system.vectorised and not (system.time_dependent or self._records)
        self._table: Table | None = None
        self._box: Box | None = None

    def begin(self, count: int, stream: Stream, tilt: Tensor | None = None) -> Move:
        self._table = self._box = None  # the table shapes the use of random numbers: no earlier run may leave one
        stream.bookmark.keep("table", self, "_box")
        return super().begin(count, stream, tilt)

    def advance(self, t: Tensor, dt: float, particles: Tensor, stream: Stream, tilt: Tensor | None = None) -> Move:
        after, tally = self.tallied(t, dt, particles, stream, tilt)
        return Move(after, tally.log_ratio)

    def tallied(
        self, t: Tensor, dt: float, particles: Tensor, stream: Stream, tilt: Tensor | None
    ) -> tuple[Tensor, Tally]:
        """The particles after `dt`, and their tally, which is empty without a `tilt`."""
        walkers = self._walkers(particles, tilt)
        self._budget.resume(float(t))
        for begin, span in self._windows(t.double(), dt, walkers.counts) if self._varies else [(t.double(), dt)]:
            walkers.left = walkers.left * 0 + span * self.volume  # a walker that has failed stays NaN
            rounds = (ThinnedRounds if self.system.time_dependent else Rounds)(self, stream, begin + span)
            self._finish(walkers, rounds)
            if isinstance(rounds, ThinnedRounds) and rounds.overshoot > 1:
                warnings.warn(
                    "A rate changed too suddenly in time to be bounded, so some events were missed. Give steps enough "
                    "to resolve it, or smooth it.",
                    AccuracyWarning,
                    stacklevel=2,
                )
        x = self.states(walkers.counts + walkers.left * 0)
        after = arranged(x) if walkers.record is None else joined(x, walkers.record.T.to(self.dtype))
        if walkers.fired_up_to is None or walkers.exposure is None:
            return after, Tally(x[:, :0], x[:, :0])
        firings = walkers.fired_up_to.diff(dim=0, prepend=torch.zeros_like(walkers.fired_up_to[:1]))
        return after, Tally(firings.T, walkers.exposure.T)

    def _walkers(self, particles: Tensor, tilt: Tensor | None) -> Walkers:
        counts = self.counts(particles[:, : self.size])
        left = counts.sum(0) * 0
        record = particles[:, self.size :].T.double().clone() if self._records else None
        if tilt is None:
            return Walkers(counts, left, record, None, None, None)
        firings, exposure = counts.new_zeros(2, len(self.jumps), len(particles))
        return Walkers(counts, left, record, tilt.T.double().exp().contiguous(), firings, exposure)

    def _finish(self, walkers: Walkers, rounds: Rounds) -> None:
        """Play rounds until no walker has time left, on fewer and fewer of them."""
        active, index, burst = walkers, None, 1
        while True:
            rounds.stream.bookmark.poll()
            if not self._play_from_table(active, rounds, burst):
                for _ in range(burst):
                    rounds.play(active)
            going = active.left > 0
            expected = (rounds.total * active.left).nan_to_num(0)
            figures = [going.sum(), expected.sum(), rounds.total.nan_to_num(0).max(), rounds.lowest.min(), rounds.end]
            count, events, fastest, lowest, end = torch.stack(figures).tolist()
            if lowest < 0:
                self._refuse_negative(rounds, active)
            self._budget.spend(burst, fastest * self.volume, end, self.horizon, float(expected.max()))
            burst = int(min(events / max(count, 1) + 2, _LONGEST_BURST))
            if count <= _COMPACT_BELOW * len(going):
                if index is not None:
                    walkers.restore(index, active)
                if count == 0:
                    return
                kept = going.nonzero()[:, 0]
                active, index = active.select(kept), kept if index is None else index[kept]

    def _play_from_table(self, walkers: Walkers, rounds: Rounds, burst: int) -> bool:
        """Play a burst by looking its events up, if that is possible and pays."""
        if not self._tabulates or walkers.factors is not None:
            return False
        if self._table is None and self._box is not None:  # a resumed run
            self._table = Table(self, *self._box)
        entries = None if self._table is None else self._table.locate(walkers.counts)
        if entries is None:
            self._table = table_around(self, walkers.counts, burst)
            self._box = None if self._table is None else self._table.box
            entries = None if self._table is None else self._table.locate(walkers.counts)
        if self._table is None or entries is None:
            return False
        self._table.play(walkers, entries, burst, rounds.stream)
        rounds.total = self._table.total.index_select(0, entries)
        if self._table.parked.index_select(0, entries).any():
            self._table = self._box = None
            rounds.play(walkers)
        return True

    def _refuse_negative(self, rounds: Rounds, walkers: Walkers) -> None:
        t, x = rounds.end.to(self.dtype), self.states(walkers.counts)
        self.system.flow.require_admissible(t, x)
        reaction = int(rounds.lowest.argmin())
        if rounds.lowest[reaction] < -(torch.finfo(self.dtype).eps ** 0.5) * rounds.total.nan_to_num(0).max():
            raise InputError(
                f"rates returned the negative rate {float(rounds.lowest[reaction]):.3g} for reaction {reaction} on a "
                f"path, before the time {float(t):.4g}. Make each rate vanish where its reaction cannot happen."
            )
        rounds.lowest.zero_()

    def _windows(self, t: Tensor, dt: float, counts: Tensor) -> Iterator[tuple[Tensor, float]]:
        """The start and length of pieces of the interval, over each of which time dependence is a parabola."""
        scouts = counts[:, :: max(1, counts.shape[1] // _SCOUTS)]
        x = self.states(torch.cat([scouts, scouts + 2], 1))  # a rate that is zero now will not stay so
        pieces = max(round(_LEAST_WINDOWS * dt / max(self.horizon, dt)), 1)
        pending = [(dt * piece / pieces, dt / pieces) for piece in reversed(range(pieces))]
        for _ in range(_MOST_WINDOWS):
            offset, span = pending.pop()
            if span < dt * 2.0**-_HALVINGS or self._is_parabolic(t + offset, span, x):
                yield t + offset, span
                if not pending:
                    return
            else:
                pending += [(offset + span / 2, span / 2), (offset, span / 2)]
        raise ConvergenceError("The rates or the observable vary too fast in time to be followed. Shorten the horizon.")

    def _is_parabolic(self, t: Tensor, span: float, x: Tensor) -> bool:
        # Squares are spaced unevenly, so that no oscillation hides between them. The middle comes last.
        s = torch.linspace(0, 1, _WINDOW_POINTS, dtype=t.dtype, device=t.device)
        s = torch.cat([s * (0.9 + 0.1 * s), s.new_full((1,), 0.5)])[:, None]
        times, x = (t + span * s).to(self.dtype), x.expand(len(s), -1, -1)
        parts = [self.system.part(JumpProcess).rates(times, x)]
        if self.functional is not None and self._records:
            parts.append(self.functional.at(times, x))
        values = torch.cat(parts, -1).flatten(1).nan_to_num(0, 0, 0)
        first, last, middle = values[0], values[-2], values[-1]
        parabola = torch.lerp(first, last, s.to(self.dtype)) + 4 * s * (1 - s) * (middle - (first + last) / 2)
        return bool(((parabola - values).abs() <= _WINDOW_TOLERANCE * values.abs().amax(0)).all())
