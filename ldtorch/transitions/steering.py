"""Transitions by rollouts: each climb is an instanton whose target is the end of that climb.

A rollout that is to balance on a saddle has to start close to the answer, so the minimum action method gives the
route and the first control. The action then comes from another discretisation, and from `torch.optim.LBFGS`.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.equilibria.search import FixedPoint
from ldtorch.errors import InputError
from ldtorch.instantons.find import find_instanton
from ldtorch.instantons.result import Instanton
from ldtorch.models.model import Model
from ldtorch.problems.problem import Problem
from ldtorch.rollout.pieces import interpolate
from ldtorch.transitions.action import Action
from ldtorch.transitions.assembly import default_rows, rows_in_arclength
from ldtorch.transitions.bundle import Bundle
from ldtorch.transitions.frame import Frame
from ldtorch.transitions.least_action import Answer, least_action
from ldtorch.transitions.legs import Legs
from ldtorch.transitions.methods import MAM
from ldtorch.transitions.minimum import Run
from ldtorch.transitions.request import Request

# The first control is sampled at this many times for each piece of the route.
_SAMPLES_A_PIECE = 24
# A target on every coordinate costs one adjoint for each.
_MOST_TARGETS = 64
# A climb is followed to within this share of the root of `rtol` of its fixed points, which costs its square.
_APPROACH = 0.1
# The direction across the separatrix is read off the momentum this close to the saddle, in the frame.
_NORMAL_DISTANCE = 0.01


def steer(model: Model, request: Request, run: Run) -> Answer:
    """The transition whose costly legs are rollouts."""
    minima = least_action(request, MAM(), run)
    frame, legs, route = minima.goal.lagrangian.frame, minima.legs(minima.best), minima.answer(minima.best)
    return route
