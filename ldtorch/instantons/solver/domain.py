"""Whether a solve has stopped at the edge of the domain of the user's functions, and where."""

import numpy as np
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.descent import Solution
from ldtorch.instantons.solver.goals import Goal, brief
from ldtorch.instantons.solver.target import Target
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.rows import Array, on_host, placed

# The edge is looked for this share of the control's length away.
_NEAR = 0.01


def controls_ahead(solution: Solution, goal: Goal) -> list[Tensor]:
    """The controls a little further downhill, and towards the goal."""
    point, ways = solution.point, [-solution.point.gradient]
    if isinstance(goal, Target):
        ways.append(placed(goal.level - point.sample.value, point.x) @ point.sample.jacobian)
    return [point.x + _NEAR * point.sample.length / length * way for way in ways if (length := float(way.norm())) > 0]


async def nan_ahead(solution: Solution, goal: Goal) -> str:
    """What to tell the user first, if under one of those the path turns NaN."""
    for x in controls_ahead(solution, goal):
        time, state, culprit = await batched(_last_finite, solution.problem, x)
        if culprit == "model" and (limit := solution.problem.system.flow.limit):
            return f"The route runs into {limit} at t = {time:.3g}. "
        if culprit:
            where = f"the state {brief(state)}" + f" at t = {time:.3g}" * bool(solution.problem.steps)
            return (
                f"The {culprit} returns NaN or infinity on the route, just beyond {where}. Make it finite there, for "
                "instance with a clamp inside a root or a logarithm. "
            )
    return ""


def _last_finite(problem: ControlProblem, x: Tensor) -> tuple[Array, Array, Array]:
    """The last time and state at which each path is finite, and whose fault it is if the observable is not."""
    keep = list(range(problem.steps, -1, -1 - problem.steps * problem.system.size // 2**20))[::-1]
    _, value, states, _, _ = problem.roll_out(x, keep)
    times, path, value = on_host(problem.times[..., keep].expand(len(x), -1), states[..., : problem.system.size], value)
    count, rows = np.isfinite(path).all(2).cumprod(1).sum(1), np.arange(len(x))
    culprits = np.where(count < len(keep), "model", np.where(np.isfinite(value).all(1), "", "observable"))
    return times[rows, count - 1], path[rows, count - 1], culprits
