"""The action's gradient in everything but the control, from the solution alone and not from the iterations."""

import torch
from torch import Tensor

from ldtorch.instantons.objectives import Constrained
from ldtorch.instantons.search import Solution
from ldtorch.numerics.derivatives import limit_derivatives, with_gradient_of
from ldtorch.numerics.krylov import conjugate_gradient

_PRODUCTS = 100


def differentiable_action(solution: Solution, action: Tensor, level: Tensor, event_moves: bool) -> Tensor:
    """`action` with its graph. `level` is the user's target or multiplier, which may require a gradient too."""
    problem, point = solution.problem, solution.point
    if not (torch.is_grad_enabled() and (level.requires_grad or problem.tracks_tensors())):
        return action
    solution.rewind()
    cost, value = problem.evaluate(point.x, track_model=True)
    if isinstance(solution.loss, Constrained) or not point.x.any():  # the envelope theorem
        return with_gradient_of(action, cost - point.multiplier @ (value - level))
    if event_moves:
        message = "The action of an extreme over time has no gradient at a fixed multiplier. Solve for a target."
        return limit_derivatives(action + 0 * (cost + level @ value), 0, message)
    # At a fixed multiplier only S − λF is stationary. The control moves by −H⁻¹ ∂∇(S − λF), so S changes by minus
    # the change of that loss's slope along H⁻¹∇S, and a central difference gives the slope with an ordinary graph.
    epsilon = torch.finfo(level.dtype).eps
    with torch.no_grad():
        response = conjugate_gradient(solution.loss.hessian(point), point.sample.cost_gradient, epsilon**0.4, _PRODUCTS)
        step = epsilon**0.3 * float(point.x.norm() / response.norm())
    solution.rewind()
    ahead, behind = (problem.evaluate(point.x + sign * step * response, track_model=True) for sign in (1, -1))
    return with_gradient_of(action, cost - (ahead[0] - behind[0] - level @ (ahead[1] - behind[1])) / (2 * step))
