"""A first passage is solved as a maximum over time. That is right only if the path keeps clear of `avoid`."""

import math

from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.goals import Goal
from ldtorch.instantons.solver.refinement import Answer
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.rows import Array, on_host
from ldtorch.problems.observables import PathFunctional
from ldtorch.rollout.engines.engine import Warm

_SAMPLE_INSTEAD = 'Sample the passage with ld.estimate(..., method="splitting").'


def require_outward(functional: PathFunctional, kind: str, goal: Goal) -> None:
    """Refuse to hold back a passage that `avoid` could end, since meeting that early may be the cheaper way."""
    if functional.avoid is not None and (kind == "below" or goal.direction < 0):
        raise InputError(f"With avoid, an instanton can only raise reach above its noiseless value. {_SAMPLE_INSTEAD}")


async def clear_of_avoid(answers: list[Answer]) -> list[Answer]:
    """Those `answers` whose paths keep `avoid` from turning positive before the event. The first one must."""
    if answers[0].solution.problem.functional.avoid is None or answers[0].failure is not None:
        return answers
    crossings = [await batched(_crossing, answer.solution.problem, *answer.solution.control) for answer in answers]
    if crossings[0] < math.inf:
        raise InputError(
            f"The cheapest path to the threshold makes avoid positive at the time {crossings[0]:.4g}, so it does not "
            f"count, and the solver cannot steer round avoid. {_SAMPLE_INSTEAD}"
        )
    return [answer for answer, crossing in zip(answers, crossings, strict=True) if crossing == math.inf]


def _crossing(problem: ControlProblem, x: Tensor, warm: Warm | None) -> Array:
    """When `avoid` first is positive up to the event, or infinity."""
    assert problem.functional.avoid is not None
    times, states = problem.times, problem.roll_out(x, None, warm).states
    event = problem.peak(states, problem.split(x)[1])[0] if problem.functional.extreme else times[..., -1]
    is_crossed = problem.functional.avoid(times, states[..., : problem.system.size])[..., 0] > 0
    return on_host(times.where(is_crossed & (times <= event[..., None]), math.inf).amin(1))[0]
