"""Before any particle moves: the horizon, the grid, the guide on it, and what the time step costs."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.binding.batching import takes_time
from ldtorch.binding.probes import probe
from ldtorch.equilibria.stability import spectrum
from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.instantons.control import Control
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.multistart.starts import Scope
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.edge import find_edge
from ldtorch.instantons.solver.methods import LBFGS
from ldtorch.instantons.solver.solve import Solver
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.muting import muted
from ldtorch.numerics.repeatable import running_sum
from ldtorch.problems.problem import BoundProblem
from ldtorch.sampling.chain import Chain
from ldtorch.sampling.choice import MOST_STEPS, resolving_steps, time_grid, warn_of_pulses
from ldtorch.sampling.courses import course_from, loss_of, noiseless_path, twin_problem
from ldtorch.sampling.guide import NEGLIGIBLE, Course, Guide
from ldtorch.sampling.passage.chain import StoppingChain
from ldtorch.sampling.passage.pace import bounded_steps, open_step
from ldtorch.sampling.question import Question
from ldtorch.sampling.ridges import with_ridge
from ldtorch.sampling.rivals import rival_guesses
from ldtorch.sampling.shifts import with_shifts

# A guide need not be precise. The actions are solved more finely only if the bias that they give calls for it.
_ROUGH, _FINE = 1e-4, 1e-7
# The pairs of random first guesses that look for other routes: at first, and once this many routes are known.
_RIVAL_PAIRS, _MANY_ROUTES = (1, 10), 3
# The iterations that each of those gets, and the number of first guesses for a model with random inputs alone.
_RIVAL_PATIENCE, _INPUT_STARTS = 60, 4
# The iterations after which to give up on an instanton that is wanted only for `step_bias`.
_PATIENCE = 200
# A stationary state is sampled after this many of its slowest relaxation times.
_RELAXATIONS = 6.0
# A state is in another basin if it keeps this share of its distance for that long.
_NOT_BACK = 0.9
_REFINEMENTS, _MOST_GROWTH = 4, 16


class Planner:
    """Lays out the times and the guide for a question.

    `given` is the user's `guide` argument, `trouble` the reason why the model has no gradient if it has none, and
    `tolerance` the bias in `log P` at which a grid is fine enough.
    """

    def __init__(
        self, bound: BoundProblem, question: Question, given: Any, trouble: Exception | None, tolerance: float
    ) -> None:
        self.bound, self.question, self.chain = bound, question, question.chain
        self.trouble, self.tolerance = trouble, tolerance
        self.guess = given if isinstance(given, (Instanton, Control, list, tuple)) else None
        self.push = _user_push(self.chain, given) if callable(given) and self.guess is None else None
        if given is False:
            self.trouble = InputError("guide=False has switched the search off.")
        elif given is not None and self.guess is None and self.push is None:
            raise InputError(f"guide must be an Instanton, a list of them, a tilt v(t, x) or False, not {given!r:.60}.")
        self.rtol = _ROUGH
        self.solver = Solver(replace(bound, steps=None), self.rtol, scope=Scope(margin=NEGLIGIBLE * self.chain.eps))

    def plan(self, starts: int | None, needs_guide: bool) -> tuple[Tensor, Guide]:
        """The grid and the guide. Unless the method `needs_guide`, one instanton is sought, for `step_bias` alone."""
        if self.bound.horizon == math.inf and isinstance(self.chain, StoppingChain):
            times = time_grid(open_step(self.chain, self.bound.steps), 1, self.chain.system.start)
            return times, self._guide(times, [])
        needs_guide = needs_guide and self.push is None
        instantons = self._search(starts if needs_guide else 1, needs_guide)
        self.chain.horizon = horizon = self._horizon(instantons)
        warn_of_pulses(self.chain, horizon, self.bound.steps)
        steps = self.bound.steps or self._first_steps(horizon, instantons)
        for refinement in range(_REFINEMENTS):
            times = time_grid(horizon, steps, self.chain.system.start)
            guide = self._guide(times, instantons)
            known = float(instantons[0].action_error) / self.chain.eps if instantons else 0.0
            excess = (self._bias_bound(guide, times, instantons) - known) / self.tolerance
            if self.bound.steps or not excess > 1 or steps >= MOST_STEPS or refinement == _REFINEMENTS - 1:
                break
            steps = min(math.ceil(steps * min(1.15 * excess ** (1 / self.chain.order), _MOST_GROWTH)), MOST_STEPS)
        if not (guide.courses and steps):
            return times, guide
        problem = twin_problem(self.bound, self.question, times)
        if self.bound.horizon == math.inf:
            _warn_of_another_basin(problem, guide.courses[0])
        if needs_guide:
            courses = with_shifts(problem, self.question, list(guide.courses))
            guide = replace(guide, courses=tuple(with_ridge(problem, self.question, courses)))
        return times, guide

    def _bias_bound(self, guide: Guide, times: Tensor, instantons: list[Instanton]) -> float:
        """The size of the step's bias. Under multiplicative noise it can vanish on one grid by chance."""
        bias, system = abs(guide.step_bias), self.chain.system
        if (
            self.bound.steps
            or system.noise.additive
            or not isinstance(system.noise, GaussianNoise)
            or len(times) < 3
            or not bias < self.tolerance
        ):
            return bias
        coarser = self._guide(time_grid(float(times[-1]), len(times) // 2, times), instantons[:1])
        return max(bias, abs(coarser.step_bias) / 2 ** (self.chain.order + 1))

    def _search(self, starts: int | None, persists: bool) -> list[Instanton]:
        """The instantons in continuous time that matter, by rising loss. There are none if the search fails."""
        if self.trouble is not None:
            return []
        if not persists:
            self.solver.method = LBFGS(max_iterations=_PATIENCE)
        try:
            # No instanton ends on the edge of the states, as at extinction, so the guide aims half a jump inside.
            edge = find_edge(*self.solver.coarsest, self.question.level) if self.question.is_threshold else None
            if edge is not None and not self.question.meets(self.solver.coarsest[1]):
                self.question = replace(self.question, level=edge.inside(self.chain.eps / 2))
            has_noise_in_time = bool(self.bound.horizon and self.chain.system.controls)
            found = self._solve(self.guess, starts or (None if has_noise_in_time else _INPUT_STARTS))
            if starts is None and has_noise_in_time:
                found = self._with_rivals(found)
            if found[0].action_error > self.tolerance * self.chain.eps / 2 and found[0].path.dtype == torch.float64:
                self.solver.rtol = self.rtol = max(self.tolerance * self.chain.eps / 2 / float(found[0].action), _FINE)
                found[0] = self._solve(found[0], 1)[0]
        except (ConvergenceError, InputError) as error:
            if isinstance(error, InputError) and self.guess is not None:
                raise
            self.trouble = error
            return []
        return found

    def _with_rivals(self, found: list[Instanton]) -> list[Instanton]:
        """`found` and other routes. The search widens if the first few guesses each lead to a route of their own."""
        method, self.solver.method = self.solver.method, LBFGS(max_iterations=_RIVAL_PATIENCE)
        for seed, pairs in enumerate(_RIVAL_PAIRS):
            guesses = rival_guesses(*self.solver.coarsest, found[0], pairs, seed)
            with contextlib.suppress(ConvergenceError):
                found = self._solve(found + guesses, None) if guesses else found
            if len(found) < _MANY_ROUTES:
                break
        self.solver.method = method
        return found

    def _solve(self, guess: Any, starts: int | None) -> list[Instanton]:
        question = self.question
        guess, tried = (None, guess) if isinstance(guess, (list, tuple)) else (guess, starts)
        with muted(AccuracyWarning):  # they speak of the action, which only guides here
            best = self.solver.solve(question.kind, question.level, guess, tried)
        limit = loss_of(best, question) + NEGLIGIBLE * self.chain.eps
        return [instanton for instanton in best.minimisers if loss_of(instanton, question) <= limit]

    def _horizon(self, instantons: list[Instanton]) -> float:
        """The horizon, or for a stationary question a burn-in that outlasts the relaxation and the instanton."""
        if self.bound.horizon < math.inf:
            return self.bound.horizon
        if isinstance(self.trouble, InputError) and "guide=False" not in str(self.trouble):
            raise InputError(f"The burn-in for a stationary question cannot be found. {self.trouble}")
        system = self.solver.coarsest[0].system
        modes = spectrum(system, system.start)
        rates = -modes.eigenvalues.real[modes.eigenvalues.real < -modes.margin]
        lengths = [_RELAXATIONS / float(rates.min())] if len(rates) else [-float(self.solver.coarsest[0].times[0])]
        for instanton in instantons:
            spent = running_sum(instanton.grid.diff() * instanton.pieces.square().sum(-1) / 2)
            lengths.append(-float(instanton.grid[(spent <= self.tolerance * self.chain.eps / 10).sum()]))
        return max(lengths)

    def _first_steps(self, horizon: float, instantons: list[Instanton]) -> int:
        steps = resolving_steps(self.chain, horizon)
        if self.chain.exact:  # the guide is rolled out on this grid, and must be stable there
            return max(steps, self.solver.coarsest[0].steps) if instantons and horizon else steps
        steps *= 1 if instantons else 2  # rare paths are rougher, and no instanton will tell by how much
        return bounded_steps(self.chain, horizon, steps) if isinstance(self.chain, StoppingChain) else steps

    def _guide(self, times: Tensor, instantons: list[Instanton]) -> Guide:
        question, exact = self.question, self.chain.exact
        guide = Guide(
            push=self.push, given=self.guess is not None, step_bias=0.0 if exact else math.nan, trouble=self.trouble
        )
        if not instantons:
            return guide
        problem = twin_problem(self.bound, question, times)
        rest, noiseless = noiseless_path(problem)
        reference = loss_of(instantons[0], question)
        if question.is_threshold and (reference == 0 or question.meets(noiseless)):
            return replace(guide, step_bias=0.0 if exact else reference / self.chain.eps)
        if not rest.isfinite().all():
            return replace(
                guide, trouble=InputError(f"The noiseless path blows up on {problem.steps} steps. Use more.")
            )
        solved = [course_from(problem, question, instanton, self.rtol / 10) for instanton in instantons]
        courses = sorted(
            (course for course, _ in solved if course.path.isfinite().all()), key=lambda course: course.loss
        )
        if not courses:
            return replace(guide, trouble=InputError(f"The instanton blows up on {problem.steps} steps. Use more."))
        if solved[0][1] and not exact:
            guide = replace(guide, step_bias=(reference - courses[0].loss) / self.chain.eps)
        return replace(guide, courses=tuple(courses), rest=rest[:, : courses[0].path.shape[1]])


def _warn_of_another_basin(problem: ControlProblem, course: Course) -> None:
    """Warn if the flow does not lead back from the end of a `course` to the stationary state that it left."""
    rest, end = course.path[0], course.path[-1]
    start, pieces = pad(end, (0, problem.stepper.width - len(end))), problem.split(problem.zeros())[1]
    later = problem.engine.states(start, pieces, [problem.steps])[-1, : len(end)]
    if (later - rest).norm() > _NOT_BACK * (end - rest).norm():
        warnings.warn(
            "The event lies outside the basin of start, so this is its chance at the end of the burn-in, and not in "
            "the stationary state. Give a finite horizon, or weigh the basins with ld.transition_time.",
            AccuracyWarning,
            stacklevel=4,
        )


def _user_push(chain: Chain, function: Callable[..., Any]) -> Callable[[Tensor, Tensor], Tensor]:
    """The user's tilt `v(t, x)`, shaped like an instanton's control, in the chain's coordinates."""
    system = chain.system
    start, timed = system.start.detach(), takes_time(function, "guide")
    batched = probe(function, "guide", system.space.unpack(start), time_dependent=timed, differentiable=False)
    noises = system.noise.unpack(start.new_zeros(()), start, start.new_zeros(system.controls)).shape
    if not system.controls or (batched.shape != noises and not batched.shape.numel() == noises.numel() == 1):
        raise InputError(
            f"guide returned shape {tuple(batched.shape)} for noise of shape {tuple(noises)}. Return one tilt for each "
            "noise: the drift gains σ times it."
        )

    def push(t: Tensor, particles: Tensor) -> Tensor:
        x = particles[:, : system.size]
        values = batched(t, system.space.observed(x)).reshape(len(x), *noises)
        return system.noise.pack(t, x, values) if isinstance(system.noise, GaussianNoise) else values

    return push
