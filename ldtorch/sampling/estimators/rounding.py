"""What the rounding of the particles' states does to an estimate. It shows in float32, far from zero."""

import math
from collections import deque

import torch

from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.sampling.estimators.result import Estimate
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.kernels.gaussian import GaussianKernel
from ldtorch.sampling.kernels.kernel import LEAST_STEPS, TRIAL_PARTICLES
from ldtorch.sampling.kernels.steps import time_grid
from ldtorch.sampling.kernels.stopping.kernel import StoppingKernel
from ldtorch.sampling.streams import Stream


@plain_torch_modes()
@torch.no_grad()
def rounding_doubts(task: Task, result: Estimate) -> list[str]:
    """A warning if rounding may shift `result` by more than half its error."""
    kernel = task.kernel.free if isinstance(task.kernel, StoppingKernel) else task.kernel
    if task.times.dtype == torch.float64 or not (isinstance(kernel, GaussianKernel) and task.steps and result.hits):
        return []
    stream, steps = Stream(0, 3, task.times), task.steps if task.max_steps is None else LEAST_STEPS
    first = kernel.begin(TRIAL_PARTICLES, stream).rows
    before, last = deque(kernel.path(time_grid(steps * task.dt, steps, first), task.dt, first, stream), 2)
    spacing, t = torch.finfo(last.dtype).eps * last.abs().nanmean(0), task.times[-1]
    # Roundings cancel if the steps of the particles differ by more than the spacing of the numbers, and else add up.
    is_random, signs = (last - before).std(0) > spacing, stream.normals(*last.shape).sign()
    errors = torch.stack([signs * is_random * (steps / 12) ** 0.5, signs * ~is_random * steps / 4]) * spacing
    value = task.kernel.read(t, last)
    shifts = (task.kernel.read(t, last + errors) - value).square().nanmean((1, 2)) / value.var(0).mean()
    scatter, drift = shifts.nan_to_num(0).tolist()
    depth = max(abs(float(result.log_value)), 1.0)
    bias = depth * scatter + math.sqrt(2 * depth * drift)
    message = (
        f"Rounding in {str(last.dtype).removeprefix('torch.')} may shift log_value by {bias:.2g}, as the states are "
        "large beside what the noise moves them in a step. Measure them from their typical values, or use float64."
    )
    return [message] * (bias > max(float(result.relative_error), 1 / result.samples) / 2)
