"""From rest to each row's target or multiplier, in stages of its own length, so that it stays on one branch."""

import math
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from ldtorch.instantons.batch.losses import Aims, Iterates, Losses, Tilted
from ldtorch.instantons.batch.sweeps import Samples
from ldtorch.instantons.solver.homotopy import STAGE_ITERATIONS, STAGE_TOLERANCE, TRUSTED_MOVE, TRUSTED_TURN
from ldtorch.numerics.rows import combine, dot

# A row that needs more stages than this is not mild, and is left to the single solver.
_STAGES = 24
_MULTIPLIER_TOLERANCE = 1e-3


def towards_targets(losses: Losses, here: Samples, aim: Aims) -> Iterates:
    """Points on the surfaces, reached along the normals. A row that did not get there has an infinite loss."""
    radius, is_open = torch.full_like(here.cost, math.inf), torch.ones_like(here.cost, dtype=torch.bool)
    arrived = ~is_open
    for _ in range(_STAGES):
        rows = is_open.nonzero()[:, 0]
        if not len(rows):
            break
        near, remaining = here[is_open], (aim.level - here.value)[rows]
        length = combine(remaining, near.normals()).norm(dim=1)
        move = radius[rows].minimum(length)
        stage = _staged(aim[rows], near.value + (move / length)[:, None] * remaining, STAGE_TOLERANCE)
        there = losses.trial(losses.at(near, stage), torch.zeros_like(near.x))
        turn = _turn(near, there.sample)
        trusted = there.loss.isfinite() & ((there.x - near.x).norm(dim=1) <= TRUSTED_MOVE * move)
        trusted &= turn <= TRUSTED_TURN
        here = here.put(rows[trusted], losses.minimise(there[trusted], STAGE_ITERATIONS).sample)
        wanted = (0.75 * TRUSTED_TURN / turn).nan_to_num(0)
        radius[rows] = move * torch.where(trusted, wanted.clamp(max=2), wanted.clamp(0.25, 0.5))
        arrived[rows] = trusted & (move == length)
        is_open[rows] = ~arrived[rows] & (length > 0) & length.isfinite()
    return losses.settle(_unless(~arrived, losses.at(here, aim)))


def towards_multipliers(losses: Tilted, here: Samples, aim: Aims) -> Iterates:
    """The minima that are continued from λ = 0. A row whose branch seems to end has an infinite loss."""
    reached, rise = torch.zeros_like(here.cost), torch.ones_like(here.cost)
    convex = _Convex(losses.sweeps, losses.report, losses.rounds, losses.history)
    for _ in range(_STAGES):
        rows = (reached < 1).nonzero()[:, 0]
        if not len(rows):
            break
        share = (reached + rise)[rows].clamp(max=1)
        start = convex.at(here[rows], _staged(aim[rows], share[:, None] * aim.level[rows], _MULTIPLIER_TOLERANCE))
        end = convex.minimise(start)
        stayed = end.converged
        if stayed.any():
            stayed = stayed.masked_scatter(stayed, _is_convex_between(losses, start[stayed], end[stayed]))
        here = here.put(rows[stayed], end.sample[stayed])
        rise[rows] = torch.where(stayed, 1.5 * rise[rows], (share - reached[rows]) / 3)
        reached[rows] = torch.where(stayed, share, reached[rows])
    return losses.settle(_unless(reached < 1, losses.at(here, aim)))


class _Convex(Tilted):
    """Stops a descent, short of its tolerance, when it crosses concave ground, as any jump to another minimum must."""

    def trial(self, base: Iterates, step: Tensor) -> Iterates:
        there = super().trial(base, step)
        left = (there.loss < base.loss) & _is_concave(base, there)
        return replace(there, done=there.done | left, residual=there.residual.masked_fill(left, math.inf))


def _is_convex_between(losses: Tilted, start: Iterates, end: Iterates) -> Tensor:
    chord = [start, *(losses.trial(start, (end.x - start.x) * third / 3) for third in (1, 2)), end]
    return torch.stack([b.loss.isfinite() & ~_is_concave(a, b) for a, b in pairwise(chord)]).all(0)


def _is_concave(one: Iterates, other: Iterates) -> Tensor:
    """Whether either point lies below the other's tangent, by more than the error of a trial."""
    step, rise = other.x - one.x, other.loss - one.loss
    margin = one.noise + 1e-3 * dot(step, step)
    return (rise < dot(one.gradient, step) - margin) | (rise > dot(other.gradient, step) + margin)


def _turn(here: Samples, there: Samples) -> Tensor:
    before, after = (s.jacobian / s.jacobian.norm(dim=2, keepdim=True) for s in (here, there))
    return (after - before).norm(dim=2).amax(1)


def _staged(aim: Aims, level: Tensor, tolerance: float) -> Aims:
    return replace(aim, level=level, tolerance=aim.tolerance.clamp(min=tolerance))


def _unless(failed: Tensor, points: Iterates) -> Iterates:
    return replace(points, loss=points.loss.masked_fill(failed, math.inf))
