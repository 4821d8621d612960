"""Recursive checkpointing (Griewank, 1992): gradients in memory that grows with the logarithm of the steps."""

import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ldtorch.numerics.derivatives import pull_back
from ldtorch.rollout.engines.engine import EXACT, Accuracy, Engine, Trace, Warm
from ldtorch.rollout.engines.sequential import march
from ldtorch.rollout.engines.sweeps import Sweep, WayBack
from ldtorch.rollout.steppers.stepper import Stepper

Sweeper = Callable[[Tensor, Tensor, bool], Sweep]
"""Makes the sweep for a start and pieces. The flag tells whether momenta are wanted, or only the control's gradient."""


@dataclass(frozen=True)
class Schedule:
    """Up to `leaf` steps are recorded whole. A longer range is cut into `branches`, whose starts are kept."""

    leaf: int
    branches: int = 2

    @classmethod
    def within(cls, budget: float, steps: int, step_bytes: float, state_bytes: float) -> "Schedule":
        """The schedule with the fewest recomputations that fits `budget`, or else the smallest there is."""
        if steps * step_bytes <= budget:
            return cls(steps)
        leaf, depth = max(1, int(budget / 2 / step_bytes)), 1
        while True:
            branches = max(2, math.ceil((steps / leaf) ** (1 / depth)))
            # The first pass's states stay, for another backward pass, while each lower level lays its own.
            if branches == 2 or (2 * depth - 1) * branches * state_bytes <= budget / 2:
                return cls(leaf, branches)
            depth += 1

    def split(self, steps: range) -> list[range]:
        """The parts of a range. The last, which the way back needs first, is never the shortest."""
        length = self.leaf
        while length * self.branches < len(steps):
            length *= self.branches
        ends = [*range(steps.stop, steps.start, -length), steps.start][::-1]
        return [range(first, end) for first, end in pairwise(ends)]


class _Checkpoints:
    """What a forward pass leaves behind: a stack of ranges with their first states, and the last one's tape."""

    def __init__(self, sweep: Sweep, schedule: Schedule) -> None:
        self.sweep, self.schedule = sweep, schedule
        self.stack: list[tuple[range, Tensor]] = []
        self.tape: Any = None

    def lay(self, steps: range, state: Tensor, keep: Container[int] = ()) -> dict[int, Tensor]:
        """Run through `steps`, and return the states at those of their ends that are in `keep`."""
        kept: dict[int, Tensor] = {}
        while True:
            *earlier, steps = self.schedule.split(steps)
            if not earlier:
                break
            for part in earlier:
                self.stack.append((part, state))
                kept |= self.sweep.advance(part, state, keep, False)[0]
                state = kept[part.stop] if part.stop in keep else kept.pop(part.stop)
        self.stack.append((steps, state))
        states, self.tape = self.sweep.advance(steps, state, keep, True)
        return kept | states

    def follow_back(self, kicks: dict[int, Tensor], keep: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The momenta at `keep` and the gradient in the pieces, for cotangents `kicks` of the states.

        It lets go of the tape. Going back again recomputes that.
        """
        sweep, laid, wanted = self.sweep, list(self.stack), set(keep)
        gradient, (steps, state) = torch.empty_like(sweep.pieces), self.stack[-1]
        momentum = kicks[steps.stop] if steps.stop in kicks else torch.zeros_like(state)
        momenta = {steps.stop: momentum}
        while self.stack:
            steps, state = self.stack.pop()
            if self.tape is None:
                self.lay(steps, state)
                continue
            momenta |= sweep.retreat(steps, self.tape, momentum, WayBack(kicks, wanted, gradient))
            momentum, self.tape = momenta[steps.start] if steps.start in wanted else momenta.pop(steps.start), None
        self.stack = laid
        return sweep.leave(torch.stack([momenta[n] for n in keep]), dual=True), gradient


class CheckpointedEngine(Engine):
    """Sweeps that hold what `schedule` allows and recompute the rest. The gradient is that of the discrete steps.

    Second derivatives and those in the model's tensors come from an ordinary graph, thinned by `graph_schedule`.
    """

    def __init__(
        self, name: str, stepper: Stepper, times: Tensor, sweeper: Sweeper, schedule: Schedule, graph_schedule: Schedule
    ) -> None:
        super().__init__(stepper, times)
        self.name, self.sweeper, self.schedule, self.graph_schedule = name, sweeper, schedule, graph_schedule

    def run(
        self,
        start: Tensor,
        pieces: Tensor,
        keep: Sequence[int] | None = None,
        warm: Warm | None = None,
        accuracy: Accuracy = EXACT,
        track_model: bool = False,
    ) -> Trace:
        keep, pieces = range(self.steps + 1) if keep is None else keep, pieces.movedim(-2, 0)
        if torch.is_grad_enabled() and track_model:
            states = self.traced(start, pieces, keep)
        elif torch.is_grad_enabled() and (start.requires_grad or pieces.requires_grad):
            states = _States.apply(start, pieces, self, keep)
        else:
            with torch.no_grad():
                sweep = self.sweeper(start.detach(), pieces.detach(), False)
                later = sweep.advance(range(self.steps), sweep.enter(start), set(keep), False)[0]
                states = _kept(sweep, start, later, keep)
        return Trace(states.movedim(0, -2))

    @torch.no_grad()
    def momenta(
        self, start: Tensor, pieces: Tensor, last: Tensor, keep: Sequence[int] | None = None, warm: Warm | None = None
    ) -> Tensor:
        stack = _Checkpoints(self.sweeper(start.detach(), pieces.detach().movedim(-2, 0), True), self.schedule)
        stack.lay(range(self.steps), stack.sweep.enter(start.detach()))
        kicks = {self.steps: stack.sweep.enter(last.detach(), dual=True)}
        return stack.follow_back(kicks, range(self.steps + 1) if keep is None else keep)[0].movedim(0, -2)

    def traced(self, start: Tensor, pieces: Tensor, keep: Sequence[int]) -> Tensor:
        """The states with an ordinary graph. Here and in the sweeps, time is the first axis."""
        later = self._trace(range(self.steps), set(keep), start, pieces)
        return torch.stack([start] * (keep[0] == 0) + later[: len(keep) - (keep[0] == 0)])

    def _trace(self, steps: range, keep: set[int], state: Tensor, pieces: Tensor) -> list[Tensor]:
        """The states at those ends of `steps` that are in `keep`, and at the last."""
        parts = self.graph_schedule.split(steps)
        if len(parts) == 1:
            wanted = [n + 1 - steps.start for n in steps if n + 1 in keep or n + 1 == steps.stop]
            return march(self.stepper, self.times.t()[steps.start : steps.stop + 1], state, pieces, wanted)
        kept: list[Tensor] = []
        for part, own in zip(parts, pieces.split([len(part) for part in parts]), strict=True):
            *inner, state = checkpoint(
                self._trace, part, keep, state, own, use_reentrant=False, preserve_rng_state=False
            )
            kept += inner + [state] * (part.stop in keep or part.stop == steps.stop)
        return kept


def _kept(sweep: Sweep, start: Tensor, later: dict[int, Tensor], keep: Sequence[int]) -> Tensor:
    rows = sweep.leave(torch.stack([later.pop(n) if n else sweep.enter(start) for n in keep]))
    if keep[0] == 0:
        rows[0] = start  # as it was given, without the rounding of two transforms
    return rows


class _States(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, start: Tensor, pieces: Tensor, engine: CheckpointedEngine, keep: Sequence[int]) -> Tensor:
        ctx.save_for_backward(start, pieces)
        ctx.set_materialize_grads(False)
        sweep = engine.sweeper(start.detach(), pieces.detach(), start.requires_grad)
        ctx.engine, ctx.keep, ctx.stack = engine, keep, _Checkpoints(sweep, engine.schedule)
        start = start.detach()
        return _kept(sweep, start, ctx.stack.lay(range(engine.steps), sweep.enter(start), set(keep)), keep)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, Tensor | None, None, None]:
        start, pieces = ctx.saved_tensors
        if cotangent is None:
            return None, None, None, None
        if torch.is_grad_enabled():
            ctx.stack.tape = None
            inputs = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in (start, pieces)]
            by_start, by_pieces = pull_back(ctx.engine.traced(*inputs, ctx.keep), inputs, cotangent, create_graph=True)
            return by_start, by_pieces, None, None
        kicks = dict(zip(ctx.keep, ctx.stack.sweep.enter(cotangent, dual=True), strict=True))
        (by_start,), by_pieces = ctx.stack.follow_back(kicks, [0])
        return by_start, by_pieces, None, None
