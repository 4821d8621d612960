"""Stops of a model that takes its own steps, between which nothing is known."""

import torch
from torch import Tensor

from ldtorch.sampling.chain import untilted
from ldtorch.sampling.passage.chain import Leg, StoppingChain
from ldtorch.sampling.streams import Stream

_BURST = 16


class SteppedChain(StoppingChain):
    """A path stops at the end of the first step that is past a barrier. The user's solver never sees it again."""

    def burst(self, count: int) -> int:
        return _BURST

    def run(self, t: float, dt: float, steps: int, x: Tensor, stream: Stream, tilt: Tensor | None = None) -> Leg:
        times, count = x.new_tensor([t + dt * step for step in range(steps + 1)]), len(x)
        rows = torch.arange(count, device=x.device)
        stops = [(rows[:0], rows[:0].bool(), self.mark(times[:0], x[:0]))]
        for before, after in zip(times, times[1:], strict=False):
            x = self.free.advance(before, dt, x, stream).particles
            passed = [barrier.is_passed(barrier.gap(after, x)) for barrier in self.barriers]
            has_stopped = passed[0] if len(passed) == 1 else passed[0] | passed[1]
            if len(stopped := has_stopped.nonzero()[:, 0]):
                stops.append((rows[stopped], passed[0][stopped], self.mark(after.expand(len(stopped)), x[stopped])))
                x, rows = _without(stopped, has_stopped, x, rows)
        states = x.new_zeros(count, self.size).index_copy_(0, rows, x) if len(x) < count else x
        return Leg(untilted(states), *map(torch.cat, zip(*stops, strict=True)))


def _without(gone: Tensor, is_gone: Tensor, *tensors: Tensor) -> list[Tensor]:
    """The `tensors` less their rows `gone`. The last rows move into the holes, in place, so the rest cost nothing."""
    kept = len(is_gone) - len(gone)
    holes, movers = gone[gone < kept], kept + (~is_gone[kept:]).nonzero()[:, 0]
    return [tensor.index_copy_(0, holes, tensor[movers])[:kept] for tensor in tensors]
