"""The arguments of one transition, checked once and made flat."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor
from ldtorch.equilibria.search import FixedPoint, classified, require_autonomous
from ldtorch.errors import InputError
from ldtorch.models.fingerprints import fingerprint, time_profile
from ldtorch.models.system import System
from ldtorch.numerics.linear.interpolation import (
    equidistributed,
    fractions,
    with_ends,
)
from ldtorch.transitions.paths.endpoints import coincide, resting_end, resting_start
from ldtorch.transitions.paths.guesses import CURVE_POINTS, straight
from ldtorch.transitions.result import Transition


@dataclass(frozen=True)
class PathGuess:
    """A first path `(n, size)`. An earlier result also brings its `times` and `momenta`."""

    curve: Tensor
    given: bool = True
    times: Tensor | None = None
    momenta: Tensor | None = None


@dataclass(frozen=True)
class Request:
    """One transition to be found.

    Attributes:
        system: the model.
        given: the start and the end as the user gave them, flat and with their graphs.
        rests: the fixed points that they stand for, where an infinite horizon lets the path rest there.
        guess: the first path, whose ends are the true ones.
        horizon, rtol, points, starts: as in `find_transition`.
    """

    system: System
    given: tuple[Tensor, Tensor]
    rests: list[FixedPoint | None]
    guess: PathGuess
    horizon: float
    rtol: float
    points: int | None
    starts: int | None

    @property
    def start(self) -> Tensor:
        return self.guess.curve[0]

    @property
    def end(self) -> Tensor:
        return self.guess.curve[-1]

    @property
    def finite(self) -> bool:
        return self.horizon < math.inf

    def identity(self) -> dict[str, Any]:
        """What tells this request from another, for a checkpoint."""
        settings = [self.horizon, self.rtol, self.points, self.starts]
        model = [fingerprint(self.system), time_profile(self.system, self.horizon)]
        return {"model": model, "end points or guess": self.guess.curve, "settings": settings}


@torch.no_grad()
def read_request(
    system: System, end: Tensor, guess: Any, horizon: float, rtol: float, points: int | None, starts: int | None
) -> Request:
    """Polish the end points, and fit the guess to them."""
    ends = [system.start.detach(), end.detach()]
    rests: list[FixedPoint | None] = [None, None]
    system.flow.require_admissible(end.new_zeros(()), ends[1])
    if horizon == math.inf or system.initial.inputs:
        require_autonomous(
            system, "transitions over an infinite horizon" if not system.initial.inputs else "transitions"
        )
        ends, rests = _at_rest(system, *ends)
    first = _read_guess(system, guess, *ends)
    return Request(system, (system.start, end), rests, first, horizon, rtol, points, starts)


def _at_rest(system: System, given: Tensor, end: Tensor) -> tuple[list[Tensor], list[FixedPoint | None]]:
    if torch.equal(given, end):
        return [end, end], [None, None]
    start = resting_start(system, given, end[None])
    if coincide(system, start, end[None]):
        return [start, start], [None, None]
    rest = resting_end(system, start, end)
    rests = [classified(system, start), None if rest is None else classified(system, rest)]
    return [start, end if rest is None else rest], rests


def _read_guess(system: System, guess: Any, start: Tensor, end: Tensor) -> PathGuess:
    if guess is None:
        return PathGuess(straight(start, end[None])[0], given=False)
    curve = read_rows(system, guess.path if isinstance(guess, Transition) else guess)
    if isinstance(guess, Transition) and (len(curve) >= CURVE_POINTS or system.is_discrete) and guess.times[-1] > 0:
        momenta = read_rows(system, guess.momentum) * system.space.volume
        return PathGuess(_stretched(curve, start, end), True, guess.times.to(start), momenta)
    if len(curve) == 1:  # a single state is one to pass through
        curve = torch.stack([start, curve[0], end])
    if (curve[0] - end).norm() + (curve[-1] - start).norm() < (curve[0] - start).norm() + (curve[-1] - end).norm():
        curve = curve.flip(0)
    count = (len(curve) - 1) * math.ceil((CURVE_POINTS - 1) / (len(curve) - 1)) + 1
    return PathGuess(_stretched(equidistributed(curve, fractions(len(curve), curve), count), start, end))


def read_rows(system: System, rows: Any) -> Tensor:
    states = finite_tensor(rows, "guess", system.start).detach()
    states = system.space.regrid(states) if states.ndim else states
    if states.ndim == 0 or (states.shape[1:] != system.space.shape and not states[0].numel() == system.size == 1):
        raise InputError(
            f"guess has shape {tuple(states.shape)}, but a state has shape {tuple(system.space.shape)}. Give an "
            "earlier Transition, or any number of states along the path, with the path as their first axis."
        )
    return states.reshape(len(states), -1)


def _stretched(curve: Tensor, start: Tensor, end: Tensor) -> Tensor:
    shifts = torch.lerp(start - curve[0], end - curve[-1], fractions(len(curve), curve)[:, None])
    return with_ends(curve + shifts, start, end)
