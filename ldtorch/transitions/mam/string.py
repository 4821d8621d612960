"""The string method for gradient systems: a curve moves with the flow until it runs along it.

There the quasipotential `V` has `∇V = −2a⁻¹b`, so the action is the sum of the rises of `V` along the string. The
string only has to lead to the right saddles: Newton's method finds them, and `V` does not depend on the route.
"""

from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.search import FixedPoint, classified
from ldtorch.errors import InputError
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.repeatable import running_sum
from ldtorch.transitions.mam.assembly import DEFAULT_ROWS, Rows
from ldtorch.transitions.mam.elements import gauss_rule
from ldtorch.transitions.mam.least_action import Answer, connected_passage, least_action, saddles_beside
from ldtorch.transitions.mam.minimum import Run
from ldtorch.transitions.mam.passage import Passage, is_large
from ldtorch.transitions.methods import GMAM
from ldtorch.transitions.paths.basins import is_first
from ldtorch.transitions.paths.guesses import respaced, tries
from ldtorch.transitions.paths.relaxation import sweeps
from ldtorch.transitions.paths.saddle_graph import draw_atlas
from ldtorch.transitions.request import Guess, Request

# The string is relaxed with few points first, and for this many sweeps at most.
_COARSE_POINTS, _SWEEPS = 41, 400
# It has settled when a sweep moves it less than this in the frame, and a fixed point is on it within this.
_SETTLED, _ON_STRING = 1e-4, 0.1
# A rise is integrated by both of these rules, whose difference is its error, and has this much rounding.
_GAUSS_POINTS, _ROUNDINGS = (8, 4), 1000
# So many loops of this size must each close to this share, however loose rtol is.
_LOOPS, _LOOP_SIZE, _CURL = 3, 0.05, 1e-6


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
    if not (request.system.additive and is_large(request.system)):
        return False
    passage = connected_passage(request, "auto")
    return not passage.soft and _is_gradient(passage, request)


def relax_string(request: Request, run: Run) -> Answer:
    """The transition of a gradient system. Others are refused."""
    passage = connected_passage(request, "auto")
    _require_gradient(passage, request)
    curves = [_relaxed(passage, curve, request, run) for curve in _first_curves(passage, request, run)]
    climbs = [_as_climb(passage, request, curve) for curve in curves]
    heights = [float(_rises(passage, curve).clamp(min=0).sum()) for curve in curves]
    heights = [height if climb is None else float(climb.action) for height, climb in zip(heights, climbs, strict=True)]
    equal = [n for n, height in enumerate(heights) if not height > (1 + request.rtol) * min(heights)]
    # Only a single climb is sure to be the cheapest way. Past a valley a path may cut the corner for less.
    if climbs[equal[0]] is None:
        return _minimised(passage, request, curves[equal[0]], run)
    found = [climb for n in equal if (climb := climbs[n]) is not None]
    tops = torch.stack([climb.curve[climb.top] for climb in found])
    best, *others = (
        _answer(passage, request, climb, run) for climb, new in zip(found, is_first(tops), strict=True) if new
    )
    return replace(best, equivalents=tuple(others))


def _first_curves(passage: Passage, request: Request, run: Run) -> Tensor:
    curve = request.guess.curve
    if len(saddles := saddles_beside(request, passage)) > 1:
        atlas = draw_atlas(request.system, request.start, saddles, run)
        (chain,) = atlas.chains_to(request.end[None])
        curve = atlas.route(chain, request.end, DEFAULT_ROWS) if chain else curve
    bold = passage.wide and not request.guess.given
    return tries(passage.lagrangian, passage.frame.reduce(curve)[None], request.starts or 1, bold=bold)


def _minimised(passage: Passage, request: Request, curve: Tensor, run: Run) -> Answer:
    with torch.no_grad():
        minima = least_action(replace(request, guess=Guess(passage.frame.state(curve)), starts=1), GMAM(), run)
        return minima.answer(minima.best)


def _as_climb(passage: Passage, request: Request, curve: Tensor) -> _Climb | None:
    """The string as one climb whose height is known to `rtol`, or None if it is not that."""
    frame, turns = passage.frame, _turning_points(passage, curve)
    if turns is None or len(turns) > 1 or not _is_one_climb(passage, request, curve, turns):
        return None
    top, saddle = next(iter(turns.items()), (len(curve) - 1, None))
    if saddle is not None:
        curve[top] = frame.reduce(saddle.state.flatten())
    action, rougher = (_rises(passage, curve[: top + 1], points).sum() for points in _GAUSS_POINTS)
    error = (action - rougher).abs() + action * min(_ROUNDINGS * frame.rounding, request.rtol / 2)
    return _Climb(curve, top, saddle, action, error) if error <= request.rtol * action else None


def _answer(passage: Passage, request: Request, climb: _Climb, run: Run) -> Answer:
    def surrogate(start: Tensor, end: Tensor) -> Tensor:
        # A change of the model need not keep it a gradient system, so derivatives come from the general action.
        return _minimised(passage, request, climb.curve, Run(run.progress)).surrogate(start, end)

    return Answer(climb.action, climb.error, _rows(passage, request, climb), surrogate)


def _slope(passage: Passage, y: Tensor) -> Tensor:
    """`∇V`, which is the momentum that reverses the flow."""
    t = y.new_zeros(())
    return passage.lagrangian.transform(t, y, -passage.frame.drift(t, y), torch.zeros_like(y), None).momentum


def _rises(passage: Passage, curve: Tensor, points: int = 2) -> Tensor:
    """The change of `V` along each segment of `curve`."""
    rule, steps = gauss_rule(points, curve.device), curve.diff(dim=0)
    y = curve[:-1, None] + rule.momentum.nodes[:, None] * steps[:, None]
    return (_slope(passage, y.flatten(0, 1)).view_as(y) * steps[:, None]).sum(-1) @ rule.weights


def _require_gradient(passage: Passage, request: Request) -> None:
    cure = "Use method='gmam', which takes any model."
    if passage.soft or not passage.frame.system.gaussian:
        raise InputError(f"The string method is for gradient systems with Gaussian noise in every direction. {cure}")
    if not _is_gradient(passage, request):
        raise InputError(
            "The string method is for gradient systems, but a⁻¹b has a curl here, so the path does not follow the "
            f"flow backwards. {cure}"
        )


def _is_gradient(passage: Passage, request: Request) -> bool:
    """Whether `V` comes back to its value around some small loops beside the first path."""
    line = passage.frame.reduce(request.guess.curve)
    curve = tries(passage.lagrangian, line[None], 1, bold=passage.wide)[0]
    tolerance = max(min(request.rtol, _CURL), 100 * passage.frame.rounding)
    for number, corners in enumerate(fixed_normals((_LOOPS, 3, curve.shape[1]), curve, seed=1)):
        offsets = torch.nn.functional.normalize(torch.stack([passage.lagrangian.direction(c) for c in corners]), dim=-1)
        loop = curve[(2 * number + 1) * len(curve) // (2 * _LOOPS + 1)] + _LOOP_SIZE * offsets[[0, 1, 2, 0]]
        fine, rough = (_rises(passage, loop, points) for points in _GAUSS_POINTS)
        if fine.sum().abs() > tolerance * fine.abs().sum() + (fine - rough).abs().sum():
            return False
    return True


def _relaxed(passage: Passage, curve: Tensor, request: Request, run: Run) -> Tensor:
    for count in (_COARSE_POINTS, max(request.points or 0, DEFAULT_ROWS)):
        for curve, moved in islice(sweeps(passage.frame, respaced(curve, count)), _SWEEPS):  # noqa: B020
            run.report(action=float(_rises(passage, curve).clamp(min=0).sum()), moved=moved)
            if not moved > _SETTLED:
                break
    return curve


def _turning_points(passage: Passage, curve: Tensor) -> dict[int, FixedPoint] | None:
    """The fixed points at which `V` turns along the string, by row, or None if there is none beside some turn."""
    frame, rising = passage.frame, _rises(passage, curve) > 0
    rows = (rising[1:] != rising[:-1]).nonzero()[:, 0] + 1
    if not len(rows):
        return {}
    roots, found = polish(frame.system, frame.state(curve[rows]), frame.sizes(curve))
    if not (found & ((frame.reduce(roots) - curve[rows]).norm(dim=-1) < _ON_STRING)).all():
        return None
    return {row: classified(frame.system, root) for row, root in zip(rows.tolist(), roots, strict=True)}


def _is_one_climb(passage: Passage, request: Request, curve: Tensor, turns: dict[int, FixedPoint]) -> bool:
    """Whether the string climbs to its end, or to a saddle between two basins from which it falls to a fixed point."""
    if not _rises(passage, curve[:2]) > 0:
        return False
    end = request.rests[1]
    return not turns or (end is not None and end.stable and all(point.index == 1 for point in turns.values()))


def _rows(passage: Passage, request: Request, climb: _Climb) -> Rows:
    frame, curve, top, count = passage.frame, climb.curve, climb.top, request.points or DEFAULT_ROWS
    t = curve.new_zeros(())
    speeds = frame.drift(t, (curve[1:] + curve[:-1]) / 2).norm(dim=-1)
    times = pad(running_sum(curve.diff(dim=0).norm(dim=-1) / speeds), (1, 0))
    kept = torch.linspace(0, len(curve) - 1, count, device=curve.device).round().long()
    fixed = {row: point for row, point in zip((0, count - 1), request.rests, strict=True) if point is not None}
    if climb.saddle is not None and count > 2:
        row = int((kept[1:-1] - top).abs().argmin()) + 1
        kept[row], fixed[row] = top, climb.saddle
    y, climbing = curve[kept], (kept <= top)[:, None]
    v, theta = frame.drift(t, y) * torch.where(climbing, -1.0, 1.0), _slope(passage, y) * climbing
    return Rows(
        frame.time(times[kept]), frame.state(y), frame.velocity(v), frame.momentum(theta), dict(sorted(fixed.items()))
    )
