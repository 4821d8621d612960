"""Stops of a jump process, which are exact."""

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.problems.observables import PathFunctional
from ldtorch.sampling.kernels.jumps.budget import Budget
from ldtorch.sampling.kernels.jumps.exact import GillespieKernel
from ldtorch.sampling.kernels.kernel import MarkovKernel, Move, StateFunction
from ldtorch.sampling.kernels.stopping.kernel import Segment, StoppingKernel
from ldtorch.sampling.layout import joined
from ldtorch.sampling.streams import Stream

# An exact burst costs its events and not its steps, so it may be long.
_BURST = 64


class AbsorbingKernel(StoppingKernel):
    """No reaction or event fires beyond a barrier, so the time of a stop is the time that was spent inside."""

    def __init__(self, free: MarkovKernel, functional: PathFunctional, level: Tensor, strict: bool) -> None:
        if functional.time_dependent:
            raise InputError("A jump process cannot stop at a moving barrier. Use TimeMaximum, or network.langevin().")
        super().__init__(free, functional, level, strict)

    def burst(self, count: int) -> int:
        return _BURST

    def is_stuck(self, x: Tensor) -> Tensor:
        return (self.system.part(JumpProcess).rates(x.new_zeros(()), x) <= 0).all(-1) & (not self.system.time_dependent)

    def _inside(self, t: Tensor, x: Tensor) -> Tensor:
        return (~self.passed(t, x)[1])[..., None].to(x.dtype)

    def run(self, t: float, dt: float, steps: int, x: Tensor, stream: Stream, tilt: Tensor | None = None) -> Segment:
        now, absorbing = x.new_full((), t), _Absorbing(self.free, self._inside)
        after, log_ratio = absorbing.advance(now, dt * steps, joined(x, torch.zeros_like(x[:, :1])), stream, tilt)
        x, spent = after[:, : self.size], after[:, self.size]
        _, stopped, reached, _ = self.standing(x)
        return Segment(Move(x, log_ratio), stopped, reached, self.mark(t + spent[stopped], x[stopped]))


class _Absorbing(GillespieKernel):
    """The process whose rates are multiplied by `inside`, and whose record is the integral of that."""

    def __init__(self, free: MarkovKernel, inside: StateFunction) -> None:
        clock = PathFunctional(inside, torch.Size(), True, False, rate=lambda t, x, u: inside(t, x))
        super().__init__(free.system, free.eps, clock)
        self.inside, self.horizon = inside, free.horizon

    def _budget(self, stream: Stream) -> Budget:
        """Each burst has its own: these paths end before the horizon, so no forecast up to that would hold."""
        return Budget(self.system.part(JumpProcess))

    def rates(self, t: Tensor, counts: Tensor) -> Tensor:
        return self.unless_stopped(super().rates(t, counts), counts, 0.0)

    def unless_stopped(self, values: Tensor, counts: Tensor, otherwise: float) -> Tensor:
        x = self.states(counts)
        return torch.where(self.inside(x.new_zeros(()), x)[:, 0] > 0, values, otherwise)
