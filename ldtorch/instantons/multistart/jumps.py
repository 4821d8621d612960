"""Whether draws reach the event by a jump of the observable. No gradient shows one, so descents slide off its route."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ldtorch.instantons.multistart.proposals import observe_all, usual_starts
from ldtorch.instantons.solver.descent import Solution
from ldtorch.instantons.solver.target import Target
from ldtorch.numerics.rows import Array, on_host, placed, stack
from ldtorch.rollout.peaks import state_at

# So many draws are looked at. A jump is what keeps this share of the way however finely a step is cut.
_SUSPECTS, _JUMP = 4, 0.02


def pass_a_jump(draws: Sequence[Solution], goal: Target, rest: Tensor, limit: float) -> bool:
    """It looks at those draws that would cost less than `limit` if the observable were linear from them on."""
    promises = [each.point.action - (each.point.residual * each.point.sample.slope) ** 2 / 2 for each in draws]
    chosen = [draws[n].point for n in sorted(np.argsort(promises)[:_SUSPECTS]) if promises[n] < limit]
    if not chosen or draws[0].problem.functional.rate is not None:  # an integral over a jump is continuous
        return False
    problem, points = draws[0].problem, stack(chosen)
    parts = usual_starts(problem)
    if not problem.system.controls:  # the model may jump with its parameters too
        return _jumps(
            lambda x: goal.shares(observe_all(problem, x.flatten(0, 1))[0]), points.x, -points.gradient, parts
        )
    # Under noise in time only the observable can, though a sensitive path may seem to.
    keep = None if problem.functional.extreme else [problem.steps]
    states, t = problem.roll_out(points.x, keep, points.sample.warm).states, problem.times[-1]
    if problem.functional.extreme:
        pieces = problem.split(points.x)[1]
        t = problem.peak(states, pieces)[0][:, None]
        states = state_at(problem.stepper, problem.times, states, pieces, t)
    last = states[:, 0, : len(rest)]
    return _jumps(lambda x: goal.shares(on_host(problem.functional.at(t, x))[0]), last, rest - last, parts)


def _jumps(shares: Callable[[Tensor], Array], first: Tensor, steps: Tensor, parts: int) -> bool:
    """Whether `shares` jumps on any of the segments, of which the steepest part is cut again and again."""
    low, width = np.zeros(len(first)), 1.0
    while width > 1e3 * torch.finfo(first.dtype).eps:
        fractions = low[:, None] + width * np.linspace(0, 1, parts + 1)
        values = shares(first[:, None] + placed(fractions[..., None], first) * steps[:, None])
        changes = np.nan_to_num(abs(np.diff(values.reshape(fractions.shape))), posinf=0)
        if changes.max() < _JUMP:
            return False
        low, width = low + width * changes.argmax(1) / parts, width / parts
    return True
