"""Transitions by rollouts: each climb is an instanton, the least `½∫‖u‖² dt` that reaches the end of that climb.

No rollout can balance on a saddle for long. So the minimum action method gives the route, the first control, and the
short stretches next to fixed points. The rest comes from another discretisation, minimised by `torch.optim.LBFGS`.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.equilibria.search import FixedPoint
from ldtorch.errors import InputError
from ldtorch.instantons.find import find_instanton
from ldtorch.instantons.result import Instanton
from ldtorch.models.model import Model
from ldtorch.numerics.linear.interpolation import (
    fractions,
)
from ldtorch.problems.problem import Problem
from ldtorch.rollout.steppers.pieces import interpolate
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.assembly import rows_in_arclength, rows_in_time
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.choice import SMALL_SIZE
from ldtorch.transitions.mam.frame import CLOSE, Frame
from ldtorch.transitions.mam.least_action import PathSolution, least_action
from ldtorch.transitions.methods import MAM
from ldtorch.transitions.paths.legs import Legs
from ldtorch.transitions.request import Request

# The route is solved to this share of the tolerance, and so are all rollouts together.
_SHARE = 0.4


def by_rollouts(model: Model, request: Request, run: Run) -> PathSolution:
    """The transition whose costly legs are rollouts."""
    minima = least_action(replace(request, rtol=max(_SHARE * request.rtol, 1e-14)), MAM(), run)
    frame, legs = minima.frame, minima.best_legs
    route = minima.solution(minima.best)
    if route.failure is not None or route.action <= route.error:
        return route
    action, error, failure, paths = 0 * route.action, route.error, None, list(legs.paths)
    for number, leg in enumerate(legs.paths):
        costs, joints = _costs(frame, leg), legs.joints[number : number + 2]
        if costs.sum() <= request.rtol * route.action:
            continue
        inner = _away_from_joints(leg, joints)
        instanton = _climb(model, request, frame, leg.take(inner), joints[1], run)
        action, error = action + instanton.action + costs[~inner].sum(), error + instanton.action_error
        paths[number] = _replaced(frame, leg, inner, instanton)
        if not instanton.converged:
            failure = "The rollouts did not converge: they may be too unstable on this route. Use method='auto'."
    if failure is None and (action - route.action).abs() > 2 * max(error, request.rtol * route.action):
        failure = f"The rollouts left the route, whose action is {float(route.action):.7g}. Use method='auto'."
    count = len(route.rows.times)
    if request.finite:
        rows = replace(rows_in_time(frame, paths[0], count, []), fixed=route.rows.fixed)
    else:
        rows = rows_in_arclength(frame, Legs(paths, legs.joints), count)
    return PathSolution(action, error, rows, route.surrogate, failure, search=route.search)


def _away_from_joints(leg: Bundle, joints: list[FixedPoint | None]) -> Tensor:
    """The run of pieces that is left once those next to the leg's fixed points are dropped."""
    start, end = leg.values[0, 0], leg.values[-1, -1]
    near = 2 * CLOSE * (end - start).norm()
    left = ((leg.values[:, -1] - start).norm(dim=-1) > near) | (joints[0] is None)
    short = ((leg.values[:, -1] - end).norm(dim=-1) > near / 2) | (joints[1] is None)
    return (left.cumsum(0) > 0) & (short.flip(0).cumsum(0).flip(0) > 0)


def _costs(frame: Frame, leg: Bundle) -> Tensor:
    """The action of each piece."""
    y, v = leg.motion()
    return leg.integrals((leg.momenta * v).sum(-1) - frame.hamiltonian(leg.times(), y, leg.momenta))


def _climb(model: Model, request: Request, frame: Frame, part: Bundle, top: FixedPoint | None, run: Run) -> Instanton:
    """The instanton along a `part` of a leg that leads to the fixed point `top`, if to any."""
    system, horizon = frame.system, float(part.durations.sum())
    times = horizon * fractions(4 * part.values.shape[:2].numel(), part.values)  # finer than the closest nodes
    y, _, theta = part.at(times)
    if top is not None and top.index == 1:  # before a saddle only the distance from the separatrix matters
        normals = theta[-1:] / theta[-1].norm()
    elif frame.size <= SMALL_SIZE:  # a target on every coordinate costs one adjoint for each
        normals = torch.eye(frame.size, dtype=y.dtype, device=y.device)
    else:
        raise InputError("For a large state the method 'control' needs an end that is a saddle, or lies beyond one.")
    t, x, covectors = frame.time(times), frame.state(y), frame.momentum(normals)
    theta, system = frame.momentum(theta), model.bind(system.space.unpack(x[0]))
    # A guess is read as a control at the start, whose scaling may differ from that along the path.
    guess = system.noise.unpack(t, x[:1].expand_as(x), system.optimal_control(t, x, theta))
    return find_instanton(
        Problem(model, lambda state: covectors @ state.reshape(-1), system.space.unpack(x[0]), horizon),
        target=covectors @ x[-1],
        guess=guess,
        rtol=max(_SHARE * request.rtol, 50 * frame.rounding),
        strict=False,
        progress=False,
        callback=lambda figures: run.report(action=figures["action"], steps=figures["steps"]),
    )


def _replaced(frame: Frame, leg: Bundle, inner: Tensor, instanton: Instanton) -> Bundle:
    """`leg`, with the instanton in place of its `inner` pieces."""
    part, times = leg.take(inner), instanton.times.double()

    def sampled(rows: Tensor, nodes: Tensor) -> Tensor:
        return interpolate(rows, times, part.times(nodes).flatten()).unflatten(0, (-1, len(nodes)))

    theta = frame.reduce_momentum(instanton.momentum.reshape(len(times), -1) * frame.system.space.volume)
    values = sampled(frame.reduce(instanton.path.reshape(len(times), -1)), leg.rule.path.nodes)
    momenta = sampled(theta, leg.rule.momentum.nodes)
    return replace(leg, values=leg.values.index_put((inner,), values), momenta=leg.momenta.index_put((inner,), momenta))
