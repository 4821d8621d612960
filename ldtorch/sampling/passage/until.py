"""Plain paths that stop, for `simulate`."""

import math

import torch
from torch import Tensor

from ldtorch.sampling.passage.chain import StoppingChain
from ldtorch.sampling.passage.flock import Flock
from ldtorch.sampling.streams import Stream


def walk_until(
    chain: StoppingChain, legs: list[tuple[float, float, int]], x: Tensor, stream: Stream
) -> tuple[Tensor, Tensor]:
    """The flat states `(legs, count, size)` at the end of each leg, and the rows `(state, time)` of the stops.

    A path stays where it has stopped. One that has not has NaN for that state, and infinity for the time.
    """
    states, stops = x.new_full((len(legs), *x.shape), math.nan), x.new_full((len(x), chain.size + 1), math.nan)
    flock, stops[:, -1] = Flock(chain, x, 1, stream), math.inf
    states = stream.bookmark.notes("paths", states=states).states
    for kept, leg in zip(states[flock.legs :], legs[flock.legs :], strict=True):
        flock.advance(*leg)
        kept[flock.origins] = flock.x
    arrived = flock.collect()
    stops[arrived.origins] = arrived.rows
    return torch.where(states.isnan(), stops[:, :-1], states), stops
