"""A start for a question whose answer forgets it, when the user gives none."""

import itertools

import torch
from torch import Tensor

from ldtorch.binding.arguments import placement
from ldtorch.errors import InputError, warn
from ldtorch.models.fingerprints import sample_points
from ldtorch.models.model import Model
from ldtorch.models.simulator import Simulator
from ldtorch.numerics.muting import muted
from ldtorch.problems.observables import Observable
from ldtorch.problems.problem import BoundProblem, Problem

_MOST_COORDINATES = 32


def default_start(model: Model, f: Observable) -> Tensor:
    """The model's own start, or the smallest state of zeros, or else ones, that it and `f` accept and noise moves."""
    if (own := getattr(model, "start", None)) is not None:
        return own
    like, points = placement(None, model.modules()), getattr(getattr(model, "grid", None), "shape", ())
    shapes = [points] * bool(points) + [(count, *points) for count in range(1, _MOST_COORDINATES + 1)]
    jumps = getattr(model, "jumps", None)
    is_conserving = jumps is not None and torch.linalg.matrix_rank(jumps) < jumps.shape[1]
    refusals: list[InputError] = []
    for shape, value in () if is_conserving or isinstance(model, Simulator) else itertools.product(shapes, (0, 1)):
        if (bound := _bound(model, f, start := like.new_full(shape, value), refusals)) is not None:
            larger = None if points else _bound(model, f, like.new_full((shape[0] + 1,), value), [])
            if larger is not None and _depends_on_size(bound, larger):
                warn(f"The model and f take states of several sizes, so {shape[0]} is a guess. Give start.")
            return start
    cause = f" On the smallest one tried: {refusals[0]}" if refusals else ""
    raise InputError(f"start is missing, and the model does not suggest one. Give a typical state.{cause}")


def _bound(model: Model, f: Observable, start: Tensor, refusals: list[InputError]) -> BoundProblem | None:
    with muted():
        try:
            bound = Problem(model, f, start, 1.0).bind(differentiable=False)
            t, _, u = sample_points(bound.system)
            is_moved = bound.system.noise.push(t[0], bound.system.start, u[0]).any()
        except InputError as error:
            refusals.append(error)
            return None
    return bound if bound.functional.size == 1 and is_moved else None


def _depends_on_size(small: BoundProblem, large: BoundProblem) -> bool:
    """Whether one more coordinate reaches `f` or the drift of the others."""
    t, x, _ = sample_points(large.system)
    shared = torch.arange(x.shape[1], device=x.device) != small.system.space.shape.numel()
    pairs = [
        (small.functional.at(t, x[:, shared]), large.functional.at(t, x)),
        (small.system.drift(t, x[:, shared]), large.system.drift(t, x)[:, shared]),
    ]
    return not all(torch.allclose(one, other) for one, other in pairs)
