"""The search for many questions about one model: a spread of them is searched, and the others try what it finds."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from ldtorch.instantons.horizons.grids import spread
from ldtorch.instantons.multistart.search import Minimiser, Search
from ldtorch.instantons.solver.target import Target
from ldtorch.numerics.lockstep import together

# On each side of the noiseless value one question in this many is searched, and no fewer than the second number.
_SEARCHED_SHARE, _FEWEST_SEARCHED = 48, 3


async def search_together(searches: Sequence[Search]) -> None:
    """Finish `searches` that have begun. One that has found nothing, or has a number of starts, is widened."""
    solved = sorted((each for each in searches if each.found), key=_remoteness)
    await together(each.follow(other) for each in searches if not each.found and (other := _neighbour(each, solved)))
    sides = [[each for each in solved if each.is_wanted and each.horizon.goal.direction == sign] for sign in (1, -1)]
    chosen = {each for each in searches if each.is_wanted and (each.starts or not any(each in side for side in sides))}
    for side in filter(None, sides):
        chosen |= {side[place] for place in spread(len(side) - 1, max(_FEWEST_SEARCHED, len(side) // _SEARCHED_SHARE))}
    firsts = {each: each.found[0] for each in solved}
    for each in chosen:
        each.rivals = [] if any(side and not chosen.issuperset(side) for side in sides) else None
    await together(each.widen() for each in searches if each in chosen)
    if any(each.jumps for each in chosen):  # a route over a jump cannot be followed from a neighbour
        await together(each.widen() for each in searches if each.is_wanted and not each.is_widened)
    for side in sides:
        moved = {each for each in side if each.found[0] is not firsts[each]}
        moved |= {outer for inner, outer in pairwise(side) if _has_jumped(inner, outer)}
        routes = {each: [*each.found[: each in moved], *(each.rivals or ())] for each in side}
        routes = {each: own for each, own in routes.items() if own}
        await together(_follow_nearest(side, place, routes) for place in range(len(side)) if routes)


def _remoteness(search: Search) -> float:
    goal = search.horizon.goal
    return abs(goal.level - goal.noiseless * isinstance(goal, Target)).max()


async def _follow_nearest(side: list[Search], place: int, routes: dict[Search, list[Any]]) -> None:
    """Try the `routes` of the nearest search that has any, inwards and outwards."""
    for part in (side[:place][::-1], side[place + 1 :]):
        await together(map(side[place].follow, next((routes[each] for each in part if each in routes), ())))


def _neighbour(search: Search, solved: list[Search]) -> Minimiser | None:
    """The minimiser at the nearest level, if that is nearer than the noiseless value."""
    goal = search.horizon.goal
    others = [
        each for each in solved if each.horizon.rest is search.horizon.rest and isinstance(each.horizon.goal, Target)
    ]
    distances = [abs(each.horizon.goal.level - goal.level).max() for each in others]
    if not (isinstance(goal, Target) and others and min(distances) < abs(goal.level - goal.noiseless).max()):
        return None
    return others[distances.index(min(distances))].found[0]


def _has_jumped(inner: Search, outer: Search) -> bool:
    """Whether the action rises by clearly less than either slope says, as when a solve fell to a lower branch."""
    one, other = inner.found[0].solution.point, outer.found[0].solution.point
    rise = other.sample.value - one.sample.value
    if inner.horizon.rest is not outer.horizon.rest:
        return False
    return bool(other.action - one.action < min(one.multiplier @ rise, other.multiplier @ rise) - 1e-3 * other.action)
