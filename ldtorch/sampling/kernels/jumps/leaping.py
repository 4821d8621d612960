"""Tau-leaping, the Euler scheme of a jump process: `n ↦ n + Σ ν Poisson(a(x) dt/ε)`."""

from typing import Self

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError
from ldtorch.models.fingerprints import sample_points
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.system import System
from ldtorch.numerics.poisson import poisson
from ldtorch.problems.observables import PathFunctional
from ldtorch.rollout.choice import Scheme
from ldtorch.sampling.kernels.jumps.exact import GillespieKernel
from ldtorch.sampling.kernels.jumps.lattice import EventCounts, JumpKernel
from ldtorch.sampling.kernels.kernel import Move
from ldtorch.sampling.kernels.schemes import Euler, Skeleton
from ldtorch.sampling.layout import arranged
from ldtorch.sampling.streams import Stream

# Beyond this, float64 no longer counts one by one.
_MOST_FIRINGS = 2.0**52


class TauLeapingKernel(JumpKernel):
    """In each step every reaction fires a Poisson number of times, at its rate at the start (Gillespie, 2001).

    A leap that lands where the process cannot be, below zero or at a negative rate, is redone event by event.
    """

    def __init__(self, system: System, eps: float, functional: PathFunctional) -> None:
        super().__init__(system, eps, functional)
        self._exact = GillespieKernel(system, eps, functional, tabulates=False)  # too few paths stray to repay it
        self._floors = self._least_counts()

    def _least_counts(self) -> Tensor:
        """Zero for each species that nothing consumes once it is gone, and −∞ for one that may turn negative."""
        t, x, _ = sample_points(self.system)
        absent = torch.eye(self.size, dtype=torch.bool, device=x.device)
        with torch.no_grad():
            rates = self.system.part(JumpProcess).rates(t[:, None], x[:, None].masked_fill(absent, 0))
        overdrawn = ((rates > 0) & (self.jumps.T < 0)).any(-1).any(0) | (self.system.start < 0)
        return torch.zeros_like(self.jumps[0]).masked_fill(overdrawn, -torch.inf)[:, None]

    def keeping_all(self, draws: bool) -> Self:
        kernel = super().keeping_all(draws)
        kernel._exact = self._exact.keeping_all(draws)
        return kernel

    def skeleton(self) -> Scheme:
        return Skeleton(weak=Euler, eps=self.eps, ito=True)

    def advance(self, t: Tensor, dt: float, rows: Tensor, stream: Stream, tilt: Tensor | None = None) -> Move:
        x = rows[:, : self.size]
        counts = self.counts(x)
        exposure = self.rates(t, counts).clamp(min=0) * (dt * self.volume)
        means = exposure if tilt is None else exposure * tilt.T.double().exp()
        drawable = means.nan_to_num(0).clamp(max=_MOST_FIRINGS)
        firings = poisson(drawable, stream.generator) + means * 0  # NaN stays NaN
        counts = torch.addmm(counts, self.jumps.T, firings)
        after = self.states(counts)
        strayed = (counts < self._floors).any(0) | ~self.system.flow.admissible(t + dt, after)
        if not self.functional.is_final:
            after = self.recorded(t, dt, rows, after, dt * self.functional.at(t, x))
        after, events = (
            arranged(after),
            EventCounts(firings.T, exposure.T, counts.new_zeros(len(x), self.size + 4) if self.notes else None),
        )
        fewest = counts.masked_fill(strayed, 0).nan_to_num(0).amin(1)
        any_strayed, exploded, overdraft = torch.stack(
            [strayed.any(), drawable.max() >= _MOST_FIRINGS, self.overdraft(fewest)]
        ).tolist()
        if overdraft:
            self.warn_of_overdraft(t, counts, fewest)
        if exploded:
            raise ConvergenceError(
                f"One leap at the time {float(t):.4g} passes the limit of {_MOST_FIRINGS:.2g} events. The population "
                "explodes: shorten the horizon. If it should not, use more steps."
            )
        if any_strayed:
            index = strayed.nonzero()[:, 0]
            own_tilt = tilt if tilt is None or len(tilt) == 1 else tilt[index]
            after[index], redone = self._exact.over(self.horizon).counted(t, dt, rows[index], stream, own_tilt)
            if events.glimpse is not None and redone.glimpse is not None:
                events.glimpse[index] = redone.glimpse
            if tilt is not None or self.notes:  # the leap that was thrown away was a draw too
                events.firings.index_add_(0, index, redone.firings)
                events.exposure.index_add_(0, index, redone.exposure)
        return self.with_events(after, events)
