"""Coarser grids for work that needs a control's effect only roughly."""

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.problems.breakpoints import around_jumps

ROUGH = 1e-2
"""The tolerance of a path, and on a thinned grid the error of the observable as a share of its move."""
# A grid that keeps more than this share of its steps consists mostly of jumps.
_LEAST_THINNING = 0.8


def every_second(times: Tensor) -> list[int]:
    """The points of a grid with about half the steps. Both ends stay, and so do the points around a jump in time."""
    steps = len(times) - 1
    return sorted({0, *range(2 - steps % 2, steps + 1, 2), *around_jumps(times)})


@torch.no_grad()
def thinned(problem: ControlProblem, scaled: Tensor, value: Tensor, move: float, fewest: int) -> ControlProblem:
    """The coarsest part of the grid that carries `scaled`, a control that moves `F` by `move` to `value`."""
    grid = problem
    while grid.steps >= 2 * fewest:
        thinner = problem.on(grid.times[every_second(grid.times)])
        if thinner.steps > _LEAST_THINNING * grid.steps:
            break
        with thinner.engine.relaxed(ROUGH):
            reached = thinner.evaluate(thinner.adopt(problem, scaled))[1]
        if not (reached - value).abs() <= ROUGH * abs(move):
            break
        grid = thinner
    return grid
