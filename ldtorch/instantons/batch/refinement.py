"""A batch from its coarse grid to fine ones. Each row stops where two resolutions agree."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.instantons.batch.losses import Iterates, Losses
from ldtorch.instantons.batch.sweeps import Sweeps
from ldtorch.instantons.horizons.grids import uniform_problem
from ldtorch.instantons.solver.refinement import UNRESOLVED

# The coarser of the two grids that are compared is never coarser than the single solver's.
_FEWEST_COMPARED = 100
# Rows that need more steps than this gain little from company.
MOST_STEPS = 2**14
# Rows go on in smaller groups when their Jacobians would hold more numbers than this.
_MOST_NUMBERS = 2**22


@dataclass(frozen=True)
class Finished:
    """Rows that have met their tolerance on the grid of `losses`, with the errors of their actions and values."""

    losses: Losses
    points: Iterates
    action_error: Tensor
    value_error: Tensor


def group_size(sweeps: Sweeps, steps: int) -> int:
    """How many rows are worked on together on a grid of `steps`."""
    width = sweeps.stepper.width
    return max(1, _MOST_NUMBERS // (steps * width * (width + 2 * sweeps.system.controls)))


def refine(losses: Losses, points: Iterates, rtol: float) -> Iterator[Finished]:
    """Groups of rows on the problem's `steps`, or on as many as `rtol` needs. A row in doubt is left out."""
    fixed = losses.sweeps.problem.bound.steps
    steps = fixed // 2 if fixed else max(losses.sweeps.steps, _FEWEST_COMPARED)
    for finer, _, fine in _carried(losses, points, steps):
        yield from _until_accurate(finer, fine, rtol, torch.zeros_like(points.loss), points.aim.item)


def _until_accurate(losses: Losses, points: Iterates, rtol: float, before: Tensor, items: Tensor) -> Iterator[Finished]:
    """`before` holds the change at the last doubling for each of `items`."""
    fixed, order = losses.sweeps.problem.bound.steps, losses.sweeps.stepper.order
    for finer, coarse, fine in _carried(losses, points, fixed or 2 * losses.sweeps.steps):
        change, value = (fine.action - coarse.action).abs(), fine.sample.value
        # Two grids can agree by chance, so the change may not fall much faster than the order allows.
        expected = before[torch.searchsorted(items, fine.aim.item)] / 4 ** (order - 1)
        # The tolerance is rtol / 5 times the least curvature, by which the gradient's share must be divided.
        error = change.maximum(expected) + 0.4 * rtol * fine.action.abs() * fine.residual / fine.aim.tolerance
        drift, rounding = (value - coarse.sample.value).norm(dim=1), fine.noise / 5
        is_accurate = torch.where(
            fine.action == 0, drift <= rtol * value.norm(dim=1), error <= rtol * fine.action.abs() + rounding
        ) | bool(fixed)
        if is_accurate.any():
            yield Finished(finer, fine[is_accurate], (error + rounding)[is_accurate], drift[is_accurate])
        if 2 * finer.sweeps.steps <= MOST_STEPS:
            yield from _until_accurate(finer, fine[~is_accurate], rtol, change, fine.aim.item)


def _carried(losses: Losses, points: Iterates, steps: int) -> Iterator[tuple[Losses, Iterates, Iterates]]:
    """The loss on a grid of `steps`, with groups of `points` and the same minima there."""
    if not len(points):
        return
    problem = losses.sweeps.problem
    finer = replace(losses, sweeps=Sweeps(uniform_problem(problem.bound, problem.scheme, steps)))
    size = group_size(finer.sweeps, steps)
    for first in range(0, len(points), size):
        coarse = points[first : first + size]
        fine = finer.minimise(finer.settle(finer.at(finer.sweeps.adopt(losses.sweeps, coarse.sample), coarse.aim)))
        is_same = fine.converged & ((fine.action - coarse.action).abs() <= UNRESOLVED * fine.action.abs())
        is_same &= fine.noise <= UNRESOLVED * fine.action.abs()  # at the edge of the range, rounding decides
        yield finer, coarse[is_same], fine[is_same]
