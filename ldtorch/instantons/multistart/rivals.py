"""The search for a lower minimum than the one that grows from rest: descents along the routes that scouting finds."""

from itertools import islice

from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.fixed import Horizon
from ldtorch.instantons.horizons.thinning import thinned
from ldtorch.instantons.multistart.evolution import Scout, can_scout, other_peaks
from ldtorch.instantons.solver.descent import Failure, Solution
from ldtorch.instantons.solver.losses import Constrained
from ldtorch.instantons.solver.target import Target

_ROUNDS, _ROUTES_A_ROUND = 4, 3
# A descent that is not lower after this much work is given up.
_ITERATIONS, _ROLLOUTS = 100, 300
_FEWEST_STEPS = 24
# A rival replaces a minimum when it is lower by this share, which is more than their errors.
_BETTER = 1e-3
_RUGGED = (
    "The action has many local minima, and the search was still finding lower ones when it ended, so this may not be "
    "the least. Raise starts, or check with ld.estimate."
)


def lowest_nearby(timing: Horizon, first: Solution | None) -> tuple[Solution | None, list[Solution]]:
    """The lowest of `first` and its rivals, and all the rivals that converged. `first` may be missing."""
    goal, best, met = timing.goal, first, list[Solution]()
    problem = timing.coarsest if first is None else timing.whole(first)
    # A multiplier means the minimum that is continued from zero, unless peaks overtake each other on the way.
    is_open = isinstance(goal, Target) or bool(problem.functional.extreme and goal.level.any())
    if not is_open or (first is not None and not first.point.x.any()):
        return first, []
    if can_scout(problem):
        best = _scouted(timing, problem, first, met)
    if best is not None and problem.functional.extreme and isinstance(goal, Target):
        for x in other_peaks(problem, problem.transfer(best.problem, best.point.x), goal.level):
            best = _lower(best, _descend(timing, problem, x))
    return best, [rival for rival in met if rival.point.residual <= rival.loss.tolerance]


def _scouted(timing: Horizon, problem: ControlProblem, best: Solution | None, met: list[Solution]) -> Solution | None:
    """Scout afresh for as long as that leads lower. Where each descent ends is added to `met`."""
    scout = Scout(timing.goal, problem if best is None else _thinned(timing, problem, best))
    is_doubted = best is None or timing.goal.is_far_from_linear(best)
    for _ in range(_ROUNDS):
        before = best
        for x in islice(scout.routes(before, is_doubted), _ROUTES_A_ROUND):
            if (rival := _descend(timing, problem, problem.transfer(scout.problem, x))) is not None:
                scout.note(rival)
                met.append(rival)
            best = _lower(best, rival)
        if best is before:
            return best
        is_doubted = True
    timing.search.caveat = _RUGGED
    return best


def _thinned(timing: Horizon, problem: ControlProblem, known: Solution) -> ControlProblem:
    known.rewind()
    x, value = problem.transfer(known.problem, known.point.x), known.point.sample.value
    return thinned(problem, x, value, float(value - timing.goal.noiseless), _FEWEST_STEPS)


def _descend(timing: Horizon, problem: ControlProblem, x: Tensor) -> Solution | None:
    """Where a descent from the direction `x` gets on a short budget, if it meets the goal there."""
    timing.search.allow(_ITERATIONS, _ROLLOUTS)
    problem.engine.trace = None
    try:
        return timing.from_route(problem, x, max(_BETTER, timing.search.tolerance))
    except Failure as failure:
        reached = failure.solution
        if not failure.final or reached is None or not isinstance(reached.loss, Constrained):
            return None
        return reached if reached.loss.level.equal(timing.goal.level) else None


def _lower(best: Solution | None, rival: Solution | None) -> Solution | None:
    if best is None or rival is None:
        return best or rival
    return rival if rival.point.loss < best.point.loss - _BETTER * best.point.action else best
