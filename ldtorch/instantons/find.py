"""The public call for one instanton."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ldtorch.instantons.assembly import check_keep
from ldtorch.instantons.methods import METHODS, Method
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.search import Journal
from ldtorch.instantons.solve import Solver
from ldtorch.numerics.arguments import choose_method, one_of, positive_number, relative_tolerance, whole_number
from ldtorch.numerics.derivatives import outside_inference_mode
from ldtorch.problems.problem import Problem, Setting, require_problem
from ldtorch.rollout.choice import Scheme
from ldtorch.runtime.checkpoint import Checkpoint
from ldtorch.runtime.progress import Callback, Progress
from ldtorch.runtime.ranks import Ranks
from ldtorch.runtime.storage import PathLike

__all__ = ["find_instanton"]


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
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> Instanton:
    """The most likely path to an event, and its action.

    Args:
        target: the value `z` that the observable must take, in the observable's shape.
        above, below: a threshold for a scalar observable. It costs nothing if the noiseless path meets it.
        multiplier: λ, for the local minimum of `S − λF` that is continued from λ = 0.
        method: "lbfgs", "forward_backward", "cg" or "newton", or its settings object.
        engine: "parallel", "torchdiffeq", or "auto" for the faster.
        guess: an earlier `Instanton`, a `Control`, or control values `(n, *noises)` evenly spaced over the horizon.
        starts: a number of first guesses to try, or a list of them. The least minimum is returned, with the
            others as its `alternatives`. By default a small system gets a few more when it proves far from linear.
        rtol: the action's relative accuracy: by default 1e-6, or 1e-4 in float32.
        max_iterations: replaces the method's own limit.
        order: 2 or 4, the order of the time step for a model with a stiff linear part.
        memory: the bytes that a gradient may hold before it recomputes steps instead.
        keep: how many time slices the result holds, or their times. By default all that fit in memory.
        strict: with False, a solve that fails is returned with `converged` false instead of raising.
        progress: whether to show a bar. By default only when the call lasts and someone watches.
        callback: called once an iteration with a dict of `iteration`, `action`, `value`, `multiplier`,
            `gradient` (relative) and `steps`.
        checkpoint: a file to which the solve is saved as it goes, and from which it resumes.

    Raises:
        InputError: before any long work, for an argument or a function that cannot be used.
        ConvergenceError: when no checked minimum was found. Its `result` is the partial `Instanton`.
    """
    kind, value = one_of(target=target, above=above, below=below, multiplier=multiplier)
    if starts is not None:
        is_count = not isinstance(starts, (list, tuple)) and getattr(starts, "ndim", 0) == 0
        starts = whole_number(starts, "starts") if is_count else list(starts)  # type: ignore[arg-type]
    with outside_inference_mode():
        setting = require_problem(problem).bind()
        level = setting.level(value, kind)
        question = {
            kind: level,
            "starts": len(starts) if isinstance(starts, list) else starts,
            "guess": guess is not None,
        }
        with open_solver(
            setting, question, method, engine, rtol, max_iterations, order, memory, keep, progress, callback, checkpoint
        ) as solver:
            return solver.solve(kind, level, guess, starts, strict)


@contextmanager
def open_solver(
    setting: Setting,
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
    ranks: Ranks | None = None,
) -> Iterator[Solver]:
    """Check the options of a public call, and hold its bar and checkpoint open. `question` is what it asks."""
    like = setting.dynamics.start
    chosen = choose_method(method, METHODS)
    if max_iterations is not None:
        chosen = replace(chosen, max_iterations=whole_number(max_iterations, "max_iterations"))
    tolerance = relative_tolerance(rtol, like.dtype)
    scheme = Scheme(engine=engine, order=order, memory=None if memory is None else positive_number(memory, "memory"))
    slices = check_keep(keep, like)

    def identify() -> dict[str, Any]:
        return {**setting.identity(), "question": question, "rtol": tolerance, "order": order}

    with Checkpoint(checkpoint, identify) as saved, Progress("instanton", progress, callback) as bar:
        journal = Journal(saved, like.device)
        try:
            yield Solver(setting, tolerance, scheme, chosen, slices, bar, journal)
        finally:
            journal.close()
