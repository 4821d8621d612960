"""Gradients of a least action. By the envelope theorem the path and the momentum may be held fixed."""

import torch
from torch import Tensor

from ldtorch.equilibria.roots import newton_correction
from ldtorch.models.model import Dynamics
from ldtorch.transitions.bundle import Bundle
from ldtorch.transitions.frame import Frame


def needs_gradient(dynamics: Dynamics, *points: Tensor) -> bool:
    """Whether autograd is on, and the model or any of the `points` holds a tensor that it tracks."""
    if not torch.is_grad_enabled():
        return False
    x = dynamics.start.detach()
    return any(p.requires_grad for p in points) or dynamics.hamiltonian(x.new_zeros(()), x, x * 0).requires_grad


def motion_of(dynamics: Dynamics, given: Tensor, polished: Tensor | None) -> Tensor:
    """Zeros with the derivatives of an end point: those of the `given` one, or of the fixed point it was `polished` to.

    Fixed points move with the model's tensors, and with the given point only along conserved quantities.
    """
    motion = given - given.detach()
    return motion if polished is None else motion + newton_correction(dynamics, polished, motion)


def action_surrogate(frame: Frame, bundle: Bundle, start_motion: Tensor, end_motions: Tensor) -> Tensor:
    """Values `(count,)` whose gradients are those of the actions: `∫θ·ẋ − H dt` on paths that follow their ends.

    `start_motion` `(size,)` and `end_motions` `(count, size)` come from `motion_of`.
    """
    times, horizon = bundle.times(), bundle.total(bundle.durations)[bundle.owner, None]
    stretch = (end_motions - start_motion)[bundle.owner, None]
    x = frame.state(bundle.motion()[0]) + start_motion + stretch * frame.time(times / horizon)[..., None]
    theta = frame.momentum(bundle.momenta)
    density = (theta * stretch).sum(-1) / horizon - frame.dynamics.hamiltonian(frame.time(times), x, theta)
    return frame.time(bundle.total(bundle.integrals(density)))
