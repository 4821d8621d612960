"""A kernel that is stopped at `τ = inf {t: f(t, x) ≥ level}`."""

import copy
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ldtorch.problems.observables import PathFunctional
from ldtorch.rollout.choice import Scheme
from ldtorch.sampling.kernels.kernel import MarkovKernel, Move, StateFunction, untilted
from ldtorch.sampling.layout import joined
from ldtorch.sampling.streams import Stream

BURST = 16
"""The most steps between two looks at who has stopped."""
_RUNNING = -1.0


class Barrier(NamedTuple):
    """Where a scalar `function` of `(t, x)` gets to `level`, or beyond it if `strict`."""

    function: StateFunction
    level: float
    strict: bool

    def gap(self, t: Tensor, x: Tensor) -> Tensor:
        """What is left to the level, `(...)`."""
        return self.level - self.function(t, x)[..., 0]

    def is_passed(self, gap: Tensor) -> Tensor:
        return gap < 0 if self.strict else gap <= 0


class Segment(NamedTuple):
    """What became of running particles over a few steps."""

    move: Move
    """Their states at its end, which mean nothing for those that stopped."""
    stopped: Tensor
    """The rows that met a barrier."""
    reached: Tensor
    """For each of those, whether it was the goal."""
    marks: Tensor
    """For each of those, a row from which `land` tells where and when."""


class StoppingKernel(MarkovKernel):
    """The kernel `free`, stopped where the `functional` gets to a `level` or its `avoid` turns positive.

    `run` moves bare states. As an ordinary kernel its rows are `(x, record, stop)`: the record is the level for
    those that have reached it and else below it, and the time of the stop is negative until then.
    """

    def __init__(self, free: MarkovKernel, functional: PathFunctional, level: Tensor, strict: bool) -> None:
        super().__init__(free.system, free.eps, functional)
        self.free, self.level, self.order, self.exact = free, float(level), free.order, free.exact
        self.width, self.footprint = self.size + 2, free.footprint
        slack = free.slack(level)
        self.barriers = [Barrier(functional.at, self.level + (slack if strict else -slack), strict)]
        """The goal, and then what is to be avoided, if anything."""
        if functional.avoid is not None:
            self.barriers.append(Barrier(functional.avoid, slack, True))

    def over(self, horizon: float) -> Self:
        kernel = super().over(horizon)
        kernel.free = self.free.over(horizon)
        return kernel

    def burst(self, count: int) -> int:
        """The most steps that `run` should be given for `count` states."""
        return BURST

    def run(self, t: float, dt: float, steps: int, x: Tensor, stream: Stream, tilt: Tensor | None = None) -> Segment:
        """Move states `x` that are inside the barriers over `steps` steps, or over one under a `tilt`.

        By default a path stops at the end of the first step that is past a barrier, and `free` never sees it again.
        """
        times, count = x.new_tensor([t + dt * step for step in range(steps + 1)]), len(x)
        index = torch.arange(count, device=x.device)
        stops = [(index[:0], index[:0].bool(), self.mark(times[:0], x[:0]))]
        for before, after in zip(times, times[1:], strict=False):
            x, log_ratio = self.free.advance(before, dt, x, stream, tilt)
            reached, has_stopped = self.passed(after, x)
            if len(stopped := has_stopped.nonzero()[:, 0]):
                stops.append((index[stopped], reached[stopped], self.mark(after.expand(len(stopped)), x[stopped])))
                x, index = _without(stopped, has_stopped, x, index)
        states = x.new_zeros(count, self.size).index_copy_(0, index, x) if len(x) < count else x
        return Segment(Move(states, log_ratio), *map(torch.cat, zip(*stops, strict=True)))

    def passed(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Which states are past the goal, and which are past any barrier."""
        goal, *others = (barrier.is_passed(barrier.gap(t, x)) for barrier in self.barriers)
        return goal, goal | others[0] if others else goal

    def nearness(self, t: Tensor, x: Tensor) -> Tensor:
        """The score `(count,)` that the goal itself supplies."""
        return self.barriers[0].function(t, x)[:, 0]

    def is_stuck(self, x: Tensor) -> Tensor:
        """Which states can never move again, `(count,)`."""
        return torch.zeros_like(x[:, 0], dtype=torch.bool)

    def mark(self, times: Tensor, x: Tensor) -> Tensor:
        """The marks of stops that are known exactly."""
        return torch.cat([x, times[:, None]], 1)

    def land(self, marks: Tensor, stream: Stream) -> Tensor:
        """The rows `(state, time)` at which the goal was reached."""
        return marks

    def standing(self, x: Tensor) -> Segment:
        """The segment of no length at time 0, which stops the states that are already past a barrier."""
        reached, has_stopped = self.passed(x.new_zeros(()), x)
        stopped = has_stopped.nonzero()[:, 0]
        return Segment(untilted(x), stopped, reached[stopped], self.mark(x.new_zeros(len(stopped)), x[stopped]))

    def begin(self, count: int, stream: Stream, tilt: Tensor | None = None) -> Move:
        x, log_ratio = self.free.begin(count, stream, tilt)
        return Move(self._rows(x.new_zeros(()), self.standing(x), stream), log_ratio)

    def advance(self, t: Tensor, dt: float, rows: Tensor, stream: Stream, tilt: Tensor | None = None) -> Move:
        running = (rows[:, -1] == _RUNNING).nonzero()[:, 0]
        if not len(running):
            return untilted(rows)

        def own(tilt: Tensor) -> Tensor:
            return tilt if tilt.shape[-2] == 1 else tilt[..., running, :]

        segment = self.run(float(t), dt, 1, rows[running, : self.size], stream, None if tilt is None else own(tilt))

        def log_ratio(other: Tensor) -> Tensor:
            ratios = segment.move.log_ratio(own(other))
            return ratios.new_zeros(*ratios.shape[:-1], len(rows)).index_copy_(-1, running, ratios)

        return Move(rows.index_copy(0, running, self._rows(t + dt, segment, stream)), log_ratio)

    def _rows(self, t: Tensor, segment: Segment, stream: Stream) -> Tensor:
        x = segment.move.rows
        rows = joined(x, x.new_tensor([self.level - 1 - abs(self.level), _RUNNING]).expand(len(x), 2))
        rows[segment.stopped, -1] = t
        if len(arrived := segment.stopped[segment.reached]):
            x, times = self.land(segment.marks[segment.reached], stream).tensor_split([self.size], 1)
            record = self.functional.update(rows[arrived, self.size : -1], torch.full_like(times, self.level))
            rows[arrived] = torch.cat([x, record, times], 1)
        return rows

    def is_lost(self, rows: Tensor) -> Tensor:
        return (rows[:, -1] != _RUNNING) & (rows[:, self.size] < self.level)

    def arrivals(self, rows: Tensor) -> Tensor:
        return torch.cat([rows[:, : self.size], rows[:, -1:]], 1)

    def for_trials(self) -> Self:
        """Trial particles ignore `avoid`, which may stop most of them before they have seen anything."""
        kernel = copy.copy(self)
        kernel.barriers = self.barriers[:1]
        return kernel

    def step_error(self, t: Tensor, dt: float, rows: Tensor) -> Tensor:
        return torch.where(rows[:, -1:] == _RUNNING, self.free.step_error(t, dt, rows), 0.0)

    def skeleton(self) -> Scheme:
        return self.free.skeleton()

    def tilt_of(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.free.tilt_of(t, x, u)

    def slack(self, level: Tensor) -> float:
        return self.free.slack(level)


def _without(gone: Tensor, is_gone: Tensor, *tensors: Tensor) -> list[Tensor]:
    """The `tensors` less their rows `gone`. The last rows move into the holes, in place, so the rest cost nothing."""
    kept = len(is_gone) - len(gone)
    holes, movers = gone[gone < kept], kept + (~is_gone[kept:]).nonzero()[:, 0]
    return [tensor.index_copy_(0, holes, tensor[movers])[:kept] for tensor in tensors]
