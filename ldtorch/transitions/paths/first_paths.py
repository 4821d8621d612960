"""The starts with which the search for one transition begins."""

import torch
from torch import Tensor

from ldtorch.equilibria.search import classified
from ldtorch.numerics.linear.interpolation import (
    fractions,
)
from ldtorch.problems.breakpoints import breakpoints_of
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.frame import CLOSE
from ldtorch.transitions.mam.lagrangian import Lagrangian
from ldtorch.transitions.mam.refinement import PathIterate
from ldtorch.transitions.mam.rests import relaxation_time
from ldtorch.transitions.mam.simplified import simplified_descent
from ldtorch.transitions.methods import GMAM, MAM
from ldtorch.transitions.paths.guesses import by_a_saddle, detours, first_iterate, first_times, geometric_times
from ldtorch.transitions.paths.relaxation import relaxed
from ldtorch.transitions.request import Request

# Without a guess, a small system is tried from the straight line and from detours on either side.
_DEFAULT_STARTS = 3
# The first curve of a large state relaxes with the flow for this many sweeps at most.
_SWEEPS = 3
# A path may linger where the flow is down to this share of its speed elsewhere, if it has been relaxed or given, and
# at the ends of a finite horizon.
_LINGERING = 0.02


def first_paths(request: Request, lagrangian: Lagrangian, method: MAM, saddles: Tensor, run: Run) -> PathIterate:
    """One timed path for each start. `saddles` are those that are known."""
    frame, guess = lagrangian.frame, request.guess
    alone = guess.given or lagrangian.wide or (frame.size == 1 and not frame.system.time_dependent)
    count = request.starts or (1 if alone else _DEFAULT_STARTS)
    curve = frame.reduce(guess.curve)[None]
    if guess.times is not None and guess.momenta is not None and count == 1:
        times = guess.times.double() * (request.horizon / guess.times[-1].double() if request.finite else 1)
        return first_iterate(lagrangian, curve, times[None], frame.reduce_momentum(guess.momenta)[None])
    curves = detours(lagrangian, curve, count, bold=lagrangian.wide and not guess.given)
    start, end = request.rests
    relaxes = lagrangian.wide and not guess.given and end is not None and end.stable
    if relaxes:  # a short horizon would favour many fast fronts over one slow one
        curves = torch.stack([relaxed(frame, curve, _SWEEPS, CLOSE / 2) for curve in curves])
    # The straight line is a poor guess where the noise varies along it, since it may cross where that is weak.
    elif not (alone or frame.system.noise.additive) and (end or request.finite):
        polygon = by_a_saddle(curve[0], frame.reduce(saddles))
        curves[0] = curves[0] if polygon is None else detours(lagrangian, polygon[None], 1)[0]
    if isinstance(method, GMAM) and method.simplified:
        curves = torch.stack([simplified_descent(lagrangian, curve, run) for curve in curves])
    is_trusted = relaxes or guess.given
    times = geometric_times(frame, curves, _LINGERING) if is_trusted else first_times(frame, curves, start, count)
    return first_iterate(lagrangian, *(_within(request, curves, times) if request.finite else (curves, times)))


def _within(request: Request, curves: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Timed curves that fit the horizon. One that has time to spare grows into it later, unless the clock matters."""
    horizon, spans = request.horizon, times[:, -1:]
    if torch.equal(request.start, request.end) or (request.system.time_dependent and request.guess.given):
        return curves, horizon * fractions(times.shape[1], times).expand_as(times)
    if not request.system.time_dependent:
        return curves, times * (horizon / spans).clamp(max=1)
    # The moment of the crossing is a choice too, so each start makes it at another.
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
        rests = [classified(system, curve[n]) if speeds[n] <= _LINGERING * speeds.max() else None for n in (0, -1)]
    return curve.double().new_tensor([relaxation_time(rest) for rest in rests])
