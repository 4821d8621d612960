"""The tries with which the search for one transition begins."""

import math
from itertools import islice

import torch
from torch import Tensor

from ldtorch.equilibria.search import classified
from ldtorch.problems.breakpoints import breakpoints_of
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.frame import Frame
from ldtorch.transitions.mam.minimum import Run
from ldtorch.transitions.mam.passage import Passage
from ldtorch.transitions.mam.rests import relaxation_time
from ldtorch.transitions.mam.simplified import simplified_descent
from ldtorch.transitions.methods import GMAM, MAM
from ldtorch.transitions.paths.guesses import by_a_saddle, first_times, geometric_times, tries
from ldtorch.transitions.paths.relaxation import sweeps
from ldtorch.transitions.request import Request

# Without a guess, a small system is tried from the straight line and from detours on either side.
_DEFAULT_STARTS = 3
# The first curve of a large state relaxes with the flow for this many sweeps, or until it moves less than this.
_SWEEPS, _RELAXED = 3, 0.01
# A curve that has been relaxed or given is trusted to linger where the flow is down to this share of its mean speed.
_LINGERING = 0.03
# On a finite horizon a path may wait at an end where the drift is under this share of its greatest on the way.
_SLOW_END = 0.01


def first_paths(request: Request, passage: Passage, method: MAM, saddles: Tensor, run: Run) -> Bundle:
    """One timed path for each try. `saddles` are those that are known."""
    frame, guess = passage.frame, request.guess
    alone = guess.given or passage.wide or (frame.size == 1 and not frame.system.time_dependent)
    count = request.starts or (1 if alone else _DEFAULT_STARTS)
    curve = frame.reduce(guess.curve)[None]
    if guess.times is not None and guess.momenta is not None and count == 1:
        times = guess.times.double() * (request.horizon / guess.times[-1].double() if request.finite else 1)
        return passage.first_bundle(curve, times[None], frame.reduce_momentum(guess.momenta)[None])
    curves = tries(passage.lagrangian, curve, count, bold=passage.wide and not guess.given)
    start, end = request.rests
    relaxes = passage.wide and not guess.given and end is not None and end.stable
    if relaxes:
        curves = torch.stack([_relaxed(frame, curve) for curve in curves])
    # The straight line is a poor guess where the noise varies along it, since it may cross where that is weak.
    elif not (alone or frame.system.additive) and (end or request.finite):
        polygon = by_a_saddle(curve[0], frame.reduce(saddles))
        curves[0] = curves[0] if polygon is None else tries(passage.lagrangian, polygon[None], 1)[0]
    if isinstance(method, GMAM) and method.simplified:
        curves = torch.stack([simplified_descent(passage, curve, run) for curve in curves])
    times = (
        geometric_times(frame, curves, _LINGERING)
        if relaxes or guess.given
        else first_times(frame, curves, start, count)
    )
    return passage.first_bundle(*(_within(request, curves, times) if request.finite else (curves, times)))


def _relaxed(frame: Frame, curve: Tensor) -> Tensor:
    """`curve` after a spell in the flow. A short horizon would favour many fast fronts over one slow one."""
    for relaxed, moved in islice(sweeps(frame, curve), _SWEEPS):
        if not math.isfinite(moved):
            break
        curve = relaxed
        if moved < _RELAXED:
            break
    return curve


def _within(request: Request, curves: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Timed curves that fit the horizon. One that has time to spare grows into it later, unless the clock matters."""
    horizon, spans = request.horizon, times[:, -1:]
    if torch.equal(request.start, request.end) or (request.system.time_dependent and request.guess.given):
        return curves, torch.linspace(0, horizon, times.shape[1], dtype=times.dtype, device=times.device).expand_as(
            times
        )
    if not request.system.time_dependent:
        return curves, times * (horizon / spans).clamp(max=1)
    # The moment of the crossing is a choice too, so each try makes it at another.
    times = times * (0.8 * horizon / spans).clamp(max=1)
    places = (torch.arange(len(times), device=times.device)[:, None] + 0.5) / len(times)
    times = times + places * (horizon - times[:, -1:])
    times = torch.cat([torch.zeros_like(spans), times, torch.full_like(spans, horizon)], 1)
    return torch.cat([curves[:, :1], curves, curves[:, -1:]], 1), times


def abrupt_moments(request: Request) -> Tensor | None:
    """The times that every grid must hold so as not to step over a pulse or a switch, if the model has any."""
    breakpoints = breakpoints_of(request.system, None, request.horizon)
    if breakpoints is None:
        return None
    nodes, is_jump = breakpoints.nodes.double(), breakpoints.is_jump
    # Gauss points avoid the ends of a piece, so one node in the middle of a jump's thin cell is enough.
    moments = torch.where(is_jump, (nodes[:-1] + nodes[1:]) / 2, nodes[:-1])
    return moments[1:][~is_jump[:-1]]


def end_times(request: Request) -> Tensor:
    """The relaxation times at the start and at the end, or 0 where the path cannot wait, `(2,)`."""
    system, curve, rests = request.system, request.guess.curve, request.rests
    if request.finite and not system.time_dependent:
        speeds = system.drift(curve.new_zeros(()), curve).norm(dim=-1)
        rests = [classified(system, curve[n]) if speeds[n] <= _SLOW_END * speeds.max() else None for n in (0, -1)]
    return curve.double().new_tensor([relaxation_time(rest) for rest in rests])
