"""`committor`: the chance of reaching one set before another, from each of many points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, placement, positive_number, whole_number
from ldtorch.errors import ConvergenceError, InputError, warn
from ldtorch.models.ensemble import Ensemble, EnsembleStart
from ldtorch.models.model import Model, require_model
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.observables import FirstPassage
from ldtorch.problems.problem import Problem, trail_of
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.results import stacked
from ldtorch.sampling.estimators.coarse import CoarseRun, coarsening
from ldtorch.sampling.estimators.effort import Effort
from ldtorch.sampling.estimators.estimate import vouched, with_bias
from ldtorch.sampling.estimators.inquiry import Inquiry, bind_for_sampling
from ldtorch.sampling.estimators.passage import Passages
from ldtorch.sampling.estimators.result import Estimate, summarise
from ldtorch.sampling.estimators.sampler import Sampler
from ldtorch.sampling.estimators.splitting import Splitting
from ldtorch.sampling.guides.planning import Planner
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.kernels.kernel import MAX_STEPS
from ldtorch.sampling.kernels.stopping.kernel import StoppingKernel
from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.smc.rounds import GROUPS, Rounds
from ldtorch.sampling.smc.stopping import NEGLIGIBLE_SHARE
from ldtorch.sampling.smc.tally import Moments, Tally
from ldtorch.sampling.streams import Stream

# The particles of a group. Its strata then reach a factor e^−64 below the weight that is under way.
_MEMBERS = 256


@with_complex_states("points")
def committor(
    model: Model,
    reach: Callable[..., Any],
    avoid: Callable[..., Any],
    points: Any,
    *,
    eps: float = 1.0,
    rtol: float = 0.05,
    seed: int | None = None,
    score: Callable[..., Any] | None = None,
    samples: int | None = None,
    steps: int | None = None,
    max_steps: int = MAX_STEPS,
    strict: bool = True,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Estimate:
    """The chance, from each of `points`, that `reach(x)` gets to zero before `avoid(x)` turns positive.

    The points run together, each as weighted ensembles of its own, so rare chances are within reach. One where
    `reach` is zero or more has exactly 1, and any other where `avoid` is positive has exactly 0.

    Args:
        reach, avoid: functions of one state that return one number. `avoid` may be a condition.
        points: the states, `(points, *state)`. The result's numbers have that first axis.
        rtol: the relative standard error at every point, with the bias of the time step.
        score: a function that is greater nearer to the goal. By default it comes from `reach`.
        samples: the budget of particles for each point.
        steps: the time steps in a unit of time. By default they are chosen, and their bias is in the error bar.
        seed, max_steps, strict, callback: as for `estimate`.

    Raises:
        ConvergenceError: when a budget ends first at some point. Its `result` holds all the points.
    """
    eps, effort = positive_number(eps, "eps"), Effort.read(samples, positive_number(rtol, "rtol"), None)
    if avoid is None:
        raise InputError("avoid is missing. Give a function that is positive on the set that ends the other paths.")
    states = finite_tensor(points, "points", placement(points, require_model(model).modules()))
    if not (states.ndim and len(states)):
        raise InputError("points must list states along its first axis, as in [[0.0], [0.1]].")
    problem = Problem(model, FirstPassage(reach, avoid), Ensemble(states), math.inf, steps)
    with plain_torch_modes(), torch.no_grad():
        bound, trouble = bind_for_sampling(problem, eps)
        question = Inquiry.of(bound, trouble, "above", 0.0, eps, "auto", is_plain=True).question
        trail, like = trail_of(bound.system, bound.functional), bound.system.start.detach()
        with Rounds("committor", progress, callback, None, dict, trail, seed, None, like) as rounds:
            kernel, times, guide = Planner(bound, question, None, trouble, effort.bias_tolerance).plan(1, False)
            budget = whole_number(max_steps, "max_steps")
            task = Task(replace(question, kernel=kernel), times, guide, (), None, not bound.steps, budget)
            ranking = Splitting(score).prepare(task, rounds)
            table = _Table(ranking, kernel.system.part(EnsembleStart).states, effort)
            return table.result(table.spend(rounds), rounds, strict)


class _FromPoints(Passages):
    """Passages in which each group has a start of its own, and ends once the rest could add nothing to it."""

    starts: Tensor

    def begin(self, count: int, stream: Stream) -> Particles:
        return self.gather(self.kernel.free.place(self.starts.repeat_interleave(self.members, 0)), stream)

    def resample(self, particles: Particles, stream: Stream) -> Particles:
        going = self.running(particles) > NEGLIGIBLE_SHARE * particles.notes["arrived"]
        particles = particles.take(going[particles.origins // self.members].nonzero()[:, 0])
        return super().resample(particles, stream) if len(particles) else particles

    def is_over(self, particles: Particles) -> bool:
        return not len(particles)

    def running(self, particles: Particles) -> Tensor:
        """The weight of each group that can still arrive."""
        return self.by_group(particles, ~self.kernel.is_stuck(particles.rows) if len(particles) else 1.0)

    def finish(self, particles: Particles, stream: Stream) -> Particles:
        hits = particles.having(particles.retired)
        return replace(hits, rows=hits.rows[:, :0]).noting(running=self.running(particles))


@dataclass(frozen=True)
class _Table:
    """The flat `points`, and the `ranking` sampler whose task and score serve them all."""

    ranking: Sampler
    points: Tensor
    effort: Effort

    @property
    def sampler(self) -> Sampler:
        return replace(self.ranking, model=self._model(self.ranking.task))

    def _model(self, task: Task) -> _FromPoints:
        assert isinstance(self.ranking.model, Passages)
        return _FromPoints(task, _MEMBERS, self.ranking.model.score, None)

    def _settled(self) -> tuple[list[bool], list[bool]]:
        """Which points are in the goal, and which in either set."""
        kernel = self.ranking.task.kernel
        assert isinstance(kernel, StoppingKernel)
        reached, stopped = kernel.passed(self.points.new_zeros(()), kernel.free.place(self.points))
        return reached.tolist(), stopped.tolist()

    def draw(self, task: Task, counts: list[int], stream: Stream) -> list[Tally]:
        """So many groups at each point, all in one batch as far as they fit."""
        model, tallies = self._model(task), [Tally()] * len(counts)
        owners = torch.repeat_interleave(torch.tensor(counts, device=self.points.device))
        for chunk in owners.split(self.sampler.capacity) if len(owners) else ():
            model.starts = self.points[chunk]
            hits = model.run(len(chunk), stream)
            for point in chunk.unique().tolist():
                groups = (chunk == point).nonzero()[:, 0]
                own = hits.take((chunk[hits.origins // _MEMBERS] == point).nonzero()[:, 0])
                running, arrived = (float(hits.notes[name][groups].sum()) for name in ("running", "arrived"))
                own = replace(own, origins=own.origins - groups[0] * _MEMBERS, notes={}).noting(
                    undecided=running * (running > NEGLIGIBLE_SHARE * arrived), ceilings=own.log_weights.new_zeros(1)
                )
                tallies[point] += replace(Tally.of(own, len(groups), _MEMBERS), logs=())
        return tallies

    def spend(self, rounds: Rounds) -> list[tuple[Sampler, Tally]]:
        """Draw round after round, at the points that still miss their `rtol`. Each has the bias of its own steps."""
        sampler, is_open = self.sampler, [not stopped for stopped in self._settled()[1]]
        task, budget, coarse = sampler.task, self.effort.budget(sampler, 1), self._coarse(is_open, rounds)
        found = [(sampler, Tally())] * len(is_open)
        while True:
            counts = [
                max(min(self.effort.wanted(own, tally, budget), budget - tally.replicates.count), 0)
                * (live and not tally.undecided)
                for live, (own, tally) in zip(is_open, found, strict=True)
            ]
            if not any(counts):
                return found
            (drawn,) = rounds.play(lambda stream: self.draw(task, counts, stream), [])  # noqa: B023
            tallies = [tally + more for (_, tally), more in zip(found, drawn, strict=True)]
            found = [
                (sampler if run is None else with_bias(sampler, tally, run), tally)
                for tally, run in zip(tallies, coarse, strict=True)
            ]
            rounds.finish(None, sum(counts) * _MEMBERS, points=sum(map(bool, counts)))

    def _coarse(self, is_open: list[bool], rounds: Rounds) -> list[CoarseRun | None]:
        """A run with longer steps at each point, where they have a bias."""
        task = self.ranking.task
        if not (plan := coarsening(task.kernel, task.is_continuous)):
            return [None] * len(is_open)
        assert task.max_steps is not None
        task = replace(task, times=plan[0] * task.times, max_steps=math.ceil(task.max_steps / plan[0]))
        runs: list[CoarseRun | None] = []
        for tally in self.draw(task, [GROUPS * live for live in is_open], rounds.side_stream(1)):
            log_value = math.nan if tally.failures or tally.undecided else tally.replicates.log_mean
            runs.append(CoarseRun(log_value, self.sampler.relative_error(tally.replicates), plan[1]))
        return runs

    def result(self, found: list[tuple[Sampler, Tally]], rounds: Rounds, strict: bool) -> Estimate:
        """One estimate of all the points. It raises if one fell short, and warns of each kind of doubt once."""
        rows, troubles = [], dict[int, ConvergenceError | list[str]]()
        for point, ((sampler, tally), reached, stopped) in enumerate(zip(found, *self._settled(), strict=True)):
            if stopped:
                rows.append(_certain(sampler, reached, rounds.seed))
                continue
            converged = not tally.undecided and self.effort.wanted(sampler, tally, self.effort.budget(sampler, 1)) <= 0
            rows.append(summarise(sampler, tally, rounds.seed, converged, None))
            try:
                troubles[point] = vouched(rows[-1], sampler, tally, self.effort, strict, [])
            except ConvergenceError as error:
                troubles[point] = error
        result = stacked(rows)
        if failed := [point for point, trouble in troubles.items() if isinstance(trouble, ConvergenceError)]:
            raise ConvergenceError(
                f"{len(failed)} of {len(rows)} points failed. This error's result holds all of them.\n"
                f"  Number {failed[0]}: {troubles[failed[0]]}",
                result,
            )
        if doubted := {point: doubts for point, doubts in troubles.items() if isinstance(doubts, list) and doubts}:
            first = next(iter(doubted))
            message = f"The points {list(doubted)} are in doubt. Number {first}: {' '.join(doubted[first])}"
            warn(message)
        return result


def _certain(sampler: Sampler, is_reached: bool, seed: int) -> Estimate:
    """The answer at a point that is in one of the sets."""
    row = summarise(sampler, Tally(Moments(1)), seed, True, None)
    value, zero = torch.full_like(row.value, is_reached), torch.zeros_like(row.value)
    errors: dict[str, Any] = dict.fromkeys(("std_error", "relative_error", "step_bias"), zero)
    return replace(row, value=value, log_value=value.log(), upper_bound=value, samples=0, **errors)
