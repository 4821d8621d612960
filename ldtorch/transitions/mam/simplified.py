"""The simplified geometric method of Grafke, Schäfer and Vanden-Eijnden (2017), which works in arclength.

It relaxes a curve towards `θ' + μ ∂H/∂φ = 0`, where θ and `μ = dt/ds` solve `H = 0` and `φ' = μ ∂H/∂θ`.
"""

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.linear.interpolation import (
    respaced,
)
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.lagrangian import DenseLagrangian, Lagrangian
from ldtorch.transitions.mam.legendre import LegendreTransform
from ldtorch.transitions.mam.newton import POLISHING_STEPS
from ldtorch.transitions.mam.quasi_newton import MOST_ITERATIONS
from ldtorch.transitions.mam.rests import geometric_pace
from ldtorch.transitions.paths.guesses import CURVE_POINTS

# The route is good enough to polish once an iteration gains under this share of the action.
_SETTLED = 1e-5
# The step's factors after a success and after a failure.
_GROWTH, _CUT = 1.3, 0.25


def simplified_descent(lagrangian: Lagrangian, curve: Tensor, run: Run) -> Tensor:
    """The `curve` `(n, size)` in the frame, relaxed until its geometric action stops falling."""
    if lagrangian.degenerate or not isinstance(lagrangian, DenseLagrangian):
        raise InputError(
            "The simplified iteration needs noise in every direction, and optimizer='newton' for a large state. "
            "Use method='gmam'."
        )
    curve = respaced(curve, 2 * CURVE_POINTS - 1)
    action, pace, found = _geometric_action(lagrangian, curve, torch.zeros_like(curve[1:]))
    step = 1 / (len(curve) * pace.square().mean())
    for _ in range(MOST_ITERATIONS if action.isfinite() else 0):
        trial = respaced(_moved(lagrangian, curve, pace, found, step), len(curve))
        lower, trial_pace, trial_found = _geometric_action(lagrangian, trial, found.momentum)
        run.report(action=float(action), round=0)
        if (action - lower).abs() <= _SETTLED * action:
            break
        step = step * (_GROWTH if lower < action else _CUT)
        if lower < action:
            curve, action, pace, found = trial, lower, trial_pace, trial_found
    return curve


def _geometric_action(
    lagrangian: DenseLagrangian, curve: Tensor, theta: Tensor
) -> tuple[Tensor, Tensor, LegendreTransform]:
    """`∫θ·φ' ds`, with the pace and the transform at the middle of each segment."""
    t, middles, tangents = curve.new_zeros(()), (curve[1:] + curve[:-1]) / 2, curve.diff(dim=0) * (len(curve) - 1)
    pace = (lagrangian.frame.drift(middles).norm(dim=-1) / tangents.norm(dim=-1)).clamp(min=1e-9)
    for _ in range(
        1 if isinstance(lagrangian.frame.system.noise, GaussianNoise) else POLISHING_STEPS
    ):  # one is exact for Gaussian noise
        v = pace[:, None] * tangents
        found = lagrangian.transform(t, middles, v, theta, None)
        energy, theta = (found.momentum * v).sum(-1) - found.value, found.momentum
        pace = pace * geometric_pace(energy, lagrangian.kinetic(found.precision, v)).clamp(min=0.1)
    found = lagrangian.transform(t, middles, pace[:, None] * tangents, theta, None)
    return (found.value / pace).mean().nan_to_num(torch.inf), pace, found


def _moved(lagrangian: DenseLagrangian, curve: Tensor, pace: Tensor, found: LegendreTransform, step: Tensor) -> Tensor:
    """One step along `∂²H/∂θ² (θ' + μ ∂H/∂φ)/μ`, with its leading term `φ''/μ²` taken implicitly."""
    count = len(curve) - 1
    force = lagrangian.derivatives(curve.new_zeros(()), (curve[1:] + curve[:-1]) / 2, found.momentum)[0]
    force, pace, precision = ((values[1:] + values[:-1]) / 2 for values in (force, pace, found.precision))
    pull = torch.linalg.solve(precision, pace[:, None] * found.momentum.diff(dim=0) * count + force)
    weights = step * (pace * count) ** 2
    matrix = torch.diag(1 + 2 * weights) - torch.diag(weights[:-1], 1) - torch.diag(weights[1:], -1)
    return curve + torch.nn.functional.pad(torch.linalg.solve(matrix, step * pull), (0, 0, 1, 1))
