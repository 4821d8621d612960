"""The one test of whether two solutions take the same route. It compares their paths in phase space.

The gap between two paths is the greatest `Σᵢ |Δθᵢ Δxᵢ|` over time. It is an action, so the coordinates' units do not
matter, and under linear dynamics it is the `∫‖Δu‖² dt` of the noise that tells them apart. A control that has no
effect, such as that of a reaction which is switched off, does not enter it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import spread
from ldtorch.instantons.solver.descent import Solution
from ldtorch.instantons.solver.losses import Iterates
from ldtorch.numerics.lockstep import batched, together
from ldtorch.numerics.rows import Array, Row, Rows, on_host, placed, stack
from ldtorch.rollout.steppers.pieces import interpolate
from ldtorch.tuning import tuning

SAME = 0.07
"""Two minimisers are the same when the root of their gap is below this share of `√(2S)`, for the least action `S`."""
# Paths are compared at so many times: as many as memory allows between these.
_FEWEST_SLICES, _MOST_SLICES = 9, 129


@dataclass(frozen=True, eq=False)
class Portraits(Rows):
    """`states` and `momenta` `(rows, slices, size)`, and the `inputs` with their own momentum, the `pull`."""

    states: Tensor
    momenta: Tensor
    inputs: Tensor
    pull: Tensor
    action: Array


def marks_of(problem: ControlProblem) -> Tensor:
    """The times at which paths are compared with one on this grid."""
    return problem.times[_slices(problem, _MOST_SLICES)]


async def portrait(solution: Solution, marks: Tensor) -> Row:
    """What `representatives` compares of a solution on any grid."""
    return await batched(_portraits, solution.problem, solution.point, marks)


def representatives(portraits: Sequence[Row], radii: Array = SAME) -> list[int]:
    """For each portrait, the place of the first one that lies within its radius and stands for itself."""
    rows: Portraits = stack(portraits)
    count = max(1, tuning(rows.states.device).chunk // max(rows.states.numel(), rows.inputs.numel()))
    (gaps,) = on_host(torch.cat([_gaps(rows[first : first + count], rows) for first in range(0, len(rows), count)]))
    is_near, places = gaps <= 2 * np.reshape(radii, (-1, 1)) ** 2 * abs(rows.action).min(), list[int]()
    for place, near in enumerate(is_near):
        places.append(next((other for other in dict.fromkeys(places) if near[other]), place))
    return places


async def same_routes(solutions: Sequence[Solution]) -> list[int]:
    """The `representatives` of converged solutions."""
    if len(solutions) < 2:
        return [0] * len(solutions)
    marks = marks_of(solutions[0].problem)
    return representatives(await together(portrait(solution, marks) for solution in solutions))


def _gaps(some: Portraits, every: Portraits) -> Tensor:
    def gaps(x: Tensor, other_x: Tensor, theta: Tensor, other_theta: Tensor) -> Tensor:
        return ((x[:, None] - other_x) * (theta[:, None] - other_theta)).abs().sum(-1)

    along = gaps(some.states, every.states, some.momenta, every.momenta).amax(-1)
    return torch.maximum(along, gaps(some.inputs, every.inputs, some.pull, every.pull))


def _slices(problem: ControlProblem, most: float) -> list[int]:
    fitting = tuning(problem.times.device).chunk // 8 // problem.system.size
    return spread(problem.steps, int(np.clip(fitting, _FEWEST_SLICES, most)))


def _portraits(problem: ControlProblem, points: Iterates, marks: Tensor) -> Portraits:
    x, count = points.x, problem.system.initial.inputs
    states = momenta = x[:, None, :0]
    if problem.system.controls:
        keep = _slices(problem, np.inf)
        states, momenta, _ = problem.phase_path(x, placed(points.multiplier, x), keep, points.sample.warm)
        times, end = problem.times[..., keep], problem.times[..., -1:]
        # Where nothing depends on the time, only the time that is left until the event matters.
        is_timed = problem.system.time_dependent or problem.functional.time_dependent
        moments = marks * (end / marks[:, -1:]) if is_timed else marks + (end - marks[:, -1:])
        states, momenta = interpolate(torch.cat([states, momenta], 2), times, moments).tensor_split(2, -1)
    pull = (points.sample.cost_gradient - points.gradient)[:, :count]
    return Portraits(states, momenta, x[:, :count], pull, points.action)
