"""How a tilt weighs paths that were drawn in any way."""

import torch
from torch import Tensor

from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.kernels.kernel import StateFunction


def log_ratios(task: Task, push: StateFunction, history: Tensor) -> Tensor:
    """`log dP/dQ` `(count,)` of whole histories with their draws, where `Q` is the law under the tilt `push`."""
    kernel, (count, points, _) = task.kernel, history.shape
    before, notes = history[:, :-1].flatten(0, 1), history[:, 1:, -kernel.notes :].flatten(0, 1)
    tilts = push(task.times[:-1].repeat(count), before)
    if task.question.can_settle:  # a particle that is sure of the event is left alone
        tilts = torch.where(task.question.settled(before)[:, None], 0.0, tilts)
    return kernel.noted_log_ratio(notes, task.dt, tilts).view(count, points - 1).sum(1)
