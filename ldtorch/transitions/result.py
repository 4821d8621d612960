"""A transition as users get it."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.equilibria.cycles.loops import Cycle
from ldtorch.equilibria.search import FixedPoint
from ldtorch.instantons.result import RouteSearch
from ldtorch.runtime.results import Result


@dataclass(frozen=True, eq=False, repr=False)
class Transition(Result):
    """The most likely path between two states, which is taken at a rate of about `exp(−action/ε)`.

    Attributes:
        action: `S`. It carries gradients to the model's tensors and to the end points.
        action_error: a bound on its error, from two resolutions and what more time could gain.
        path: `(n, *state)`.
        momentum: θ, like `path`. It vanishes where the path follows the flow.
        times: `(n,)`, from 0. They are evenly spaced for a finite horizon. For an infinite one they are the path's
            own clock, except that the infinite wait next to each of the `fixed_points` is cut short.
        arclength: `(n,)`, the share of the path's length that lies behind each point, from 0 to 1.
        action_density: `(n,)`, the action for each unit of `arclength`.
        saddle: the unstable fixed point at the top of the costliest climb, or None if the path meets none.
        fixed_points: those on the path, in order, with its ends if they are such.
        fixed_rows: the row of `path` at each of them.
        converged: whether the path is a minimum and `rtol` is met.
        method: the name of the method.
        iterations: the minimiser's iterations, over all grids.
        equivalents: other routes of the same action, such as mirror images, if `starts` was given and found them.
        search: the `RouteSearch` on which it rests. It is None for an equivalent, a failure or a result of 0.1.0.
        cycles: those on the path, in order. One with `index` 1 is a barrier, as a saddle is. Under periodic forcing
            the `times` are then the model's own.
    """

    action: Tensor
    action_error: Tensor
    path: Tensor
    momentum: Tensor
    times: Tensor
    arclength: Tensor
    action_density: Tensor
    saddle: Tensor | None
    fixed_points: tuple[FixedPoint, ...]
    fixed_rows: tuple[int, ...]
    converged: bool
    method: str
    iterations: int
    equivalents: tuple["Transition", ...] = ()
    search: RouteSearch | None = None
    cycles: tuple[Cycle, ...] = ()

    headline = ("action", "action_error", "saddle", "converged", "search")

    @property
    def saddles(self) -> Tensor:
        """All unstable `fixed_points`, `(count, *state)`."""
        states = [point.state for point in self.fixed_points if point.index > 0]
        return torch.stack(states) if states else self.path[:0]


def least_thorough(searches: Iterable[RouteSearch | None]) -> RouteSearch | None:
    """Of the searches for several answers, the one that leaves most unseen."""
    return max(filter(None, searches), key=lambda search: search.unseen, default=None)


def joined(searches: Iterable[RouteSearch | None], minimisers: int) -> RouteSearch | None:
    """The searches that have found the `minimisers` of one answer between them, as one."""
    parts = list(filter(None, searches))
    starts = sum(part.starts for part in parts)
    return (
        RouteSearch(starts, minimisers, sum(part.unseen * part.starts for part in parts) / starts) if starts else None
    )
