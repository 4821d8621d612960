"""The public call for one instanton, or a batch of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import choose_method, one_of, relative_tolerance, whole_number
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.instantons.batch_result import InstantonBatch, collect, summary, with_actions
from ldtorch.instantons.guesses import identity_of_guesses
from ldtorch.instantons.horizons.periodic import least_over_phases, periodic_source
from ldtorch.instantons.items import read_items, read_tensors
from ldtorch.instantons.journal import Journal
from ldtorch.instantons.many import solve_items
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.assembly import check_keep
from ldtorch.instantons.solver.descent import Driver
from ldtorch.instantons.solver.methods import METHODS, Method
from ldtorch.instantons.solver.solve import Item, Solver, Starts
from ldtorch.numerics.curvature import with_curvature
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.problem import BoundProblem, Problem, require_problem, trail_of
from ldtorch.rollout.choice import Scheme
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import Ranks, together
from ldtorch.runtime.run import Run
from ldtorch.runtime.storage import PathLike, numbered
from ldtorch.runtime.transforms import transformable


@transformable
@with_complex_states()
def find_instanton(
    problem: Problem,
    *,
    target: Any = None,
    above: Any = None,
    below: Any = None,
    multiplier: Any = None,
    method: str | Method = "lbfgs",
    engine: str = "auto",
    guess: Any = None,
    starts: int | Sequence[Any] | None = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
    order: int = 4,
    memory: float | None = None,
    keep: int | Sequence[float] | None = None,
    strict: bool = True,
    batch: bool | str = False,
    group: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> Any:
    """The most likely path to an event, and its action.

    Args:
        target: the value `z` that the observable must take, in the observable's shape.
        above, below: a threshold for a scalar observable. It costs nothing if the noiseless path meets it.
        multiplier: λ, for the local minimum of `S − λF` that is continued from λ = 0.
        method: "lbfgs", "forward_backward", "cg" or "newton", or its settings object.
        engine: "parallel", "torchdiffeq", or "auto" for the faster.
        guess: an earlier `Instanton`, a `Control`, or control values `(n, *noises)` evenly spaced over the horizon.
        starts: a number of first guesses to try, or a list of them. The least minimum is returned, with the
            others as its `alternatives`. By default a search of 8 to 32 starts lists only those that tie with it.
        rtol: the action's relative accuracy: by default 1e-6, or 1e-4 in float32.
        max_iterations: replaces the method's own limit.
        order: 2 or 4, the order of the time step for a model with a stiff linear part.
        memory: the bytes that a gradient may hold before it recomputes steps instead.
        keep: how many time slices the result holds, or their times. By default all that fit in memory.
        strict: with False, a solve that fails is returned with `converged` false instead of raising.
        batch: with True, solve many problems at once. The target, threshold or multiplier may then have a leading
            axis, and so may the problem's `start`, which is taken to have one when one row of it is a valid state.
            "start", "level" or "both" says outright which have it. `guess` may be an earlier batch.
        group: a `torch.distributed` process group, among whose ranks a batch is shared. Each gets the whole result.
        progress: whether to show a bar. By default only when the call lasts and someone watches.
        callback: called once an iteration with a dict of `iteration`, `action`, `value`, `multiplier`,
            `gradient` (relative) and `steps`. A batch gives `iteration`, `finished` and `items`, with `gradient` and
            `steps` during a descent, and the `item` that has just finished.
        checkpoint: a file to which the solve is saved as it goes, and from which it resumes.

    Returns:
        An `Instanton`, or with `batch` or a problem's `sweep` an `InstantonBatch`.

    Raises:
        InputError: before any long work, for an argument or a function that cannot be used.
        ConvergenceError: when no checked minimum was found. Its `result` is the partial `Instanton`. A batch
            first finishes all its other items, and its `result` is the whole batch.
    """
    kind, value = one_of(target=target, above=above, below=below, multiplier=multiplier)
    if starts is not None:
        is_count = not isinstance(starts, (list, tuple)) and getattr(starts, "ndim", 0) == 0
        starts = whole_number(starts, "starts") if is_count else list(starts)  # type: ignore[arg-type]
    problem, options = require_problem(problem), (method, engine, rtol, max_iterations, order, memory, keep)
    with together(group if batch is not False or problem.sweep else None), plain_torch_modes():
        found = _find(
            problem, kind, value, guess, starts, batch, strict, options, progress, callback, checkpoint, group
        )

        def resolve(tolerance: float) -> Tensor:
            settings = method, engine, tolerance, max_iterations, order, memory, keep
            return _find(problem, kind, value, found, 1, batch, isinstance(found, Instanton), settings).action

        tolerance = relative_tolerance(rtol, found.action.dtype)
        action = with_curvature(found.action, lambda: read_tensors(problem, kind, value, batch), resolve, tolerance)
    if isinstance(found, Instanton):
        return replace(found, action=action)
    found_with = with_actions(found, action)
    if strict and not found.converged.all():
        raise ConvergenceError(summary(found), found_with)
    return found_with


def _find(
    problem: Problem,
    kind: str,
    value: Any,
    guess: Any,
    starts: Starts,
    batch: bool | str,
    strict: bool,
    options: tuple[Any, ...],
    progress: bool | None = False,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
    group: Any = None,
) -> Any:
    question: dict[str, Any] = {
        "starts": len(starts) if isinstance(starts, list) else starts,
        "guess": guess is not None,
    }
    guesses = [
        *(guess if isinstance(guess, InstantonBatch) else [guess]),
        *(starts if isinstance(starts, list) else []),
    ]
    settings: tuple[Any, ...] = (*options, progress, callback, checkpoint, group, guesses)
    if batch is False and problem.sweep is None:
        if group is not None or isinstance(guess, InstantonBatch):
            given = "group shares out the items of a batch" if group is not None else "guess is a whole batch"
            raise InputError(f"{given}, but this call asks for one instanton. Add batch=True.")
        if source := periodic_source(problem):

            def solve(finite: Problem, near: Tensor | None, searches: bool, rtol: float) -> Any:
                own = (*options[:2], rtol, *options[3:])
                return _find(
                    finite, kind, value, near, starts if searches else 1, False, strict, own, progress, callback
                )

            return least_over_phases(
                problem, source, solve, relative_tolerance(options[2], source.marks.dtype), kind == "multiplier"
            )
        bound = problem.bind()
        question[kind] = level = bound.level(value, kind)
        with open_solver(bound, question, *settings) as (solver, _):
            return solver.solve(Item.asked(kind, level, guess, starts), strict)
    solved: list[Any] = []
    parts = read_items(problem, kind, value, batch, guess, starts)
    for number, (bound, items) in enumerate(parts):
        question |= {
            kind: torch.stack([item.level for item in items]),
            "batch": torch.stack([bound.system.start if item.start is None else item.start for item in items]),
            "keep": check_keep(options[-1], bound.system.start),
        }
        file = numbered(checkpoint, number) if parts[1:] else checkpoint
        settings = (*options, progress, callback, file, group, guesses, len(items))
        with open_solver(bound, question, *settings) as (solver, run):
            solved += _solve_batch(solver, run, items)
    return collect(*zip(*solved, strict=True))


def _solve_batch(solver: Solver, run: Run, items: list[Item]) -> list[Any]:
    """The bar of a batch counts its items."""
    journal = solver.driver.journal

    def report(advance: int = 0, **figures: Any) -> None:
        shown = {name: figures[name] for name in ("gradient", "steps", "item") if name in figures}
        run.report(advance, finished=len(journal.outcomes), items=len(items), **shown)
        journal.offer()

    if journal.outcomes:
        report(len(journal.outcomes))
    solver = replace(solver, driver=replace(solver.driver, report=report))
    return solve_items(solver, items, lambda index: report(1, item=index))


@contextmanager
def open_solver(
    bound: BoundProblem,
    question: dict[str, Any],
    method: str | Method = "lbfgs",
    engine: str = "auto",
    rtol: float | None = None,
    max_iterations: int | None = None,
    order: int = 4,
    memory: float | None = None,
    keep: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
    group: Any = None,
    guesses: Sequence[Any] = (),
    total: int | None = None,
) -> Iterator[tuple[Solver, Run]]:
    """Check the options of a public call, and hold its `Run` open. `question` is what it asks."""
    like, chosen = bound.system.start, choose_method(method, METHODS)
    if max_iterations is not None:
        chosen = replace(chosen, max_iterations=whole_number(max_iterations, "max_iterations"))
    scheme, keep = Scheme(engine=engine, order=order, memory=memory), check_keep(keep, like)
    rtol = relative_tolerance(rtol, like.dtype)

    def identify() -> dict[str, Any]:
        options = {"question": question, "rtol": rtol, "order": order}
        return {**bound.identity(), **options, "guesses": identity_of_guesses(guesses, like)}

    trail, ranks = trail_of(bound.system, bound.functional), Ranks(group, like.device)
    with Run("instanton" + "s" * bool(total), progress, callback, checkpoint, identify, trail, ranks, total) as run:
        journal = Journal(run.checkpoint)
        try:
            yield Solver(bound, Driver(rtol, chosen, journal, run.report), scheme, keep), run
        finally:
            journal.write()
