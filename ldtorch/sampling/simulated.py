"""The chain of a model that takes its own steps."""

import math
import warnings

import torch
from torch import Tensor

from ldtorch.errors import AccuracyWarning, InputError
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.system import System
from ldtorch.sampling.chain import Chain, Move, untilted
from ldtorch.sampling.streams import Stream, joined

_GUESSED_STEPS = 1000
# A horizon that is a whole number of steps may exceed it by this share, through rounding.
_ROUNDING = 1e-9


class SimulatedChain(Chain):
    """Particles that the model's own `step` moves. Integrals are trapezoid sums, and extremes those on the grid."""

    def advance(self, t: Tensor, dt: float, particles: Tensor, stream: Stream, tilt: Tensor | None = None) -> Move:
        assert isinstance(self.system.flow, BlackBox) and tilt is None
        x, functional = particles[:, : self.size], self.functional
        seed = int(torch.randint(2**62, (), generator=stream.generator, device=stream.device))
        if len(x) and x.sum().isfinite():
            after = self.system.flow.step(float(t), x, dt, seed)
        else:  # a legacy solver may not survive a NaN
            sound = x.isfinite().all(-1).nonzero()[:, 0]
            after = (
                x.index_copy(0, sound, self.system.flow.step(float(t), x[sound], dt, seed)) if len(sound) else x.clone()
            )
        if functional is not None and not functional.is_final:
            record, last = particles[:, self.size :], functional.at(t + dt, after)
            if functional.extreme:
                after = joined(
                    after, functional.extreme * torch.fmax(functional.extreme * record, functional.extreme * last)
                )
            else:
                after = joined(after, record + dt / 2 * (functional.at(t, x) + last))
        return untilted(after)


def own_steps(system: System, horizon: float, steps: int | None) -> int | None:
    """`steps`, or else what a model that takes its own steps needs over a finite `horizon`. It cannot be refined."""
    if steps is not None or not isinstance(system.flow, BlackBox):
        return steps
    if system.flow.longest_step is not None:
        return math.ceil(horizon / system.flow.longest_step * (1 - _ROUNDING)) if horizon < math.inf else None
    if horizon == math.inf:
        raise InputError("Nothing tells how long this Simulator's steps may be. Give it as Simulator(step, dt).")
    warnings.warn(
        f"The error of a Simulator's step cannot be judged, and {_GUESSED_STEPS} steps are a guess. Give steps, or "
        "Simulator(step, dt).",
        AccuracyWarning,
        stacklevel=3,
    )
    return _GUESSED_STEPS
