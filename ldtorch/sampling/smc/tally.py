"""Running sums of a sampler's output, in logarithms, so that no probability is too small."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.numerics.repeatable import running_sum, sum_by
from ldtorch.runtime.results import Result
from ldtorch.sampling.smc.particles import Particles

ROUNDINGS = 64
"""An ideal guide leaves no noise, and an error bar of this many roundings."""


@dataclass(frozen=True, eq=False, repr=False)
class Moments(Result):
    """The mean, and the summed squared deviations, of `count` numbers, in units of `exp(scale)`."""

    count: int = 0
    scale: float = -math.inf
    mean: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, logs: Tensor, factors: Tensor | None = None) -> "Moments":
        """Of the numbers whose logarithms are `logs`, times any `factors`."""
        scale = float(logs.max()) if logs.numel() else -math.inf
        if scale == -math.inf:
            return cls(logs.numel())
        values = (logs - scale).exp() if factors is None else (logs - scale).exp() * factors
        return cls(logs.numel(), scale, float(values.mean()), float((values - values.mean()).square().sum()))

    def __add__(self, other: "Moments") -> "Moments":
        count, scale = self.count + other.count, max(self.scale, other.scale)
        if scale == -math.inf:
            return Moments(count)
        mine, theirs = math.exp(self.scale - scale), math.exp(other.scale - scale)
        gap = theirs * other.mean - mine * self.mean
        squares = mine**2 * self.squares + theirs**2 * other.squares + gap**2 * self.count * other.count / count
        return Moments(count, scale, mine * self.mean + gap * other.count / count, squares)

    @property
    def log_mean(self) -> float:
        """That of its size."""
        return self.scale + math.log(abs(self.mean)) if self.mean else -math.inf

    @property
    def effective(self) -> float:
        """The effective count `(Σw)² / Σw²`."""
        return self.count / (1 + self.squares / self.count / self.mean**2) if self.mean else 0.0

    @property
    def relative_error(self) -> float:
        """The standard error of the mean over the mean, if the numbers are independent.

        It is the spread of Student's distribution, with `count − 3` where many numbers would have `count − 1`.
        """
        if self.mean == 0 or self.count < 2:
            return math.inf
        return math.sqrt(self.squares / self.count / max(self.count - 3, 1)) / abs(self.mean)


@dataclass(frozen=True, eq=False, repr=False)
class Tally(Result):
    """What some rounds of a sampler have found."""

    replicates: Moments = Moments()
    """Independent, unbiased estimates of the answer: one a particle, or one a group of particles that interact."""
    weights: Moments = Moments()
    """What each particle adds to its replicate."""
    ceilings: Moments = Moments()
    """The most that a hit could have added to each replicate, where the method knows it."""
    hits: int = 0
    failures: int = 0
    ancestors: int = 0
    """How many of the first particles have a descendant among the hits."""
    logs: tuple[Tensor, ...] = ()
    """The logarithms of the replicates themselves, for as long as they are wanted."""
    paths: tuple[tuple[Tensor, Tensor], ...] = ()
    """The kept states `(hits, times, size)` of the hits, with their log weights, in pieces."""
    arrivals: tuple[tuple[Tensor, Tensor, Tensor, int], ...] = ()
    """The rows `(state, time)` at which hits stopped, their log weights and replicates, and how many of those."""
    undecided: float = 0.0
    """The weight, over all replicates, that was still under way when the budget of steps ended."""
    held: tuple[tuple[Tensor, Tensor, Tensor, int], ...] = ()
    """Like `arrivals`, with whole histories in place of the rows."""
    signed: Moments = Moments()
    """The replicates with a factor on each payoff, if there is one. `weights` then has the sizes of those products."""
    furthest: tuple[float, ...] = ()
    """With such a factor, how far the best hit of each draw has got."""

    @classmethod
    def of(cls, hits: Particles, groups: int, members: int) -> "Tally":
        """From the `hits` of so many `groups`, whose weights add up to the replicates.

        Their rows are their arrivals, if they have any columns. They may note the `ceilings` and what is `undecided`.
        """
        log_weights, owners = hits.log_weights, hits.origins if members == 1 else hits.origins // members
        logs = log_weights.new_full((groups,), -math.inf).scatter_reduce_(0, owners, log_weights, "amax")
        replicates = weights = Moments.of(log_weights) + Moments(max(groups * members - len(hits), 0))
        if members > 1:
            logs += sum_by(owners, (log_weights - logs[owners]).exp(), groups).log()
            replicates = Moments.of(logs)
        return cls(
            replicates,
            weights,
            Moments.of(hits.notes["ceilings"].expand(groups)) if "ceilings" in hits.notes else Moments(),
            len(hits),
            int(hits.failures),
            len(hits if members == 1 else hits.origins.unique()),
            (logs,),
            ((hits.history, log_weights),) if hits.history.shape[1] else (),
            ((hits.rows, log_weights, owners, groups),) if hits.rows.shape[1] else (),
            hits.notes.get("undecided", 0.0),
        )

    @property
    def answers(self) -> Moments:
        """The independent estimates of what was asked."""
        return self.signed if self.signed.count else self.replicates

    def weighing(self, hits: Particles, factors: Tensor, members: int) -> "Tally":
        """This tally of one draw, with `factors` on the payoffs of its `hits`."""
        logs, owners, factors = self.logs[0], hits.origins // members, factors.double()
        means = sum_by(owners, (hits.log_weights - logs[owners]).exp() * factors, len(logs))
        weights = Moments.of(hits.log_weights, factors.abs()) + Moments(self.weights.count - len(hits))
        return replace(self, signed=Moments.of(logs, means), weights=weights)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(**{name: value + getattr(other, name) for name, value in vars(self).items()})


def standard_error(values: Tensor) -> Tensor:
    """Of the mean over the first axis, widened to the spread of Student's distribution."""
    return values.std(0, correction=0) / math.sqrt(max(len(values) - 3, 1))


def thinned(log_weights: Tensor, count: float) -> tuple[Tensor, Tensor]:
    """At most `count` of these weights' places, and new log weights with the same sum, by systematic resampling."""
    if len(log_weights) <= count or not count:
        log_weights = log_weights[: len(log_weights) * bool(count)]
        return torch.arange(len(log_weights), device=log_weights.device), log_weights
    marks = (torch.arange(int(count)).to(log_weights) + 0.5) / int(count)
    places, copies = torch.searchsorted(running_sum(log_weights.softmax(0))[:-1], marks).unique(return_counts=True)
    return places, log_weights.logsumexp(0) + (copies.double() / int(count)).log()
