"""The quasipotential `V(x) = inf S` over the paths from an attractor to `x` (Freidlin and Wentzell, chapter 4).

The paths to many points form one bundle, and are minimised together.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, relative_tolerance, whole_number
from ldtorch.equilibria.cycles.find import read_source
from ldtorch.equilibria.cycles.limit_sets import LimitSet
from ldtorch.equilibria.search import FixedPoint, require_autonomous
from ldtorch.errors import ConvergenceError, InputError, warn
from ldtorch.models.fingerprints import fingerprint
from ldtorch.models.model import Model, require_model
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import plain_torch_modes, with_gradient_of
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.problem import trail_of
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import Ranks, together
from ldtorch.runtime.run import Run
from ldtorch.runtime.storage import PathLike
from ldtorch.runtime.transforms import transformable
from ldtorch.transitions.cycles.find import has_cycles, may_cycle, quasipotential_of
from ldtorch.transitions.cycles.routes import STARTS, Basin
from ldtorch.transitions.find import find_transition
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.choice import lagrangian_for
from ldtorch.transitions.mam.envelope import action_surrogate, motion_of, needs_gradient, sharpened
from ldtorch.transitions.mam.lagrangian import Lagrangian
from ldtorch.transitions.mam.minimum import as_list, best_starts, minimise, visit
from ldtorch.transitions.mam.refinement import CONVERGED, UNREACHABLE, PathProblem
from ldtorch.transitions.mam.rests import relaxation_time
from ldtorch.transitions.paths.basins import find_saddles
from ldtorch.transitions.paths.endpoints import attractor_beside, bind_beside, coincide
from ldtorch.transitions.paths.guesses import CURVE_POINTS, detours, first_iterate, first_times, straight
from ldtorch.transitions.paths.saddle_graph import SaddleGraph, saddle_graph
from ldtorch.transitions.paths.windings import windings
from ldtorch.tuning import tuning

# The frame and the saddles are found from at most this many of the points.
_SAMPLES = 64

Solved = tuple[Tensor, list[Any] | None]
"""The actions to some points, NaN where there is no answer, and for a gradient the fields of their bundle."""


@transformable
@plain_torch_modes()
@with_complex_states("attractor", "points")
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
        model: any model that does not depend on time, or that repeats in it. Then `V` is the least over all phases.
        attractor: a stable fixed point, to three digits at least, or a stable `Cycle`.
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
        given, shape = _read_points(system, points)
        rtol, starts = relative_tolerance(rtol, given.dtype), whole_number(starts, "starts")
        copies = [windings(system, end, math.inf) for end in given] if system.space.wrap else []
        ends = torch.stack([end for each in copies for end in each]) if copies else given
        if has_cycles(system, attractor):
            source, ranks = read_source(system, attractor, "attractor"), Ranks(group, ends.device)
            with Run("quasipotential", progress, callback, ranks=ranks) as run:
                values = quasipotential_of(Basin(source, rtol, max(starts, STARTS), run), ends)
        elif system.is_discrete:  # each point has a number of steps of its own
            require_autonomous(system, "quasipotential")
            solve = partial(
                find_transition, rtol=rtol, starts=starts if starts > 1 else None, strict=False, progress=False
            )
            found = [solve(model, attractor, end) for end in system.space.unpack(ends)]
            values = torch.stack([each.action * (1 if each.converged else math.nan) for each in found])
        else:
            values = _from_rest(system, ends, rtol, starts, Ranks(group, ends.device), (progress, callback, checkpoint))
    if copies:
        values = torch.stack([each.min() for each in values.split([len(each) for each in copies])])
    return _checked(values.reshape(shape), strict)


def _from_rest(
    system: System, ends: Tensor, rtol: float, starts: int, ranks: Ranks, watchers: tuple[Any, Any, Any]
) -> Tensor:
    require_autonomous(system, "quasipotential")
    tracked = needs_gradient(system, system.start, ends)
    with torch.no_grad():
        point = attractor_beside(system, system.start.detach(), ends.detach(), "attractor")
        start = point.state.flatten()
        values, rows, lagrangian = _plan(system, start, ends.detach())
    if may_cycle(system) and point.stable and not point.neutral and len(rows):
        basin, order = Basin(LimitSet(system, point), rtol, STARTS, Run()), (ends[rows] - start).norm(dim=1).argsort()
        basin.search(_samples(ends[rows[order.flip(0)]].detach()))
        if any(barrier.top.period for barrier in basin.barriers):
            beyond = quasipotential_of(basin, ends[rows], direct=False)
            values, rows = values.index_put((rows[~beyond.isinf()],), beyond[~beyond.isinf()]), rows[beyond.isinf()]

    def identify() -> dict[str, Any]:
        return {"model": fingerprint(system), "points": ends, "settings": [rtol, starts, ranks.size, tracked]}

    with Run("quasipotential", *watchers, identify, trail_of(system), ranks, len(rows)) as run, torch.no_grad():
        solved = _Landscape(lagrangian, point, ends.detach()[rows], rtol, starts, tracked).solve(run)
    start_motion = motion_of(system, system.start, start) if tracked else None
    values = values + 0 * ends.sum(-1) if tracked else values
    for part, (actions, paths) in zip(rows.split([len(actions) for actions, _ in solved]), solved, strict=True):
        if start_motion is not None and paths is not None:
            end_motions = ends[part] - ends[part].detach()
            actions = with_gradient_of(
                actions, action_surrogate(lagrangian.frame, Bundle(*paths), start_motion, end_motions)
            )
        values = values.index_put((part,), actions)
    return values


def _read_points(system: System, points: Any) -> tuple[Tensor, torch.Size]:
    """Flat states, and the shape of their leading axes."""
    states, axes = finite_tensor(points, "points", system.start), len(system.space.shape)
    if states.shape[states.ndim - axes :] == system.space.shape and states.ndim >= axes:
        return states.reshape(-1, system.size), states.shape[: states.ndim - axes]
    if system.size == 1:
        return states.reshape(-1, 1), states.shape
    raise InputError(
        f"points has shape {tuple(states.shape)}, but a state has shape {tuple(system.space.shape)}. Put the states in "
        "the last axes, as torch.stack(torch.meshgrid(x, y, indexing='ij'), -1) does."
    )


def _samples(states: Tensor) -> Tensor:
    return states[:: math.ceil(len(states) / _SAMPLES)]


def _plan(system: System, start: Tensor, ends: Tensor) -> tuple[Tensor, Tensor, Lagrangian]:
    """The values that need no path, the rows of those that do, and the Lagrangian that serves them all."""
    allowed = system.flow.admissible(start.new_zeros(()), ends)
    lagrangian = lagrangian_for(system, straight(start, _samples(ends[allowed] if allowed.any() else start[None])))
    there = coincide(system, start, ends) | (ends == system.start).all(-1)
    rows = (allowed & ~there & lagrangian.connects(start, ends)).nonzero()[:, 0]
    return torch.where(there, 0.0, torch.inf).to(start), rows, lagrangian


@dataclass(frozen=True)
class _Landscape:
    """The paths from an `attractor` to the flat states `ends`. They are kept if gradients are `tracked`."""

    lagrangian: Lagrangian
    attractor: FixedPoint
    ends: Tensor
    rtol: float
    starts: int
    tracked: bool

    def solve(self, run: Run) -> list[Solved]:
        """One bundle after another. In each turn every rank takes one, and all are then saved."""
        solved: list[Solved] = run.checkpoint.restore(self.ends.device) or []
        done, ranks = sum(len(actions) for actions, _ in solved), run.ranks
        fitting = tuning(self.ends.device).chunk // (2 * self.lagrangian.piece_numbers * self.starts)
        size = max(1, min(fitting, math.ceil(len(self.ends) / ranks.size)))
        while len(turn := self.ends[done : done + size * ranks.size]):
            solved.extend(ranks.map(partial(self._bundle, run, done), turn.split(size)))
            run.checkpoint.pool_trails()
            done += len(turn)
            run.report(len(turn), done=done)
            run.checkpoint.offer(lambda: solved)
        run.checkpoint.write(lambda: solved)
        return solved

    @cached_property
    def _graph(self) -> SaddleGraph | None:
        """The saddles around the ends. On a line there is no choice of them."""
        frame, start, samples = self.lagrangian.frame, self.attractor.state.flatten(), _samples(self.ends)
        saddles = find_saddles(frame, torch.cat([start[None], samples])) if frame.size > 1 else samples[:0]
        return saddle_graph(frame.system, start, saddles, Run(), samples) if len(saddles) else None

    def _bundle(self, run: Run, done: int, ends: Tensor) -> Solved:
        """The best of the straight paths to `ends`, and then of those over saddles that cost less than they did."""
        lagrangian = self.lagrangian
        lines = lagrangian.frame.reduce(straight(self.attractor.state.flatten(), ends))
        curves = detours(lagrangian, lines, self.starts, bold=lagrangian.wide)
        solved, best = self._minimised(run, done, curves, self.starts, self.tracked)
        actions, winners = solved[0], curves[best]
        rows, others = self._other_routes(ends, actions)
        if not rows:
            return solved
        routes = torch.cat(
            [lines[rows, :1], lagrangian.frame.reduce(torch.stack(others)[:, 1:-1]), lines[rows, -1:]], 1
        )
        routes = detours(lagrangian, routes, 1)
        known = actions.nan_to_num(math.inf, math.inf)
        (rivals, _), _ = self._minimised(run, done, routes, 1, False, known[rows])
        least, chosen = known.tolist(), {}
        for number, (row, action) in enumerate(zip(rows, rivals.tolist(), strict=True)):
            if action < (1 - self.rtol) * least[row]:
                least[row], chosen[row] = action, number
        if not chosen:
            return solved
        actions[list(chosen)], winners[list(chosen)] = rivals[list(chosen.values())], routes[list(chosen.values())]
        # A gradient needs the paths that won in one bundle.
        return self._minimised(run, done, winners, 1, True)[0] if self.tracked else (actions, None)

    def _other_routes(self, ends: Tensor, actions: Tensor) -> tuple[list[int], list[Tensor]]:
        """Curves that may cost less than the `actions`, and the row of `ends` to which each leads.

        They pass through another well, or leave the descent into the end's own well on the way.
        """
        if (graph := self._graph) is None:
            return [], []
        rows, routes, ways = list[int](), list[Tensor](), graph.ways_to(ends, actions)
        for row, chain in enumerate(graph.chains_to(ends) if any(ways) else ()):
            curves = [graph.route_by(well, ends[row], CURVE_POINTS) for well in ways[row]]
            curves += [graph.route(chain, ends[row], CURVE_POINTS)] if chain and ways[row] else []
            rows, routes = rows + [row] * len(curves), routes + curves
        return rows, routes

    def _minimised(
        self, run: Run, done: int, curves: Tensor, starts: int, tracked: bool, ceiling: float | Tensor = math.inf
    ) -> tuple[Solved, Tensor]:
        """The least action among each so many `starts` in a row, and the number of the curve that led to it."""
        lagrangian = self.lagrangian
        speeds = lagrangian.frame.drift(curves).norm(dim=-1)
        # An end where the flow all but stops is waited at, whether or not it is exactly a fixed point.
        waits = torch.where(speeds[:, -1] <= self.rtol**0.5 * speeds.amax(1), math.inf, 0.0).to(speeds)
        end_times = torch.stack([torch.full_like(waits, relaxation_time(self.attractor)), waits], 1)
        problem = PathProblem(lagrangian, self.rtol, end_times, starts, ceiling=ceiling)
        first = first_iterate(lagrangian, curves, first_times(lagrangian.frame, curves, self.attractor, starts))
        inner = Run(callback=lambda figures: run.report(0, round=figures["round"], pieces=figures["pieces"], done=done))
        iterate = minimise(problem, first, inner)
        visit(run, problem, iterate.bundle)
        best = best_starts(iterate, starts)
        actions = torch.where(iterate.status[best] == CONVERGED, iterate.action[best].clamp(min=0), torch.nan)
        actions = torch.where(iterate.status[best] == UNREACHABLE, torch.inf, actions).to(self.ends.dtype)
        if not tracked:
            return (actions, None), best
        paths = sharpened(problem, iterate.bundle.take(torch.isin(iterate.bundle.owner, best)), iterate.slack)
        owner = paths.owner // starts
        momenta = paths.momenta * actions.isfinite()[owner, None, None]
        return (actions, as_list(replace(paths, momenta=momenta, owner=owner, count=len(best)))), best


def _checked(values: Tensor, strict: bool) -> Tensor:
    if failed := int(values.isnan().sum()):
        message = (
            f"The quasipotential did not converge at {failed} of {values.numel()} points, which hold NaN. Loosen rtol, "
            "or look at one of them with ld.find_transition."
        )
        if strict:
            raise ConvergenceError(message, values)
        warn(message)
    return values
