"""Which chain serves a model, and on how many steps."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.parts.start import DrawnStart
from ldtorch.models.system import System
from ldtorch.problems.breakpoints import breakpoints_of
from ldtorch.problems.observables import PathFunctional
from ldtorch.sampling.chain import Chain
from ldtorch.sampling.draws.chain import DrawnChain
from ldtorch.sampling.gaussian import GaussianChain
from ldtorch.sampling.jumps.exact import ExactChain
from ldtorch.sampling.jumps.leaping import LeapingChain
from ldtorch.sampling.rules import Euler, ExponentialEuler, ExponentialHeun, Platen, Rule
from ldtorch.sampling.simulated import SimulatedChain
from ldtorch.sampling.streams import Stream

SCHEMES = ("auto", "euler", "second_order")
LEAST_STEPS, MOST_STEPS = 50, 2**18
# A step's error as a share of its length. With a second-order rule this holds a variance to about 0.2%.
_STEP_TOLERANCE = 3e-4
# In a stiff model most of that error is the decay of rough modes within the step, which does not add up.
_ROUGH_TOLERANCE = 1.2e-3
# With more multiplicative noises than this, Euler's many steps are cheaper than the second-order rule's few.
_PLATEN_NOISES = 12
# The trial particles that judge a grid, and the number of times at which they do.
_SCOUTS, _INSPECTIONS = 32, 25
# Their step is a little short of the grid's. At round values, such as a rate times a step of 2, errors can cancel.
_OFF_ROUND = 0.98763
# So many roundings of the state are not counted as a step's error.
_ROUNDINGS = 2
# With no horizon: the first step to try, how often it may be quadrupled or quartered, and its tolerance. That is
# tighter, as no instanton will tell what the step costs.
_FIRST_STEP, _QUADRUPLINGS, _OPEN_TOLERANCE = 2**-5, 14, _STEP_TOLERANCE / 8
# The events that an exact path should have between two looks at it.
_EVENTS_A_STEP = 2.0
# The steps over the briefest change in time. One is a pulse if it is shorter than the horizon over the second number.
_STEPS_A_PULSE, _PULSE = 4, 100


def choose_chain(
    system: System, eps: float, functional: PathFunctional | None, scheme: str, steps: int | None
) -> Chain:
    """The chain for `system`. The "auto" scheme is of first order if the user gave `steps`, and else the best."""
    if scheme not in SCHEMES:
        raise InputError(f"scheme must be one of {', '.join(map(repr, SCHEMES))}, not {scheme!r}.")
    first_order = scheme == "euler" or (scheme == "auto" and steps is not None)
    if isinstance(system.flow, BlackBox):
        return SimulatedChain(system, eps, functional)
    if isinstance(system.initial, DrawnStart) and not system.controls:
        return DrawnChain(system, eps, functional)
    if isinstance(system.noise, GaussianNoise):
        return GaussianChain(system, eps, functional, _choose_rule(system, scheme, first_order))
    if isinstance(system.noise, JumpProcess):
        # A leap does not know the order of its events, so it cannot tell the extreme between its ends.
        leaps = first_order and not (functional is not None and functional.extreme)
        return (LeapingChain if leaps else ExactChain)(system, eps, functional)
    raise InputError(
        "This model gives the cost of a path but no law to draw paths from. Write it as an SDE or a ReactionNetwork."
    )


def _choose_rule(system: System, scheme: str, first_order: bool) -> type[Rule]:
    if system.flow.stiff is None:
        is_dear = scheme == "auto" and not system.noise.additive and system.controls > _PLATEN_NOISES
        return Euler if first_order or is_dear else Platen
    if scheme == "second_order" and not system.noise.additive:
        raise InputError('A stiff model has a second-order scheme only for additive noise. Use scheme="euler".')
    return ExponentialHeun if system.noise.additive and not first_order else ExponentialEuler


def resolving_steps(chain: Chain, horizon: float) -> int:
    """The number of steps that resolves typical paths, found on a few trial particles that are always the same."""
    if horizon == 0:
        return 0
    steps = LEAST_STEPS if chain.exact else max(LEAST_STEPS, _STEPS_A_PULSE * pulse_steps(chain, horizon))
    if steps > MOST_STEPS:
        raise ConvergenceError(
            f"The model changes so briefly in time that it needs {steps} steps. Give steps yourself."
        )
    tolerance = _tolerance(chain, _STEP_TOLERANCE)
    while not chain.exact and not (error := _relative_step_error(chain.scout(), horizon, steps)) <= tolerance:
        steps *= 4 if not error < 16 * tolerance else 2
        if steps > MOST_STEPS:
            raise ConvergenceError(
                f"{MOST_STEPS} time steps do not resolve the typical path: the model is stiff, discontinuous, or "
                "blows up before the horizon. Give steps yourself, or shorten the horizon."
            )
    return steps


def _tolerance(chain: Chain, second_order: float) -> float:
    if chain.order == 1:
        return _STEP_TOLERANCE
    return second_order if chain.system.flow.stiff is None else _ROUGH_TOLERANCE


def pulse_steps(chain: Chain, horizon: float) -> int:
    """The fewest equal steps that pass over no brief change of the model or the observable in time."""
    breakpoints = breakpoints_of(chain.system, chain.functional, horizon)
    return 1 if breakpoints is None else math.ceil(horizon / breakpoints.shortest)


def warn_of_pulses(chain: Chain, horizon: float, steps: int | None) -> None:
    """Warn if the user's own `steps` may pass over one."""
    if steps is not None and not chain.exact and (needed := pulse_steps(chain, horizon)) > max(steps, _PULSE):
        warnings.warn(
            f"The model changes in time faster than {steps} steps can follow, and they may pass over a pulse. Give at "
            f"least {needed}, or leave steps out.",
            AccuracyWarning,
            stacklevel=2,
        )


def resolving_step(chain: Chain) -> float:
    """The longest step that resolves the flow near the start, with no horizon. It is infinite if any step does."""
    system = chain.system
    if system.flow.longest_step is not None:
        return system.flow.longest_step
    if chain.exact:
        rate = (
            float(system.part(JumpProcess).rates(system.start.new_zeros(()), system.start).detach().sum()) / chain.eps
        )
        return _EVENTS_A_STEP / rate if rate > 0 else 1.0
    tolerance = _tolerance(chain, _OPEN_TOLERANCE)
    step = longest_passing(lambda dt: _relative_step_error(chain, LEAST_STEPS * dt, LEAST_STEPS) <= tolerance)
    if step == 0:
        raise ConvergenceError("No time step resolves the typical path, so the model is not smooth. Give steps.")
    return step


def longest_passing(passes: Callable[[float], bool]) -> float:
    """The longest step, among powers of two, that `passes` a test which short steps do: or 0, or infinity."""
    step, is_fine = _FIRST_STEP, passes(_FIRST_STEP)
    for _ in range(_QUADRUPLINGS):
        other = step * 4 if is_fine else step / 4
        if passes(other) != is_fine:
            short = min(step, other)
            return 2 * short if passes(2 * short) else short
        step = other
    return math.inf if is_fine else 0.0


def _relative_step_error(chain: Chain, horizon: float, steps: int) -> float:
    """The step's error over its length, for the median particle and the worst coordinate. NaN if most fail."""
    stream, dt = Stream(0, 0, chain.system.start), _OFF_ROUND * horizon / steps
    particles, errors, lengths = chain.begin(_SCOUTS, stream).particles, [], []
    for index, t in enumerate(time_grid(dt * steps, steps, particles)[:-1]):
        after = chain.advance(t, dt, particles, stream).particles
        if index % (steps // _INSPECTIONS) == 0:
            # Shorter steps do not lessen rounding, which in float32 may be all that is left.
            rounding = _ROUNDINGS * torch.finfo(t.dtype).eps * particles[:, : chain.size].abs()
            errors.append((chain.step_error(t, dt, particles).abs() - rounding).clamp(min=0))
            lengths.append((after - particles)[:, : chain.size])
            # A particle that fails although the step before was accurate has left the model's domain.
            if index and not after.isfinite().all(-1).any():
                break
        particles = after
    error, length = (torch.stack(parts).square().nanmean(0) for parts in (errors, lengths))
    if chain.size > _SCOUTS:  # in a large state, some coordinates barely move
        error, length = error.sum(-1, keepdim=True), length.sum(-1, keepdim=True)
    return float((error / length.clamp(min=torch.finfo(length.dtype).tiny)).amax(-1).nanmedian().sqrt())


def time_grid(horizon: float, steps: int, like: Tensor) -> Tensor:
    """`steps + 1` even times from 0 to `horizon`, placed like `like`."""
    return torch.linspace(0, horizon, steps + 1, dtype=like.dtype, device=like.device)
