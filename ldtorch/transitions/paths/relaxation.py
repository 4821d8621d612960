"""The iteration of the simplified string method (E, Ren and Vanden-Eijnden, 2007).

Each point of a curve takes a step of `ẋ = b(x)`, and all are then respaced, until the curve runs through a saddle.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.numerics.linear.interpolation import (
    few,
    respaced,
)
from ldtorch.rollout.choice import Scheme
from ldtorch.transitions.mam.frame import Frame

COURANT = 0.5
"""A step of the flow lasts this share of its fastest time scale."""
SWEEP_STEPS = 25
"""So many explicit steps of the flow are taken before its fastest rate is measured again."""


def flow_step(frame: Frame, around: Tensor) -> Callable[[Tensor], Tensor]:
    """The move of states in one explicit step of the flow, which is stable at the states `around`."""
    system, t = frame.system, frame.time(around.new_zeros(()))
    stiff, rate = system.flow.stiff, Scheme().stepper(system).fastest_rate(t, frame.state(few(around)))
    dt = COURANT / max(rate, float(frame.drift(around).norm(dim=-1).median()), frame.rounding)
    damped = None if stiff is None else (stiff.linear * dt).phi(1)[1]

    def move(y: Tensor) -> Tensor:
        drift = system.drift(t, frame.state(y))
        return dt * frame.reduce(drift if damped is None else damped(drift))

    return move


def relaxed(
    frame: Frame, curve: Tensor, sweeps: int, tolerance: float, report: Callable[[Tensor, float], None] | None = None
) -> Tensor:
    """The `curve` `(n, size)` once a sweep moves it less than `tolerance`, or before one blows up."""
    for _ in range(sweeps):
        before, step = curve, flow_step(frame, curve)
        for _ in range(SWEEP_STEPS):
            curve = respaced(curve + torch.nn.functional.pad(step(curve[1:-1]), (0, 0, 1, 1)), len(curve))
        if not math.isfinite(moved := float((curve - before).norm(dim=-1).max())):
            return before
        if report is not None:
            report(curve, moved)
        if moved < tolerance:
            break
    return curve
