"""`estimate`: a probability by sampling, with an error bar."""

import dataclasses
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch

from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.numerics.arguments import choose_method, one_of, positive_number, whole_number
from ldtorch.numerics.derivatives import outside_inference_mode
from ldtorch.problems.problem import Problem, Setting, require_problem
from ldtorch.runtime.progress import Callback, Progress
from ldtorch.runtime.storage import PathLike
from ldtorch.sampling.auto import AutoSampling
from ldtorch.sampling.cloning import Cloning
from ldtorch.sampling.independent import Importance, MonteCarlo
from ldtorch.sampling.passage.pace import MAX_STEPS
from ldtorch.sampling.paths import checked_times
from ldtorch.sampling.planning import Planner
from ldtorch.sampling.posing import pose
from ldtorch.sampling.result import Estimate, doubts, has_collapsed, summarise
from ldtorch.sampling.rounds import Rounds
from ldtorch.sampling.sampler import Sampler, SamplingMethod, Task
from ldtorch.sampling.scores import user_score
from ldtorch.sampling.simulated import own_steps
from ldtorch.sampling.splitting import Splitting
from ldtorch.sampling.tally import Tally

METHODS: dict[str, type[SamplingMethod]] = {
    method.name: method for method in (AutoSampling, MonteCarlo, Importance, Cloning, Splitting)
}
_DEFAULT_SAMPLES = 10_000
# `rtol` alone may spend this many numbers times steps, a few minutes of one core, on at most this many particles.
_DEFAULT_WORK, _MOST_SAMPLES = 1e10, 10**8
# What `rtol` draws before it believes an error bar: particles that are independent, or else groups.
_FIRST_PARTICLES, _FIRST_GROUPS = 2000, 24
# A grid is fine enough when its bias is this share of the statistical error, or has fallen to this.
_BIAS_SHARE, _LEAST_BIAS = 0.3, 3e-4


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
        scheme: "euler" or "second_order". "auto" is the first when the problem has `steps`, and else the second.
        starts: how many first guesses the search for instantons tries.
        paths: True, or a list of times, to keep the weighted paths of the hits at the nearest grid points.
        repeats: run this many independent experiments of `samples` particles as one batch, and pool them.
        max_steps: for a `FirstPassage` with no horizon, the budget of steps for each path.
        strict: with False, a run that misses `rtol` or that budget is returned with `converged` false.
        group: a `torch.distributed` group whose ranks share the particles. Each rank gets the whole result.
        callback: called once a round with `iteration`, `samples`, `hits`, `log_value` and `relative_error`.
        checkpoint: a file to which finished rounds are saved, and from which the run resumes bit for bit.

    Raises:
        ConvergenceError: when the budget ends before `rtol` is met or the paths stop, or when a guided method finds
            no instanton.
    """
    kind, value = one_of(above=above, below=below, multiplier=multiplier)
    chosen, eps, effort = (
        choose_method(method, METHODS),
        positive_number(eps, "eps"),
        _Effort.read(samples, rtol, repeats),
    )
    starts = None if starts is None else whole_number(starts, "starts")
    with outside_inference_mode(), torch.no_grad():
        setting, trouble = _bind(require_problem(problem).at_noise(eps))
        setting = replace(setting, steps=own_steps(setting.dynamics, setting.horizon, setting.steps))
        question = pose(setting, kind, setting.level(value, kind).detach(), eps, scheme, isinstance(chosen, MonteCarlo))
        chain, like = question.chain, setting.dynamics.start.detach()
        budget = whole_number(max_steps, "max_steps") if setting.gauge.passage and setting.horizon == math.inf else None
        if budget and paths is not False:
            raise InputError("paths needs a finite horizon. The result has the hitting times and states in any case.")
        moments = paths if isinstance(paths, bool) else checked_times(paths, setting.horizon, like)
        planner = Planner(setting, question, guide, trouble, effort.bias_tolerance)

        def identify() -> dict[str, Any]:
            options = {"eps": eps, "scheme": scheme, "starts": starts, "paths": moments, **dataclasses.asdict(effort)}
            options["max_steps"] = budget
            return {**setting.identity(), kind: question.level, **options, **_identity(chosen, planner)}

        with Rounds(seed, group, checkpoint, identify, like) as rounds:
            times, found = planner.plan(starts, chosen.uses_instanton or planner.guess is not None)
            task = Task(
                chain,
                question,
                times,
                found,
                _kept(moments, times),
                None if rtol else effort.samples,
                not setting.steps,
                budget,
            )
            sampler = chosen.prepare(task, rounds)
            tally, converged = _run(sampler, effort, rounds, progress, callback)
        result = summarise(sampler, tally, rounds.seed, converged, effort.repeats)
    if strict and tally.undecided:
        raise ConvergenceError(_unfinished(task, result), result)
    if strict and not converged:
        raise ConvergenceError(" ".join([_shortfall(result, effort), *doubts(sampler, tally, result)]), result)
    for doubt in doubts(sampler, tally, result) + _grid_doubts(task, tally, effort):
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return result


@dataclass(frozen=True)
class _Effort:
    """How long to sample: `repeats` times `samples` particles, or until `rtol` with `samples` as the budget."""

    samples: int | None
    rtol: float | None
    repeats: int | None

    @classmethod
    def read(cls, samples: Any, rtol: Any, repeats: Any) -> "_Effort":
        if rtol is not None and repeats is not None:
            raise InputError("repeats runs experiments of a fixed size. Give samples instead of rtol.")
        if rtol is not None and not positive_number(rtol, "rtol") < 1:
            raise InputError(f"rtol is a relative error, so it must be below 1, not {rtol!r}.")
        default = _DEFAULT_SAMPLES if rtol is None else None
        return cls(
            default if samples is None else whole_number(samples, "samples", least=4),
            None if rtol is None else float(rtol),
            None if repeats is None else whole_number(repeats, "repeats"),
        )

    @property
    def bias_tolerance(self) -> float:
        error = self.rtol or ((self.samples or 1) * (self.repeats or 1)) ** -0.5
        return max(_BIAS_SHARE * min(error, 0.1), _LEAST_BIAS)

    def budget(self, sampler: Sampler) -> int:
        """The most replicates to draw."""
        work = max(sampler.task.steps, 1) * sampler.task.chain.width * sampler.cost
        samples = self.samples or max(int(min(_DEFAULT_WORK / work, _MOST_SAMPLES)), _DEFAULT_SAMPLES)
        return max(samples // sampler.members, 2) * (self.repeats or 1)

    def wanted(self, sampler: Sampler, tally: Tally) -> int:
        """How many more replicates seem to be needed, whatever the budget."""
        count = tally.replicates.count
        if self.rtol is None:
            return self.budget(sampler) - count
        first = _FIRST_PARTICLES if sampler.members == 1 else _FIRST_GROUPS
        if count < min(first, self.budget(sampler)):
            return first - count
        if not tally.hits or has_collapsed(sampler, tally):
            return 3 * count
        room = max(self.rtol**2 - sampler.task.own_bias**2, self.rtol**2 / 4)
        excess = sampler.relative_error(tally.replicates) ** 2 / room
        return 0 if excess <= 1 else math.ceil(count * (1.1 * excess - 1))


def _bind(problem: Problem) -> tuple[Setting, InputError | None]:
    """The problem's setting, and the reason why it has no gradient, if it has none."""
    try:
        return problem.bind(), None
    except InputError as error:
        return problem.bind(differentiable=False), error


def _kept(moments: bool | list[float], times: torch.Tensor) -> tuple[int, ...]:
    if isinstance(moments, bool):
        return tuple(range(len(times) * moments))
    return tuple(sorted(set((times[:, None] - times.new_tensor(moments)).abs().argmin(0).tolist())))


def _identity(method: SamplingMethod, planner: Planner) -> dict[str, Any]:
    """What tells this method and guide from others. The user's functions are known by a few of their values."""
    t, x, _ = planner.chain.dynamics.sample_points()
    settings = {name: value for name, value in vars(method).items() if not callable(value)}
    if (score := getattr(method, "score", None)) is not None:
        settings["score"] = user_score(planner.chain, t, score)(0, x)
    pushed = None if planner.push is None else planner.push(t[0], x)
    return {"method": [method.name, settings], "guide": [pushed, planner.guess is None, planner.trouble is None]}


def _run(
    sampler: Sampler, effort: _Effort, rounds: Rounds, progress: bool | None, callback: Callback | None
) -> tuple[Tally, bool]:
    """Draw round after round. Returns the tally, and whether the effort was enough."""
    tally, budget, ranks = rounds.state or Tally(), effort.budget(sampler), rounds.ranks
    planned = 0 if effort.rtol else budget * sampler.members
    with Progress(sampler.name, progress, callback, total=planned or None) as bar:
        while not tally.undecided and (left := min(effort.wanted(sampler, tally), budget - tally.replicates.count)) > 0:
            count = min(left, sampler.capacity * ranks.size)
            work = (tally.replicates.count + left) * sampler.members * sampler.task.steps / ranks.size
            sampler.task.chain.expect(min(sampler.capacity, budget) * sampler.members, work)
            drawn = sampler.draw_together(count, ranks, *rounds.streams())
            tally += drawn if effort.repeats else replace(drawn, logs=())
            rounds.finish(tally)
            bar.report(
                count * sampler.members,
                samples=tally.replicates.count * sampler.members,
                hits=tally.hits,
                log_value=tally.replicates.log_mean,
                relative_error=sampler.relative_error(tally.replicates),
            )
    return tally, not tally.undecided and effort.wanted(sampler, tally) <= 0


def _shortfall(result: Estimate, effort: _Effort) -> str:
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


def _grid_doubts(task: Task, tally: Tally, effort: _Effort) -> list[str]:
    """A warning if the grid was ours to choose, and its bias is still the greater part of the error."""
    if abs(task.own_bias) <= max(tally.replicates.relative_error, 3 * effort.bias_tolerance):
        return []
    return [
        f"On {task.steps} steps, the time step still shifts log_value by about {task.own_bias:.2g}, which is most of "
        "its error bar. Give the problem more steps, or subtract step_bias."
    ]
