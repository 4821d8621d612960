"""Fixed points under a drift of order ε, such as Stratonovich's. Users know them only without it."""

import math
from dataclasses import replace
from typing import Any

import torch

from ldtorch.equilibria.cycles.loops import Cycle
from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.units import state_sizes
from ldtorch.models.model import Model
from ldtorch.problems.observables import FirstPassage
from ldtorch.problems.problem import Problem

# A fixed point may be given to about two digits.
_NEAR = 1e-2


@torch.no_grad()
def shifted(model: Model, state: Any, eps: Any) -> Any:
    """Where the user's `state` lies at the noise level `eps`. Only a fixed point of the noiseless `model` moves."""
    if (noisy := model.at_noise(eps)) is model or isinstance(state, Cycle):
        return state
    system = model.bind(state)
    if system.time_dependent or system.initial.inputs:
        return state
    given = system.start[None]
    root, is_found = polish(system, given)
    if not (is_found and ((root - given).abs() <= _NEAR * state_sizes(system, given)).all()):
        return state
    root, is_found = polish(noisy.bind(state), root)
    return system.space.unpack(root[0]) if is_found else state


def at_noise(problem: Problem, eps: Any) -> Problem:
    """The `problem` at the noise level `eps`, from its stationary state there if it asks about that."""
    if problem.horizon == math.inf and not isinstance(problem.observable, FirstPassage):
        problem = replace(problem, start=shifted(problem.model, problem.start, eps))
    return problem.at_noise(eps)
