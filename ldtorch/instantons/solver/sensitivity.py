"""The action's gradient in everything but the control, from the solution alone and not from the iterations.

At a target the action is a minimum, so the envelope theorem gives its gradient: that of `S − λ(F − z)` at a fixed
control. At a multiplier only `L = S − λF` is, and `S = L − λ ∂L/∂λ` needs the control's response to λ as well.
"""

import math

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem, is_vectorised
from ldtorch.instantons.horizons.free import FreeHorizon
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.descent import Failure, Search, Solution
from ldtorch.instantons.solver.losses import Constrained, Tilted, sample
from ldtorch.instantons.solver.methods import LBFGS
from ldtorch.instantons.solver.multiplier import Multiplier
from ldtorch.numerics.derivatives import limit_derivatives, with_gradient_of
from ldtorch.numerics.linear.krylov import conjugate_gradient

RESPONSE_PRODUCTS = 100
# On a path of up to this many numbers, a chain of steps costs little but its dispatch.
_SMALL_PATH = 2**17


def response_accuracy(like: Tensor) -> float:
    """The relative error of a Hessian product by differences, and so of the control's response."""
    return torch.finfo(like.dtype).eps ** 0.4


def response_step(x: Tensor, response: Tensor) -> Tensor:
    """The multiple of each `response` that suits a central difference around `x`."""
    ratio = x.norm(dim=-1) / response.norm(dim=-1)
    return torch.finfo(x.dtype).eps ** 0.3 * torch.where(ratio > 0, ratio, 1)


def differentiable_action(solution: Solution, action: Tensor, level: Tensor, event_moves: bool) -> Tensor:
    """`action` with its graph. `level` is the user's target or multiplier, which may require a gradient too."""
    problem, point = solution.problem, solution.point
    if not (torch.is_grad_enabled() and (level.requires_grad or problem.tracks_tensors())):
        return action
    if isinstance(solution.loss, Constrained):
        return with_gradient_of(action, _loss(solution, point.x, point.multiplier) + point.multiplier @ level)
    if not point.x.any():  # the action is zero, and can only grow
        return with_gradient_of(action, 0 * _loss(solution, point.x, level))
    is_fixed = problem.system.gaussian and not problem.system.inputs
    cost = 0 if is_fixed else _loss(solution, point.x, 0 * point.multiplier)
    try:
        slope = (_slope_by_solving if event_moves else _slope_by_response)(solution, level)
    except Failure as failure:
        message = f"The action has no gradient here, as the solve fails at a multiplier close by. {failure}"
        return limit_derivatives(action + 0 * _loss(solution, point.x, level), 0, message)
    return with_gradient_of(action, cost - slope)


def restored_action(template: ControlProblem, instanton: Instanton, kind: str, level: Tensor) -> Tensor:
    """`differentiable_action` for a result from a file or another rank. `template` is any grid of its problem."""
    multiplier, extreme = instanton.multiplier.reshape(-1), template.functional.extreme
    ends_at_event = bool(extreme and template.system.controls and multiplier.sign() == extreme)
    problem = template.ending_at(instanton.grid) if ends_at_event else template.on(instanton.grid)
    if len(instanton.times) > problem.steps > 0 and instanton.path[0].numel() == problem.stepper.width:
        problem.engine.expect(instanton.times, instanton.path.reshape(len(instanton.times), -1))
    with torch.no_grad():
        here = sample(problem, problem.join(instanton.inputs, instanton.pieces))
    assert here is not None  # it was evaluated when it converged
    is_tilted = kind == "multiplier" or not multiplier.any()
    loss = Tilted(problem, multiplier, 0.0) if is_tilted else Constrained(problem, level.detach(), 0.0, math.inf)
    event_moves = ends_at_event and bool(instanton.event_time < template.bound.horizon)
    return differentiable_action(Solution(loss, loss.at(here)), instanton.action, level, event_moves)


def _loss(solution: Solution, x: Tensor, multiplier: Tensor) -> Tensor:
    """What has the derivatives of `S − λF` in λ and the model's tensors, at a fixed control near the solution."""
    problem = solution.problem
    solution.rewind()
    is_small = 0 < problem.steps * problem.stepper.width <= _SMALL_PATH and is_vectorised(problem.bound)
    if is_small and problem.engine.name != "parallel" and not problem.functional.extreme:
        return _loss_by_momenta(problem, x, multiplier)
    cost, value = problem.evaluate(x, track_model=True)
    return cost - multiplier @ value


def _loss_by_momenta(problem: ControlProblem, x: Tensor, multiplier: Tensor) -> Tensor:
    """Each step's output weighted by its momentum, so that the graph holds one wide step instead of a chain."""
    with torch.no_grad():
        _, value, states = problem.roll_out(x)
        momenta = problem.momenta(x, multiplier.detach(), states[-1], None)
    (inputs, pieces), times = problem.split(x), problem.times
    start, cost = problem.launch(inputs)
    if problem.functional.is_final:
        value = problem.functional.at(times[-1], states[-1, : problem.system.size])
    stepped = problem.stepper(times[:-1], times.diff(), states[:-1], pieces)
    return cost - multiplier @ value - momenta[0] @ start - (momenta[1:] * stepped).sum()


def _slope_by_response(solution: Solution, level: Tensor) -> Tensor:
    """The slope of `S − λF` along `H⁻¹∇S`. The control moves by `−H⁻¹ ∂∇(S − λF)`, so S changes by minus its change."""
    point = solution.point
    with torch.no_grad():
        hessian = solution.loss.hessian(point)
        response = conjugate_gradient(hessian, point.sample.cost_gradient, response_accuracy(level), RESPONSE_PRODUCTS)
        step = response_step(point.x, response)
    ahead, behind = (_loss(solution, point.x + sign * step * response, level) for sign in (1, -1))
    return (ahead - behind) / (2 * step)


def _slope_by_solving(solution: Solution, level: Tensor) -> Tensor:
    """The same when the time of an extreme responds too, from the minima at two multipliers close by."""
    problem, precision = solution.problem, torch.finfo(level.dtype).eps
    share, tolerance, losses = precision**0.22, precision**0.65, []
    for sign in (1, -1):
        search = Search(LBFGS(), tolerance)
        goal = Multiplier((1 + sign * share) * level.detach(), solution.point.sample.value)
        with torch.no_grad():
            side = FreeHorizon(search, goal, problem).refine(solution, problem.steps, tolerance)
        losses.append(_loss(side, side.point.x, level))
    return (losses[0] - losses[1]) / (2 * share)
