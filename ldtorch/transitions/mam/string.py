"""The string method (E, Ren and Vanden-Eijnden, 2007): a curve moves with a gradient flow until it runs along it.

There the quasipotential `V` has `∇V = −2a⁻¹b`, so the action is the sum of the rises of `V` along the string. The
string only has to lead to the right saddles: Newton's method finds them, and `V` does not depend on the route.
"""

import math
from dataclasses import dataclass, replace
from itertools import compress

import torch
from torch import Tensor

from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.search import FixedPoint, classified
from ldtorch.errors import InputError
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.interpolation import (
    cumulative,
    respaced,
    with_ends,
)
from ldtorch.runtime.run import Run
from ldtorch.transitions.mam.assembly import DEFAULT_ROWS, PathRows
from ldtorch.transitions.mam.choice import is_large
from ldtorch.transitions.mam.elements import gauss_rule
from ldtorch.transitions.mam.frame import NEAR, STILL
from ldtorch.transitions.mam.lagrangian import Lagrangian
from ldtorch.transitions.mam.least_action import (
    PathSolution,
    cheaper_detours,
    connected_lagrangian,
    is_surveyed,
    least_action,
    route_search,
    saddles_beside,
)
from ldtorch.transitions.methods import GMAM
from ldtorch.transitions.paths.basins import is_first
from ldtorch.transitions.paths.guesses import CURVE_POINTS, detours
from ldtorch.transitions.paths.relaxation import relaxed
from ldtorch.transitions.paths.saddle_graph import saddle_graph
from ldtorch.transitions.request import PathGuess, Request
from ldtorch.transitions.result import joined

_SWEEPS = 400
# A rise is integrated by both of these rules, whose difference is its error, and has this much rounding.
_GAUSS_POINTS, _ROUNDINGS = (8, 4), 1000
# So many loops must each close to this share, however loose rtol is.
_LOOPS, _CURL = 3, 1e-6


@dataclass(frozen=True)
class _Climb:
    """A relaxed `curve` that rises to the row `top`, which is the `saddle` if it has one, and falls from there."""

    curve: Tensor
    top: int
    saddle: FixedPoint | None
    action: Tensor
    error: Tensor


def suits_string(request: Request) -> bool:
    """Whether this is a large gradient system between attractors, where a string is much the fastest method."""
    if request.finite or request.guess.given or not all(rest is not None and rest.stable for rest in request.rests):
        return False
    if not (request.system.noise.additive and is_large(request.system)):
        return False
    lagrangian = connected_lagrangian(request, "auto")
    return not lagrangian.degenerate and _is_gradient(lagrangian, request)


def relax_string(request: Request, run: Run) -> PathSolution:
    """The transition of a gradient system. Others are refused."""
    lagrangian = connected_lagrangian(request, "auto")
    _require_gradient(lagrangian, request)
    best = _best_string(lagrangian, request, run)
    # A path that skirts a well runs along no string.
    action = math.inf if best.failure else float(best.action)
    for guess in cheaper_detours(request, best.rows.states, action, run):
        minima = least_action(replace(request, guess=guess, starts=1), GMAM(), Run(callback=run.progress.callback))
        other = minima.solution(minima.best)
        if other.failure is None and other.action + other.error < action - best.error.nan_to_num(0, 0):
            best = replace(other, search=joined([best.search, other.search], 1))
    return best


def _best_string(lagrangian: Lagrangian, request: Request, run: Run) -> PathSolution:
    curves = [_relaxed(lagrangian, curve, request, run) for curve in _first_curves(lagrangian, request, run)]
    climbs = [_as_climb(lagrangian, request, curve) for curve in curves]
    heights = [
        _height(lagrangian, curves[n]) if climb is None else float(climb.action) for n, climb in enumerate(climbs)
    ]
    equal = [n for n, height in enumerate(heights) if not height > (1 + request.rtol) * min(heights)]
    # Only a single climb is sure to be the cheapest way. Past a valley a path may cut the corner for less.
    surveys = int(is_surveyed(request, lagrangian))
    search = route_search([curves[n] for n in equal[:surveys] + equal], len(curves) + surveys)
    if climbs[equal[0]] is None:
        return replace(_minimised(lagrangian, request, curves[equal[0]], run), search=search)
    found = [climb for n in equal if (climb := climbs[n]) is not None]
    tops = torch.stack([climb.curve[climb.top] for climb in found])
    best, *others = (_solution(lagrangian, request, climb, run) for climb in compress(found, is_first(tops)))
    return replace(best, equivalents=tuple(others), search=search)


def _first_curves(lagrangian: Lagrangian, request: Request, run: Run) -> Tensor:
    curve = request.guess.curve
    if len(saddles := saddles_beside(request, lagrangian)) > 1:
        graph = saddle_graph(request.system, request.start, saddles, run, request.end[None])
        (chain,) = graph.chains_to(request.end[None])
        curve = with_ends(graph.route(chain, request.end, DEFAULT_ROWS), request.start, request.end) if chain else curve
    bold = lagrangian.wide and not request.guess.given and curve is request.guess.curve
    return detours(lagrangian, lagrangian.frame.reduce(curve)[None], request.starts or 1, bold=bold)


def _minimised(lagrangian: Lagrangian, request: Request, curve: Tensor, run: Run) -> PathSolution:
    with torch.no_grad():
        minima = least_action(replace(request, guess=PathGuess(lagrangian.frame.state(curve)), starts=1), GMAM(), run)
        return minima.solution(minima.best)


def _as_climb(lagrangian: Lagrangian, request: Request, curve: Tensor) -> _Climb | None:
    """The string as one climb whose height is known to `rtol`, or None if it is not that."""
    frame, turns = lagrangian.frame, _turning_points(lagrangian, curve)
    if turns is None or len(turns) > 1 or not _is_one_climb(lagrangian, request, curve, turns):
        return None
    top, saddle = next(iter(turns.items()), (len(curve) - 1, None))
    if saddle is not None:
        curve[top] = frame.reduce(saddle.state.flatten())
    action, rougher = (_rises(lagrangian, curve[: top + 1], points).sum() for points in _GAUSS_POINTS)
    error = (action - rougher).abs() + action * min(_ROUNDINGS * frame.rounding, request.rtol / 2)
    return _Climb(curve, top, saddle, action, error) if error <= request.rtol * action else None


def _solution(lagrangian: Lagrangian, request: Request, climb: _Climb, run: Run) -> PathSolution:
    def surrogate(start: Tensor, end: Tensor) -> Tensor:
        # A change of the model need not keep it a gradient system, so derivatives come from the general action.
        return _minimised(lagrangian, request, climb.curve, Run(callback=run.progress.callback)).surrogate(start, end)

    return PathSolution(climb.action, climb.error, _rows(lagrangian, request, climb), surrogate)


def _slope(lagrangian: Lagrangian, y: Tensor) -> Tensor:
    """`∇V`, which is the momentum that reverses the flow."""
    return lagrangian.quadratic(y.new_zeros(()), y, -2 * lagrangian.frame.drift(y), None).momentum


def _rises(lagrangian: Lagrangian, curve: Tensor, points: int = 2) -> Tensor:
    """The change of `V` along each segment of `curve`."""
    rule, steps = gauss_rule(points, curve.device), curve.diff(dim=0)
    y = curve[:-1, None] + rule.momentum.nodes[:, None] * steps[:, None]
    return (_slope(lagrangian, y.flatten(0, 1)).view_as(y) * steps[:, None]).sum(-1) @ rule.weights


def _height(lagrangian: Lagrangian, curve: Tensor) -> float:
    """The sum of the rises of `V` along `curve`."""
    return float(_rises(lagrangian, curve).clamp(min=0).sum())


def _require_gradient(lagrangian: Lagrangian, request: Request) -> None:
    cure = "Use method='gmam', which takes any model."
    if lagrangian.degenerate or not isinstance(lagrangian.frame.system.noise, GaussianNoise):
        raise InputError(f"The string method is for gradient systems with Gaussian noise in every direction. {cure}")
    if not _is_gradient(lagrangian, request):
        raise InputError(
            "The string method is for gradient systems, but a⁻¹b has a curl here, so the path does not follow the "
            f"flow backwards. {cure}"
        )


def _is_gradient(lagrangian: Lagrangian, request: Request) -> bool:
    """Whether `V` comes back to its value around some small loops beside the first path."""
    line = lagrangian.frame.reduce(request.guess.curve)
    curve = detours(lagrangian, line[None], 1, bold=lagrangian.wide)[0]
    tolerance = max(min(request.rtol, _CURL), 100 * lagrangian.frame.rounding)
    for number, corners in enumerate(fixed_normals((_LOOPS, 3, curve.shape[1]), curve, seed=1)):
        offsets = torch.nn.functional.normalize(torch.stack([lagrangian.direction(c) for c in corners]), dim=-1)
        loop = curve[(2 * number + 1) * len(curve) // (2 * _LOOPS + 1)] + NEAR * offsets[[0, 1, 2, 0]]
        fine, rough = (_rises(lagrangian, loop, points) for points in _GAUSS_POINTS)
        if fine.sum().abs() > tolerance * fine.abs().sum() + (fine - rough).abs().sum():
            return False
    return True


def _relaxed(lagrangian: Lagrangian, curve: Tensor, request: Request, run: Run) -> Tensor:
    def report(curve: Tensor, moved: float) -> None:
        run.report(action=_height(lagrangian, curve), moved=moved)

    for count in (CURVE_POINTS, max(request.points or 0, DEFAULT_ROWS)):
        curve = relaxed(lagrangian.frame, respaced(curve, count), _SWEEPS, STILL, report)
    return curve


def _turning_points(lagrangian: Lagrangian, curve: Tensor) -> dict[int, FixedPoint] | None:
    """The fixed points at which `V` turns along the string, by row, or None if there is none beside some turn."""
    frame, rising = lagrangian.frame, _rises(lagrangian, curve) > 0
    rows = (rising[1:] != rising[:-1]).nonzero()[:, 0] + 1
    if not len(rows):
        return {}
    roots, found = polish(frame.system, frame.state(curve[rows]), frame.sizes(curve))
    if not (found & ((frame.reduce(roots) - curve[rows]).norm(dim=-1) < 2 * NEAR)).all():
        return None
    return {row: classified(frame.system, root) for row, root in zip(rows.tolist(), roots, strict=True)}


def _is_one_climb(lagrangian: Lagrangian, request: Request, curve: Tensor, turns: dict[int, FixedPoint]) -> bool:
    """Whether the string climbs to its end, or to a saddle between two basins from which it falls to a fixed point."""
    if not _rises(lagrangian, curve[:2]) > 0:
        return False
    end = request.rests[1]
    return not turns or (end is not None and end.stable and all(point.index == 1 for point in turns.values()))


def _rows(lagrangian: Lagrangian, request: Request, climb: _Climb) -> PathRows:
    frame, curve, top, count = lagrangian.frame, climb.curve, climb.top, request.points or DEFAULT_ROWS
    speeds = frame.drift((curve[1:] + curve[:-1]) / 2).norm(dim=-1)
    times = cumulative(curve.diff(dim=0).norm(dim=-1) / speeds)
    kept = torch.linspace(0, len(curve) - 1, count, device=curve.device).round().long()
    fixed = {row: point for row, point in zip((0, count - 1), request.rests, strict=True) if point is not None}
    if climb.saddle is not None and count > 2:
        row = int((kept[1:-1] - top).abs().argmin()) + 1
        kept[row], fixed[row] = top, climb.saddle
    y, climbing = curve[kept], (kept <= top)[:, None]
    v, theta = frame.drift(y) * torch.where(climbing, -1.0, 1.0), _slope(lagrangian, y) * climbing
    return PathRows.in_model(frame, times[kept], y, v, theta, dict(sorted(fixed.items())))
