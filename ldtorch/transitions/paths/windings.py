"""The ways round to an end whose coordinates include angles."""

import itertools

import torch
from torch import Tensor

from ldtorch.equilibria.cycles.flows import follow, spans_of
from ldtorch.models.system import System
from ldtorch.transitions.paths.endpoints import THREE_DIGITS

# With more angles than this, only one at a time goes the long way round.
_EVERY_WAY = 3
_FREE_STEPS = 5000


def is_full_turn(system: System, start: Tensor, end: Tensor) -> bool:
    """Whether the flat `end` is `start` again, but for whole turns."""
    change = (end - start).detach()
    return bool((change - system.space.turns(change)).abs().max() <= THREE_DIGITS * change.abs().max())


def copies_around(system: System, states: Tensor, centre: Tensor) -> Tensor:
    """The copies of flat `states` that lie nearest to `centre`, and those a turn of one angle to either side."""
    nearest, turns = states - system.space.turns(states - centre), torch.diag(torch.ones_like(centre))
    return torch.cat(
        [
            nearest,
            *(
                nearest + sign * period * turns[index]
                for index, period in system.space.wrap.items()
                for sign in (1, -1)
            ),
        ]
    )


def windings(system: System, end: Tensor, horizon: float, guess: Tensor | None = None) -> list[Tensor]:
    """The copies of the flat `end` that lie to either side of the start, or of where the flow takes that in time.

    A `guess` of the path's last state says which copy is meant, and so does an end that is whole turns from the start.
    """
    space, start = system.space, system.start.detach()
    if not space.wrap or is_full_turn(system, start, end):
        return [end]
    if guess is not None:
        return [end - space.turns(end - guess)]
    if horizon < torch.inf:
        units = 1e3 * spans_of(system, torch.stack([start, end.detach()]))
        start = follow(system, start.new_zeros(()), start[None], horizon, units, steps=_FREE_STEPS)[1][-1, 0]
    nearest, others = end - space.turns(end - start), []
    for index, period in space.wrap.items():
        if abs(gap := float((nearest.detach() - start)[index])) > THREE_DIGITS * period:
            others.append(torch.zeros_like(start))
            others[-1][index] = -period if gap > 0 else period
    counts = range(1 + (len(others) if len(others) <= _EVERY_WAY else 1))
    return [sum(turns, nearest) for count in counts for turns in itertools.combinations(others, count)]
