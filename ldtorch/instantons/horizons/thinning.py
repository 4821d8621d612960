"""Coarser grids for work that needs a control's effect only roughly."""

import math

import torch
from numpy.linalg import norm
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.goals import ROUGH, Start, observe
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.rows import Array
from ldtorch.problems.breakpoints import around_jumps

# A grid that keeps more than this share of its steps consists mostly of jumps.
_LEAST_THINNING = 0.8


def every_second(times: Tensor) -> list[int]:
    """The points of a grid with about half the steps. Both ends stay, and so do the points around a jump in time."""
    steps = len(times) - 1
    return sorted({0, *range(2 - steps % 2, steps + 1, 2), *around_jumps(times)})


async def thinned(
    problem: ControlProblem, known: Start, value: Array, move: float, fewest: int, longest: float = math.inf
) -> ControlProblem:
    """The coarsest part of the grid, with no step beyond `longest`, that carries a control which moves `F` to `value`.

    That means to within a `ROUGH` share of the length of the `move`.
    """
    grid = problem
    while grid.steps >= 2 * fewest and not grid.is_exact:
        times = grid.times[torch.as_tensor(every_second(grid.times), device=grid.times.device)]
        if len(times) - 1 > _LEAST_THINNING * grid.steps or times.diff().max() > longest:
            break
        thinner = problem.on_shared(tuple(times.tolist()), times.detach)
        x, warm = await batched(thinner.adopt, problem, *known)
        if not norm((await batched(observe, thinner, x, 1.0, warm))[0] - value) <= ROUGH * abs(move):
            break
        grid = thinner
    return grid
