"""Weighted particles that run until they stop, and then cost nothing more."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.numerics.repeatable import sum_by
from ldtorch.sampling.passage.chain import Leg, StoppingChain
from ldtorch.sampling.passage.strata import stratify
from ldtorch.sampling.streams import Stream, arranged, taken

Function = Callable[[Tensor, Tensor], Tensor]

# The steps between selections adapt to hold the strata's crowding within these bounds, up to this many.
_CROWDING, _LONGEST_INTERVAL, _ADAPTATION = (2.0, 3.0), 128, 1.3
# An exact chain can stop anywhere, so it selects at multiples of this share of a step.
_EXACT_GRAIN = 2.0**-6


class Arrived(NamedTuple):
    """The particles that have reached the goal, one a row."""

    rows: Tensor
    """`(state, time)`."""
    weights: Tensor
    origins: Tensor
    """The number of the first particle that each stems from. Its group is that over the members."""
    history: Tensor


class Flock:
    """`groups` independent sets of `members` particles. Each set has the weight 1 at first.

    With a `score(t, x)` they are split and merged as they go. With a `push(t, x)` they are tilted instead.
    """

    def __init__(
        self,
        chain: StoppingChain,
        x: Tensor,
        members: int,
        stream: Stream,
        score: Function | None = None,
        push: Function | None = None,
    ) -> None:
        self.chain, self.members, self.stream, self.score, self.push = chain, members, stream, score, push
        self.groups, self.failures = len(x) // members, 0
        self.weights = x.new_full((len(x),), 1 / members, dtype=torch.float64)
        self.origins = self.slots = torch.arange(len(x), device=x.device)
        self.history = x.new_empty(len(x), 0, chain.size)
        self.arrived = self.weights.new_zeros(self.groups)
        """The weight that has reached the goal in each group, since the last `collect`."""
        self._marked: list[Arrived] = []
        self._grain = _EXACT_GRAIN if chain.exact else 1.0
        self._interval, self._due = self._grain, math.inf if score is None else self._grain
        self.x = x
        self.legs, self._done = 0, 0.0
        """How often it has been advanced, and the steps that it has taken since."""
        self._retire(chain.standing(x))
        particles = "x", "weights", "origins", "slots", "history", "arrived", "_marked", "failures"
        stream.bookmark.keep("flock", self, *particles, "legs", "_done", "_interval", "_due")

    @property
    def running(self) -> Tensor:
        """The weight that is still under way in each group."""
        return sum_by(self.origins // self.members, self.weights, self.groups)

    def advance(self, t: float, dt: float, steps: int, is_over: Callable[[], bool] = bool) -> None:
        """Take `steps` steps from the time `t`, or fewer if none is left running or the run `is_over`."""
        while self._done < steps and len(self.x) and not is_over():
            self.stream.bookmark.mark()
            burst = min(self.chain.burst(len(self.x)) if self.push is None else 1, steps - self._done, self._due)
            self._retire(self._run(t + self._done * dt, dt, burst))
            self._done, self._due = self._done + burst, self._due - burst
            self.stream.bookmark.visit(now := t + self._done * dt, self.x)
            if self.score is not None and not self._due and len(self.x):
                self._select(self.score(self.x.new_full((), now), self.x))
        self.legs, self._done = self.legs + 1, 0.0

    def _run(self, t: float, dt: float, steps: float) -> Leg:
        tilt = None if self.push is None else self.push(self.x.new_full((), t), self.x)
        leg = self.chain.run(t, dt * steps / math.ceil(steps), math.ceil(steps), self.x, self.stream, tilt)
        if tilt is not None:
            self.weights = self.weights * leg.move.log_ratio(tilt).double().exp()
        return leg

    def keep(self) -> None:
        """Add the present states to each particle's history."""
        self.history = torch.cat([self.history, self.x[:, None]], 1)

    def collect(self) -> Arrived:
        """Hand over the arrivals so far. Their histories are filled up with the states at which they stopped."""
        kept = self.history.shape[1]
        parts = [
            part._replace(
                history=torch.nn.functional.pad(part.history, (0, 0, 0, kept - part.history.shape[1]), value=math.nan)
            )
            for part in map(Arrived._make, self._marked)
        ]
        marks, weights, origins, history = map(torch.cat, zip(*parts, strict=True))
        rows = self.chain.land(marks, self.stream)
        self._marked, self.arrived = [Arrived(*(column[:0] for column in parts[0]))], torch.zeros_like(self.arrived)
        return Arrived(rows, weights, origins, torch.where(history.isnan(), rows[:, None, :-1], history))

    def _retire(self, leg: Leg) -> None:
        self.x, rows = leg.move.particles, leg.stopped[leg.reached]
        if len(rows) or not self._marked:
            arrived = Arrived(leg.marks[leg.reached], self.weights[rows], self.origins[rows], self.history[rows])
            self._marked.append(arrived)
            self.arrived += sum_by(arrived.origins // self.members, arrived.weights, self.groups)
        # Zero times a state is zero only while it is finite.
        going = ((self.x * 0).sum(-1) == 0).index_fill_(0, leg.stopped, False).nonzero()[:, 0]
        if len(going) < len(self.x):
            self.failures += len(self.x) - len(going) - len(leg.stopped)
            self._take(going, self.weights.index_select(0, going), self.slots.index_select(0, going))

    def _take(self, rows: Tensor, weights: Tensor, slots: Tensor) -> None:
        self.x, self.weights, self.slots = arranged(taken(self.x, rows)), weights, slots
        self.origins = self.origins.index_select(0, rows)
        self.history = self.history[rows] if self.history.shape[1] else self.x.new_empty(len(rows), 0, self.chain.size)

    def _select(self, scores: Tensor) -> None:
        def laid_out(values: Tensor, missing: float) -> Tensor:
            table = values.new_full((self.groups * self.members,), missing)
            return table.index_copy_(0, self.slots, values).view(self.groups, self.members)

        weights = laid_out(self.weights, 0.0)
        live = (weights.sum(1) > 0).nonzero()[:, 0]
        scores = laid_out(scores.nan_to_num(torch.finfo(scores.dtype).min), -math.inf)
        rows = laid_out(torch.arange(len(self.x), device=live.device), 0)
        if len(live) < self.groups:
            scores, weights, rows = scores[live], weights[live], rows[live]
        strata = stratify(scores, weights, self.arrived[live, None], self.stream)
        slots = live[:, None] * self.members + torch.arange(self.members, device=live.device)
        self._take(rows.gather(1, strata.parents).flatten(), strata.weights.flatten(), slots.flatten())
        crowding = float(strata.crowding)
        change = _ADAPTATION ** ((crowding < _CROWDING[0]) - (crowding > _CROWDING[1]))
        self._interval = min(max(self._interval * change, self._grain), _LONGEST_INTERVAL)
        self._due = self._grain * round(self._interval / self._grain)
