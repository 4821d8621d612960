"""The public call for a periodic orbit, and the reading of a start or an end that is one."""

from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import positive_number
from ldtorch.equilibria.cycles.flows import follow, spans_of
from ldtorch.equilibria.cycles.limit_sets import LimitSet, settled, stretches
from ldtorch.equilibria.cycles.loops import Cycle, closed
from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.search import classified
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.models.model import Model, require_model
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.numerics.linear.hermite import cubic
from ldtorch.numerics.linear.interpolation import fractions
from ldtorch.problems.complex_calls import with_complex_states

MOST_COORDINATES = 64
"""Cycles are found and used with a dense matrix for each step, so in states up to this size."""
# A cycle to which the flow does not lead must pass within this share of its size of the guess.
_BESIDE = 0.15
_POINTS, _MOST_STEPS = 129, 2000


@plain_torch_modes()
@torch.no_grad()
@with_complex_states("guess")
def find_cycle(model: Model, guess: Any, period: float | None = None) -> Cycle:
    """The periodic orbit that passes beside `guess`, or else the stable one to which the flow leads from there.

    Args:
        model: one that does not depend on time, or that has a `time_period`.
        guess: a state, which under periodic forcing is that at time 0, or an earlier `Cycle`.
        period: about the cycle's period. With it, an unstable cycle of any kind can be found.

    Raises:
        ConvergenceError: when the flow settles on a point, runs away, or wanders without closing.
    """
    system = require_model(model).bind(guess)
    period = None if period is None else positive_number(period, "period")
    return (
        adopted(system, guess, "guess") if isinstance(guess, Cycle) else cycle_from(system, system.start, period)
    ).found  # type: ignore[return-value]


def require_cycles(system: System) -> None:
    """Refuse a model in which cycles cannot be sought."""
    if system.is_discrete or system.initial.inputs:
        raise InputError("Cycles need a model in continuous time with one start. Give a Map a finite horizon instead.")
    if system.time_dependent and not system.time_period:
        raise InputError("A model that depends on time has cycles only if it repeats. Give it its time_period.")
    if system.size > MOST_COORDINATES:
        raise InputError(
            f"Cycles are limited to {MOST_COORDINATES} coordinates, and this state has {system.size}. Use a coarser "
            "grid, or a finite horizon of several periods."
        )


def cycle_from(system: System, state: Tensor, period: float | None = None) -> LimitSet:
    """What `find_cycle` finds from the flat `state`."""
    require_cycles(system)
    zero, forcing = state.new_zeros(()), system.time_period
    if forcing and period:
        if not (count := round(period / forcing)) or abs(period / forcing - count) > _BESIDE:
            raise InputError(f"period={period:g} is no multiple of the model's time_period, {forcing:g}.")
        period = count * forcing

    def distance(limit: LimitSet) -> float:
        return float(limit.nearest(zero, state, spans_of(system, limit.samples))[1])

    found = [] if period is None else _by_newton(system, state, period)
    if any(distance(limit) < _BESIDE for limit in found):
        return min(found, key=distance)
    ahead, (_, states) = settled(system, stretches(system, zero, state))
    found += (
        [ahead.moved(-system.space.turns(ahead.samples[0] - state) * ahead.runs)]
        if ahead is not None and ahead.period
        else []
    )
    if not any(distance(limit) < _BESIDE / 3 for limit in found):
        behind = (
            settled(system, stretches(system, zero, state, -1), None)[0] if system.size + bool(forcing) <= 2 else None
        )
        others = [behind] if behind is not None and behind.period else []
        others += _by_newton(system, state, forcing) if forcing and found and not period else []
        found += [limit for limit in others if distance(limit) < _BESIDE or (forcing and found)]
    if found:
        units = spans_of(system, torch.cat([limit.samples for limit in found]))
        return min(found, key=lambda limit: float(limit.nearest(zero, state, units)[1]))
    raise ConvergenceError(f"No cycle was found: from guess the flow {_fate(system, ahead, states)}.")


def _fate(system: System, limit: LimitSet | None, states: Tensor) -> str:
    cure = "Give a guess beside the cycle, and for an unstable one its period"
    if limit is not None:
        return f"settles on a fixed point. {cure}"
    early, late = (part.amax(0) - part.amin(0) for part in (states[: len(states) // 2], states[len(states) // 2 :]))
    if (late < early / 2).all():
        return f"slowly settles on a fixed point. {cure}"
    moved = (states[len(states) // 2 :].mean(0) - states[: len(states) // 2].mean(0)).abs() > 0.4 * early
    if any(index not in system.space.wrap for index in moved.nonzero()[:, 0].tolist()):
        return f"runs away. If a coordinate is an angle, name it in the model's wrap. {cure}"
    return f"wanders without closing, as on a chaotic or quasiperiodic attractor. {cure}"


def _by_newton(system: System, state: Tensor, period: float) -> list[LimitSet]:
    """The cycles from a loop through `state`: half a period of the flow each way, or under forcing one that stays."""
    zero, times = state.new_zeros(()), period * fractions(_POINTS, state)
    units, halves = spans_of(system, torch.stack([state, 0 * state])), []
    for sign in (1, -1):
        elapsed, states = follow(system, zero, state[None], period, units, steps=_MOST_STEPS, sign=sign)
        velocities = sign * system.drift(sign * elapsed, states[:, 0])
        halves.append(cubic(elapsed, states[:, 0], velocities, times.clamp(max=elapsed[-1]))[0])
    ahead, behind = halves[0], halves[1].flip(0)
    behind = behind + system.space.turns(ahead[_POINTS // 2] - behind[_POINTS // 2])
    loops = [torch.cat([ahead[: _POINTS // 2], behind[_POINTS // 2 :]]), ahead, behind]
    loops = sorted(loops, key=lambda loop: float(loop.diff(dim=0).norm(dim=1).max() + (loop[-1] - loop[0]).norm()))[:2]
    cycles = [closed(system, times, loop) for loop in [*loops, *[state.expand(_POINTS, -1)] * system.time_dependent]]
    return [LimitSet(system, cycle) for cycle in cycles if cycle is not None]


@torch.no_grad()
def adopted(system: System, cycle: Cycle, name: str) -> LimitSet:
    """The user's `cycle` as one of `system`, whose tensors may have been trained since it was found."""
    require_cycles(system)
    system.space.pack(cycle, name)
    times, states = cycle.times.to(system.start), cycle.states.reshape(len(cycle.times), -1).to(system.start)
    if forcing := system.time_period:
        times = times * (max(1, round(cycle.period / forcing)) * forcing / cycle.period)
    found = closed(system, times, states)
    if found is None:
        raise InputError(f"{name} is not a cycle of this model, nor near one. Find it again with ld.find_cycle.")
    return LimitSet(system, found)


@torch.no_grad()
def read_source(system: System, start: Any, name: str = "start") -> LimitSet:
    """The attractor that the user's `start` stands for. Under forcing a state stands for the cycle that it leads to."""
    require_cycles(system)
    state = system.space.pack(start, name).detach()
    source: LimitSet | None = None
    if isinstance(start, Cycle):
        source = adopted(system, start, name)
    elif system.time_period:
        source = settled(system, stretches(system, state.new_zeros(()), state))[0]
    else:
        (root,), (is_found,) = polish(system, state[None])
        if is_found and (root - state).norm() <= _BESIDE / 10 * max(float(state.norm()), _BESIDE):
            source = LimitSet(system, classified(system, root))
    if source is None or not source.found.stable:
        raise InputError(
            f"{name} is no stable cycle or fixed point. Take one whose `stable` is true from ld.find_cycle or "
            "ld.find_fixed_points, or give a finite horizon."
        )
    return source
