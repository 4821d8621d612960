"""The public call for one transition: the minimiser of `S = ∫θ·ẋ − H dt` between two states.

Paths near it have a probability of about `exp(−S/ε)` (Freidlin and Wentzell, chapter 3).
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import choose_method, positive_number, relative_tolerance, whole_number
from ldtorch.equilibria.cycles.find import read_source
from ldtorch.equilibria.cycles.loops import Cycle
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.models.model import Model, require_model
from ldtorch.models.system import System
from ldtorch.numerics.curvature import with_curvature
from ldtorch.numerics.derivatives import plain_torch_modes, with_gradient_of
from ldtorch.numerics.linear.interpolation import (
    fractions,
)
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.problem import trail_of, use_tensors
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.run import Run
from ldtorch.runtime.storage import PathLike, numbered
from ldtorch.runtime.transforms import transformable
from ldtorch.transitions.cycles.find import as_transition, has_cycles, read_end, way_over_cycle
from ldtorch.transitions.cycles.routes import STARTS, Basin
from ldtorch.transitions.mam.assembly import DEFAULT_ROWS, PathRows, transition_fields
from ldtorch.transitions.mam.control import by_rollouts
from ldtorch.transitions.mam.envelope import motion_of, needs_gradient
from ldtorch.transitions.mam.least_action import PathSolution, least_action
from ldtorch.transitions.mam.minimum import Unreachable
from ldtorch.transitions.mam.string import relax_string, suits_string
from ldtorch.transitions.methods import GMAM, MAM, METHODS, ControlMethod, Method, StringMethod
from ldtorch.transitions.onsager_machlup import at_finite_noise
from ldtorch.transitions.orbits import map_transition
from ldtorch.transitions.paths.endpoints import bind_beside
from ldtorch.transitions.paths.lifting import among_shapes, warn_of_a_loop
from ldtorch.transitions.paths.windings import windings
from ldtorch.transitions.request import Request, read_request, read_rows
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
    eps: float | None = None,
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
        start: a state. With an infinite horizon it must be a fixed point, to three digits at least, or a `Cycle`.
        end: any state that the noise can reach, or a `Cycle`. An angle is reached whichever way round is cheaper.
            If symmetries move both ends, the path arrives at a moved copy of this one.
        horizon: the time allowed. By default there is no limit, and the action is the barrier.
        eps: with a finite horizon, the noise level of the Onsager–Machlup path, whose action gains `½ε∫∇·b dt`.
        method: "gmam", "mam", "string", "control", or the settings of one. "auto" is "gmam", or "mam" for a finite
            horizon, or "string" between the attractors of a large gradient system.
        points: the number of rows of the result. The solver's own grid is at least as fine, and adapts to `rtol`.
        guess: an earlier `Transition`, or any number of states along a route, `(n, *state)`. A route from or to a
            cycle makes its own.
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
    eps, settings = None if eps is None else positive_number(eps, "eps"), _settings(method, horizon)
    if eps and not isinstance(settings, MAM):
        raise InputError("An Onsager–Machlup path has one method. Leave method out.")
    call = _Call(
        model,
        horizon,
        eps,
        method == "auto",
        settings,
        None if points is None else whole_number(points, "points", least=2),
        None if starts is None else whole_number(starts, "starts"),
        rtol,
        (progress, callback),
        checkpoint,
    )
    found = call.answer(start, end, guess, strict)

    def read() -> Any:
        return use_tensors(bind_beside(model, start, end), None, end)

    def resolve(tolerance: float) -> Tensor:
        again = replace(call, starts=None, rtol=tolerance, watchers=(False, None), checkpoint=None)
        return again.answer(start, end, found, True).action

    return replace(
        found, action=with_curvature(found.action, read, resolve, relative_tolerance(rtol, found.action.dtype))
    )


@dataclass(frozen=True)
class _Call:
    """The arguments of `find_transition` that say how to solve."""

    model: Model
    horizon: float
    eps: float | None
    is_automatic: bool
    settings: Method
    points: int | None
    starts: int | None
    rtol: float | None
    watchers: tuple[bool | None, Callback | None]
    checkpoint: PathLike | None

    def answer(self, start: Any, end: Any, guess: Any, strict: bool) -> Transition:
        """The best of the ways round."""
        system = bind_beside(self.model, start, end)
        last = None if guess is None or not system.space.wrap else read_rows(system, getattr(guess, "path", guess))[-1]
        states, results = windings(system, system.space.pack(end, "end"), self.horizon, last), []
        is_running = any(isinstance(each, Cycle) and (each.states[-1] != each.state).any() for each in (start, end))
        for number, state in enumerate(states[:1] if is_running and self.horizon == math.inf else states):
            call = replace(self, checkpoint=numbered(self.checkpoint, number)) if number else self
            if self.horizon == math.inf and has_cycles(system, start, end):
                results.append(call._by_cycles(system, start, end, state))
            else:
                results.append(call._between_states(system, state, guess))
        results.sort(key=lambda each: float((each[0].action + each[0].action_error * bool(each[1])).detach()))
        best, failure = results[0]
        if failure is not None and strict:
            raise ConvergenceError(failure, best)
        ties = [
            other for other, failed in results[1:] if not failed and other.action <= best.action + 2 * best.action_error
        ]
        return replace(best, equivalents=(*best.equivalents, *ties)) if self.starts and ties else best

    def _between_states(self, system: System, end: Tensor, guess: Any) -> tuple[Transition, str | None]:
        rtol = relative_tolerance(self.rtol, end.dtype)
        request = read_request(system, end, guess, self.horizon, rtol, self.points, self.starts)
        posed, excess = at_finite_noise(request, self.eps) if self.eps else (request, 0.0)

        def identify() -> dict[str, Any]:
            return {**request.identity(), "method": repr(self.settings), **({"eps": self.eps} if self.eps else {})}

        with Run("transition", *self.watchers, self.checkpoint, identify, trail_of(system)) as run:
            if system.is_discrete:
                return map_transition(request, run)
            with torch.no_grad():
                settings = StringMethod() if self.is_automatic and suits_string(posed) else self.settings
                solution = _solve(self.model, posed, settings, run)
            if solution.end is None and solution.failure is None:
                warn_of_a_loop(solution.rows)
            transition = _as_transition(request, solution, _name(settings), run.progress.iteration, excess)
            if not request.finite and (way := way_over_cycle(system, transition, rtol, run)):
                return as_transition(way, system, end, self.points, run.progress.iteration), way.failure
        return transition, solution.failure

    def _by_cycles(self, system: System, start: Any, end: Any, state: Tensor) -> tuple[Transition, str | None]:
        if self.eps or not isinstance(self.settings, MAM):
            raise InputError(
                "A transition from or to a cycle has one method, for small noise. Leave out method and eps."
            )
        source, rtol = read_source(system, start), relative_tolerance(self.rtol, state.dtype)
        with Run("transition", *self.watchers) as run:
            (way,) = Basin(source, rtol, self.starts or STARTS, run).ways(read_end(source, end, state.detach()))
        if way is None or way.action == math.inf:
            raise Unreachable(
                "No route was found from start to end: the noise may not reach it, or it is many basins away."
            )
        return as_transition(way, system, state, self.points, run.progress.iteration), way.failure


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
    if (lifted := among_shapes(request, lambda shapes: _solve(model, shapes, settings, run))) is not None:
        return lifted
    minima = least_action(request, settings, run)
    others = minima.equivalents() if request.starts else []
    return replace(minima.solution(minima.best), equivalents=tuple(map(minima.solution, others)))


def _stays(request: Request) -> bool:
    system = request.system
    return not (system.time_dependent or system.drift(request.start.new_zeros(()), request.start).any())


def _as_transition(request: Request, solution: PathSolution, method: str, iterations: int, excess: float) -> Transition:
    """The public result, whose action carries gradients if autograd is on."""
    system, rows = request.system, solution.rows
    action: Tensor = (solution.action - excess).to(request.start)
    with torch.no_grad():
        rows.states[0], rows.states[-1] = request.start, request.end if solution.end is None else solution.end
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
    others = tuple(_as_transition(request, other, method, iterations, excess) for other in solution.equivalents)
    fields |= {"converged": solution.failure is None, "method": method, "iterations": iterations, "equivalents": others}
    return Transition(action, solution.error.to(request.start), **fields, search=solution.search)
