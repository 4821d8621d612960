"""A first look from a well towards an event, along the way in which the well's own fluctuations approach it."""

import torch
from torch import Tensor

from ldtorch.equilibria.linear import DENSE_SIZE
from ldtorch.equilibria.stability import spectrum, stationary_covariance
from ldtorch.fluctuations.tails.minimisers import Finder
from ldtorch.fluctuations.waiting.domain import Domain
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.linear.interpolation import fractions

# The ray is searched over so many powers of two either way, and then at so many points.
_OCTAVES, _POINTS = 30, 65


def holds(finder: Finder, states: Tensor, level: Tensor) -> Tensor:
    """Whether each of the flat `states` lies in the event."""
    value = finder.bound.functional.at(states.new_zeros(()), states)[..., 0]
    return value >= level if finder.kind == "above" else value <= level


@torch.no_grad()
def way_out_of_well(finder: Finder, level: Tensor) -> Tensor | None:
    """States from the start to the event's boundary, if the start lies in the event or that point in another basin.

    A descent towards such a point would crawl up to the saddle between them.
    """
    bound, system = finder.bound, finder.bound.system
    rest, t = system.start.detach(), system.start.new_zeros(())
    if system.size > DENSE_SIZE or system.is_discrete or not spectrum(system, rest).stable:
        return None

    def slopes(x: Tensor) -> Tensor:
        return gradient(lambda x: bound.functional.at(t, x)[..., 0], x) * (level - bound.functional.at(t, rest)).sign()

    ray, is_inside = slopes(rest[None]) @ stationary_covariance(system, rest), holds(finder, rest, level)
    line = rest + 2.0 ** torch.arange(-_OCTAVES, _OCTAVES, device=rest.device).to(rest)[:, None] * ray
    for _ in range(2):
        if not (is_across := holds(finder, line, level) != is_inside).any():
            return None
        line = torch.lerp(rest, line[is_across][0], fractions(_POINTS, rest)[:, None])
    # Where the flow opposes the whole way, there is no need to follow it.
    is_helped = ((slopes(line[1:]) * system.drift(t, line[1:])).sum(1) > 0).any()
    return line if is_inside or (is_helped and not Domain(bound).is_in_basin(line[-1])) else None
