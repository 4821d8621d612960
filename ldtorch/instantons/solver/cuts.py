"""A target whose minimum lies on a kink of the observable, by a proximal bundle method (Kiwiel, 1985).

On a kink no one gradient vanishes, but a mixture of those around it does: `∇S = Σ λᵢ ∇Fᵢ`. Each sample leaves a cut,
the linearised constraint `eᵢ + ∇Fᵢ·d ≥ 0`, and the step `d` is the least `∇S·d + ½μ‖d‖²` within all cuts. What the
action can still gain nearby is `½‖∇S − Σ λᵢ∇Fᵢ‖² + Σ λᵢeᵢ`, which takes the place of the gradient as the residual.
"""

from dataclasses import replace

import numpy as np
import torch

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.descent import Attempt, Kink, Point, Solution
from ldtorch.instantons.solver.losses import PATH_ITERATIONS, Constrained, sample
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.optimise.nonnegative import least_nonnegative
from ldtorch.numerics.rows import Row, dot, on_host, placed, take

_ITERATIONS = 300
# The cuts that bear no weight are forgotten, but for the latest so many.
_SPARE_CUTS = 30
# Steps this much shorter than Newton's make no progress, as at a jump.
_MOST_DAMPING = 1e4
# From a point that lacks more than this share of the way, the surface may be reached on another route.
_NEARLY = 0.1
# On a kink the point's own gradient promises so many times more than the mixture. On a smooth surface it does not.
_SHARP = 100


async def by_cuts(attempt: Attempt, loss: Constrained, point: Point, limit: int | None = None) -> Solution | None:
    """The minimum near a `point` on the surface of a scalar observable, or None if the cuts do not close in on one.

    With a `limit` on the iterations they are rough: they end after one whole step, and give the lowest point so far.
    """
    exact = replace(loss, gap=loss.gap * loss.tolerance)  # a miss cannot be priced by one side's multiplier
    if not limit and (point := await batched(exact.land, point.x, point.sample.warm)).loss == np.inf:
        return None
    sign, cuts, damping = np.sign(point.multiplier[0]), [point.sample], 1.0
    for _ in range(limit or _ITERATIONS):
        here = point.sample
        controls, normals = torch.stack([cut.x for cut in cuts]), sign * torch.cat([cut.jacobian for cut in cuts])
        products, pulls, moves = on_host(
            normals @ normals.T, normals @ here.cost_gradient, dot(normals, here.x - controls)
        )
        # Where the observable is not concave a cut passes on the wrong side, and is shifted as far to the other.
        slack = abs(sign * (np.concatenate([cut.value for cut in cuts]) - here.value) + moves)
        weights = least_nonnegative(products, pulls - damping * slack)
        gradient = here.cost_gradient - placed(weights, here.x) @ normals
        square, is_active = float(gradient @ gradient), weights > 0
        gain, promise = square / 2 + weights @ slack, square / (2 * damping) + weights @ slack
        if gain <= loss.tolerance * point.action + point.noise:
            active = take(controls, is_active), sign * take(normals, is_active)
            kink = Kink(*active, placed(sign * weights[is_active, None], controls))
            is_kink = is_active.sum() > 1 and point.residual**2 * point.action > _SHARP * gain
            row = point.rows[point.index : point.index + 1]
            row = replace(row, multiplier=np.array([[sign * weights.sum()]]), residual=np.array([gain / point.action]))
            return Solution(loss, Row(row, 0), kink=kink if is_kink else None)
        if damping > _MOST_DAMPING:
            break
        attempt.charge(Solution(loss, point))
        step = -gradient / damping
        probe = await batched(sample, loss.problem, here.x + step, here.warm, iterations=limit and PATH_ITERATIONS)
        cuts = [cut for n, cut in enumerate(cuts) if is_active[n] or n >= len(cuts) - _SPARE_CUTS]
        if probe.cost == np.inf or not probe.settled:
            damping *= 4
            continue
        cuts.append(probe)
        # Any point inside the event is brought to its surface, and so is one that is nearly there.
        is_near = sign * (probe.value - loss.level)[0] > -_NEARLY * loss.gap
        if is_near and probe.cost - sign * weights.sum() * (probe.value - loss.level)[0] < point.action - promise / 10:
            landed = await batched(exact.land, probe.x, probe.warm, boldly=True)
            if landed.loss < point.loss - promise / 10:
                if limit and damping == 1:
                    return Solution(loss, landed, True)
                point, damping = landed, max(1.0, damping / 2)
                cuts.append(point.sample)
                continue
        # A new cut that would let the same step pass has not shown why it failed: the curvature is to blame.
        back = float(dot(probe.jacobian[0], step)) - (probe.value - here.value)[0]
        if abs(back) + sign * float(dot(probe.jacobian[0], step)) > -promise / (10 * weights.sum()):
            damping *= 2
    return Solution(loss, point, True) if limit else None


def off_the_edge(problem: ControlProblem, kink: Kink) -> Kink:
    """`kink` with each control a little way into its own side, so that rounding cannot move it to another."""
    total = kink.multipliers.T @ kink.gradients
    sign, eps = kink.multipliers.sum().sign(), torch.finfo(total.dtype).eps
    inwards = torch.nn.functional.normalize(sign * (total / kink.multipliers.sum() - kink.gradients), dim=1)
    controls = kink.controls + eps**0.6 * kink.controls.norm(dim=1, keepdim=True) * inwards
    normals = sign * sample(problem, controls, None).jacobian[:, 0]
    weights = placed(least_nonnegative(*on_host(normals @ normals.T, normals @ total[0])), total)
    fits = (weights @ normals - total).norm() <= eps**0.3 * total.norm()
    return Kink(controls, sign * normals, sign * weights[:, None]) if fits else kink
