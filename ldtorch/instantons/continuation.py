"""The rate function `I(z)`, by continuation from one target to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, whole_number
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.instantons.find import open_solver
from ldtorch.instantons.horizons.grids import spread
from ldtorch.instantons.multistart.evolution import can_scout
from ldtorch.instantons.multistart.starts import Scope
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.methods import Method
from ldtorch.instantons.solver.sensitivity import restored_action
from ldtorch.instantons.solver.solve import Solver
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.problems.problem import Problem, require_problem
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import Ranks, together
from ldtorch.runtime.results import Result
from ldtorch.runtime.storage import PathLike

# On each side of the noiseless value, lower minimisers are scouted for at this many targets.
_SCOUTED_TARGETS = 3


@dataclass(frozen=True, eq=False, repr=False)
class RateFunction(Result):
    """`I(z)` at `n` targets, in the order in which they were given.

    Attributes:
        values: the targets `z`, `(n,)`, or `(n, k)` for a vector observable.
        actions: `I(z)`, `(n,)`. It is NaN where a solve failed under `strict=False`.
        action_errors: their errors, `(n,)`.
        multipliers: `dI/dz`, like `values`.
        instantons: one `Instanton` a target.
    """

    values: Tensor
    actions: Tensor
    action_errors: Tensor
    multipliers: Tensor
    instantons: tuple[Instanton, ...]

    headline: ClassVar = ("values", "actions", "converged")

    @property
    def converged(self) -> bool:
        """Whether every solve converged."""
        return all(instanton.converged for instanton in self.instantons)


def rate_function(
    problem: Problem,
    targets: Any,
    *,
    method: str | Method = "lbfgs",
    engine: str = "auto",
    starts: int | None = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
    order: int = 4,
    memory: float | None = None,
    keep: int | Sequence[float] | None = None,
    strict: bool = True,
    group: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> RateFunction:
    """The least action at each of `targets`, `(n,)` or `(n, k)`, whether or not `I(z)` is convex there.

    The targets are taken outwards from the noiseless value, each from its neighbour's instanton. A small system is
    then scouted for lower branches of minimisers at a few targets, and any that is found is followed both ways.
    `starts=1` keeps to one branch, and more look for others at every target. With a `torch.distributed` `group`, each
    rank takes a stretch of the curve. The other arguments are those
    of `find_instanton`.
    """
    count = None if starts is None else whole_number(starts, "starts")
    with together(group), plain_torch_modes():
        bound = require_problem(problem).bind()
        given, shape = finite_tensor(targets, "targets", bound.system.start), bound.functional.shape
        if given.shape[1:] != shape and not (given.ndim <= 1 and shape.numel() == 1):
            raise InputError(
                f"targets has shape {tuple(given.shape)}, but the observable has shape {tuple(shape)}. "
                "Give one target a row."
            )
        levels, ranks = given.reshape(-1, shape.numel()), Ranks(group, given.device)
        question = {"targets": levels, "starts": count}
        with open_solver(
            bound,
            question,
            method,
            engine,
            rtol,
            max_iterations,
            order,
            memory,
            keep,
            progress,
            callback,
            checkpoint,
            ranks,
        ) as solver:
            shares = ranks.gather(lambda: _follow(solver, levels, ranks, count, strict))
        found = {index: instanton for share in shares for index, instanton in share.items()}
        instantons = tuple(_with_graph(solver, found[index], level) for index, level in enumerate(levels))
        return _collect(torch.atleast_1d(given).detach(), instantons)


def _follow(solver: Solver, levels: Tensor, ranks: Ranks, starts: int | None, strict: bool) -> dict[int, Instanton]:
    """This rank's instantons by index, each started from the nearest one that is solved."""
    noiseless, fixed = solver.coarsest[1], levels.detach()
    offsets = fixed - noiseless
    stretch = offsets[:, 0].argsort().tensor_split(ranks.size)[ranks.rank]
    found: dict[int, Instanton] = {}
    order = stretch[offsets[stretch].norm(dim=1).argsort()].tolist()
    for index in order:
        distances = {n: float((fixed[n] - fixed[index]).norm()) for n in found if found[n].converged}
        nearest = min(distances, key=distances.__getitem__, default=None)
        guess = found[nearest] if nearest is not None and distances[nearest] < offsets[index].norm() else None
        try:
            found[index] = _solve(solver, levels[index], guess, starts)
        except ConvergenceError as error:
            found[index] = error.result
            if strict:
                solved = sorted(found)
                partial = _collect(fixed[solved].squeeze(1), tuple(found[n] for n in solved))
                raise ConvergenceError(f"At targets[{index}]: {error}", partial) from None
    if starts != 1 and levels.shape[1] == 1:
        for sign in (1, -1):
            side = [index for index in order if sign * offsets[index] > 0 and found[index].converged]
            _take_lowest_branch(solver, levels, side, found, scouts=starts is None)
    return found


def _take_lowest_branch(
    solver: Solver, levels: Tensor, side: list[int], found: dict[int, Instanton], scouts: bool
) -> None:
    """Improve `found` at the targets `side`, which run outwards, wherever another branch of minimisers is lower."""

    def improve(place: int, solver: Solver, guess: Instanton, starts: int | None) -> bool:
        index = side[place]
        rival = solver.reach("target", levels[index], guess, starts, strict=False)
        if is_lower := rival.converged and rival.is_below(found[index]):
            found[index] = rival
        return is_lower

    def carry(place: int, step: int) -> None:
        while 0 <= place + step < len(side) and improve(place + step, solver, found[side[place]], 1):
            place += step

    if scouts and len(side) > 1 and can_scout(solver.coarsest[0]):
        for place in spread(len(side) - 1, _SCOUTED_TARGETS + 1)[1:]:  # the first was solved from rest
            if improve(place, solver.scoped(Scope(doubts_guesses=True)), found[side[place]], None):
                carry(place, 1)
                carry(place, -1)
    for place in range(len(side) - 1, 0, -1):
        if _has_jumped(found[side[place - 1]], found[side[place]]):
            carry(place, -1)


def _has_jumped(inner: Instanton, outer: Instanton) -> bool:
    """Whether the action rises by less than either slope says, as it does when the solve fell to a lower branch."""
    least = min(float((each.multiplier * (outer.value - inner.value)).sum()) for each in (inner, outer))
    return bool(outer.action + outer.action_error + inner.action_error < inner.action + max(least, 0))


def _solve(solver: Solver, level: Tensor, guess: Instanton | None, starts: int | None) -> Instanton:
    try:
        return solver.reach("target", level, guess, starts)
    except ConvergenceError:
        if guess is None:
            raise
    return solver.reach("target", level, None, starts)


def _with_graph(solver: Solver, instanton: Instanton, level: Tensor) -> Instanton:
    """Another rank's instanton arrives with no graph, which would leave a gradient of the curve silently partial."""
    template = solver.coarsest[0]
    is_whole = instanton.action.requires_grad or not (instanton.converged and torch.is_grad_enabled())
    if is_whole or not (level.requires_grad or template.tracks_tensors()):
        return instanton
    return replace(instanton, action=restored_action(template, instanton, "target", level))


def _collect(values: Tensor, instantons: tuple[Instanton, ...]) -> RateFunction:
    converged = torch.tensor([instanton.converged for instanton in instantons], device=values.device)
    return RateFunction(
        values=values,
        actions=torch.stack([instanton.action for instanton in instantons]).masked_fill(~converged, torch.nan),
        action_errors=torch.stack([instanton.action_error for instanton in instantons]),
        multipliers=torch.stack([instanton.multiplier for instanton in instantons]).reshape(values.shape),
        instantons=instantons,
    )
