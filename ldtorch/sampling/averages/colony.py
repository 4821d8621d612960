"""Populations that are cloned at the rate `λf/ε` (Giardinà, Kurchan and Peliti, 2006), all multipliers in one batch."""

import math

import torch
from torch import Tensor

from ldtorch.runtime.ranks import Ranks
from ldtorch.sampling.averages.trial import Trial
from ldtorch.sampling.chain import Chain
from ldtorch.sampling.resampling import Selection
from ldtorch.sampling.streams import Stream

# A group is resampled when its effective size has fallen to this share.
_THRESHOLD = 0.7


class Colony:
    """Groups of `members` particles, from the states `x` `(multipliers, groups × members, size)`.

    The `trial` pushes them with its momentum, and their weights carry its `exp(G/ε)`. Neither changes how fast the
    mean weight grows in the long run, and a good one keeps the weights even.
    """

    def __init__(
        self, chain: Chain, multipliers: Tensor, trial: Trial, x: Tensor, members: int, stream: Stream
    ) -> None:
        self.chain, self.multipliers, self.trial, self.x, self.stream = chain, multipliers, trial, x, stream
        self.members, self.is_guided = members, not trial.is_flat
        self.log_weights, self.integrals = x.new_zeros(2, *x.shape[:2], dtype=torch.float64)
        self.failures = x.new_zeros(len(x), dtype=torch.long)
        self._done = 0
        stream.bookmark.keep("colony", self, "x", "log_weights", "integrals", "failures", "_done")

    def advance(self, dt: float, steps: int, interval: int) -> None:
        """Take `steps` steps, and select after every `interval` of them."""
        for self._done in range(self._done, steps, interval):  # noqa: B020 - a resumed run begins from there
            self.stream.bookmark.mark()
            self._move(dt, min(interval, steps - self._done))
            self.stream.bookmark.visit(0.0, self.x.flatten(0, 1))
            self.select(_THRESHOLD)
        self._done = 0

    def _move(self, dt: float, steps: int) -> None:
        chain, t, shape = self.chain, self.x.new_zeros(()), self.x.shape
        particles, gain = chain.place(self.x.flatten(0, 1)), -self._heights()
        for _ in range(steps):
            self.stream.bookmark.poll()
            tilt = self._tilt(t, particles[:, : chain.size]) if self.is_guided else None
            particles, log_ratio = chain.advance(t, dt, particles, self.stream, tilt)
            if tilt is not None:
                gain += chain.eps * log_ratio(tilt).view_as(gain)
        self.x, integrals = particles[:, : chain.size].reshape(shape), particles[:, -1].view_as(gain).double()
        gain += self._heights() + self.multipliers[:, None] * integrals
        failed = ~(gain.isfinite() & self.x.isfinite().all(-1))
        self.failures += (failed & (self.log_weights > -math.inf)).sum(1)
        self.log_weights = (self.log_weights + gain / chain.eps).masked_fill_(failed, -math.inf)
        self.integrals = self.integrals + integrals

    def _tilt(self, t: Tensor, x: Tensor) -> Tensor:
        momentum = self.trial.momentum(x.reshape(self.x.shape)).flatten(0, 1)
        return self.chain.tilt_of(t, x, self.chain.system.optimal_control(t, x, momentum))

    def _heights(self) -> Tensor:
        return self.trial.height(self.x).double() if self.is_guided else torch.zeros_like(self.integrals)

    def select(self, threshold: float) -> None:
        """Resample the groups whose effective size is at most a `threshold` share."""
        log_weights = self.log_weights.view(-1, self.members)
        selection = Selection(log_weights, threshold, "systematic", self.stream, Ranks(None, self.x.device))
        if selection.due.any():
            x, integrals = selection.apply([self.x.flatten(0, 1), self.integrals.flatten()])
            self.x, self.integrals = x.view(self.x.shape), integrals.view_as(self.integrals)
            self.log_weights = torch.where(selection.due, selection.log_mean, log_weights).view_as(self.integrals)

    def reading(self) -> Tensor:
        """ε log of each group's weight, and its weighted means of `∫f dt` and `G`: `(groups, multipliers, 3)`."""
        log_weights = self.log_weights.unflatten(1, (-1, self.members))
        shares = log_weights.softmax(-1)
        means = [
            (shares * each.nan_to_num(0, 0, 0).view_as(shares)).sum(-1) for each in (self.integrals, self._heights())
        ]
        return torch.stack([self.chain.eps * log_weights.logsumexp(-1), *means], -1).transpose(0, 1)
