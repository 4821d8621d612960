"""Reference paths: the instantons of the sampler's own discrete scheme, from those in continuous time.

The two differ in action by `S − S_dt`, and that over ε is about what the time step adds to `log P`.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.guesses import read_guess
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.descent import Attempt, Driver, Failure
from ldtorch.instantons.solver.multiplier import Multiplier
from ldtorch.instantons.solver.target import Target
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.repeatable import running_sum
from ldtorch.numerics.replay import Replayer, repays_replay
from ldtorch.numerics.rows import placed, stack
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.engines.engine import Warm
from ldtorch.sampling.guides.guide import ReferencePath
from ldtorch.sampling.guides.question import Question

# A control nearly meets its goal when the miss is worth less than this share of the action.
_NEARLY = 1e-2


def loss_of(instanton: Instanton, question: Question) -> float:
    """The action, less `λF` for a multiplier."""
    gain = 0.0 if question.is_threshold else instanton.value.reshape(-1) @ question.level
    return float(instanton.action.detach() - gain)


def skeleton_problem(bound: BoundProblem, question: Question, times: Tensor) -> ControlProblem:
    """The problem as the kernel's skeleton sees it on `times`."""
    return ControlProblem(replace(bound, horizon=float(times[-1])), question.kernel.skeleton(), times)


def ending_at(whole: ControlProblem, end: int) -> ControlProblem:
    """For an extreme over time, the problem that observes the grid point `end` alone."""
    return whole.ending_at(whole.times).on_shared(end, lambda: whole.times[: end + 1])


def control_of(problem: ControlProblem, reference: ReferencePath) -> Tensor:
    """The flat control of a `reference`. For Gaussian noise, half its square is the action."""
    return problem.join(reference.inputs, torch.cat([reference.controls, torch.zeros_like(reference.controls)], -1))


async def reference_from(
    whole: ControlProblem, question: Question, noiseless: Tensor, instanton: Instanton, rtol: float
) -> tuple[ReferencePath, bool]:
    """The skeleton's minimum beside `instanton`, or else its control as it is; and whether the loss is right."""
    problem = whole
    if question.extreme > 0 and whole.system.controls:
        end = min(max(round(float(instanton.event_time / whole.times[-1]) * whole.steps), 1), whole.steps)
        problem = ending_at(whole, end)
    x, warm = await read_guess(instanton, "guide", problem).on(problem)
    multiplier, is_solved = instanton.multiplier.reshape(-1), question.kernel.exact
    if instanton.on_jump:
        return _over_jump(problem, question, x, instanton), True
    if not is_solved:
        goal = (Target if question.is_threshold else Multiplier)(
            np.array(question.level.tolist()), np.array(noiseless.tolist())
        )
        attempt = Attempt(Driver(rtol))
        attempt.has_kink = instanton.on_kink
        try:
            solution = await goal.from_guess(attempt, problem, (x, warm), math.sqrt(rtol) / 10)
            (x, warm), multiplier, is_solved = solution.control, placed(solution.point.multiplier, x), True
        except Failure:
            # The action is stationary, so the control as it is gives it to second order if it nearly meets the goal.
            cost, value, *_ = problem.evaluate(x, stack([warm]))
            is_solved = bool((multiplier @ (value - instanton.value.reshape(-1))).abs() < _NEARLY * cost)
    return reference_of(problem, question, x, stack([warm]), multiplier, whole.steps), is_solved


def _over_jump(problem: ControlProblem, question: Question, x: Tensor, instanton: Instanton) -> ReferencePath:
    """Its control as it is, since a descent would slide off. The last momentum prices what the skeleton's end lacks."""
    found, space = reference_of(problem, question, x, None, 0 * question.level, problem.steps), problem.system.space
    lack = instanton.path[-1].flatten() - space.unpack(found.path[-1, : space.size]).flatten()
    price = float((space.volume * instanton.momentum[-1].flatten()) @ lack) if problem.system.controls else 0.0
    return replace(found, loss=found.loss + price)


def reference_of(
    problem: ControlProblem, question: Question, x: Tensor, warm: Warm | None, multiplier: Tensor, steps: int
) -> ReferencePath:
    """The reference of the control `x`, padded to `steps` steps."""
    cost, value, states, warm, _ = problem.roll_out(x, None, warm)
    inputs, pieces = problem.split(x)
    is_final = problem.steps and not problem.functional.extreme
    momenta = problem.momenta(x, multiplier, states[-1], None, warm) if is_final else torch.zeros_like(states)
    controls = pieces[:, : problem.system.controls]
    path, spent = split_cost(problem, states, controls)
    missing = steps - problem.steps
    # To first order, what is left of a miss of the threshold costs the multiplier times that.
    loss = cost - multiplier @ (value - question.level if question.is_threshold else value)
    return ReferencePath(
        inputs=inputs,
        controls=_padded(controls, missing, 0),
        path=_padded(path, missing, 1),
        momenta=_padded(momenta[:, : path.shape[1]], missing, 0),
        spent=_padded(spent + (cost - spent[-1]), missing, 1),
        multiplier=multiplier,
        end=problem.steps,
        loss=float(loss),
    )


def split_cost(problem: ControlProblem, states: Tensor, controls: Tensor) -> tuple[Tensor, Tensor]:
    """From the skeleton's `states` `(steps + 1, ..., width)`: those of a particle, and the running cost so far."""
    if not isinstance(problem.system.noise, GaussianNoise) and problem.system.controls:
        return states[..., :-1], states[..., -1]
    running = running_sum(controls.square().sum(-1)) * (float(problem.times[-1]) / max(problem.steps, 1) / 2)
    return states, torch.cat([states.new_zeros(1, *states.shape[1:-1]), running])


def _padded(rows: Tensor, missing: int, hold: int) -> Tensor:
    return torch.cat([rows, hold * rows[-1:].expand(missing, *rows.shape[1:])]) if missing else rows


def replayer_for(problem: ControlProblem, rows: int) -> Replayer | None:
    """What replays blocks of the skeleton's steps for so many `rows`, if that pays."""
    is_static = problem.system.vectorised and problem.functional.vectorised
    return Replayer() if is_static and repays_replay(rows * problem.stepper.width, problem.times.device) else None
