"""Whether draws reach the event by a jump of the observable. No gradient shows one, so descents slide off its route."""

from collections.abc import Sequence

import numpy as np
import torch

from ldtorch.instantons.multistart.proposals import observe_all, usual_starts
from ldtorch.instantons.solver.descent import Solution
from ldtorch.instantons.solver.target import Target
from ldtorch.numerics.rows import placed

# So many draws are looked at. A jump is what keeps this share of the way however finely a step is cut.
_SUSPECTS, _JUMP = 3, 0.02


def pass_a_jump(draws: Sequence[Solution], goal: Target, limit: float) -> bool:
    """It looks from each draw straight to its linear observable's minimum, for those where that is below `limit`."""
    promises = [each.point.action - (each.point.residual * each.point.sample.slope) ** 2 / 2 for each in draws]
    points = [draws[n].point for n in np.argsort(promises)[:_SUSPECTS] if promises[n] < limit]
    if not points:
        return False
    problem, parts = draws[0].problem, usual_starts(draws[0].problem)
    x, steps = torch.stack([point.x for point in points]), torch.stack([point.gradient for point in points])
    low, width = np.zeros(len(points)), 1.0
    while width > 1e3 * torch.finfo(x.dtype).eps:
        fractions = low[:, None] + width * np.linspace(0, 1, parts + 1)
        controls = x[:, None] - placed(fractions[..., None], x) * steps[:, None]
        shares = goal.shares(observe_all(problem, controls.flatten(0, 1))[0]).reshape(fractions.shape)
        changes = np.nan_to_num(abs(np.diff(shares)), posinf=0)
        if changes.max() < _JUMP:
            return False
        low, width = low + width * changes.argmax(1) / parts, width / parts
    return True
