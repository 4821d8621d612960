"""The estimator of a first passage by a flock: plain, tilted or split."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from ldtorch.sampling.passage.chain import StoppingChain
from ldtorch.sampling.passage.flock import Flock, Function
from ldtorch.sampling.sampler import Sampler, Task
from ldtorch.sampling.streams import Stream
from ldtorch.sampling.tally import Tally

NEGLIGIBLE_SHARE = 1e-4
"""Split particles never all stop. The run ends once they could add no more than this share to the answer."""

# Groups for each square root of a particle, and the size of each when `rtol` leaves their total open.
_SPREAD, _OPEN_MEMBERS = 0.16, 1024
# About how many steps a path takes when it has no horizon. It only scales the default budget of particles.
_TYPICAL_STEPS = 1000


class Passages(Sampler):
    """Each particle is a replicate, or with a `score` each of about `groups` groups."""

    def __init__(
        self,
        task: Task,
        name: str,
        score: Function | None = None,
        push: Function | None = None,
        groups: int | None = None,
    ) -> None:
        super().__init__(task)
        self.name, self.score, self.push = name, score, push
        if score is not None:
            self.members = _OPEN_MEMBERS if task.samples is None else task.members(groups, _SPREAD)
        self.capacity = max(1, task.capacity() // self.members)
        self.cost = (1.0 if score is None else 2.0) * (1 if task.max_steps is None else _TYPICAL_STEPS)

    def draw(self, replicates: int, stream: Stream) -> Tally:
        task, chain = self.task, self.task.chain
        assert isinstance(chain, StoppingChain)
        x = chain.free.begin(replicates * self.members, stream).particles
        flock = Flock(chain, x, self.members, stream, self.score, self.push)
        if task.max_steps is not None:
            flock.advance(0.0, task.dt, task.max_steps, lambda: self._is_over(flock))
            return self._tally(flock, 0.0 if self._is_over(flock) else self._undecided(flock))
        for first, last in list(pairwise((0, *task.kept, task.steps)))[flock.legs :]:
            flock.advance(first * task.dt, task.dt, last - first, lambda: self._is_over(flock))
            if flock.history.shape[1] < len(task.kept):
                flock.keep()
        return self._tally(flock, 0.0)

    def _is_over(self, flock: Flock) -> bool:
        return self._undecided(flock) <= (self.score is not None) * NEGLIGIBLE_SHARE * float(flock.arrived.sum())

    def _undecided(self, flock: Flock) -> float:
        return float(flock.weights.masked_fill(flock.chain.is_stuck(flock.x), 0).sum())

    def _tally(self, flock: Flock, undecided: float) -> Tally:
        """The arrivals, laid out with one row for each replicate."""
        arrived = flock.collect()
        groups, order = (arrived.origins // self.members).sort(stable=True)
        places = torch.arange(len(groups), device=groups.device) - torch.searchsorted(groups, groups)
        width = max(self.members, int(places.max()) + 1 if len(places) else 0)

        def laid_out(values: Tensor, missing: float) -> Tensor:
            table = values.new_full((flock.groups * width, *values.shape[1:]), missing)
            return table.index_copy_(0, groups * width + places, values[order])

        return Tally.of(
            laid_out(arrived.weights.log(), -math.inf).view(flock.groups, width),
            flock.failures,
            laid_out(arrived.history, 0) if self.task.kept else None,
            laid_out(arrived.origins, 0),
            torch.zeros_like(flock.arrived) if self.push is None else None,
            laid_out(arrived.rows, 0),
            undecided,
        )
