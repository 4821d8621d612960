"""The string method for gradient systems: a curve moves with the flow until it runs along it.

There the quasipotential `V` has `∇V = −2a⁻¹b`, so the action is the sum of the rises of `V` along the string. The
string only has to lead to the right saddles: Newton's method finds them, and `V` does not depend on the route.
"""

from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.search import FixedPoint, classified
from ldtorch.errors import InputError
from ldtorch.numerics.draws import fixed_normals
from ldtorch.transitions.assembly import DEFAULT_ROWS, Rows
from ldtorch.transitions.atlas import draw_atlas
from ldtorch.transitions.elements import gauss_rule
from ldtorch.transitions.least_action import Answer, connected_passage, least_action, saddles_beside
from ldtorch.transitions.methods import GMAM
from ldtorch.transitions.minimum import Run
from ldtorch.transitions.outset import respaced, tries
from ldtorch.transitions.passage import Passage
from ldtorch.transitions.relaxation import sweeps
from ldtorch.transitions.request import Guess, Request

# The string is relaxed with few points first, and for this many sweeps at most.
_COARSE_POINTS, _SWEEPS = 41, 400
# It has settled when a sweep moves it less than this in the frame, and a fixed point is on it within this.
_SETTLED, _ON_STRING = 1e-4, 0.1
_GAUSS_POINTS, _LOOPS, _LOOP_SIZE = 8, 3, 0.05


def relax_string(request: Request, run: Run) -> Answer:
    """The transition of a gradient system. Others are refused."""
    passage = connected_passage(request, "auto")
    frame = passage.frame
    curve = tries(passage.lagrangian, frame.reduce(request.guess.curve)[None], 1, bold=passage.wide)[0]
    _require_gradient(passage, curve, request.rtol)
    if len(saddles := saddles_beside(request, passage)) > 1:
        atlas = draw_atlas(request.dynamics, request.start, saddles, run)
        (chain,) = atlas.chains_to(request.end[None])
        curve = frame.reduce(atlas.route(chain, request.end, DEFAULT_ROWS)) if chain else curve
    rows = request.points or DEFAULT_ROWS
    for count in (_COARSE_POINTS, max(rows, DEFAULT_ROWS)):
        curve = _relaxed(passage, respaced(curve, count), run)
    turns = _turning_points(passage, curve)

    def minimised() -> Answer:
        minima = least_action(replace(request, guess=Guess(frame.state(curve)), starts=1), GMAM(), run)
        return minima.answer(minima.best)

    # Only a single climb is sure to be the cheapest way. Past a valley a path may cut the corner for less.
    if turns is None or len(turns) > 1 or not _is_one_climb(passage, request, curve, turns):
        return minimised()
    top = next(iter(turns), len(curve) - 1)
    if turns:
        curve[top] = frame.reduce(turns[top].state.flatten())
    action, rougher = (
        _rises(passage, curve[: top + 1], points).sum() for points in (_GAUSS_POINTS, _GAUSS_POINTS // 2)
    )
    error = (action - rougher).abs() + 1000 * frame.rounding * action * min(1, request.rtol / frame.rounding / 2000)
    if error > request.rtol * action:
        return minimised()

    def surrogate(start: Tensor, end: Tensor) -> Tensor:
        # A change of the model need not keep it a gradient system, so derivatives come from the general action.
        with torch.no_grad():
            general = minimised()
        return general.surrogate(start, end)

    return Answer(action, error, _rows(passage, request, curve, turns, rows), surrogate)


def _slope(passage: Passage, y: Tensor) -> Tensor:
    """`∇V`, which is the momentum that reverses the flow."""
    t = y.new_zeros(())
    return passage.lagrangian.transform(t, y, -passage.frame.drift(t, y), torch.zeros_like(y), None).momentum


def _rises(passage: Passage, curve: Tensor, points: int = 2) -> Tensor:
    """The change of `V` along each segment of `curve`."""
    rule, steps = gauss_rule(points, curve.device), curve.diff(dim=0)
    y = curve[:-1, None] + rule.momentum.nodes[:, None] * steps[:, None]
    return (_slope(passage, y.flatten(0, 1)).view_as(y) * steps[:, None]).sum(-1) @ rule.weights


def _require_gradient(passage: Passage, curve: Tensor, rtol: float) -> None:
    cure = "Use method='gmam', which takes any model."
    if passage.soft or not passage.frame.dynamics.gaussian:
        raise InputError(f"The string method is for gradient systems with Gaussian noise in every direction. {cure}")
    draws = fixed_normals((_LOOPS, 3, curve.shape[1]), curve, seed=1)
    for number, corners in enumerate(draws):
        offsets = torch.nn.functional.normalize(torch.stack([passage.lagrangian.direction(c) for c in corners]), dim=-1)
        loop = curve[(2 * number + 1) * len(curve) // (2 * _LOOPS + 1)] + _LOOP_SIZE * offsets[[0, 1, 2, 0]]
        fine, rough = (_rises(passage, loop, points) for points in (_GAUSS_POINTS, _GAUSS_POINTS // 2))
        if fine.sum().abs() > max(rtol, 100 * passage.frame.rounding) * fine.abs().sum() + (fine - rough).abs().sum():
            raise InputError(
                "The string method is for gradient systems, but a⁻¹b has a curl here, so the path does not follow the "
                f"flow backwards. {cure}"
            )


def _relaxed(passage: Passage, curve: Tensor, run: Run) -> Tensor:
    for curve, moved in islice(sweeps(passage.frame, curve), _SWEEPS):  # noqa: B020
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
    roots, found = polish(frame.dynamics, frame.state(curve[rows]), frame.sizes(curve))
    if not (found & ((frame.reduce(roots) - curve[rows]).norm(dim=-1) < _ON_STRING)).all():
        return None
    return {row: classified(frame.dynamics, root) for row, root in zip(rows.tolist(), roots, strict=True)}


def _is_one_climb(passage: Passage, request: Request, curve: Tensor, turns: dict[int, FixedPoint]) -> bool:
    """Whether the string climbs to its end, or to a saddle between two basins from which it falls to a fixed point."""
    if not _rises(passage, curve[:2]) > 0:
        return False
    end = request.rests[1]
    return not turns or (end is not None and end.stable and all(point.index == 1 for point in turns.values()))


def _rows(passage: Passage, request: Request, curve: Tensor, turns: dict[int, FixedPoint], count: int) -> Rows:
    frame, t, top = passage.frame, curve.new_zeros(()), next(iter(turns), len(curve) - 1)
    speeds = frame.drift(t, (curve[1:] + curve[:-1]) / 2).norm(dim=-1)
    times = pad((curve.diff(dim=0).norm(dim=-1) / speeds).cumsum(0), (1, 0))
    kept = torch.linspace(0, len(curve) - 1, count, device=curve.device).round().long()
    fixed = {row: point for row, point in zip((0, count - 1), request.rests, strict=True) if point is not None}
    if turns and count > 2:
        row = int((kept[1:-1] - top).abs().argmin()) + 1
        kept[row], fixed[row] = top, turns[top]
    y, climbing = curve[kept], (kept <= top)[:, None]
    v, theta = frame.drift(t, y) * torch.where(climbing, -1.0, 1.0), _slope(passage, y) * climbing
    return Rows(
        frame.time(times[kept]), frame.state(y), frame.velocity(v), frame.momentum(theta), dict(sorted(fixed.items()))
    )
