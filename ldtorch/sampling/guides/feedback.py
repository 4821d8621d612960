"""The feedback law `v = u + Kδ + εσᵀ∇ log Φ` for the deviation `δ = x − φ` from an instanton.

`K` comes from the Riccati equation. For a threshold, `Φ` is the chance of the event in the linearised problem, so the
last term is Doob's transform of that problem.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.fluctuations.expansion.feedback import Feedback, linear_feedback, riccati_feedback
from ldtorch.numerics.replay import Index, entry
from ldtorch.sampling.guides.guide import ReferencePath
from ldtorch.sampling.guides.task import Task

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


class FeedbackLaw:
    """The control `u + Kδ`, and for a threshold also `εσᵀ∇ log Φ` of the chance that the deviation δ leaves."""

    def __init__(self, task: Task, reference: ReferencePath) -> None:
        # This law makes a miss at the reference's end all but impossible, which is wrong if a later hit counts too.
        self.threshold = task.question.is_threshold and reference.end == task.steps and bool(reference.controls.any())
        feedback, self.path = _feedback(task, reference), reference.path
        self.controls, self.gains = reference.controls, feedback.gains  # both are zero from the reference's end on
        if self.gains is not None:
            self.gains = pad(self.gains, (0, 0, 0, 0, 0, task.steps - len(self.gains)))
        if self.threshold:
            eps = task.kernel.eps
            variance = feedback.variance.clamp(
                min=torch.finfo(reference.path.dtype).eps ** 2 * float(feedback.variance[0])
            )
            self.slopes, self.leads = feedback.response / (eps * variance).sqrt()[:, None], -(variance / eps).sqrt()
            self.pushes = feedback.push * (eps / variance).sqrt()[:, None]
            self.controls = reference.controls - feedback.push
            self.least_lead = float(self.leads[0]) - _LOST

    def __call__(self, step: Index, rows: Tensor) -> Tensor:
        # Coordinates come first here, so that each operation runs along the particles.
        deviation = (rows[:, : self.path.shape[1]] - entry(self.path, step)).T
        control = entry(self.controls, step)[:, None]
        if self.gains is not None:
            control = torch.addmm(control, entry(self.gains, step), deviation)
        if self.threshold:
            lead = (entry(self.slopes, step) @ deviation).add_(entry(self.leads, step)).clamp_(min=self.least_lead)
            control = torch.addcmul(control, entry(self.pushes, step)[:, None], hazard(lead))
        return control.T.expand(len(rows), -1)


def _feedback(task: Task, reference: ReferencePath) -> Feedback:
    kernel, end = task.kernel, reference.end
    controls, found = reference.controls[:end], None
    if (
        reference.path.shape[1] + controls.shape[1] <= _RICCATI_SIZE
        and not reference.shifted
        and kernel.system.vectorised
    ):
        found = riccati_feedback(
            task.stepper,
            task.times[: end + 1],
            reference.path[: end + 1],
            controls,
            reference.momenta[: end + 1],
            lambda y: kernel.read(task.times[end], y) @ reference.multiplier,
            task.question.is_threshold and bool(controls.any()),
        )
    return found or linear_feedback(reference.momenta, controls, task.dt)
