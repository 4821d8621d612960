"""`estimate`: a probability by sampling, with an error bar."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from ldtorch.binding.arguments import choose_method, one_of, positive_number, whole_number
from ldtorch.errors import ConvergenceError, InputError, warn
from ldtorch.instantons.guesses import identity_of_guesses
from ldtorch.models.fingerprints import sample_points
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.numerics.muting import muted
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.problem import BoundProblem, Problem, require_problem, trail_of, use_tensors
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import together
from ldtorch.runtime.results import tabulated
from ldtorch.runtime.storage import PathLike, numbered
from ldtorch.runtime.transforms import transformable
from ldtorch.sampling.estimators.auto import AutoSampling
from ldtorch.sampling.estimators.cloning import Cloning
from ldtorch.sampling.estimators.coarse import CoarseRun
from ldtorch.sampling.estimators.doubts import doubts
from ldtorch.sampling.estimators.effort import Effort
from ldtorch.sampling.estimators.gradient import log_gradient
from ldtorch.sampling.estimators.hits import Hits
from ldtorch.sampling.estimators.independent import Importance, MonteCarlo
from ldtorch.sampling.estimators.inquiry import Inquiry, bind_for_sampling, for_gradient, thresholds_of
from ldtorch.sampling.estimators.passage import coarse_run
from ldtorch.sampling.estimators.paths import checked_times
from ldtorch.sampling.estimators.payoffs import read_weight, swept_weights
from ldtorch.sampling.estimators.result import Estimate, summarise
from ldtorch.sampling.estimators.rounding import rounding_doubts
from ldtorch.sampling.estimators.sampler import Sampler, SamplingMethod
from ldtorch.sampling.estimators.splitting import Splitting
from ldtorch.sampling.estimators.witness import guide_doubts, shock_doubts, witness, witness_doubts
from ldtorch.sampling.guides.planning import Planner
from ldtorch.sampling.guides.scores import user_score
from ldtorch.sampling.guides.task import LARGE_SAMPLE, Reading, Task
from ldtorch.sampling.guides.walls import wall_doubts
from ldtorch.sampling.kernels.kernel import MAX_STEPS
from ldtorch.sampling.smc.rounds import Rounds
from ldtorch.sampling.smc.tally import Tally, thinned

METHODS: dict[str, type[SamplingMethod]] = {
    method.name: method for method in (AutoSampling, MonteCarlo, Importance, Cloning, Splitting)
}
# A gradient is taken from so many hits, or from one for every ten particles.
_HELD = 2048


@transformable
@with_complex_states()
def estimate(
    problem: Problem,
    *,
    above: Any = None,
    below: Any = None,
    multiplier: Any = None,
    weight: Any = None,
    eps: float = 1.0,
    method: str | SamplingMethod = "auto",
    samples: int | None = None,
    rtol: float | None = None,
    guide: Any = None,
    seed: int | None = None,
    scheme: str = "auto",
    starts: int | None = None,
    paths: Any = False,
    repeats: int | None = None,
    max_steps: int = MAX_STEPS,
    differentiable: bool = False,
    strict: bool = True,
    group: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """`P(F ≥ above)`, `P(F ≤ below)` or `E exp(multiplier·F/ε)` at the noise level `eps`, by sampling.

    Every method is unbiased for the chain on `problem.steps` steps, and `step_bias` tells what that grid costs. With
    `steps=None` the grid is refined until that is below the statistical error. A reaction network is simulated
    exactly (Gillespie), or by tau-leaping when `steps` is given.

    Args:
        above, below: a threshold, or a list of them for one answer each. For a vector observable there is one for each
            component, and the event is that all are passed.
        weight: an observable `g`, for `E[g; event]` in place of the probability.
        differentiable: whether `log_value` and `value` carry gradients to the tensors of the model, the observable,
            the start and the threshold. That of `value` is unbiased.
        method: "monte_carlo", "importance", "cloning", "splitting", a settings object, or "auto" for a pilot run.
        samples: the number of particles, by default 10,000, or 500 with `derivatives="differences"`.
            With `rtol` it is the budget.
        rtol: sample until the relative standard error is this small.
        guide: an `Instanton` or a list of them to start from; a tilt `v(t, x)`, shaped like an instanton's control,
            which adds `σv` to the drift; or False, to look for no instanton. By default they are searched for.
        seed: repeats a run. By default a fresh one is drawn, and the result tells it.
        scheme: "euler" or "second_order". "auto" is the first when the problem has `steps`, and else the second,
            as it also is for a passage with no horizon.
        starts: how many first guesses the search for instantons tries. With 1, no other route is looked for.
        paths: True, or a list of times, to keep the weighted paths of the hits at the nearest grid points.
        repeats: run this many independent experiments of `samples` particles as one batch, and pool them.
        max_steps: for a `FirstPassage` with no horizon, the budget of steps for each path.
        strict: with False, a run that misses `rtol` or that budget is returned with `converged` false.
        group: a `torch.distributed` group whose ranks share the particles. Each rank gets the whole result.
        callback: called once a round with `iteration`, `samples`, `hits`, `log_value` and `relative_error`.
        checkpoint: a file to which the run is saved as it goes, and from which it resumes bit for bit.

    Raises:
        ConvergenceError: when the budget ends before `rtol` is met or the paths stop, or when a guided method finds
            no instanton.
    """
    kind, value = one_of(above=above, below=below, multiplier=multiplier)
    chosen, eps, problem = choose_method(method, METHODS), positive_number(eps, "eps"), require_problem(problem)
    effort = Effort.read(samples, rtol, repeats, problem.derivatives == "differences")
    if weight is not None and (differentiable or repeats is not None):
        raise InputError("weight does not go with differentiable or repeats. Leave one out.")
    starts = None if starts is None else whole_number(starts, "starts")
    run = Estimation(kind, eps, chosen, effort, seed, scheme, guide, starts, paths, max_steps, weight, strict)
    run = replace(run, differentiable=differentiable and torch.is_grad_enabled(), watchers=(progress, callback, group))
    with together(group), plain_torch_modes():
        return _table(run, problem, value, checkpoint)


def _table(run: "Estimation", problem: Problem, value: Any, checkpoint: PathLike | None) -> Estimate:
    """One run for each row of a sweep and each threshold. They share their seed, so that their errors vary smoothly."""
    if problem.sweep is not None:
        rows, name = problem.rows(), "rows of the sweep"
        cases = [(row, value, each) for row, each in zip(rows, swept_weights(run.weight, problem, rows), strict=True)]
    else:
        with torch.no_grad():
            bound = bind_for_sampling(problem, run.eps)
        if (levels := thresholds_of(bound[0], run.kind, value)) is None:
            return run.answer(problem, bound, value, checkpoint)[0]
        cases, name = [(problem, level, run.weight) for level in levels], "thresholds"

    def solve(row: int) -> Estimate:
        nonlocal run
        own, level, weight = cases[row]
        result = _table(replace(run, weight=weight), own, level, numbered(checkpoint, row))
        run = run if checkpoint is not None else replace(run, seed=result.seed)
        return result

    return tabulated(solve, len(cases), name)


@dataclass(frozen=True)
class Estimation:
    """The checked arguments of `estimate`. `watchers` are its progress, callback and group."""

    kind: str
    eps: float
    method: SamplingMethod
    effort: Effort
    seed: int | None
    scheme: str = "auto"
    guide: Any = None
    starts: int | None = None
    paths: Any = False
    max_steps: int = MAX_STEPS
    weight: Any = None
    strict: bool = True
    differentiable: bool = False
    holds_ends: bool = False
    """Whether the tally is to hold the last row of every hit."""
    watchers: tuple[Any, Any, Any] = (False, None, None)

    @torch.no_grad()
    def answer(
        self, problem: Problem, binding: tuple[BoundProblem, InputError | None], value: Any, checkpoint: PathLike | None
    ) -> tuple[Estimate, Task, Tally]:
        """The estimate at one level, with what it was made from."""
        (bound, trouble), effort, (progress, callback, group) = binding, self.effort, self.watchers
        if self.differentiable:
            for_gradient(problem, self.eps)  # what has no gradient is refused before the run
        plain = self._inquiry(bound, trouble, value)
        inquiry = plain.keeping_all(self.differentiable) if self._needs else plain
        question, like, budget = (
            inquiry.question,
            bound.system.start.detach(),
            _step_budget(bound, self.max_steps, self.paths),
        )
        question = replace(question, level=question.level.detach())
        moments = self.paths if isinstance(self.paths, bool) else checked_times(self.paths, bound.horizon, like)
        planner = Planner(inquiry.bound, question, self.guide, trouble, effort.bias_tolerance)
        weight, is_whole = (None, False) if self.weight is None else read_weight(self.weight, problem, question.kernel)

        def identify() -> dict[str, Any]:
            options = {
                "eps": self.eps,
                "scheme": self.scheme,
                "starts": self.starts,
                "paths": moments,
                "max_steps": budget,
            }
            if self._needs:
                t, x, _ = sample_points(bound.system)
                rows = torch.nn.functional.pad(x, (0, question.kernel.width - x.shape[1]))
                options["reading"] = [self._needs, weight and weight(t[:2], torch.stack([rows, rows], 1))]
            return {
                **bound.identity(),
                self.kind: inquiry.given,
                **options,
                **vars(effort),
                **_identity(self.method, planner),
            }

        size, trail = None if effort.rtol else effort.samples, trail_of(bound.system, bound.functional)
        total = size and size * (effort.repeats or 1)
        with Rounds(
            "estimate", progress, callback, checkpoint, identify, trail, self.seed, group, like, total
        ) as rounds:
            needs_guide = self.method.uses_instanton or planner.guess is not None
            kernel, times, found = rounds.ranks.each(lambda: planner.plan(self.starts, needs_guide))
            for reference in found.references:
                rounds.checkpoint.visit(times, reference.path[:, : kernel.size])
            task = Task(
                replace(question, kernel=kernel), times, found, _kept(moments, times), size, not bound.steps, budget
            )
            if self._needs:
                is_whole |= self.differentiable and bool(bound.system.controls)
                kept = range(len(times)) if is_whole else sorted({*task.kept, task.steps})
                held = math.inf if self.holds_ends else _HELD * self.differentiable
                task = replace(task, kept=tuple(kept), reading=Reading(task.kept, weight, held))
            sampler = rounds.ranks.each(lambda: self.method.prepare(task, rounds))
            coarse = rounds.ranks.each(lambda: coarse_run(sampler, rounds.side_stream(1)))
            seen = rounds.ranks.each(
                lambda: None if self.starts == 1 else witness(inquiry.bound, sampler, rounds.side_stream(2))
            )
            tally, converged = effort.spend(sampler, rounds)
        sampler = sampler if coarse is None else with_bias(sampler, tally, coarse)
        result = summarise(sampler, tally, rounds.seed, converged, effort.repeats)
        found_doubts = witness_doubts(None if weight else seen, result) + self._guide_doubts(
            binding, value, task, rounds, result
        )
        if tally.furthest and not self.holds_ends and inquiry.given.numel() == 1:
            furthest = max(tally.furthest)
            found_doubts += shock_doubts(self.beyond(problem, binding, furthest, rounds.seed), furthest, result)
        if self.differentiable:
            result, found_doubts = self._with_gradient(
                problem, value, sampler.task, tally, result, found_doubts, rounds
            )
        for doubt in vouched(result, sampler, tally, effort, self.strict, found_doubts):
            warn(doubt)
        for reference in task.guide.references[:1]:  # a field warns if its grid is too coarse for the event
            kernel.system.flow.describe(reference.path[:, : kernel.size])
        return result, sampler.task, tally

    def beyond(self, problem: Problem, binding: Any, furthest: float, seed: int) -> Hits | None:
        """The hits of a small run that starts where those of a full one end, if it has any."""
        if self.starts == 1 or binding[0].functional.is_costly or isinstance(self.method, MonteCarlo):
            return None
        run = replace(self, effort=Effort(2 * LARGE_SAMPLE, None, None), seed=seed + 2**39, strict=False, paths=False)
        run = replace(run, method=AutoSampling(), holds_ends=True, watchers=(False, None, self.watchers[2]))
        with muted():
            result, task, tally = run.answer(problem, binding, furthest if self.kind == "above" else -furthest, None)
        return Hits.of(task, tally) if result.hits else None

    @property
    def _needs(self) -> str:
        """The argument, if any, that reads more of a hit than its weight."""
        return (
            "differentiable"
            if self.differentiable
            else "weight"
            if self.weight is not None
            else "quantile" * self.holds_ends
        )

    def _inquiry(self, bound: BoundProblem, trouble: InputError | None, value: Any, needs: str = "") -> Inquiry:
        is_plain = isinstance(self.method, MonteCarlo)
        return Inquiry.of(bound, trouble, self.kind, value, self.eps, self.scheme, is_plain, needs or self._needs)

    def _guide_doubts(self, binding: Any, value: Any, task: Task, rounds: Rounds, result: Estimate) -> list[str]:
        """Whether a tilt of the user's misses a part of the event. The default sampler shows that."""
        is_followed = task.guide.push is not None and result.method in ("importance", "cloning") and result.hits
        if not is_followed or self.starts == 1 or not task.question.is_threshold:
            return []
        with muted():
            if task.max_steps is None and task.kernel.functional.avoid is None:
                teacher = self._inquiry(binding[0], binding[1], value, "guide").teacher(
                    rounds, LARGE_SAMPLE, task.times
                )
                return guide_doubts(task, teacher, rounds.side_stream(3), result)
            other = Splitting().prepare(replace(task, samples=4 * LARGE_SAMPLE, kept=()), rounds.alone())
            seen = other.draw_alone(4 * LARGE_SAMPLE // other.members, rounds.side_stream(3)).replicates
        return witness_doubts(seen, result, "guide", "splitting")

    def _with_gradient(
        self, problem: Problem, value: Any, task: Task, tally: Tally, result: Estimate, found: list[str], rounds: Rounds
    ) -> tuple[Estimate, list[str]]:
        with torch.enable_grad():
            bound = replace(for_gradient(problem, self.eps), steps=None if task.is_continuous else task.steps)
            # A kernel keeps the weights of its steps, which must have a graph in one of the two.
            plain, tracked = (self._inquiry(bound, None, value).keeping_all(draws=True).question for _ in range(2))
            change = 0 * sum(
                each.nan_to_num(0, 0, 0).sum() for each in use_tensors(bound.system, bound.functional, value)
            )
        if tally.hits:
            history, log_weights = (torch.cat(column) for column in list(zip(*tally.held, strict=True))[:2])
            places, log_weights = thinned(log_weights, max(_HELD, result.samples // 10))
            slope, more = log_gradient(
                task, plain, tracked, history[places], log_weights.softmax(0), rounds.side_stream(4)
            )
            found = found + more
        with torch.enable_grad():
            change = change + slope if tally.hits else change
            return replace(result, log_value=result.log_value + change, value=result.value * (1 + change)), found


def _step_budget(bound: BoundProblem, max_steps: Any, paths: Any) -> int | None:
    """`max_steps`, if the paths have no horizon."""
    if not (bound.functional.passage and bound.horizon == math.inf):
        return None
    if paths is not False:
        raise InputError("paths needs a finite horizon. The result has the hitting times and states in any case.")
    return whole_number(max_steps, "max_steps")


def _kept(moments: bool | list[float], times: torch.Tensor) -> tuple[int, ...]:
    if isinstance(moments, bool):
        return tuple(range(len(times) * moments))
    return tuple(sorted(set((times[:, None] - times.new_tensor(moments)).abs().argmin(0).tolist())))


def _identity(method: SamplingMethod, planner: Planner) -> dict[str, Any]:
    """What tells this method and guide from others. The user's functions are known by a few of their values."""
    t, x, _ = sample_points(planner.kernel.system)
    settings = {name: value for name, value in vars(method).items() if not callable(value)}
    if (score := getattr(method, "score", None)) is not None:
        settings["score"] = user_score(planner.kernel, t, score)(0, x)
    pushed = None if planner.push is None else planner.push(t[0], x)
    guesses = planner.guess if isinstance(planner.guess, (list, tuple)) else [planner.guess]
    return {
        "method": [method.name, settings],
        "guide": [pushed, planner.guess is None, planner.search.trouble is None],
        "guesses": identity_of_guesses(guesses, x),
    }


def with_bias(sampler: Sampler, tally: Tally, coarse: CoarseRun) -> Sampler:
    """The `sampler` with the bias of its step, as a `coarse` run tells it."""
    bias, task = coarse.bias(tally.replicates.log_mean, sampler.relative_error(tally.replicates)), sampler.task
    return replace(sampler, task=replace(task, guide=replace(task.guide, step_bias=bias.value), sure_bias=bias.sure))


def vouched(
    result: Estimate, sampler: Sampler, tally: Tally, effort: Effort, strict: bool, more: list[str]
) -> list[str]:
    """Raise if the run fell short, and else list all that makes `result` less accurate than it looks."""
    found = doubts(sampler, tally, result) + more + rounding_doubts(sampler.task, result)
    if strict and tally.undecided:
        raise ConvergenceError(_unfinished(sampler.task, result), result)
    if strict and not result.converged:
        raise ConvergenceError(" ".join([_shortfall(result, effort), *found]), result)
    found += wall_doubts(sampler.task.guide.wall_bias, float(result.relative_error))
    return found + _grid_doubts(sampler.task, tally, effort)


def _shortfall(result: Estimate, effort: Effort) -> str:
    return (
        f"The budget of {result.samples} particles ended at a relative error of {float(result.relative_error):.2g}, "
        f"and rtol is {effort.rtol:g}. Raise samples, which is the budget, raise rtol, or choose another method."
    )


def _unfinished(task: Task, result: Estimate) -> str:
    return (
        f"The budget of max_steps={task.max_steps} steps of length {task.dt:.3g} ended with a share of "
        f"{result.undecided:.3g} of the paths still under way, so {float(result.value):.3g} is only a lower bound. The "
        "passage may never come: give an avoid that ends the other paths, or a finite horizon, or raise max_steps."
    )


def _grid_doubts(task: Task, tally: Tally, effort: Effort) -> list[str]:
    """A warning if the grid was ours to choose, and its bias is still the greater part of the error."""
    if task.is_continuous and task.guide.references and math.isnan(task.guide.step_bias):
        return [
            f"The instanton could not be solved on the sampler's {task.steps} steps, so what they cost is unknown and "
            "not in the error bar. Give the problem more steps, and compare."
        ]
    if abs(task.own_bias) <= max(tally.replicates.relative_error, 3 * effort.bias_tolerance):
        return []
    steps = task.steps if task.max_steps is None else f"a unit of time's {math.ceil(1 / task.dt)}"
    return [
        f"On {steps} steps, the time step still shifts log_value by about {task.own_bias:.2g}, which is most of "
        "its error bar. Give the problem more steps, or subtract step_bias."
    ]
