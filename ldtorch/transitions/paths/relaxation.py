"""A curve that moves with the flow and keeps its points evenly spaced, until it runs through a saddle."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ldtorch.rollout.choice import Scheme
from ldtorch.transitions.mam.frame import Frame
from ldtorch.transitions.paths.guesses import respaced

_STEPS = 25
# The step is this share of the fastest explicit time scale, which is measured at about this many points.
_COURANT, _PROBES = 0.5, 8


def sweeps(frame: Frame, curve: Tensor) -> Iterator[tuple[Tensor, float]]:
    """The `curve` `(n, size)` after each sweep of some steps, and how far that has moved it."""
    system, t = frame.system, frame.time(curve.new_zeros(()))
    stiff, stepper = system.stiff, Scheme().stepper(system)
    while True:
        before, rate = curve, stepper.fastest_rate(t, frame.state(curve[:: max(1, len(curve) // _PROBES)]))
        speed = float(frame.drift(t, curve).norm(dim=-1).median())
        dt = _COURANT / max(rate, speed, frame.rounding)
        damped = None if stiff is None else (stiff.linear * dt).phi(1)[1]
        for _ in range(_STEPS):
            drift = system.drift(t, frame.state(curve[1:-1]))
            move = dt * frame.reduce(drift if damped is None else damped(drift))
            curve = respaced(curve + torch.nn.functional.pad(move, (0, 0, 1, 1)), len(curve))
        yield curve, float((curve - before).norm(dim=-1).max())
