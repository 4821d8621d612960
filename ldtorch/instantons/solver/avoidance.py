"""A first passage is solved as a maximum over time. That is right only if the path keeps clear of `avoid`."""

from ldtorch.errors import InputError
from ldtorch.instantons.solver.goals import Goal
from ldtorch.instantons.solver.refinement import Answer
from ldtorch.problems.observables import PathFunctional

_SAMPLE_INSTEAD = 'Sample the passage with ld.estimate(..., method="splitting").'


def require_outward(functional: PathFunctional, kind: str, goal: Goal) -> None:
    """Refuse to hold back a passage that `avoid` could end, since meeting that early may be the cheaper way."""
    if functional.avoid is not None and (kind == "below" or goal.direction < 0):
        raise InputError(f"With avoid, an instanton can only raise reach above its noiseless value. {_SAMPLE_INSTEAD}")


def clear_of_avoid(answers: list[Answer]) -> list[Answer]:
    """Those `answers` whose paths keep `avoid` from turning positive before the event. The first one must."""
    if answers[0].solution.problem.functional.avoid is None or answers[0].failure is not None:
        return answers
    crossings = [_crossing(answer) for answer in answers]
    if crossings[0] is not None:
        raise InputError(
            f"The cheapest path to the threshold makes avoid positive at the time {crossings[0]:.4g}, so it does not "
            f"count, and the solver cannot steer round avoid. {_SAMPLE_INSTEAD}"
        )
    return [answer for answer, crossing in zip(answers, crossings, strict=True) if crossing is None]


def _crossing(answer: Answer) -> float | None:
    problem, x = answer.solution.problem, answer.solution.point.x
    assert problem.functional.avoid is not None
    answer.solution.rewind()
    states = problem.roll_out(x)[2]
    event = problem.peak(states, problem.split(x)[1])[0] if problem.functional.extreme else problem.times[-1]
    is_crossed = problem.functional.avoid(problem.times, states[:, : problem.system.size])[:, 0] > 0
    moments = problem.times[is_crossed & (problem.times <= event)]
    return float(moments[0]) if len(moments) else None
