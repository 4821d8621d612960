"""A tilt that is learnt at finite noise, by the cross-entropy method (Rubinstein, 1999; Kappen and Ruiz, 2016).

The loss is `E[log dP/dQ | event]`, the divergence of the ideal law from the tilted one up to a constant. A route that
the tilt neglects makes it large, so training covers all the routes that the hits show.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ldtorch.binding.arguments import one_of, positive_number, whole_number
from ldtorch.binding.batching import modules_of
from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.numerics.derivatives import autograd_on, plain_torch_modes, pull_back
from ldtorch.numerics.muting import muted
from ldtorch.numerics.repeatable import running_sum
from ldtorch.problems.complex_calls import paired_problem
from ldtorch.problems.problem import Problem, require_problem, trail_of
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.run import Run
from ldtorch.sampling.estimators.independent import independent
from ldtorch.sampling.estimators.inquiry import Inquiry, bind_for_sampling
from ldtorch.sampling.guides.likelihood import log_ratios
from ldtorch.sampling.guides.planning import user_push
from ldtorch.sampling.guides.tilts import UserTilt
from ldtorch.sampling.smc.rounds import Rounds
from ldtorch.sampling.smc.tally import Tally

Guide = TypeVar("Guide", bound=Callable[..., Any])

# A pool of hits is drawn from so many batches of particles, and serves so many calls.
_POOL, _CALLS = 16, 16
# The default sampler draws one pool in so many, and all until the tilt does better.
_TEACHING = 6
# The tilt's own hits are trusted unless its estimate is lower than the default's by this many of their errors.
_DISAGREEMENT = 3.0


class GuideLoss(nn.Module):
    """The loss that trains `module(t, x)` as a `guide` of `estimate`. Each call gives it on a fresh batch of hits.

    The hits come from the default sampler, which follows the instantons, and from the module itself once that does
    better. Its `parameters()` are the module's.

    Args:
        module: a tilt `v(t, x)` for one state, shaped like an instanton's control.
        above, below, eps, seed, scheme: as for `estimate`.
        samples: the hits in a batch.

    Attributes:
        relative_variance: that of one particle under the module, when it last drew a pool. It is infinite before.
    """

    def __init__(
        self,
        module: Callable[..., Any],
        problem: Problem,
        *,
        above: Any = None,
        below: Any = None,
        eps: float = 1.0,
        samples: int = 128,
        seed: int | None = None,
        scheme: str = "auto",
    ) -> None:
        super().__init__()
        kind, value = one_of(above=above, below=below)
        self.owners, self.samples = nn.ModuleList(modules_of(module)), whole_number(samples, "samples", least=4)
        with plain_torch_modes(), torch.no_grad():
            bound, trouble = bind_for_sampling(
                paired_problem(require_problem(problem)), eps := positive_number(eps, "eps")
            )
            if not bound.system.controls:
                raise InputError("A guide tilts noise in time, which this model lacks. Its estimate needs none.")
            inquiry = Inquiry.of(bound, trouble, kind, value, eps, scheme, needs="A trained guide")
            self._push, like = user_push(inquiry.question.kernel, module), bound.system.start.detach()
            rounds = Rounds("guide", False, None, None, dict, trail_of(bound.system), seed, None, like)
            self._teacher, self._stream = inquiry.teacher(rounds, _POOL * self.samples), rounds.side_stream(9)
        task = self._teacher.task
        self._task = task = replace(task, guide=replace(task.guide, push=self._push))
        self._pupil = independent(task, UserTilt(task), "guide")
        self._taught, self._calls, self.relative_variance = Tally(), 0, math.inf

    def forward(self) -> Tensor:
        with plain_torch_modes():
            with torch.no_grad():
                if self._calls % _CALLS == 0:
                    self._history, self._edges = self._pool()
                self._calls += 1
                marks = (
                    torch.arange(self.samples).to(self._edges) + self._stream.uniforms(self.samples)
                ) / self.samples
                history = self._history[torch.searchsorted(self._edges, marks)]
            return log_ratios(self._task, self._push, history).mean()

    def _pool(self) -> tuple[Tensor, Tensor]:
        """Histories of hits, and their running shares. Each sampler's part goes by its effective number."""
        count, teacher, taught = _POOL * self.samples, self._teacher, self._taught
        with muted(AccuracyWarning):
            own = self._pupil.draw_alone(count, self._stream)
            self.relative_variance = own.replicates.relative_error**2 * count
            error = math.hypot(min(own.replicates.relative_error, 1), taught.replicates.relative_error)
            is_trusted = taught.hits and own.replicates.log_mean > taught.replicates.log_mean - _DISAGREEMENT * error
            is_better = (
                is_trusted and self.relative_variance < taught.replicates.relative_error**2 * taught.weights.count
            )
            tallies = [own] if is_trusted else []
            if not is_better or self._calls // _CALLS % _TEACHING == 0:
                tallies.append(teacher.draw_alone(max(count // teacher.members, 2), self._stream))
                self._taught += replace(tallies[-1], held=(), logs=())
        parts: list[tuple[Any, ...]] = [
            (tally, *(torch.cat(each) for each in list(zip(*tally.held, strict=True))[:2]))
            for tally in tallies
            if tally.hits
        ]
        if not parts:
            raise ConvergenceError("No particle reached the event, so there is nothing to learn from. Try ld.estimate.")
        shares = torch.cat([min(t.weights.effective, t.ancestors) * logs.softmax(0) for t, _, logs in parts])
        return torch.cat([history for _, history, _ in parts]), running_sum(shares / shares.sum())[:-1]


def fit_guide(
    module: Guide,
    problem: Problem,
    *,
    above: Any = None,
    below: Any = None,
    eps: float = 1.0,
    seed: int | None = None,
    iterations: int = 800,
    lr: float = 0.02,
    samples: int = 128,
    scheme: str = "auto",
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Guide:
    """Train `module(t, x)` in place on a `GuideLoss`, and return it for `estimate(guide=)`.

    Args:
        iterations, lr: the steps of Adam, and its learning rate, which falls to zero along a cosine.
        callback: called once an iteration with `iteration`, `loss` and `relative_variance`.
        above, below, eps, seed, samples, scheme: as for `GuideLoss`.
    """
    iterations, lr = whole_number(iterations, "iterations"), positive_number(lr, "lr")
    weights = [weight for owner in modules_of(module) for weight in owner.parameters() if weight.requires_grad]
    if not weights:
        raise InputError("module must be an nn.Module with parameters that require a gradient.")
    loss = GuideLoss(module, problem, above=above, below=below, eps=eps, samples=samples, seed=seed, scheme=scheme)
    optimiser = torch.optim.Adam(weights, lr=lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    with Run("guide", progress, callback, total=iterations) as run, autograd_on():
        for _ in range(iterations):
            if not (value := loss()).isfinite():
                raise ConvergenceError("The guide's loss is NaN or infinite. Lower lr, or bound the module's output.")
            for weight, gradient in zip(weights, pull_back(value, [*weights]), strict=True):
                weight.grad = gradient
            optimiser.step()
            schedule.step()
            run.report(loss=value.item(), relative_variance=loss.relative_variance)
    optimiser.zero_grad()
    return module
