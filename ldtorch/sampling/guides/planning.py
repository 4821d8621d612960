"""Before any particle moves: the horizon, the grid, the guide on it, and what the time step costs."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from ldtorch.binding.arguments import placement
from ldtorch.binding.batching import modules_of, takes_time
from ldtorch.binding.probes import probe
from ldtorch.binding.wrappers import converting
from ldtorch.equilibria.stability import spectrum
from ldtorch.errors import InputError, warn
from ldtorch.instantons.control import Control
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.result import Instanton
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.lockstep import run, together
from ldtorch.numerics.repeatable import running_sum
from ldtorch.problems.problem import BoundProblem
from ldtorch.sampling.guides.audit import Audit
from ldtorch.sampling.guides.families import with_ridge, with_shifts
from ldtorch.sampling.guides.guide import Guide, ReferencePath, SearchDeclined
from ldtorch.sampling.guides.question import Question
from ldtorch.sampling.guides.references import control_of, loss_of, reference_from, skeleton_problem
from ldtorch.sampling.guides.routes import InstantonSearch
from ldtorch.sampling.guides.walls import wall_step
from ldtorch.sampling.kernels.kernel import MarkovKernel, StateFunction
from ldtorch.sampling.kernels.steps import MOST_STEPS, open_step, resolving_steps, time_grid, warn_of_pulses
from ldtorch.sampling.kernels.stopping.kernel import StoppingKernel

# A stationary state is sampled after this many of its slowest relaxation times.
_RELAXATIONS = 6.0
# A state is in another basin if it keeps this share of its distance for that long.
_NOT_BACK = 0.9
_REFINEMENTS, _MOST_GROWTH = 4, 16


class Planner:
    """Lays out the times and the guide for a question, from what the `search` finds.

    `given` is the user's `guide` argument, `trouble` the reason why the model has no gradient if it has none, and
    `tolerance` the bias in `log P` at which a grid is fine enough.
    """

    def __init__(
        self, bound: BoundProblem, question: Question, given: Any, trouble: Exception | None, tolerance: float
    ) -> None:
        self.bound, self.kernel, self.tolerance = bound, question.kernel, tolerance
        self.guess = given if isinstance(given, (Instanton, Control, list, tuple)) else None
        self.push = user_push(self.kernel, given) if callable(given) and self.guess is None else None
        if given is False:
            trouble = SearchDeclined("guide=False has switched the search off.")
        elif given is not None and self.guess is None and self.push is None:
            raise InputError(f"guide must be an Instanton, a list of them, a tilt v(t, x) or False, not {given!r:.60}.")
        self.search = InstantonSearch(bound, question, self.guess, trouble, tolerance)

    def plan(self, starts: int | None, needs_guide: bool) -> tuple[MarkovKernel, Tensor, Guide]:
        """The kernel over the horizon, the grid and the guide.

        Unless the method `needs_guide`, one instanton is sought, for `step_bias` alone.
        """
        given, like = self.bound.steps, self.kernel.system.start
        if self.bound.horizon == math.inf and isinstance(self.kernel, StoppingKernel):
            factor, bend = self._walls(self.kernel, dt := open_step(self.kernel, given), math.inf)
            times = time_grid(dt / factor, 1, like)
            return self.kernel, times, replace(self._guide(self.search.question, times, []), wall_bias=bend)
        needs_guide = needs_guide and self.push is None
        is_wanted = needs_guide or self.bound.horizon > 0  # with no time steps there is no bias to measure
        instantons = self.search.run(starts if needs_guide else 1, needs_guide) if is_wanted else []
        kernel = self.kernel.over(horizon := self._horizon(instantons))
        question = replace(self.search.question, kernel=kernel)
        warn_of_pulses(kernel, horizon, given)
        # Rare paths are rougher than typical ones, and with no instanton nothing will tell by how much.
        steps = given or resolving_steps(kernel, horizon, spare=1 if instantons else 2)
        if not given and kernel.is_divisible and instantons and horizon:
            # The guide must be stable on this grid.
            steps = max(steps, self.search.coarsest.steps)
        factor, bend = self._walls(kernel, horizon / max(steps, 1), horizon)
        steps = first_steps = given or min(steps * factor, MOST_STEPS)
        for refinement in range(_REFINEMENTS):
            guide = self._guide(question, times := time_grid(horizon, steps, like), instantons)
            known = float(instantons[0].action_error) / kernel.eps if instantons else 0.0
            excess = (self._bias_bound(question, guide, times, instantons) - known) / self.tolerance
            if given or not excess > 1 or steps >= MOST_STEPS or refinement == _REFINEMENTS - 1:
                break
            steps = min(math.ceil(steps * min(1.15 * excess ** (1 / kernel.order), _MOST_GROWTH)), MOST_STEPS)
        if guide.references and steps:
            problem = skeleton_problem(self.bound, question, times)
            if self.bound.horizon == math.inf:
                _warn_of_another_basin(problem, guide.references[0])
            if needs_guide:
                guide = self._completed(problem, question, guide, instantons[0], starts != 1)
        return kernel, times, replace(guide, wall_bias=bend and bend * first_steps / steps)

    def _walls(self, kernel: MarkovKernel, dt: float, horizon: float) -> tuple[int, float]:
        """The factor by which a boundary shortens steps that are ours to choose, and the bias that it leaves."""
        if not (self.search.question.is_threshold and horizon):
            return 1, 0.0
        tolerance = math.inf if self.bound.steps else self.tolerance
        return wall_step(kernel, self.search.question.level, dt, horizon, tolerance)

    def _completed(
        self, problem: ControlProblem, question: Question, guide: Guide, best: Instanton, audits: bool
    ) -> Guide:
        """`guide` with the families of its routes, and with those that an audit finds missing."""
        references, is_sphere = with_ridge(problem, question, with_shifts(problem, question, list(guide.references)))
        guide = replace(guide, references=tuple(references), is_partial=is_sphere)
        if is_sphere or not (audits and Audit.serves(question)):
            return guide
        guide = Audit(problem, question).completed(guide)
        first = guide.references[0]
        if first.shifted or first.end < problem.steps or first.loss > references[0].loss - self.kernel.eps:
            return guide
        # The step's bias is that of the route which the paths take.
        if (found := self.search.follow(best, problem.times, *problem.split(control_of(problem, first)))) is None:
            return guide
        return replace(guide, step_bias=(loss_of(found, question) - first.loss) / self.kernel.eps)

    def _bias_bound(self, question: Question, guide: Guide, times: Tensor, instantons: list[Instanton]) -> float:
        """The size of the step's bias. Under multiplicative noise it can vanish on one grid by chance."""
        bias, system = abs(guide.step_bias), self.kernel.system
        if (
            self.bound.steps
            or system.noise.additive
            or not isinstance(system.noise, GaussianNoise)
            or len(times) < 3
            or not bias < self.tolerance
        ):
            return bias
        coarser = self._guide(question, time_grid(float(times[-1]), len(times) // 2, times), instantons[:1])
        return max(bias, abs(coarser.step_bias) / 2 ** (self.kernel.order + 1))

    def _horizon(self, instantons: list[Instanton]) -> float:
        """The horizon, or for a stationary question a burn-in that outlasts the relaxation and the instanton."""
        if self.bound.horizon < math.inf:
            return self.bound.horizon
        if isinstance(trouble := self.search.trouble, InputError) and not isinstance(trouble, SearchDeclined):
            raise InputError(f"The burn-in for a stationary question cannot be found. {trouble}")
        system = self.search.coarsest.system
        modes = spectrum(system, system.start)
        rates = -modes.rates[modes.rates < -modes.margin]
        lengths = [_RELAXATIONS / float(rates.min())] if len(rates) else [-float(self.search.coarsest.times[0])]
        for instanton in instantons:
            spent = running_sum(instanton.grid.diff() * instanton.pieces.square().sum(-1) / 2)
            lengths.append(-float(instanton.grid[(spent <= self.tolerance * self.kernel.eps / 10).sum()]))
        return math.ceil(max(*lengths, 1)) if system.is_discrete else max(lengths)

    def _guide(self, question: Question, times: Tensor, instantons: list[Instanton]) -> Guide:
        exact, trouble = question.kernel.exact, self.search.trouble
        guide = Guide(
            push=self.push,
            given=self.guess is not None,
            step_bias=0.0 if exact else math.nan,
            trouble=trouble,
            search=self.search.summary,
            caveats=self.search.caveats,
        )
        if not instantons:
            return guide
        problem = skeleton_problem(self.bound, question, times)
        _, noiseless, rest, *_ = problem.roll_out(problem.zeros())
        least = loss_of(instantons[0], question)
        if question.is_threshold and (least == 0 or question.meets(noiseless)):
            return replace(guide, step_bias=0.0 if exact else least / self.kernel.eps)
        blows_up = f"blows up on {problem.steps} steps. Use more."
        if not rest.isfinite().all():
            return replace(guide, trouble=InputError(f"The noiseless path {blows_up}"))
        solved = run(
            together(reference_from(problem, question, noiseless, each, self.search.rtol / 10) for each in instantons)
        )
        references = sorted((each for each, _ in solved if each.path.isfinite().all()), key=lambda each: each.loss)
        if not references:
            return replace(guide, trouble=InputError(f"The instanton {blows_up}"))
        if solved[0][1] and not exact:
            guide = replace(guide, step_bias=(least - references[0].loss) / self.kernel.eps)
        return replace(guide, references=tuple(references), rest=rest[:, : references[0].path.shape[1]])


def _warn_of_another_basin(problem: ControlProblem, reference: ReferencePath) -> None:
    """Warn if the flow does not lead back from the end of a `reference` to the stationary state that it left."""
    rest, end = reference.path[0], reference.path[-1]
    start, pieces = pad(end, (0, problem.stepper.width - len(end))), problem.split(problem.zeros())[1]
    later = problem.engine.run(start, pieces, [problem.steps]).states[-1, : len(end)]
    if (later - rest).norm() > _NOT_BACK * (end - rest).norm():
        warn(
            "The event lies outside the basin of start, so this is its chance at the end of the burn-in, and not in "
            "the stationary state. Give a finite horizon, or weigh the basins with ld.transition_time."
        )


def user_push(kernel: MarkovKernel, function: Callable[..., Any]) -> StateFunction:
    """The user's tilt `v(t, x)`, shaped like an instanton's control, in the kernel's coordinates."""
    system = kernel.system
    start, timed = system.start.detach(), takes_time(function, "guide")
    if (like := placement(None, modules_of(function))).dtype != start.dtype and modules_of(function):
        for place in range(1 + timed):  # any tilt is unbiased, so a network may work in a dtype of its own
            function = converting(function, place, lambda values: values.to(like.dtype))
    batched = probe(function, "guide", system.space.unpack(start), time_dependent=timed, differentiable=False)
    noises = system.noise.unpack(start.new_zeros(()), start, start.new_zeros(system.controls)).shape
    if not system.controls or (batched.shape != noises and not batched.shape.numel() == noises.numel() == 1):
        raise InputError(
            f"guide returned shape {tuple(batched.shape)} for noise of shape {tuple(noises)}. Return one tilt for each "
            "noise: the drift gains σ times it."
        )

    def push(t: Tensor, rows: Tensor) -> Tensor:
        x = rows[:, : system.size]
        values = batched(t, system.space.observed(x)).reshape(len(x), *noises)
        return system.noise.pack(t, x, values) if isinstance(system.noise, GaussianNoise) else values

    return push
