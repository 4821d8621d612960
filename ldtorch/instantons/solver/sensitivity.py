"""The action's gradient in everything but the control, from the solution alone and not from the iterations.

At a target the action is a minimum, so the envelope theorem gives its gradient: that of `S − λ(F − z)` at a fixed
control. At a multiplier only `L = S − λF` is, and `S = L − λ ∂L/∂λ` needs the control's response to λ as well.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.free import FreeHorizon
from ldtorch.instantons.horizons.grids import Rest
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.descent import Attempt, Driver, Failure, Solution
from ldtorch.instantons.solver.losses import Tilted, sample
from ldtorch.instantons.solver.multiplier import Multiplier
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.derivatives import autograd_on, limit_derivatives, with_gradient_of
from ldtorch.numerics.linear.krylov import conjugate_gradient
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.rows import Row, dot, on_host
from ldtorch.rollout.engines.engine import Warm

_RESPONSE_PRODUCTS = 100
_ON_KINK = "This instanton lies on a kink of the observable, where its action has no gradient here. Smooth the kink."
# On a path of up to this many numbers, a chain of steps costs little but its dispatch.
_SMALL_PATH = 2**17


async def with_gradient(rest: Rest, instanton: Instanton, kind: str, level: Tensor) -> Instanton:
    """A converged `instanton` with the graph of its action, wherever and whenever it was found.

    `level` is the user's target, threshold or multiplier, which may require a gradient too.
    """
    template, multiplier = rest.problem, instanton.multiplier.reshape(-1)
    extreme, pull = template.functional.extreme, np.array(multiplier.tolist())
    ends_at_event = bool(extreme and template.system.controls and np.sign(pull[0]) == extreme)
    problem = template.ending_at(instanton.grid) if ends_at_event else template.on(instanton.grid)
    is_whole = len(instanton.times) > problem.steps > 0
    path = instanton.path[: problem.steps + 1].reshape(problem.steps + 1, -1) if is_whole else None
    start = await batched(_control, problem, instanton.inputs, instanton.pieces, path)
    if instanton.on_kink:
        anchor = await batched(_at_target, problem, *start, instanton.action, multiplier, level)
        with autograd_on():
            action = limit_derivatives(anchor, 0, _ON_KINK)
    elif kind != "multiplier" or not pull.any():  # with no pull the action is zero, and can only grow
        action = await batched(_at_target, problem, *start, instanton.action, multiplier, level)
    elif ends_at_event and not problem.is_exact and instanton.event_time < template.bound.horizon:
        action = await _as_event_moves(rest, problem, start, instanton.action, level)
    else:
        action = await batched(_at_multiplier, problem, *start, instanton.action, level)
    return replace(instanton, action=action)


def _control(
    problem: ControlProblem, inputs: Tensor, pieces: Tensor, path: Tensor | None
) -> tuple[Tensor, Warm | None]:
    if path is None or not problem.is_parallel:
        return problem.join(inputs, pieces), None
    # What rides behind the user's state stays as it began, or is an integral, on which no step depends.
    behind = problem.launch(inputs)[0][:, None, path.shape[2] :].expand(-1, path.shape[1], -1)
    return problem.join(inputs, pieces), Warm(torch.cat([path, behind], 2))


@autograd_on()
def _at_target(
    problem: ControlProblem, x: Tensor, warm: Warm | None, action: Tensor, multiplier: Tensor, level: Tensor
) -> Tensor:
    loss = _loss(problem, x, warm, multiplier) + dot(multiplier, level)
    return with_gradient_of(action, loss * multiplier.any(1))


def _at_multiplier(problem: ControlProblem, x: Tensor, warm: Warm | None, action: Tensor, level: Tensor) -> Tensor:
    """The control moves by `−H⁻¹ ∂∇(S − λF)`, so `S` moves against the slope of `S − λF` along `H⁻¹∇S`."""
    loss, precision = Tilted(problem, on_host(level)[0], np.zeros(len(x))), torch.finfo(x.dtype).eps
    here = sample(problem, x, warm)
    response = conjugate_gradient(loss.hessian(loss.at(here)), here.cost_gradient, precision**0.4, _RESPONSE_PRODUCTS)
    ratio = x.norm(dim=1) / response.norm(dim=1)
    step = precision**0.3 * torch.where(ratio > 0, ratio, 1)
    with autograd_on():
        ahead, behind = (_loss(problem, x + sign * step[:, None] * response, here.warm, level) for sign in (1, -1))
        return with_gradient_of(action, _own_cost(problem, x, here.warm, level) - (ahead - behind) / (2 * step))


@torch.no_grad()
def through_minimum(
    problem: ControlProblem, x: Tensor, multiplier: Tensor, level: Tensor, by_control: Tensor, by_multiplier: Tensor
) -> Tensor:
    """What has the derivatives that a function gets from the moves of a scalar target's minimum `x` and its multiplier.

    The function has the gradients `by_control` and `by_multiplier`. One adjoint of the conditions for a minimum serves.
    """
    here, precision = sample(problem, x[None], None), torch.finfo(x.dtype).eps
    loss = Tilted(problem, on_host(multiplier.reshape(1, 1))[0], np.zeros(1))
    hessian, normal = loss.hessian(loss.at(here)), here.jacobian[:, 0]

    def product(vector: Tensor) -> Tensor:
        return hessian(vector) if vector.any() else vector

    def across(vector: Tensor) -> Tensor:
        return vector - dot(vector, normal) * here.normals[:, 0]

    response = -by_multiplier * here.normals[:, 0]
    pull = across(by_control - product(response))
    response = response + conjugate_gradient(lambda v: across(product(v)), pull, precision**0.25, _RESPONSE_PRODUCTS)
    shift = dot(product(response) - by_control, here.normals[:, 0])
    step = precision**0.3 / float((response.norm() / x.norm() + (shift / multiplier).abs()).clamp(min=precision))
    with autograd_on():
        sides = [(x + side * response, (multiplier + side * shift)[None]) for side in (step, -step)]
        ahead, behind = (_loss(problem, control, here.warm, pull) + pull[0] * level for control, pull in sides)
        return (behind - ahead).sum() / (2 * step)


async def _as_event_moves(
    rest: Rest, problem: ControlProblem, start: tuple[Tensor, Row | None], action: Tensor, level: Tensor
) -> Tensor:
    """The same when the time of an extreme responds too, from the minima at two multipliers close by."""
    precision, pull = torch.finfo(level.dtype).eps, np.array(level.tolist())
    share, tolerance, losses = precision**0.22, precision**0.65, []
    loss = Tilted(problem, pull, 0.0)
    solution = Solution(loss, await batched(loss.at, await batched(sample, problem, *start)))
    try:
        for sign in (1, -1):
            horizon = FreeHorizon(Attempt(Driver(tolerance)), Multiplier((1 + sign * share) * pull, rest.value), rest)
            side = await horizon.refine(solution, problem.steps, tolerance)
            losses.append(await batched(_loss, side.problem, *side.control, level))
    except Failure as failure:
        message = f"The action has no gradient here, as the solve fails at a multiplier close by. {failure}"
        anchor = await batched(_loss, problem, *start, level)
        with autograd_on():
            return limit_derivatives(action + 0 * anchor, 0, message)
    cost = await batched(_own_cost, problem, *start, level)
    with autograd_on():
        return with_gradient_of(action, cost - (losses[0] - losses[1]) / (2 * share))


def _own_cost(problem: ControlProblem, x: Tensor, warm: Warm | None, level: Tensor) -> Tensor:
    """What has the derivatives of the cost at a fixed control."""
    is_fixed = isinstance(problem.system.noise, GaussianNoise) and not problem.system.initial.inputs
    return x.new_zeros(len(x)) if is_fixed else _loss(problem, x, warm, torch.zeros_like(level))


@autograd_on()
def _loss(problem: ControlProblem, x: Tensor, warm: Warm | None, multiplier: Tensor) -> Tensor:
    """What has the derivatives of `S − λF` in λ and the model's tensors, at a fixed control.

    Where it can, it weights each step's output by its momentum, so that the graph holds one wide step and no chain.
    """
    is_small = problem.is_parallel or (
        0 < problem.steps * problem.stepper.width <= _SMALL_PATH and problem.is_vectorised
    )
    if problem.functional.extreme or not is_small:
        cost, value, *_ = problem.roll_out(x, [problem.steps], warm, track_model=True)
        return cost - dot(multiplier, value)
    with torch.no_grad():
        _, value, states, warm, _ = problem.roll_out(x, None, warm)
        momenta = problem.momenta(x, multiplier.detach(), states[:, -1], None, warm)
    (inputs, pieces), times = problem.split(x), problem.times
    start, cost = problem.launch(inputs)
    if problem.functional.is_final:
        value = problem.functional.at(times[..., -1], states[:, -1, : problem.system.size])
    stepped = problem.stepper(times[..., :-1], times.diff(), states[:, :-1], pieces)
    return cost - dot(multiplier, value) - dot(momenta[:, 0], start) - (momenta[:, 1:] * stepped).sum((1, 2))
