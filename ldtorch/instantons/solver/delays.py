"""A shortcut along the flat, curved valley that a slow passage gives the action.

Over a long horizon it is cheaper to set out earlier and linger at a saddle, but the gain is exponentially small and
a straight step soon leaves the valley. So when the descent crawls, the waiting time is moved by hand.
"""

import numpy as np
import torch

from ldtorch.instantons.solver.descent import Attempt, Point
from ldtorch.instantons.solver.losses import Constrained, Iterates
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.repeatable import running_sum
from ldtorch.numerics.rows import Array, on_host, placed
from ldtorch.rollout.engines.engine import Warm
from ldtorch.rollout.steppers.pieces import locate, resample, values_at

_FIRST_ITERATIONS, _TRIAL_ITERATIONS = 20, 12
_ATTEMPTS, _REJECTIONS = 24, 3


async def with_delays(attempt: Attempt, loss: Constrained, point: Point) -> Point:
    """Descend a little, and try delays for as long as they lower the action."""
    problem, share, rejections = loss.problem, 1.0, 0
    if problem.system.time_dependent or not problem.system.controls or not problem.functional.is_final:
        return point
    point = (await attempt.minimise(loss, point, _FIRST_ITERATIONS)).point
    for _ in range(_ATTEMPTS):
        if point.residual <= loss.tolerance or rejections == _REJECTIONS:
            break
        delayed = await batched(_delayed, loss, point, share)
        if delayed.loss < np.inf:
            delayed = (await attempt.minimise(loss, delayed, _TRIAL_ITERATIONS)).point
        if delayed.loss < point.loss:
            point = delayed
        else:
            share, rejections = share / 2, rejections + 1
    return point


def _delayed(loss: Constrained, points: Iterates, share: Array) -> Iterates:
    """Each path set out earlier, by a `share` of its push's duration, to wait as long where it is slowest after it."""
    problem, x, warm = loss.problem, points.x, points.sample.warm
    times, (inputs, pieces) = problem.times.expand(len(x), -1), problem.split(x)
    dt, numbers = times.diff(), torch.arange(problem.steps + 1, device=x.device)
    spent = running_sum(pieces.square().sum(2) * dt, 1)
    marks = torch.searchsorted(spent, spent[:, -1:] * x.new_tensor([1e-4, 0.1, 0.5, 0.9])).clamp(max=problem.steps - 1)
    (early, begin, _, _), end = times.gather(1, marks).T, times.gather(1, marks[:, 3:] + 1)[:, 0]
    delay = torch.minimum(placed(share, x) * (end - begin) / 2, early - times[:, 0])
    if not (is_delayed := on_host(delay)[0] > 0).any():
        return points.only(is_delayed)
    path = problem.roll_out(x).states if warm is None else warm.path
    speeds = (path.diff(dim=1).norm(dim=2) / dt).masked_fill(numbers[:-1] < marks[:, 2:3], torch.inf)
    earlier = times - delay[:, None] * (numbers <= speeds.argmin(1, keepdim=True))
    # Straight lines, unlike cubics, do not swing across the one long step.
    step, fraction = locate(earlier, times)
    stretched = torch.lerp(values_at(path, step), values_at(path, step + 1), fraction[..., None])
    return loss.land(problem.join(inputs, resample(pieces, earlier, times)), Warm(stretched)).only(is_delayed)
