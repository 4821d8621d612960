"""The rate function `I(z)`, the least action at each of many targets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, to_tensor, whole_number
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.instantons.find import open_solver
from ldtorch.instantons.items import read_tensors
from ldtorch.instantons.many import solve_items
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.methods import Method
from ldtorch.instantons.solver.solve import Item
from ldtorch.numerics.curvature import with_curvature
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.problem import Problem, require_problem
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import Ranks, together
from ldtorch.runtime.results import Result
from ldtorch.runtime.storage import PathLike
from ldtorch.runtime.transforms import transformable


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


@transformable
@with_complex_states()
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

    The targets are solved together, each from rest. A few of them are then searched for lower branches of minimisers,
    and any that is found is tried at the others. `starts=1` keeps to one branch, and more search at every target. The
    ranks of a `torch.distributed` `group` share the targets. The other arguments are those of `find_instanton`.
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
        levels = given.reshape(-1, shape.numel())
        question: dict[str, Any] = {"targets": levels, "starts": count}
        if (size := Ranks(group).size) > 1:  # as release 0.1.0 identified its checkpoints
            question["ranks"] = size
        options = method, engine, rtol, max_iterations, order, memory, keep, progress, callback, checkpoint, group
        with open_solver(bound, question, *options) as (solver, _):
            solved = solve_items(
                solver, [Item("target", level, starts=count, index=n) for n, level in enumerate(levels)]
            )
        rates = _collect(torch.atleast_1d(given).detach(), tuple(instanton for instanton, _ in solved))
        for index, (instanton, failure) in enumerate(solved):
            if failure is not None and (strict or instanton.engine == "none"):
                raise ConvergenceError(f"At targets[{index}]: {failure}", rates)

        def resolve(tolerance: float) -> Tensor:
            items = [
                Item.asked("target", z, each, 1)
                for z, each in zip(to_tensor(targets, given).view_as(levels), rates.instantons, strict=True)
            ]
            with open_solver(
                problem.bind(), {}, method, engine, tolerance, max_iterations, order, memory, progress=False
            ) as (again, _):
                return torch.stack([again.solve(item).action for item in items])

        read = partial(read_tensors, problem, "target", targets, False)
        return replace(rates, actions=with_curvature(rates.actions, read, resolve, solver.rtol))


def _collect(values: Tensor, instantons: tuple[Instanton, ...]) -> RateFunction:
    converged = torch.tensor([instanton.converged for instanton in instantons], device=values.device)
    return RateFunction(
        values=values,
        actions=torch.stack([instanton.action for instanton in instantons]).masked_fill(~converged, torch.nan),
        action_errors=torch.stack([instanton.action_error for instanton in instantons]),
        multipliers=torch.stack([instanton.multiplier for instanton in instantons]).reshape(values.shape),
        instantons=instantons,
    )
