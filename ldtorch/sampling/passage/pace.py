"""Which chain stops a model, and the length of its steps where no horizon suggests one."""

import math

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.system import System
from ldtorch.numerics.repeatable import median
from ldtorch.problems.observables import PathFunctional
from ldtorch.sampling.choice import LEAST_STEPS, choose_chain, longest_passing, resolving_step, resolving_steps
from ldtorch.sampling.passage.bridges import BridgedChain
from ldtorch.sampling.passage.chain import StoppingChain
from ldtorch.sampling.passage.halting import HaltingChain
from ldtorch.sampling.passage.stepped import SteppedChain
from ldtorch.sampling.streams import Stream

MAX_STEPS = 100_000
"""The default budget of a path that has no horizon."""

# The way to the further barrier is at least this many typical steps long, as seen by this many trial particles.
_STRIDES, _SCOUTS = 30, 32
# A start close to the barrier may shorten the step that resolves the flow by this factor at most.
_MOST_SHORTENING = 32
# The step where neither the flow nor the barriers have a scale, as for free diffusion and a condition.
_LAST_RESORT = 1e-3


def stopping_chain(
    system: System,
    eps: float,
    functional: PathFunctional,
    level: Tensor,
    scheme: str,
    steps: int | None,
    strict: bool = False,
) -> StoppingChain:
    """The chain of `system` that stops where `functional` gets to `level`, or beyond it if `strict`."""
    if isinstance(system.noise, JumpProcess):  # a leap does not know the order of its events
        return HaltingChain(choose_chain(system, eps, None, "auto", None), functional, level, strict)
    kind = BridgedChain if not isinstance(system.flow, BlackBox) else SteppedChain
    return kind(choose_chain(system, eps, None, scheme, steps), functional, level, strict)


def open_step(chain: StoppingChain, steps: int | None) -> float:
    """The time step over an infinite horizon, where `steps` counts those in a unit of time."""
    if steps is not None:
        return 1 / steps
    if chain.system.time_dependent:
        raise InputError("The model depends on time, so give a finite horizon, or the steps in a unit of time.")
    resolved = resolving_step(chain.free)
    if chain.exact or isinstance(chain.system.flow, BlackBox):
        return resolved
    shortest = resolved / _MOST_SHORTENING if resolved < math.inf else 0.0
    step = min(resolved, max(_striding_step(chain), shortest))
    return step if 0 < step < math.inf else _LAST_RESORT


def bounded_steps(chain: StoppingChain, horizon: float, steps: int | None = None) -> int:
    """Enough steps over a finite horizon to resolve the barriers, and no fewer than the `steps` of the flow."""
    steps = steps or resolving_steps(chain, horizon)
    if chain.exact:
        return steps
    step = max(_striding_step(chain), horizon / steps / _MOST_SHORTENING)
    return max(steps, math.ceil(horizon / step))


def _striding_step(chain: StoppingChain) -> float:
    """The longest step that is short beside the way to some barrier. It is 0 if the start shows no such way."""
    start = chain.free.begin(_SCOUTS, Stream(0, 0, chain.system.start)).particles
    distances = torch.stack([barrier.gap(start.new_zeros(()), start).max() for barrier in chain.barriers])
    if not (distances > 0).any():
        return 0.0

    def is_short(dt: float) -> bool:
        stream, path = Stream(0, 1, start), [start]
        times = dt * torch.arange(LEAST_STEPS + 1, device=start.device).to(start)
        for t in times[:-1]:
            path.append(chain.free.advance(t, dt, path[-1], stream).particles)
        gaps = torch.stack([barrier.gap(times[:, None], torch.stack(path)) for barrier in chain.barriers])
        strides = median(gaps.diff(dim=1).square().nan_to_num(math.inf).mean(1), 1).sqrt()
        return bool((_STRIDES * strides < distances).any())

    return longest_passing(is_short)
