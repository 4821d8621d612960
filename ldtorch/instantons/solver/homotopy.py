"""The way from any control to the surface `F = z`, through the minima at nearer levels."""

import math
from collections import deque

import numpy as np
import torch
from numpy.linalg import norm

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import spread
from ldtorch.instantons.solver.descent import Attempt, Failure, Point, Solution
from ldtorch.instantons.solver.goals import brief
from ldtorch.instantons.solver.losses import Constrained, Iterates, Samples
from ldtorch.instantons.solver.penalty import by_penalty
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.rows import Array, on_host, project

_STAGES = 200
# A stage is trusted while it needs no more than this multiple of the move that the gradient foretold, and the
# gradient turns by no more than this angle. The move alone can come out right by chance, on another sheet.
_TRUSTED_MOVE, _TRUSTED_TURN = 2.5, 0.3
_STAGE_TOLERANCE, _STAGE_ITERATIONS = 0.1, 6
# The observable has stopped responding when this many stages add less than this share to its advance.
_STALL_STAGES, _STALL_SHARE = 5, 1e-4
# Stages crawl when they move the control by less than this share, with many more such moves to go.
_CRAWL_SHARE, _CRAWLING_STAGES = 0.03, 4
# A path is at an edge if this share more of its move would cross it, at one of so many times.
_EDGE_SHARE, _EDGE_SLICES = 0.02, 32


async def approach(attempt: Attempt, loss: Constrained, here: Point) -> Point:
    """Move a sample towards the target in stages short enough to be nearly linear, relaxing the control after each.

    That follows the minimiser as its target grows, where one leap could land in any valley. The point that comes
    back is off the surface if the observable stopped responding.
    """
    origin, radius, crawls = here.value, math.inf, 0
    recent: deque[Array] = deque(maxlen=_STALL_STAGES)
    for _ in range(_STAGES):
        point, length, remaining = await batched(_way_left, loss, here)
        if loss.holds(point) or not loss.rounding * here.length / 10 < length < math.inf:
            return point
        move = min(radius, length)
        crawls += move < _CRAWL_SHARE * here.length and 10 * move < length
        if crawls > _CRAWLING_STAGES:
            await _require_room(loss, point)
            return await by_penalty(attempt, loss, point)
        advance = move / length * remaining
        tolerance, gap = (loss.tolerance, loss.gap) if move == length else (_STAGE_TOLERANCE, norm(advance))
        stage = Constrained(loss.problem, here.value + advance, tolerance, gap)
        there, moved, turn = await batched(_stage, stage, here)
        if not (moved <= _TRUSTED_MOVE * move and turn <= _TRUSTED_TURN):
            radius = move * min(0.5, max(0.25, 0.7 * _TRUSTED_TURN / turn))
            if radius <= loss.rounding * here.length:
                await _require_room(loss, point)
                return point
        elif move == length:
            here, radius = there.sample, math.inf
            if moved == 0:
                break
        else:
            here = (await attempt.minimise(stage, there, _STAGE_ITERATIONS)).point.sample
            radius = move * min(2.0, 0.8 * _TRUSTED_TURN / turn)
            recent.append(here.value)
            if len(recent) == _STALL_STAGES and norm(recent[-1] - recent[0]) <= _STALL_SHARE * norm(
                here.value - origin
            ):
                break
    return await batched(loss.at, here)


async def _require_room(loss: Constrained, point: Point) -> None:
    """Give up on a path that is held up at the edge of the range of its states, if the flow has one."""
    if loss.problem.system.flow.limit and await batched(_is_at_edge, loss.problem, point.x):
        raise Failure(
            f"The observable reached {brief(point.sample.value)} of the target {brief(loss.level)}, with the path at "
            "the edge of the range of the model's states. Move the target inwards.",
            Solution(loss, point),
            final=True,
        )


def _is_at_edge(problem: ControlProblem, x: torch.Tensor) -> Array:
    keep = spread(problem.steps, _EDGE_SLICES)
    path = problem.roll_out(x, keep).states[..., : problem.system.size]
    beyond = path.lerp(path[:, :1], -_EDGE_SHARE)
    return on_host(problem.system.flow.admissible(problem.times[..., keep], beyond).all(1).to(x))[0] == 0


def _way_left(loss: Constrained, here: Samples) -> tuple[Iterates, Array, Array]:
    """The points, the length of a linear step to the surface, and how far that moves the observable.

    Components that the noise ties together can be moved only part of the way.
    """
    step = here.towards(loss.level)
    length, remaining = on_host(step.norm(dim=1), project(here.jacobian, step))
    return loss.at(here), length, remaining


def _stage(stage: Constrained, here: Samples) -> tuple[Iterates, Array, Array]:
    """The points on the stage's surface along the normals, how far off they lie, and how the gradients have turned."""
    there = stage.trial(stage.at(here), torch.zeros_like(here.x))
    before, after = (each.jacobian / each.jacobian.norm(dim=2, keepdim=True) for each in (here, there.sample))
    moved, turn = on_host((there.x - here.x).norm(dim=1), (after.nan_to_num(0) - before.nan_to_num(0)).norm(dim=2))
    has_failed = np.isinf(there.loss)
    return stage.accept(there), np.where(has_failed, np.inf, moved), np.where(has_failed, np.inf, turn.max(1))
