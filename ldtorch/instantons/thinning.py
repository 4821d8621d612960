"""Coarser grids for work that needs a control's effect only roughly."""

import torch
from torch import Tensor

from ldtorch.instantons.discretisation import Discretisation

ROUGH = 1e-2
"""The tolerance of a path, and on a thinned grid the error of the observable as a share of its move."""


def every_second(steps: int) -> list[int]:
    """The points of a grid with half the `steps`. Of an odd number, the first step stays whole."""
    return [0, *range(2 - steps % 2, steps + 1, 2)]


@torch.no_grad()
def thinned(problem: Discretisation, scaled: Tensor, value: Tensor, move: float, fewest: int) -> Discretisation:
    """The coarsest part of the grid that carries `scaled`, a control that moves `F` by `move` to `value`."""
    grid = problem
    while grid.steps >= 2 * fewest:
        thinner = problem.on(grid.times[every_second(grid.steps)])
        with thinner.engine.relaxed(ROUGH):
            reached = thinner.evaluate(thinner.adopt(problem, scaled))[1]
        if not (reached - value).abs() <= ROUGH * abs(move):
            break
        grid = thinner
    return grid
