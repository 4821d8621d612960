"""The instanton from each particle's own state, solved again along the way (Vanden-Eijnden and Weare, 2012)."""

import math

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import stepper_for
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.problems.problem import BoundProblem
from ldtorch.sampling.guide import Course
from ldtorch.sampling.sampler import Task
from ldtorch.sampling.steering import hazard

# Each solve starts from the particle's last plan, which is close. An unfinished one costs variance, never bias.
_ITERATIONS = 3
# What backprop holds for each step, in copies of a particle and its control.
_GRAPH_COPIES = 12


class Replanning:
    """The control law that follows, for each particle, a plan `(steps, count, m)` that is renewed now and then.

    All particles are solved for at once, by forward–backward sweeps with a step length each.
    """

    def __init__(self, task: Task, course: Course, recomputations: int) -> None:
        chain = task.chain
        assert chain.functional is not None
        self.task, self.course = task, course
        self.stepper = stepper_for(BoundProblem(chain.system, chain.functional, 0.0, None), chain.twin())
        self.renewals = _renewals(course, recomputations)
        self.plan = course.controls[:, None]

    @staticmethod
    def numbers_stored(task: Task) -> int:
        """How many numbers a solve holds for each particle."""
        return _GRAPH_COPIES * task.steps * (task.chain.width + task.chain.system.controls)

    def __call__(self, step: int, particles: Tensor) -> Tensor:
        if step == 0:
            self.plan = self.course.controls[:, None].repeat(1, len(particles), 1)
        if step in self.renewals:
            ahead = slice(step, self.course.end)
            self.plan[ahead] = self._solve(step, particles[:, : self.stepper.width], self.plan[ahead])
        return self.plan[step]

    def _solve(self, step: int, start: Tensor, plan: Tensor) -> Tensor:
        """The best plan seen. A sweep that raises a particle's loss is taken back by half."""
        best, least = plan, start.new_full((len(start), 1), math.inf)
        for _ in range(_ITERATIONS):
            loss, proposal = self._sweep(step, start, plan)
            better = (loss < least) & proposal.isfinite().all(0).all(-1, keepdim=True)
            best, least = torch.where(better, plan, best), torch.where(better, loss, least)
            plan = torch.where(better, proposal, (plan + best) / 2)
        return best

    def _sweep(self, step: int, start: Tensor, plan: Tensor) -> tuple[Tensor, Tensor]:
        """The loss `(count, 1)` of a plan, and the best plan if the gain `λF` were linear around it."""
        task, course, dt = self.task, self.course, self.task.dt
        with autograd_on():
            controls, y = plan.clone().requires_grad_(), start.clone()
            pieces = torch.cat([controls, torch.zeros_like(controls)], -1).unbind()
            for advance, piece in zip(
                self.stepper.along(task.times[step : course.end + 1].clone()), pieces, strict=True
            ):
                y = advance(y, piece)
            gain = task.chain.read(task.times[course.end].clone(), y) @ course.multiplier.clone()[:, None]
            pull = pull_back(gain.sum(), [controls])[0] / dt

        def inner(one: Tensor, other: Tensor) -> Tensor:
            return dt * (one * other).sum((0, 2))[:, None]

        if not task.question.is_threshold:
            return inner(plan, plan) / 2 - gain.detach(), pull
        # The plan is the mean control given the event, which at small ε is the cheapest one that reaches it.
        eps, variance = task.chain.eps, inner(pull, pull).clamp(min=torch.finfo(plan.dtype).tiny)
        free_lead = (gain.detach() - task.question.level @ course.multiplier - inner(pull, plan)) / (
            eps * variance
        ).sqrt()
        proposal = pull * (eps / variance).sqrt() * hazard(free_lead)
        return inner(proposal - plan, proposal - plan), proposal


def _renewals(course: Course, count: int) -> set[int]:
    """The steps at which to solve again. They crowd towards the end of the push, where a miss is costliest."""
    to_come = 1 - course.spent[: course.end] / course.spent[-1].clamp(min=torch.finfo(course.spent.dtype).tiny)
    marks = torch.linspace(1, 0, count + 2, dtype=to_come.dtype, device=to_come.device)[1:-1, None].square()
    return set((to_come > marks).sum(1).clamp(max=course.end - 1).tolist())
