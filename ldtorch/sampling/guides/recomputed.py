"""The instanton from each particle's own state, solved again along the way (Vanden-Eijnden and Weare, 2012).

All particles are solved for at once, by forward–backward sweeps with a step length each.
"""

import math

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.sampling.guides.feedback import hazard
from ldtorch.sampling.guides.guide import ReferencePath
from ldtorch.sampling.guides.task import Task

# Each solve starts from the particle's last plan, which is close. An unfinished one costs variance, never bias.
_ITERATIONS = 3


def replanned(task: Task, reference: ReferencePath, step: int, rows: Tensor, plan: Tensor) -> Tensor:
    """The best plan seen for the controls `(steps, count, m)` from `step` to the end of the `reference`'s push."""
    best, least = plan, rows.new_full((len(rows), 1), math.inf)
    for _ in range(_ITERATIONS):
        loss, proposal = _sweep(task, reference, step, rows[:, : task.stepper.width], plan)
        better = (loss < least) & proposal.isfinite().all(0).all(-1, keepdim=True)
        best, least = torch.where(better, plan, best), torch.where(better, loss, least)
        plan = torch.where(better, proposal, (plan + best) / 2)  # a sweep that raised the loss is taken back by half
    return best


def _sweep(task: Task, reference: ReferencePath, step: int, start: Tensor, plan: Tensor) -> tuple[Tensor, Tensor]:
    """The loss `(count, 1)` of a plan, and the best plan if the gain `λF` were linear around it."""
    with autograd_on():
        controls, y, times = plan.clone().requires_grad_(), start.clone(), task.times[step : reference.end + 1].clone()
        pieces = torch.cat([controls, torch.zeros_like(controls)], -1).unbind()
        for advance, piece in zip(task.stepper.along(times), pieces, strict=True):
            y = advance(y, piece)
        gain = task.kernel.read(times[-1], y) @ reference.multiplier.clone()[:, None]
        pull = pull_back(gain.sum(), [controls])[0] / task.dt

    def inner(one: Tensor, other: Tensor) -> Tensor:
        return task.dt * (one * other).sum((0, 2))[:, None]

    if not task.question.is_threshold:
        return inner(plan, plan) / 2 - gain.detach(), pull
    # The plan is the mean control given the event, which at small ε is the cheapest one that reaches it.
    eps, variance = task.kernel.eps, inner(pull, pull).clamp(min=torch.finfo(plan.dtype).tiny)
    free_lead = gain.detach() - task.question.level @ reference.multiplier - inner(pull, plan)
    proposal = pull * (eps / variance).sqrt() * hazard(free_lead / (eps * variance).sqrt())
    return inner(proposal - plan, proposal - plan), proposal


def renewals(reference: ReferencePath, count: int) -> set[int]:
    """The steps at which to solve again. They crowd towards the end of the push, where a miss is costliest."""
    spent, end = reference.spent, reference.end
    to_come = 1 - spent[:end] / spent[-1].clamp(min=torch.finfo(spent.dtype).tiny)
    marks = torch.linspace(1, 0, count + 2, dtype=spent.dtype, device=spent.device)[1:-1, None].square()
    return set((to_come > marks).sum(1).clamp(max=end - 1).tolist())
