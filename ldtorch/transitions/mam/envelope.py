"""Gradients of a least action, by the envelope theorem: with the path and the momentum held fixed,

`dS = θ(T)·dx(T) − θ(0)·dx(0) − ∫dH dt`.
"""

from collections import deque
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from ldtorch.equilibria.roots import newton_correction
from ldtorch.models.system import System
from ldtorch.transitions.mam.action import action_of
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.frame import Frame
from ldtorch.transitions.mam.lagrangian import DenseLagrangian
from ldtorch.transitions.mam.newton import POLISHING_STEPS
from ldtorch.transitions.mam.refinement import PathProblem, descend

# Before a gradient is taken, paths are lowered to this share of rtol.
_SHARPER = 1e-4


def needs_gradient(system: System, *points: Tensor) -> bool:
    """Whether autograd is on, and the model or any of the `points` holds a tensor that it tracks."""
    if not torch.is_grad_enabled():
        return False
    x = system.start.detach()
    return any(p.requires_grad for p in points) or system.hamiltonian(x.new_zeros(()), x, x * 0).requires_grad


def motion_of(system: System, given: Tensor, polished: Tensor | None) -> Tensor:
    """Zeros with the derivatives of an end point: those of the `given` one, or of the fixed point it was `polished` to.

    Fixed points move with the model's tensors, and with the given point only along conserved quantities.
    """
    motion = given - given.detach()
    return motion if polished is None else motion + newton_correction(system, polished, motion)


@torch.no_grad()
def sharpened(problem: PathProblem, bundle: Bundle, slack: Tensor) -> Bundle:
    """Converged paths after a few more steps, since a gradient is first order in their error and the action second.

    `slack` `(count,)` is what they were solved with. A trace of it keeps a tail on an edge from blocking the steps.
    """
    lagrangian, frame = problem.lagrangian, problem.lagrangian.frame
    slack = slack if frame.system.noise.additive else slack.clamp(min=torch.finfo(slack.dtype).eps ** 0.5)
    action = action_of(lagrangian, replace(bundle, values=bundle.values.clone()), slack)
    tolerance = torch.full_like(slack, max(_SHARPER * problem.rtol, 10 * frame.rounding))
    steps = descend(action, tolerance, torch.zeros_like(slack))
    deque(islice(steps, POLISHING_STEPS if isinstance(lagrangian, DenseLagrangian) else None), maxlen=0)
    return action.bundle


def action_surrogate(frame: Frame, bundle: Bundle, start_motion: Tensor, end_motions: Tensor) -> Tensor:
    """Values `(count,)` whose gradients are those of the actions: `∫θ·ẋ − H dt` on paths that follow their ends.

    `start_motion` `(size,)` and `end_motions` `(count, size)` come from `motion_of`.
    """
    times, horizon = bundle.times(), bundle.horizons[bundle.owner, None]
    stretch = (end_motions - start_motion)[bundle.owner, None]
    x = frame.state(bundle.motion()[0]) + start_motion + stretch * frame.time(times / horizon)[..., None]
    theta = frame.momentum(bundle.momenta)
    density = (theta * stretch).sum(-1) / horizon - frame.system.hamiltonian(frame.time(times), x, theta)
    return frame.time(bundle.total(bundle.integrals(density)))
