"""Importance sampling of random parameters, from a mixture that is checked against the event itself.

A mixture that lacks a minimiser gives too low a probability with a small error bar, and no search from fixed starts can
rule that out. So a pilot of subset simulation draws from the event. Where the mixture would give such a draw a great
weight, a descent from there finds the minimiser that is missing.
"""

import math
import warnings

import torch
from torch import Tensor

from ldtorch.errors import AccuracyWarning, InputError
from ldtorch.instantons.discretisation import Discretisation
from ldtorch.instantons.methods import LBFGS
from ldtorch.instantons.search import Failure, Journal, Search
from ldtorch.instantons.target import Target
from ldtorch.problems.problem import Setting
from ldtorch.runtime.checkpoint import Checkpoint
from ldtorch.runtime.progress import Progress
from ldtorch.sampling.draws.subsets import Pilot
from ldtorch.sampling.guide import mixture_shares
from ldtorch.sampling.rounds import Rounds
from ldtorch.sampling.sampler import Task
from ldtorch.sampling.swarm import Tilt

# The pilot's levels reach probabilities of about 1e-700.
_PILOT_LEVELS = 1000
# With weights of this many times the probability, a part of the event is poorly covered. On a flat boundary, β
# standard deviations out, they stay below 2.5 β.
_UNCOVERED = 60.0
# Weights of this many times the probability are too rare for a run to see, unless it has more samples than that.
_UNSEEN = 3000.0
# The most descents: where each takes milliseconds, and where each rolls paths out. And how many may find nothing new.
_STATIC_DESCENTS, _DYNAMIC_DESCENTS, _FRUITLESS = 256, 8, 3
# A tilt need not be precise, and at a kink the descent would only stall.
_TOLERANCE, _ITERATIONS = 1e-2, 30
# Two minimisers are the same when their inputs differ by less than this share.
_SAME = 0.05
# Subset simulation has about this relative variance a draw for each level, so a mixture with more is the worse.
_LEVEL_VARIANCE = 12.0


class Mixture(Tilt):
    """Exponential tilts to the minimisers of a threshold question: the guide's, and those that the pilot leads to."""

    cost = 0.05

    def __init__(self, task: Task, rounds: Rounds) -> None:
        self.task, self.pilot = task, Pilot.run(task, None, rounds.side_stream(0), _PILOT_LEVELS)
        self.chain, draws = self.pilot.walker.chain, self.pilot.draws
        is_hit = draws.log_payoffs[0] == 0
        self.hits = self.pilot.walker.statistic(draws.normals[0][is_hit])
        self.log_probability = self.pilot.log_weight + float(is_hit.double().mean().log())
        self._adopt([course.inputs for course in task.guide.courses])
        if len(self.hits) and not isinstance(task.guide.trouble, InputError):
            self._complete()

    @staticmethod
    def serves(task: Task) -> bool:
        """Whether `task` asks for a probability, and has no noise in time."""
        return task.question.is_threshold and not task.chain.dynamics.controls

    def at(self, step: int, particles: Tensor) -> Tensor:
        return particles.new_zeros(len(self.log_shares), 1, 0)

    def _adopt(self, minimisers: list[Tensor]) -> None:
        """Tilt to `minimisers`, or with none of them not at all."""
        self.minimisers = minimisers
        centres = torch.stack(minimisers or [self.task.times.new_zeros(self.chain.law.inputs)])
        self.inputs = self.chain.input_tilt_of(centres)
        self.log_shares = mixture_shares(self.chain.law.cost(centres).double(), self.chain.eps)

    def _weights(self) -> Tensor:
        """The weight that the mixture gives each of the pilot's hits, over the probability."""
        assert self.inputs is not None
        log_ratios = self.chain.log_ratio(self.hits, self.inputs[:, None])
        return (-(self.log_shares[:, None] - log_ratios).logsumexp(0) - self.log_probability).exp()

    def _complete(self) -> None:
        task, fruitless = self.task, 0
        setting = Setting(self.chain.dynamics, self.chain.gauge, float(task.times[-1]), task.steps)  # type: ignore[arg-type]
        problem = Discretisation(setting, self.chain.twin(), task.times)
        is_untried = torch.ones_like(self.hits[:, 0], dtype=torch.bool)
        for _ in range(_DYNAMIC_DESCENTS if task.steps else _STATIC_DESCENTS):
            weight, worst = (self._weights() * is_untried).nan_to_num(0).max(0)
            if weight < _UNCOVERED or fruitless == _FRUITLESS:
                break
            is_untried &= (self.hits != self.hits[worst]).any(1)
            found = self._descend(problem, self.chain.law.inputs_at(self.hits[worst].to(task.times)))
            is_new = found is not None and all(
                (found - known).norm() > _SAME * found.norm() for known in self.minimisers
            )
            fruitless = 0 if is_new else fruitless + 1
            if is_new and found is not None:
                self._adopt([*self.minimisers, found])

    def _descend(self, problem: Discretisation, inputs: Tensor) -> Tensor | None:
        """Where a descent from `inputs` ends. Any point is a valid tilt, so one that stalled at a kink serves too."""
        method, journal = LBFGS(max_iterations=_ITERATIONS), Journal(Checkpoint(None, dict), inputs.device)
        search = Search(method, _TOLERANCE, Progress("", progress=False), journal)
        goal = Target(self.task.question.level, problem.evaluate(problem.zeros())[1])
        try:
            solution = goal.from_guess(search, problem, inputs, _TOLERANCE)
        except Failure as failure:
            return None if failure.solution is None else failure.solution.point.x
        return solution.point.x

    @property
    def is_efficient(self) -> bool:
        """Whether the mixture beats subset simulation. The mean weight of the hits is one plus its relative variance."""
        if not len(self.hits):  # the pilot did no better
            return bool(self.minimisers)
        return bool(self._weights().mean() <= _LEVEL_VARIANCE * (len(self.pilot.levels) + 1))

    def checked(self) -> "Mixture":
        """The mixture, for a user who asked for it, with a warning if it misses a part of the event."""
        if not self.minimisers:
            self.task.guide.require("Importance sampling")
        missed = float((self._weights() > max(self.task.samples or 0, _UNSEEN)).double().mean())
        if missed > 0 and not math.isnan(missed):
            warnings.warn(
                f"The {len(self.minimisers)} minimisers that were found do not cover the event: about {missed:.1%} of its "
                'probability lies where importance sampling hardly goes, so the value is likely too low. Use method="splitting".',
                AccuracyWarning,
                stacklevel=4,
            )
        return self
