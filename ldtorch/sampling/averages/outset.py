"""A start for a question whose answer forgets it, when the user gives none."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import AccuracyWarning, InputError
from ldtorch.models.model import Model
from ldtorch.models.simulator import Simulator
from ldtorch.numerics.arguments import placement
from ldtorch.numerics.muting import muted
from ldtorch.problems.problem import Problem, Setting

_MOST_COORDINATES = 32


def default_start(model: Model, f: Callable[..., Any]) -> Tensor:
    """The model's own start, or the smallest state of zeros, or else ones, that it and `f` accept and noise moves."""
    if (own := getattr(model, "start", None)) is not None:
        return own
    like, points = placement(None, model.modules()), getattr(getattr(model, "grid", None), "shape", ())
    shapes = [points] * bool(points) + [(count, *points) for count in range(1, _MOST_COORDINATES + 1)]
    jumps = getattr(model, "jumps", None)
    is_conserving = jumps is not None and torch.linalg.matrix_rank(jumps) < jumps.shape[1]
    refusals: list[InputError] = []
    for shape, value in () if is_conserving or isinstance(model, Simulator) else itertools.product(shapes, (0, 1)):
        if (setting := _bound(model, f, start := like.new_full(shape, value), refusals)) is not None:
            larger = None if points else _bound(model, f, like.new_full((shape[0] + 1,), value), [])
            if larger is not None and _depends_on_size(setting, larger):
                warnings.warn(
                    f"The model and f take states of several sizes, so {shape[0]} is a guess. Give start.",
                    AccuracyWarning,
                    stacklevel=3,
                )
            return start
    cause = f" On the smallest one tried: {refusals[0]}" if refusals else ""
    raise InputError(f"start is missing, and the model does not suggest one. Give a typical state.{cause}")


def _bound(model: Model, f: Callable[..., Any], start: Tensor, refusals: list[InputError]) -> Setting | None:
    with muted():
        try:
            setting = Problem(model, f, start, 1.0).bind(differentiable=False)
            t, _, u = setting.dynamics.sample_points()
            is_moved = setting.dynamics.noise(t[0], setting.dynamics.start, u[0]).any()
        except InputError as error:
            refusals.append(error)
            return None
    return setting if setting.gauge.size == 1 and is_moved else None


def _depends_on_size(small: Setting, large: Setting) -> bool:
    """Whether one more coordinate reaches `f` or the drift of the others."""
    t, x, _ = large.dynamics.sample_points()
    pairs = [
        (small.gauge.at(t, x[:, :-1]), large.gauge.at(t, x)),
        (small.dynamics.drift(t, x[:, :-1]), large.dynamics.drift(t, x)[:, :-1]),
    ]
    return not all(torch.allclose(one, other) for one, other in pairs)
