"""The public call for one transition: the minimiser of `S = ∫θ·ẋ − H dt` between two states.

Paths near it have a probability of about `exp(−S/ε)` (Freidlin and Wentzell, chapter 3).
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import choose_method, positive_number, relative_tolerance, whole_number
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.models.model import Model, require_model
from ldtorch.numerics.curvature import with_curvature
from ldtorch.numerics.derivatives import plain_torch_modes, with_gradient_of
from ldtorch.numerics.linear.interpolation import (
    fractions,
)
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.problem import trail_of, use_tensors
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.run import Run
from ldtorch.runtime.storage import PathLike
from ldtorch.runtime.transforms import transformable
from ldtorch.transitions.mam.assembly import DEFAULT_ROWS, PathRows, transition_fields
from ldtorch.transitions.mam.control import by_rollouts
from ldtorch.transitions.mam.envelope import motion_of, needs_gradient
from ldtorch.transitions.mam.least_action import PathSolution, least_action
from ldtorch.transitions.mam.string import relax_string, suits_string
from ldtorch.transitions.methods import GMAM, MAM, METHODS, ControlMethod, Method, StringMethod
from ldtorch.transitions.orbits import map_transition
from ldtorch.transitions.paths.endpoints import bind_beside
from ldtorch.transitions.request import Request, read_request
from ldtorch.transitions.result import Transition


@transformable
@plain_torch_modes()
@with_complex_states("start", "end")
def find_transition(
    model: Model,
    start: Any,
    end: Any,
    *,
    horizon: float = math.inf,
    method: str | Method = "auto",
    points: int | None = None,
    guess: Any = None,
    rtol: float | None = None,
    starts: int | None = None,
    strict: bool = True,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> Transition:
    """The path of least action `S = ∫θ·ẋ − H dt` from `start` to `end`.

    Args:
        model: any model with noise in time. The noise may be degenerate, and may depend on the state. The path of a
            `Map` has a row for each step, and it takes neither `method` nor `points`.
        start: a state. With an infinite horizon it must be a fixed point, to three digits at least.
        end: any state that the noise can reach.
        horizon: the time allowed. By default there is no limit, and the action is the barrier.
        method: "gmam", "mam", "string", "control", or the settings of one. "auto" is "gmam", or "mam" for a finite
            horizon, or "string" between the attractors of a large gradient system.
        points: the number of rows of the result. The solver's own grid is at least as fine, and adapts to `rtol`.
        guess: an earlier `Transition`, or any number of states along a route, `(n, *state)`.
        rtol: the relative error of the action: by default 1e-6 in float64 and 1e-4 in float32.
        starts: how many first paths to try, bent in different ways, of which the best is kept. By default there are
            three, or one for a guess or a large state. If it is given, the result lists its `equivalents`. Routes over
            other saddles are tried too, unless there is a guess or it is 1.
        strict: whether to raise `ConvergenceError`, rather than return a result that has not `converged`.
        progress: whether to show a progress bar.
        callback: called after each iteration with `iteration`, `action` and other figures.
        checkpoint: a file to resume from.
    """
    horizon = positive_number(horizon, "horizon", allow_infinite=True)
    model = require_model(model).over(horizon)[0]
    if model.is_discrete and (method not in ("auto", "mam") or points is not None):
        raise InputError("A Map's transition has one method, and a row for each step. Leave out method and points.")
    found = _find(
        model, start, end, horizon, method, points, guess, rtol, starts, strict, progress, callback, checkpoint
    )

    def read() -> Any:
        return use_tensors(bind_beside(model, start, end), None, end)

    def resolve(tolerance: float) -> Tensor:
        return _find(model, start, end, horizon, method, points, found, tolerance, None, True, False, None, None).action

    return replace(
        found, action=with_curvature(found.action, read, resolve, relative_tolerance(rtol, found.action.dtype))
    )


def _find(
    model: Model,
    start: Any,
    end: Any,
    horizon: float,
    method: str | Method,
    points: int | None,
    guess: Any,
    rtol: float | None,
    starts: int | None,
    strict: bool,
    progress: bool | None,
    callback: Callback | None,
    checkpoint: PathLike | None,
) -> Transition:
    settings = _settings(method, horizon)
    system = bind_beside(model, start, end)
    request = read_request(
        system,
        system.space.pack(end, "end"),
        guess,
        horizon,
        relative_tolerance(rtol, system.start.dtype),
        None if points is None else whole_number(points, "points", least=2),
        None if starts is None else whole_number(starts, "starts"),
    )

    def identify() -> dict[str, Any]:
        return {**request.identity(), "method": repr(settings)}

    with Run("transition", progress, callback, checkpoint, identify, trail_of(system)) as run:
        if system.is_discrete:
            transition, failure = map_transition(request, run)
        else:
            with torch.no_grad():
                settings = StringMethod() if method == "auto" and suits_string(request) else settings
                solution = _solve(model, request, settings, run)
            transition = _as_transition(request, solution, _name(settings), run.progress.iteration)
            failure = solution.failure
    if failure is not None and strict:
        raise ConvergenceError(failure, transition)
    return transition


def _settings(method: str | Method, horizon: float) -> Method:
    settings = choose_method(method, METHODS)
    if horizon < math.inf and isinstance(settings, (GMAM, StringMethod)):
        raise InputError(f"The method {_name(settings)!r} has no horizon. Use 'mam' or 'control' for a finite one.")
    return GMAM() if method == "auto" and horizon == math.inf else settings


def _name(settings: Method) -> str:
    return next(name for name, kind in METHODS.items() if type(settings) is kind and name != "auto")


def _solve(model: Model, request: Request, settings: Method, run: Run) -> PathSolution:
    start = request.start
    if torch.equal(start, request.end) and (not request.finite or _stays(request)):
        states = start.expand(request.points or DEFAULT_ROWS, -1).clone()
        span = request.horizon if request.finite else 0.0
        times, still = span * fractions(len(states), start), 0 * states
        zero = start.new_zeros(())
        return PathSolution(
            zero, zero, PathRows(times, states, still, still, {}), lambda first, last: 0 * (last - first).sum()
        )
    if isinstance(settings, StringMethod):
        return relax_string(request, run)
    if isinstance(settings, ControlMethod):
        return by_rollouts(model, request, run)
    assert isinstance(settings, MAM)
    minima = least_action(request, settings, run)
    others = minima.equivalents() if request.starts else []
    return replace(minima.solution(minima.best), equivalents=tuple(map(minima.solution, others)))


def _stays(request: Request) -> bool:
    system = request.system
    return not (system.time_dependent or system.drift(request.start.new_zeros(()), request.start).any())


def _as_transition(request: Request, solution: PathSolution, method: str, iterations: int) -> Transition:
    """The public result, whose action carries gradients if autograd is on."""
    system, rows = request.system, solution.rows
    action: Tensor = solution.action.to(request.start)
    with torch.no_grad():
        rows.states[0], rows.states[-1] = request.start, request.end
        fields = transition_fields(system, rows, request.finite)
        if solution.failure is None:
            # A path along an edge of the domain lies on it only to the accuracy of the solve.
            inside = torch.lerp(rows.states, rows.states.mean(0), request.rtol**0.5)
            system.flow.require_admissible(rows.times, inside, rows.momenta)
            system.describe(action.new_zeros(0), rows.states)
    if solution.failure is None and needs_gradient(system, *request.given):
        ends = zip(request.given, (request.start, request.end), request.rests, strict=True)
        motions = [motion_of(system, given, None if rest is None else used) for given, used, rest in ends]
        action = with_gradient_of(action, solution.surrogate(*motions))
    others = tuple(_as_transition(request, other, method, iterations) for other in solution.equivalents)
    fields |= {"converged": solution.failure is None, "method": method, "iterations": iterations, "equivalents": others}
    return Transition(action, solution.error.to(request.start), **fields, search=solution.search)
