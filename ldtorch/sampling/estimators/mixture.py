"""Importance sampling of random parameters, from a mixture that is checked against the event itself.

A mixture that lacks a minimiser gives too low a probability with a small error bar, and no search from fixed starts can
rule that out. So a pilot of subset simulation draws from the event. Where the mixture would give such a draw a great
weight, a descent from there finds the minimiser that is missing.
"""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.errors import InputError, warn
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.losses import sample
from ldtorch.problems.problem import BoundProblem
from ldtorch.sampling.estimators.subsets import MAX_LEVELS, SubsetPilot, subset_pilot
from ldtorch.sampling.guides.audit import descend
from ldtorch.sampling.guides.guide import mixture_shares
from ldtorch.sampling.guides.importance import UNTILTED
from ldtorch.sampling.guides.references import skeleton_problem
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.guides.tilts import Tilt
from ldtorch.sampling.kernels.parameters import ParameterKernel
from ldtorch.sampling.smc.rounds import Rounds

# The most pilots, and the number of minimisers from which one pilot is not enough.
_PILOTS, _MANY = 4, 3
# With weights of this many times the probability, a part of the event is poorly covered. On a flat boundary, β
# standard deviations out, they stay below 2.5 β.
_UNCOVERED = 60.0
# Weights of this many times the probability are too rare for a run to see, unless it has more samples than that.
_UNSEEN = 3000.0
# The most descents: where each takes milliseconds, and where each rolls paths out. And how many may find nothing new.
_STATIC_DESCENTS, _DYNAMIC_DESCENTS, _FRUITLESS = 128, 8, 3
# A minimiser is kept if it cuts the weight of the hit that led to it to this share.
_GAIN = 0.25
# Subset simulation has about this relative variance a draw for each level, so a mixture with more is the worse.
_LEVEL_VARIANCE = 12.0
# A pilot has missed the event's main part if it has passed by this share of the known routes.
_MISSED = 0.8


class Mixture(Tilt):
    """Exponential tilts to the minimisers of a threshold question: the guide's, and those that the pilot leads to."""

    cost = 0.05

    def __init__(self, task: Task, rounds: Rounds) -> None:
        assert isinstance(task.kernel, ParameterKernel)
        self.task, self.kernel = task, task.kernel
        self.descents_left = _DYNAMIC_DESCENTS if task.steps else _STATIC_DESCENTS
        self._adopt([reference.inputs for reference in task.guide.references])
        # A pilot loses some of many modes on its way up, so larger ones follow until one shows nothing new.
        for number in range(_PILOTS):
            known = len(self.minimisers)
            self._explore(subset_pilot(task, None, rounds.side_stream(number), MAX_LEVELS, scale=2**number))
            if len(self.minimisers) < _MANY or (number and len(self.minimisers) == known) or not self.is_efficient:
                break

    @staticmethod
    def serves(task: Task) -> bool:
        """Whether `task` asks for a probability, has no noise in time, and can afford the pilots."""
        is_spared = task.kernel.functional.is_costly and task.guide.trouble is None
        return task.question.is_threshold and not (task.kernel.system.controls or is_spared)

    def _adopt(self, minimisers: list[Tensor]) -> None:
        """Tilt to `minimisers`. The first of the tilts is none at all."""
        self.minimisers, law = minimisers, self.kernel.law
        centres = torch.stack([self.task.times.new_zeros(law.inputs), *minimisers])
        self.inputs, losses = self.kernel.input_tilt_of(centres), law.cost(centres).double()
        self.log_shares = losses.new_full((1,), math.log(UNTILTED) if minimisers else 0.0)
        if minimisers:
            tilted = mixture_shares(losses[1:], self.kernel.eps) + math.log1p(-UNTILTED)
            self.log_shares = torch.cat([self.log_shares, tilted])

    def _weights(self) -> Tensor:
        """The weight that the mixture gives each of the pilot's hits, over the probability."""
        assert self.inputs is not None
        log_ratios = self.kernel.log_ratio(self.hits, self.inputs[:, None])
        return (-(self.log_shares[:, None] - log_ratios).logsumexp(0) - self.log_probability).exp()

    def _explore(self, pilot: SubsetPilot) -> None:
        """Add the minimisers that the poorly covered hits of `pilot` lead to."""
        self.pilot, self.hits = pilot, pilot.model.statistic(pilot.hits.rows)
        self.log_probability = float(pilot.hits.log_weights.logsumexp(0))
        if not len(self.hits) or isinstance(self.task.guide.trouble, InputError):
            return
        is_untried, fruitless = torch.ones_like(self.hits[:, 0], dtype=torch.bool), 0
        while self.descents_left and fruitless < _FRUITLESS:
            weights = self._weights()
            weight, worst = weights.masked_fill(~is_untried, 0).max(0)
            if weight < _UNCOVERED:
                break
            is_untried &= (self.hits != self.hits[worst]).any(1)
            before = self.minimisers
            end, is_minimum = self._descend(self.kernel.law.inputs_at(self.hits[worst].to(self.task.times)))
            candidates = [end] if is_minimum else [end, self._mean_near(end, self.hits[weights >= _UNCOVERED])]
            self._adopt(min(([*before, each] for each in candidates), key=self._mean_log_weight))
            if not self._weights()[worst] < _GAIN * weight:
                self._adopt(before)
                fruitless += 1

    @cached_property
    def _problem(self) -> ControlProblem:
        task, kernel = self.task, self.kernel
        bound = BoundProblem(kernel.system, kernel.functional, kernel.horizon, task.steps)
        return skeleton_problem(bound, task.question, task.times)

    def _descend(self, inputs: Tensor) -> tuple[Tensor, bool]:
        """Where a descent from `inputs` ends, and whether at a minimum. Any point is a valid tilt."""
        self.descents_left -= 1
        if not sample(self._problem, inputs[None], None).jacobian.any():  # as for a count, which is flat between jumps
            return inputs, False
        solution, is_minimum = descend(self._problem, self.task.question, inputs)
        return inputs if solution is None else solution.point.x, is_minimum

    def _mean_near(self, inputs: Tensor, hits: Tensor) -> Tensor:
        """The mean of the `hits` that lie the way of `inputs`. A descent that stalls at a jump keeps its idle noise."""
        law, hits = self.kernel.law, hits.to(inputs)
        places = law.inputs_at(hits)
        for share in (0, 1 / 2):  # the first direction is mostly that noise, so only its sign tells
            if (is_near := places @ inputs > share * (inputs @ inputs)).any():
                inputs = law.inputs_at(hits[is_near].mean(0))
        return inputs

    def _mean_log_weight(self, minimisers: list[Tensor]) -> float:
        self._adopt(minimisers)
        return float(self._weights().log().mean().nan_to_num(math.inf))

    def audited(self) -> Task:
        """The task, with what the pilots have added to its search."""
        descents = (_DYNAMIC_DESCENTS if self.task.steps else _STATIC_DESCENTS) - self.descents_left
        guide = self.task.guide
        search = guide.search and replace(
            guide.search, starts=guide.search.starts + descents, minimisers=len(self.minimisers)
        )
        return replace(self.task, guide=replace(guide, search=search, is_audited=len(self.hits) > 0, is_partial=False))

    @property
    def is_efficient(self) -> bool:
        """Whether it beats subset simulation. The mean weight of the hits is one plus its relative variance."""
        if not len(self.hits) or self._unvisited() > _MISSED:  # the pilot did no better
            return bool(self.minimisers)
        return bool(self._weights().mean() <= _LEVEL_VARIANCE * (len(self.pilot.model.levels) + 1))

    def _unvisited(self) -> float:
        """The share of the minimisers, weighed by their actions, that the pilot's hits have all but passed by."""
        if not self.minimisers:
            return 0.0
        assert self.inputs is not None
        nearest = self.kernel.log_ratio(self.hits, self.inputs[1:, None]).argmin(0)
        shares = (-self.kernel.law.cost(torch.stack(self.minimisers)) / self.kernel.eps).softmax(0)
        visits = (nearest == torch.arange(len(shares), device=shares.device)[:, None]).double().mean(1)
        return float((shares - visits / (1 - _MISSED)).clamp(min=0).sum())

    def checked(self) -> "Mixture":
        """The mixture, for a user who asked for it, with a warning if it misses a part of the event."""
        if not self.minimisers:
            self.task.guide.require("Importance sampling")
        missed = float((self._weights() > max(self.task.samples or 0, _UNSEEN)).double().mean())
        if missed > 0:
            warn(
                f"The {len(self.minimisers)} minimisers that were found do not cover the event: about {missed:.1%} of "
                "its probability lies where importance sampling hardly goes, so the value is likely too low. Use "
                'method="splitting".'
            )
        return self
