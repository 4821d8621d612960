"""From a bound problem to the question that particles answer, on the chain that suits it."""

import math

from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.problems.problem import BoundProblem
from ldtorch.sampling.choice import choose_chain
from ldtorch.sampling.passage.pace import stopping_chain
from ldtorch.sampling.question import Question


def pose(bound: BoundProblem, kind: str, level: Tensor, eps: float, scheme: str, is_plain: bool) -> Question:
    """The question of this `kind`. Particles stop at a passage, unless only its maximum over time can be had.

    `is_plain` tells plain Monte Carlo from the other methods, which move random parameters and not paths.
    """
    system, functional = bound.system, bound.functional
    if functional.passage and kind == "above" and (system.controls or is_plain):
        # With no horizon no instanton tells what a first-order step costs, so "auto" takes none.
        steps = bound.steps if bound.horizon < math.inf else None
        return Question(stopping_chain(system, eps, functional, level, scheme, steps), kind, level)
    if functional.passage and (functional.avoid is not None or bound.horizon == math.inf):
        cure = (
            'With no noise in time it takes method="monte_carlo" alone.'
            if kind == "above"
            else f"Ask with above, not {kind}. For the chance that avoid comes first, exchange the two functions."
        )
        raise InputError(f"This FirstPassage has an avoid or no horizon. {cure}")
    return Question(choose_chain(system, eps, functional, scheme, bound.steps), kind, level)
