"""All the hits of a run, in the order of how far they got."""

import math
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.numerics.repeatable import running_log_sum, sum_by
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.smc.tally import Tally, standard_error


class Hits(NamedTuple):
    """By falling `values`, which are the observable's, negated for "below". Their weights add up to a probability.

    `factors` are those of the argument `weight`, or ones.
    """

    values: Tensor
    log_weights: Tensor
    owners: Tensor
    factors: Tensor
    replicates: int

    @classmethod
    def of(cls, task: Task, tally: Tally) -> "Hits":
        histories, logs, owners, counts = zip(*tally.held, strict=True)
        history, weight = torch.cat(histories), task.reading and task.reading.weight
        values, order = task.question.heights(task.times[-1], history[:, -1]).sort(descending=True, stable=True)
        factors = weight(task.times[list(task.kept)], history)[order] if weight else torch.ones_like(values)
        numbers = torch.cat([part + first for part, first in zip(owners, accumulate(counts, initial=0), strict=False)])
        return cls(values, torch.cat(logs)[order] - math.log(sum(counts)), numbers[order], factors, sum(counts))

    def level(self, log_chance: float) -> Tensor:
        """The least value beyond which there is no more than that chance."""
        return self.values[(running_log_sum(self.log_weights)[:-1] <= log_chance).sum()]

    def mean(self, factors: Tensor, unit: float) -> tuple[Tensor, Tensor]:
        """That of `factors` on the hits, and its error, in units of `exp(unit)`."""
        sums = sum_by(self.owners, (self.log_weights - unit).exp() * factors, self.replicates) * self.replicates
        return sums.mean(), standard_error(sums)
