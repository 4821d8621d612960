"""The feedback law: linear feedback around an instanton, and the exact guide of the linearised threshold problem."""

import math

import torch
from torch import Tensor

from ldtorch.fluctuations.expansion.feedback import Feedback, linear_feedback, riccati_feedback
from ldtorch.instantons.control_problem import stepper_for
from ldtorch.problems.problem import BoundProblem
from ldtorch.sampling.guide import Course
from ldtorch.sampling.sampler import Task

# The Riccati equation costs the cube of the state's and the control's size a step, and is skipped beyond this.
_RICCATI_SIZE = 48
# A particle that lags this many standard deviations more than it did at the start is lost, and is pushed no harder.
_LOST = 5.0
# Below this the hazard of a normal is a straight line, and its parts would underflow in float32.
_FAR_TAIL = -10.0


def hazard(lead: Tensor) -> Tensor:
    """`φ/Φ`: the mean of a standard normal, given that it exceeds `−lead`."""
    near = lead.clamp(_FAR_TAIL, -_FAR_TAIL) / -math.sqrt(2)
    ratio = (-near.square()).exp_().div_(torch.erfc(near))
    return torch.add((_FAR_TAIL - lead).clamp_(min=0), ratio, alpha=math.sqrt(2 / math.pi))


class Steering:
    """The control `u + Kδ`, and for a threshold also `εσᵀ∇ log Φ` of the chance that the deviation δ leaves."""

    def __init__(self, task: Task, course: Course) -> None:
        # Steering makes a miss at the course's end all but impossible, which is wrong if a later hit counts too.
        self.threshold = task.question.is_threshold and course.end == task.steps and bool(course.controls.any())
        self.course = course
        self.feedback = feedback = _feedback(task, course)
        self.width, self.controls = course.path.shape[1], course.controls
        if self.threshold:
            eps = task.chain.eps
            variance = feedback.variance.clamp(
                min=torch.finfo(course.path.dtype).eps ** 2 * float(feedback.variance[0])
            )
            self.slopes, self.leads = feedback.response / (eps * variance).sqrt()[:, None], -(variance / eps).sqrt()
            self.pushes = feedback.push * (eps / variance).sqrt()[:, None]
            self.controls = course.controls[: course.end] - feedback.push
            self.least_lead = float(self.leads[0]) - _LOST

    def __call__(self, step: int, particles: Tensor) -> Tensor:
        if step >= self.course.end:
            return particles.new_zeros(len(particles), self.controls.shape[1])
        # Coordinates come first here, so that each operation runs along the particles.
        deviation, control = (particles[:, : self.width] - self.course.path[step]).T, self.controls[step, :, None]
        if self.feedback.gains is not None:
            control = torch.addmm(control, self.feedback.gains[step], deviation)
        if self.threshold:
            lead = (self.slopes[step] @ deviation).add_(self.leads[step]).clamp_(min=self.least_lead)
            control = torch.addcmul(control, self.pushes[step, :, None], hazard(lead))
        return control.T.expand(len(particles), -1)


def _feedback(task: Task, course: Course) -> Feedback:
    chain, end = task.chain, course.end
    controls, found = course.controls[:end], None
    if course.path.shape[1] + controls.shape[1] <= _RICCATI_SIZE and not course.shifted and chain.system.vectorised:
        assert chain.functional is not None
        stepper = stepper_for(BoundProblem(chain.system, chain.functional, 0.0, None), chain.twin())
        found = riccati_feedback(
            stepper,
            task.times[: end + 1],
            course.path[: end + 1],
            controls,
            course.momenta[: end + 1],
            lambda y: chain.read(task.times[end], y) @ course.multiplier,
            task.question.is_threshold and bool(controls.any()),
        )
    return found or linear_feedback(course.momenta, controls, task.dt)
