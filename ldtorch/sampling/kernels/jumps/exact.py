"""The exact kernel of a jump process."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError, InputError, warn
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.system import System
from ldtorch.problems.observables import PathFunctional
from ldtorch.sampling.kernels.jumps.budget import Budget
from ldtorch.sampling.kernels.jumps.events import DirectMethod, Thinning, Walkers
from ldtorch.sampling.kernels.jumps.lattice import EventCounts, JumpKernel
from ldtorch.sampling.kernels.jumps.table import Table, table_around
from ldtorch.sampling.kernels.jumps.triggers import Triggers
from ldtorch.sampling.kernels.kernel import LEAST_STEPS, MAX_STEPS, TRIAL_PARTICLES, Move
from ldtorch.sampling.layout import arranged, joined
from ldtorch.sampling.streams import Stream

# Rounds run in bursts, and only between those does the host learn who has finished.
_LONGEST_BURST = 256
# Finished walkers idle along until no more than this share is still under way, as taking them out has its price too.
_COMPACT_BELOW = 0.8
# Time dependence is resolved when a parabola over a window matches it at this many points to this relative error.
_WINDOW_POINTS, _WINDOW_TOLERANCE = 34, 1e-4
# A window is halved at most this often, which is how closely a step in time is located.
_HALVINGS = 30


class GillespieKernel(JumpKernel):
    """Every jump is drawn (Gillespie, 1977), so integrals and extremes along a path are exact too."""

    exact = True

    def __init__(self, system: System, eps: float, functional: PathFunctional, tabulates: bool = True) -> None:
        super().__init__(system, eps, functional)
        self._varies = self.rates_vary or (functional.time_dependent and not functional.is_final)
        whole = tabulates and self.events is None and bool((self.jumps == self.jumps.round()).all())
        self._tabulates = whole and system.vectorised and functional.is_final and not system.time_dependent

    def start_at(self, x: Tensor, stream: Stream) -> Tensor:
        if self.events is not None:
            x = self.states(Triggers(self, stream, x.new_zeros((), dtype=torch.float64)).open(self.counts(x)))
        return self.place(x)

    def advance(self, t: Tensor, dt: float, rows: Tensor, stream: Stream, tilt: Tensor | None = None) -> Move:
        return self.with_events(*self.counted(t, dt, rows, stream, tilt))

    def counted(
        self, t: Tensor, dt: float, rows: Tensor, stream: Stream, tilt: Tensor | None
    ) -> tuple[Tensor, EventCounts]:
        """The rows after `dt`, and the counts of their events, which are empty without a `tilt`."""
        walkers, budget = self._walkers(rows, tilt), self._budget(stream)
        budget.resume(float(t))
        if self.events is not None:
            walkers.watch = Triggers(self, stream, t.double()).watch(walkers.counts)
        for begin, span in (
            self._windows(t.double(), dt, walkers.counts, stream) if self._varies else [(t.double(), dt)]
        ):
            walkers.left = walkers.left * 0 + span * self.volume  # a walker that has failed stays NaN
            rounds = (Thinning if self.rates_vary else DirectMethod)(self, stream, begin + span)
            self._finish(walkers, rounds, budget)
            if isinstance(rounds, Thinning) and rounds.overshoot > 1:
                warn(
                    "A rate changed too suddenly in time to be bounded, so some events were missed. Give steps enough "
                    "to resolve it, or smooth it."
                )
        x = self.states(walkers.counts + walkers.left * 0)
        after = arranged(x) if walkers.record is None else joined(x, walkers.record.T.to(self.dtype))
        if walkers.fired_up_to is None or walkers.exposure is None:
            return after, EventCounts(x[:, :0], x[:, :0])
        firings = walkers.fired_up_to.diff(dim=0, prepend=torch.zeros_like(walkers.fired_up_to[:1]))
        return after, EventCounts(firings.T, walkers.exposure.T, None if walkers.glimpse is None else walkers.glimpse.T)

    def _budget(self, stream: Stream) -> Budget:
        return stream.cache.setdefault("budget", Budget(self.system.part(JumpProcess)))

    def _walkers(self, rows: Tensor, tilt: Tensor | None) -> Walkers:
        counts = self.counts(rows[:, : self.size])
        left = counts.sum(0) * 0
        record = None if self.functional.is_final else rows[:, self.size : self.width - self.notes].T.double().clone()
        if tilt is None and not self.notes:
            return Walkers(counts, left, record, None, None, None)
        firings, exposure = counts.new_zeros(2, len(self.jumps), len(rows))
        factors = torch.ones_like(self.jumps[:, :1]) if tilt is None else tilt.T.double().exp().contiguous()
        glimpse = counts.new_zeros(self.size + 4, len(rows)) if self.notes else None
        return Walkers(counts, left, record, factors, firings, exposure, glimpse)

    def _finish(self, walkers: Walkers, rounds: DirectMethod, budget: Budget) -> None:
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
            count, events, fastest, lowest, end, overdraft = torch.stack(
                [*figures, self.overdraft(rounds.fewest)]
            ).tolist()
            if overdraft:
                self.warn_of_overdraft(rounds.end, active.counts, rounds.fewest)
            if lowest < 0:
                self._refuse_negative(rounds, active)
            budget.spend(burst, fastest * self.volume, end, self.horizon, float(expected.max()))
            burst = int(min(events / max(count, 1) + 2, _LONGEST_BURST))
            if count <= _COMPACT_BELOW * len(going):
                if index is not None:
                    walkers.restore(index, active)
                if count == 0:
                    return
                kept = going.nonzero()[:, 0]
                active, index = active.select(kept), kept if index is None else index[kept]

    def _play_from_table(self, walkers: Walkers, rounds: DirectMethod, burst: int) -> bool:
        """Play a burst by looking its events up, if that is possible and pays."""
        if not self._tabulates or walkers.factors is not None:
            return False
        stream = rounds.stream
        if "table" not in stream.cache:  # it shapes the use of random numbers, so a resumed run needs the same one
            box = stream.bookmark.keep("box", None)
            stream.cache["table"] = box and Table(self, *box)
        table: Table | None = stream.cache["table"]
        if (entries := None if table is None else table.locate(walkers.counts)) is None:
            table = table_around(self, walkers.counts, burst)
            entries = None if table is None else table.locate(walkers.counts)
        if table is not None and entries is not None:
            table.play(walkers, entries, burst, stream)
            rounds.total = table.total.index_select(0, entries)
            if table.parked.index_select(0, entries).any():
                table = None
                rounds.play(walkers)
        stream.cache["table"] = table
        stream.bookmark.keep("box", table and table.box)
        return entries is not None

    def _refuse_negative(self, rounds: DirectMethod, walkers: Walkers) -> None:
        t, x = rounds.end.to(self.dtype), self.states(walkers.counts)
        self.system.flow.require_admissible(t, x)
        name = self.system.part(JumpProcess).names[reaction := int(rounds.lowest.argmin())]
        if rounds.lowest[reaction] < -(torch.finfo(self.dtype).eps ** 0.5) * rounds.total.nan_to_num(0).max():
            raise InputError(
                f"rates returned the negative rate {float(rounds.lowest[reaction]):.3g} for reaction {name} on a "
                f"path, before the time {float(t):.4g}. Make each rate vanish where its reaction cannot happen."
            )
        rounds.lowest.zero_()

    def _windows(self, t: Tensor, dt: float, counts: Tensor, stream: Stream) -> Iterator[tuple[Tensor, float]]:
        """The start and length of pieces of the interval, over each of which time dependence is a parabola."""
        probed = counts[:, :: max(1, 2 * counts.shape[1] // TRIAL_PARTICLES)]
        probed = torch.cat([probed, probed + 2], 1)  # a rate that is zero now will not stay so
        # The least number of windows over the horizon sets the briefest pulse that is sure to be seen.
        pieces = max(round(LEAST_STEPS * dt / max(self.horizon, dt)), 1)
        pending = [(dt * piece / pieces, dt / pieces) for piece in reversed(range(pieces))]
        for _ in range(MAX_STEPS):
            offset, span = pending.pop()
            x = self.states(probed if self.events is None else Triggers(self, stream, t + offset).foresee(probed))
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
        if not self.functional.is_final:
            parts.append(self.functional.at(times, x))
        values = torch.cat(parts, -1).flatten(1).nan_to_num(0, 0, 0)
        first, last, middle = values[0], values[-2], values[-1]
        parabola = torch.lerp(first, last, s.to(self.dtype)) + 4 * s * (1 - s) * (middle - (first + last) / 2)
        return bool(((parabola - values).abs() <= _WINDOW_TOLERANCE * values.abs().amax(0)).all())
