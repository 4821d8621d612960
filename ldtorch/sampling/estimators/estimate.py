"""`estimate`: a probability by sampling, with an error bar."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch

from ldtorch.binding.arguments import choose_method, one_of, positive_number, whole_number
from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.instantons.guesses import identity_of_guesses
from ldtorch.models.fingerprints import sample_points
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.problems.problem import BoundProblem, Problem, require_problem, trail_of
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import together
from ldtorch.runtime.storage import PathLike
from ldtorch.sampling.estimators.auto import AutoSampling
from ldtorch.sampling.estimators.cloning import Cloning
from ldtorch.sampling.estimators.coarse import CoarseRun
from ldtorch.sampling.estimators.doubts import doubts
from ldtorch.sampling.estimators.effort import Effort
from ldtorch.sampling.estimators.independent import Importance, MonteCarlo
from ldtorch.sampling.estimators.passage import coarse_run
from ldtorch.sampling.estimators.paths import checked_times
from ldtorch.sampling.estimators.result import Estimate, summarise
from ldtorch.sampling.estimators.rounding import rounding_doubts
from ldtorch.sampling.estimators.sampler import Sampler, SamplingMethod
from ldtorch.sampling.estimators.splitting import Splitting
from ldtorch.sampling.estimators.witness import witness, witness_doubts
from ldtorch.sampling.guides.planning import Planner
from ldtorch.sampling.guides.question import pose
from ldtorch.sampling.guides.scores import user_score
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.guides.walls import wall_doubts
from ldtorch.sampling.kernels.kernel import MAX_STEPS
from ldtorch.sampling.kernels.steps import own_steps
from ldtorch.sampling.smc.rounds import Rounds
from ldtorch.sampling.smc.tally import Moments, Tally

METHODS: dict[str, type[SamplingMethod]] = {
    method.name: method for method in (AutoSampling, MonteCarlo, Importance, Cloning, Splitting)
}


def estimate(
    problem: Problem,
    *,
    above: Any = None,
    below: Any = None,
    multiplier: Any = None,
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
        method: "monte_carlo", "importance", "cloning", "splitting", a settings object, or "auto" for a pilot run.
        samples: the number of particles, by default 10,000. With `rtol` it is the budget.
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
    chosen, eps = choose_method(method, METHODS), positive_number(eps, "eps")
    effort, starts = Effort.read(samples, rtol, repeats), None if starts is None else whole_number(starts, "starts")
    with together(group), plain_torch_modes(), torch.no_grad():
        bound, trouble = _bind(require_problem(problem).at_noise(eps))
        question = pose(bound, kind, bound.level(value, kind).detach(), eps, scheme, isinstance(chosen, MonteCarlo))
        like, budget = bound.system.start.detach(), _step_budget(bound, max_steps, paths)
        moments = paths if isinstance(paths, bool) else checked_times(paths, bound.horizon, like)
        planner = Planner(bound, question, guide, trouble, effort.bias_tolerance)

        def identify() -> dict[str, Any]:
            options = {"eps": eps, "scheme": scheme, "starts": starts, "paths": moments, "max_steps": budget}
            return {**bound.identity(), kind: question.level, **options, **vars(effort), **_identity(chosen, planner)}

        size, trail = None if rtol else effort.samples, trail_of(bound.system, bound.functional)
        total = size and size * (effort.repeats or 1)
        with Rounds("estimate", progress, callback, checkpoint, identify, trail, seed, group, like, total) as rounds:
            needs_guide = chosen.uses_instanton or planner.guess is not None
            kernel, times, found = rounds.ranks.each(lambda: planner.plan(starts, needs_guide))
            for reference in found.references:
                rounds.checkpoint.visit(times, reference.path[:, : kernel.size])
            task = Task(
                replace(question, kernel=kernel), times, found, _kept(moments, times), size, not bound.steps, budget
            )
            sampler = rounds.ranks.each(lambda: chosen.prepare(task, rounds))
            coarse = rounds.ranks.each(lambda: coarse_run(sampler, rounds.side_stream(1)))
            seen = rounds.ranks.each(lambda: None if starts == 1 else witness(bound, sampler, rounds.side_stream(2)))
            tally, converged = effort.spend(sampler, rounds)
        sampler = sampler if coarse is None else _with_bias(sampler, tally, coarse)
        result = summarise(sampler, tally, rounds.seed, converged, effort.repeats)
    _vouch(result, sampler, tally, effort, strict, seen)
    return result


def _bind(problem: Problem) -> tuple[BoundProblem, InputError | None]:
    """The bound problem, and the reason why it has no gradient, if it has none."""
    try:
        bound, trouble = problem.bind(), None
    except InputError as error:
        bound, trouble = problem.bind(differentiable=False), error
    return replace(bound, steps=own_steps(bound.system, bound.horizon, bound.steps)), trouble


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


def _with_bias(sampler: Sampler, tally: Tally, coarse: CoarseRun) -> Sampler:
    bias, task = coarse.bias(tally.replicates.log_mean, sampler.relative_error(tally.replicates)), sampler.task
    return replace(sampler, task=replace(task, guide=replace(task.guide, step_bias=bias.value), sure_bias=bias.sure))


def _vouch(
    result: Estimate, sampler: Sampler, tally: Tally, effort: Effort, strict: bool, seen: Moments | None
) -> None:
    """Raise if the run fell short, and warn of all that makes `result` less accurate than it looks."""
    found = doubts(sampler, tally, result) + witness_doubts(seen, result) + rounding_doubts(sampler.task, result)
    if strict and tally.undecided:
        raise ConvergenceError(_unfinished(sampler.task, result), result)
    if strict and not result.converged:
        raise ConvergenceError(" ".join([_shortfall(result, effort), *found]), result)
    found += wall_doubts(sampler.task.guide.wall_bias, float(result.relative_error))
    for doubt in found + _grid_doubts(sampler.task, tally, effort):
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)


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
