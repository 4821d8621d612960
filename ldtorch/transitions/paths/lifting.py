"""A transition from an orbit of a symmetry, found among shapes and then lifted back to states.

In all coordinates the path would need an endless time to turn its end into place.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import torch
from torch import Tensor

from ldtorch.equilibria.search import classified
from ldtorch.equilibria.shapes import Shapes
from ldtorch.equilibria.symmetries import apply, symmetries_of
from ldtorch.errors import warn
from ldtorch.models.system import System
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.linear.interpolation import respaced
from ldtorch.transitions.mam.assembly import PathRows
from ldtorch.transitions.mam.frame import SAME
from ldtorch.transitions.mam.least_action import PathSolution
from ldtorch.transitions.paths.guesses import CURVE_POINTS
from ldtorch.transitions.request import Request, read_request
from ldtorch.transitions.result import Transition


def shapes_between(system: System, origin: Tensor, other: Tensor) -> Shapes | None:
    """The shapes about the flat `origin`, if symmetries move it and each of them moves the `other` state too."""
    symmetries = symmetries_of(system, origin, other)
    if symmetries is None or not 0 < symmetries.count < system.size:
        return None
    shapes = Shapes(system, symmetries)
    return shapes if shapes.freedom(shapes.shape(other[None])) > symmetries.accuracy else None


def among_shapes(request: Request, solve: Callable[[Request], PathSolution]) -> PathSolution | None:
    """What `solve` makes of a request from an orbit, or None if it is no such."""
    first, last = request.rests
    if first is None or not first.neutral:
        return None
    # What leaves one end as it is, as a turn about its axis does a rod, needs no time and is not taken out.
    ends = torch.stack([request.start, request.end])
    if (
        shapes := shapes_between(request.system, *(ends.flip(0) if last and last.neutral < first.neutral else ends))
    ) is None:
        return None
    curve, (start, end) = request.guess.curve, shapes.shape(ends)
    if (end - start).norm() <= shapes.symmetries.accuracy:
        end, guess = start, None
    else:
        guess = shapes.shape(respaced(curve, min(len(curve), 2 * CURVE_POINTS))) if request.guess.given else None
    system = shapes.system.starting_at(start)
    reduced = read_request(system, end, guess, request.horizon, request.rtol, request.points, request.starts)
    return _lifted(shapes, solve(reduced), shapes.symmetries.aligning(shapes.symmetries.even(ends)))


def warn_of_a_loop(rows: PathRows) -> None:
    """Warn if a path in all coordinates climbs from a well to what looks like a symmetric copy of it."""
    points = [rows.fixed[row] for row in sorted(rows.fixed)]
    for (first, one), (last, other) in combinations(enumerate(points), 2):
        ours, theirs = one.eigenvalues.real, other.eigenvalues.real
        is_alike = one.neutral and ours.shape == theirs.shape and (ours - theirs).norm() < SAME * ours.norm()
        if is_alike and not one.index and any(point.index for point in points[first:last]):
            warn(
                "The path climbs between two wells that look like copies under a continuous symmetry, which could not "
                "be taken out. If the system can slide from one to the other, the action is too high. Give an end that "
                "is aligned with start."
            )
            return


@torch.no_grad()
def seen_as_shapes(system: System, found: Transition) -> tuple[System, Transition, Callable[[Tensor], Tensor]]:
    """The system in which the fixed points of `found` are isolated, its states there, and the way back."""
    path = found.path.reshape(-1, system.size)
    shapes = shapes_between(system, path[0], path[found.fixed_rows[1]]) if found.fixed_points[0].neutral else None
    if shapes is None:
        return system, found, lambda states: states

    def seen(each: Transition) -> Transition:
        rows = shapes.shape(each.path.reshape(-1, system.size))
        points = tuple(
            replace(point, state=rows[n]) for n, point in zip(each.fixed_rows, each.fixed_points, strict=True)
        )
        return replace(each, path=rows, fixed_points=points, equivalents=tuple(map(seen, each.equivalents)))

    return shapes.system, seen(found), shapes.state


def _lifted(shapes: Shapes, solution: PathSolution, aligning: Tensor) -> PathSolution:
    """The path that has those shapes and no momentum along any symmetry. `aligning` are the maps of its ends."""
    rows, whole, symmetries = solution.rows, shapes.whole, shapes.symmetries
    x, theta = shapes.state(rows.states), shapes.momentum(rows.states, rows.momenta)
    velocity = gradient(lambda theta: whole.hamiltonian(x.new_zeros(()), x, theta), theta)
    rates = shapes.split(rows.states, velocity)[0].double()
    maps = [torch.linalg.inv(aligning[0])]
    for step in symmetries.motions((rates[1:] + rates[:-1]) / 2 * rows.times.diff()[:, None]):
        maps.append(maps[-1] @ step)

    def in_model(maps: Tensor) -> Tensor:
        return (symmetries.length * symmetries.root @ maps[:, :-1, :-1] @ symmetries.inverse).to(x)

    states, turns = symmetries.state(apply(torch.stack(maps), symmetries.even(x))), in_model(torch.stack(maps))
    fixed = {row: classified(whole, states[row]) for row in rows.fixed}

    def surrogate(*motions: Tensor) -> Tensor:
        turned = (in_model(aligning) @ torch.stack(motions)[..., None])[..., 0]
        return solution.surrogate(*shapes.split(rows.states[[0, -1]], turned)[1])

    return replace(
        solution,
        rows=PathRows(
            rows.times, states, (turns @ velocity[..., None])[..., 0], torch.linalg.solve(turns.mT, theta), fixed
        ),
        surrogate=surrogate,
        equivalents=tuple(_lifted(shapes, other, aligning) for other in solution.equivalents),
        end=states[-1].clone(),
    )
