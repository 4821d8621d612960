"""The quasipotential at many points: one bundle of paths from the attractor, minimised together."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, relative_tolerance, whole_number
from ldtorch.equilibria.search import FixedPoint, classified, require_autonomous
from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.models.model import Model, System, require_model
from ldtorch.numerics.derivatives import plain_torch_modes, with_gradient_of
from ldtorch.problems.problem import trail_of
from ldtorch.runtime.checkpoint import Checkpoint
from ldtorch.runtime.progress import Callback, Progress
from ldtorch.runtime.ranks import Ranks, together
from ldtorch.runtime.storage import PathLike
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.envelope import action_surrogate, motion_of, needs_gradient, sharpened
from ldtorch.transitions.mam.minimum import Run, winners
from ldtorch.transitions.mam.passage import Passage, prepare
from ldtorch.transitions.mam.refinement import CONVERGED, UNREACHABLE
from ldtorch.transitions.mam.rests import relaxation_time
from ldtorch.transitions.paths.basins import scout_saddles
from ldtorch.transitions.paths.endpoints import bind_beside, coincide, resting_start
from ldtorch.transitions.paths.guesses import CURVE_POINTS, first_times, straight, tries
from ldtorch.transitions.paths.saddle_graph import Atlas, draw_atlas

# The paths of one bundle have about this many bytes a piece in all, which keeps its tensors near the cache.
_BUNDLE_BYTES = 2**22
# The scales of the coordinates are taken from the lines to at most this many of the points.
_SCOUTS = 64


@plain_torch_modes()
def quasipotential(
    model: Model,
    attractor: Any,
    points: Any,
    *,
    rtol: float | None = None,
    starts: int = 1,
    strict: bool = True,
    group: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> Tensor:
    """`V(x)`, the least action from `attractor` to each of the `points` in any time.

    Args:
        model: any model that does not depend on time.
        attractor: a stable fixed point, to three digits at least.
        points: states `(..., *state)`. They may lie in other basins.
        rtol: the relative error of each value: by default 1e-6 in float64 and 1e-4 in float32.
        starts: how many first paths to try for each point, as in `find_transition`.
        strict: whether to raise `ConvergenceError` if some point does not converge, rather than warn and give NaN.
        group: a `torch.distributed` process group among whose ranks the points are shared.
        progress: whether to show a progress bar.
        callback: called after each iteration with `iteration`, `done` and other figures.
        checkpoint: a file to resume from.

    Returns:
        `V` of shape `(...)`, infinite where the noise cannot reach. It carries gradients to the model's tensors and
        to `points`.
    """
    with together(group):
        system = bind_beside(require_model(model), attractor, points)
        require_autonomous(system, "quasipotential")
        ends, shape = _read_points(system, points)
        rtol, starts = relative_tolerance(rtol, ends.dtype), whole_number(starts, "starts")
        ranks, tracked = Ranks(group, ends.device), needs_gradient(system, system.start, ends)
        with torch.no_grad():
            point = _stable_point(system, ends)
            start = point.state.flatten()
            values, bundles, passage = _plan(system, start, ends.detach(), starts, ranks.size)
            atlas = _atlas(passage, start, ends.detach(), bundles)
        identity = {"points": ends, "settings": [rtol, starts, ranks.size, tracked]}
        with (
            Checkpoint(
                checkpoint, lambda: {"model": system.fingerprint(), **identity}, trail_of(system), ranks
            ) as saved,
            Progress("quasipotential", progress, callback, total=sum(map(len, bundles)), pause=saved.poll) as bar,
            torch.no_grad(),
        ):
            solved = _in_turns(
                lambda rows, run: _solve(passage, atlas, run, point, ends[rows], rtol, starts, tracked),
                bundles,
                ranks,
                bar,
                saved,
            )
    start_motion = motion_of(system, system.start, start) if tracked else None
    values = values + 0 * ends.sum(-1) if tracked else values
    for rows, (actions, paths) in zip(bundles, solved, strict=True):
        if start_motion is not None:
            surrogate = action_surrogate(passage.frame, Bundle(*paths), start_motion, ends[rows] - ends[rows].detach())
            actions = with_gradient_of(actions, surrogate)
        values = values.index_put((rows,), actions)
    return _checked(values.reshape(shape), strict)


def _in_turns(
    solve: Callable[[Tensor, Run], Any], bundles: list[Tensor], ranks: Ranks, bar: Progress, saved: Checkpoint
) -> list[Any]:
    """What `solve` gives for the rows of each bundle. In each turn every rank takes one, and all are then saved."""
    solved: list[Any] = saved.restore(ranks.device) or []

    def report(figures: dict[str, Any]) -> None:
        bar.report(0, round=figures["round"], pieces=figures["pieces"], done=sum(map(len, bundles[: len(solved)])))

    run = Run(Progress("", progress=False, callback=report), saved)
    while turn := bundles[len(solved) : len(solved) + ranks.size]:
        solved.extend(ranks.map(lambda rows: solve(rows, run), turn))
        saved.pool_trails()
        bar.report(sum(map(len, turn)), done=sum(map(len, bundles[: len(solved)])))
        saved.offer(lambda: solved)
    saved.write(lambda: solved)
    return solved


def _read_points(system: System, points: Any) -> tuple[Tensor, torch.Size]:
    """Flat states, and the shape of their leading axes."""
    states, axes = finite_tensor(points, "points", system.start), len(system.shape)
    if states.shape[states.ndim - axes :] == system.shape and states.ndim >= axes:
        return states.reshape(-1, system.size), states.shape[: states.ndim - axes]
    if system.size == 1:
        return states.reshape(-1, 1), states.shape
    raise InputError(
        f"points has shape {tuple(states.shape)}, but a state has shape {tuple(system.shape)}. Put the states in "
        "the last axes, as torch.stack(torch.meshgrid(x, y, indexing='ij'), -1) does."
    )


def _stable_point(system: System, ends: Tensor) -> FixedPoint:
    given = system.start.detach()
    point = classified(system, resting_start(system, given, ends.detach(), "attractor"))
    if point.index:
        raise InputError(
            "attractor is an unstable fixed point. Take one whose `stable` is true from ld.find_fixed_points."
        )
    return point


def _plan(system: System, start: Tensor, ends: Tensor, starts: int, ranks: int) -> tuple[Tensor, list[Tensor], Passage]:
    """The values that need no path, the rows of each bundle, and the passage that serves them all."""
    allowed = system.admissible(start.new_zeros(()), ends)
    scouts = ends[allowed] if allowed.any() else start[None]
    passage = prepare(system, straight(start, scouts[:: math.ceil(len(scouts) / _SCOUTS)]))
    there = coincide(system, start, ends) | (ends == system.start).all(-1)
    rows = (allowed & ~there & passage.lagrangian.connects(start, ends)).nonzero()[:, 0]
    size = max(1, min(_BUNDLE_BYTES // (passage.piece_bytes * starts), math.ceil(len(rows) / ranks)))
    return torch.where(there, 0.0, torch.inf).to(start), list(rows.split(size)) if len(rows) else [], passage


def _atlas(passage: Passage, start: Tensor, ends: Tensor, bundles: list[Tensor]) -> Atlas | None:
    """The passes around the `ends`, if there is a choice of them."""
    if not bundles or passage.wide or passage.frame.size < 2:
        return None
    rows = torch.cat(bundles)
    saddles = scout_saddles(passage.frame, torch.cat([start[None], ends[rows[:: math.ceil(len(rows) / _SCOUTS)]]]))
    return draw_atlas(passage.frame.system, start, saddles, Run()) if len(saddles) > 1 else None


def _first_curves(passage: Passage, atlas: Atlas | None, start: Tensor, ends: Tensor, starts: int) -> Tensor:
    """The tries at each of the `ends`, `(len(ends), tries, n, size)`: the last of them over the cheapest passes."""
    lines = passage.frame.reduce(straight(start, ends))
    curves = tries(passage.lagrangian, lines, starts, bold=passage.wide).unflatten(0, (len(ends), starts))
    if atlas is None or not any(chains := atlas.chains_to(ends)):
        return curves
    routes = torch.stack([atlas.route(chain, end, CURVE_POINTS) for chain, end in zip(chains, ends, strict=True)])
    routes = torch.cat([lines[:, :1], passage.frame.reduce(routes[:, 1:-1]), lines[:, -1:]], 1)
    return torch.cat([curves, tries(passage.lagrangian, routes, 1)[:, None]], 1)


def _solve(
    passage: Passage,
    atlas: Atlas | None,
    run: Run,
    attractor: FixedPoint,
    ends: Tensor,
    rtol: float,
    starts: int,
    tracked: bool,
) -> tuple[Tensor, list[Any] | None]:
    """The actions to `ends`, NaN where there is no answer, and if they are `tracked` the fields of their bundle."""
    frame, curves = passage.frame, _first_curves(passage, atlas, attractor.state.flatten(), ends.detach(), starts)
    starts, curves = curves.shape[1], curves.flatten(0, 1)
    bundle = passage.first_bundle(curves, first_times(frame, curves, attractor, starts))
    speeds = frame.drift(curves.new_zeros(()), curves).norm(dim=-1)
    # An end where the flow all but stops is waited at, whether or not it is exactly a fixed point.
    waits = torch.where(speeds[:, -1] <= rtol**0.5 * speeds.amax(1), math.inf, 0.0).to(speeds)
    rests = torch.stack([torch.full_like(waits, relaxation_time(attractor)), waits], 1)
    rivals = torch.arange(len(ends), device=ends.device).repeat_interleave(starts)
    goal = passage.goal(rtol, math.inf, rests, rivals)
    standing = run.minimise(goal, passage.outset(bundle))
    best = winners(standing, starts)
    status = standing.status[best]
    actions = torch.where(status == CONVERGED, standing.action[best].clamp(min=0), torch.nan)
    actions = torch.where(status == UNREACHABLE, torch.inf, actions).to(ends.dtype)
    if not tracked:
        return actions, None
    paths = sharpened(goal, standing.bundle.take(torch.isin(standing.bundle.owner, best)), standing.slack)
    return actions, [
        paths.values,
        paths.momenta * actions.isfinite()[paths.owner // starts, None, None],
        paths.durations,
        paths.owner // starts,
        len(ends),
    ]


def _checked(values: Tensor, strict: bool) -> Tensor:
    if failed := int(values.isnan().sum()):
        message = (
            f"The quasipotential did not converge at {failed} of {values.numel()} points, which hold NaN. Loosen rtol, "
            "or look at one of them with ld.find_transition."
        )
        if strict:
            raise ConvergenceError(message, values)
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return values
