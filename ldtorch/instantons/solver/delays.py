"""A shortcut along the flat, curved valley that a slow passage gives the action.

Over a long horizon it is cheaper to set out earlier and linger at a saddle, but the gain is exponentially small and
a straight step soon leaves the valley. So when the descent crawls, the waiting time is moved by hand.
"""

import torch
from torch import Tensor

from ldtorch.instantons.solver.descent import Search, Solution
from ldtorch.instantons.solver.losses import Constrained, Iterate
from ldtorch.numerics.repeatable import running_sum
from ldtorch.rollout.steppers.pieces import locate, resample

_FIRST_ITERATIONS, _TRIAL_ITERATIONS = 20, 12
_ATTEMPTS, _REJECTIONS = 24, 3


def with_delays(search: Search, loss: Constrained, point: Iterate) -> Iterate:
    """Descend a little, and try delays for as long as they lower the action."""
    problem = loss.problem
    if problem.system.time_dependent or not problem.system.controls or not problem.functional.is_final:
        return point
    best, share, rejections = search.minimise(loss, point, _FIRST_ITERATIONS), 1.0, 0
    for _ in range(_ATTEMPTS):
        if best.point.residual <= loss.tolerance or rejections == _REJECTIONS:
            break
        delayed = _delayed(loss, best, share)
        rival = None if delayed is None else search.minimise(loss, delayed, _TRIAL_ITERATIONS)
        if rival is not None and rival.point.loss < best.point.loss:
            best = rival
        else:
            share, rejections = share / 2, rejections + 1
    return best.point


@torch.no_grad()
def _delayed(loss: Constrained, solution: Solution, share: float) -> Iterate | None:
    """The path set out earlier, by a `share` of its push's duration, to wait as long where it is slowest after it."""
    problem, x = solution.problem, solution.point.x
    times, dt, (inputs, pieces) = problem.times, problem.times.diff(), problem.split(x)
    spent = running_sum(pieces.square().sum(1) * dt)
    early, begin, middle, end = torch.searchsorted(spent, spent[-1] * x.new_tensor([1e-4, 0.1, 0.5, 0.9])).tolist()
    delay = min(share * float(times[end + 1] - times[begin]) / 2, float(times[early] - times[0]))
    if not delay > 0:
        return None
    solution.rewind()
    path = problem.roll_out(x)[2] if solution.point.sample.trace is None else solution.point.sample.trace.path
    slowest = middle + int((path.diff(dim=0).norm(dim=1) / dt)[middle:].argmin())
    earlier = torch.cat([times[: slowest + 1] - delay, times[slowest + 1 :]])
    problem.engine.expect(times, _stretched(path, earlier, times))
    landed = loss.land(problem.join(inputs, resample(pieces, earlier, times)))
    return None if landed is None else loss.at(landed)


def _stretched(path: Tensor, path_times: Tensor, times: Tensor) -> Tensor:
    """The path at other times by straight lines, which, unlike cubics, do not swing across the one long step."""
    step, fraction = locate(path_times, times)
    return torch.lerp(path[step], path[step + 1], fraction[:, None])
