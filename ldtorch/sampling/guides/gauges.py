"""A score that depends on the event alone, and not on the function by which the user has described it.

Splitting by `max(x − 1, 10(−1 − x))` never goes left, as that function first falls on the way. The event's gauge
(Minkowski's functional) is the share of the way to it that a deviation from the typical state has gone, along its own
ray. Under linear dynamics it ranks the parts of an event as their actions do.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.numerics.repeatable import nth_least
from ldtorch.sampling.guides.task import LARGE_SAMPLE, SMALL_SAMPLE
from ldtorch.sampling.kernels.kernel import LEAST_STEPS, StateFunction
from ldtorch.sampling.kernels.stopping.kernel import StoppingKernel
from ldtorch.sampling.smc.loop import smc
from ldtorch.sampling.smc.stopping import Stopped
from ldtorch.sampling.streams import Stream

_HALVINGS = 12
# The leaders are one draw in this many, and a part of the event counts if as large a share of those head for it.
_ONE_IN = 16


def gauge(is_inside: Callable[[Tensor], Tensor], deviations: Tensor) -> Tensor:
    """The greatest `g` below 2, by bisection, for which each of the `deviations / g` `is_inside` the event."""
    low = deviations.new_zeros(len(deviations))
    for halving in range(_HALVINGS):
        middle = low + 0.5**halving
        low = torch.where(is_inside(deviations / middle[:, None]), middle, low)
    return low


def is_misleading(scores: Tensor, gauges: Tensor) -> bool:
    """Whether typical draws that lead by their `gauges` are not even among twice as many leaders by `scores`."""
    leading, leaders = gauges.topk(max(len(gauges) // _ONE_IN, 1))
    is_dropped = scores[leaders] <= nth_least(scores.nan_to_num(-math.inf), len(scores) - 2 * len(leaders))
    # Where few rays meet the event, as with a small target, the gauge tells too little.
    return bool(leading[-1] > 0) and int(is_dropped.sum()) * _ONE_IN >= len(leaders)


def passage_score(kernel: StoppingKernel, dt: float, steps: int, stream: Stream) -> StateFunction:
    """The goal's own function, or its gauge if that function misleads on plain paths of at most `steps` steps."""
    plain = Stopped(kernel.for_trials(), dt, min(steps, 2 * LEAST_STEPS), LARGE_SAMPLE)
    particles, goal = smc(plain, plain.begin(plain.members, stream), stream), kernel.barriers[0]
    if len(particles) < SMALL_SAMPLE:  # the passage is common
        return kernel.nearness
    now, cloud = plain.time(particles.step), particles.rows
    centre = cloud.mean(0)

    def score(t: Tensor, x: Tensor) -> Tensor:
        return gauge(lambda deviations: goal.gap(t, centre + deviations) <= 0, x - centre)

    return score if is_misleading(kernel.nearness(now, cloud), score(now, cloud)) else kernel.nearness
