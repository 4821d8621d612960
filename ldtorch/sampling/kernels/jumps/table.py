"""Gillespie's method by looking up: the law of the next event, worked out once for every state in a box.

With few species and modest counts, many particles visit the same states over and over. A round then needs neither
the user's rates nor a pass over all the reactions.
"""

import math

import torch
from torch import Tensor

from ldtorch.numerics.repeatable import running_sum
from ldtorch.sampling.kernels.jumps.events import Walkers, draw_events
from ldtorch.sampling.kernels.jumps.lattice import JumpKernel
from ldtorch.sampling.streams import Stream
from ldtorch.tuning import tuning

# This many states cost no more to tabulate than the overhead of a few rounds.
_FREE_STATES = 2048
# How many jumps the box reaches beyond the walkers, in order of preference.
_MARGINS = (256, 64, 32, 16, 8)


class Table:
    """The next event from each state of the box that begins at the counts `low` and has these `widths`.

    A state is parked if a jump leaves the box from it, or a rate is negative or NaN there. A walker stays on it with
    its clock stopped, until an ordinary round moves it.
    """

    def __init__(self, kernel: JumpKernel, low: Tensor, widths: list[int]) -> None:
        self.box = low, widths
        self.low, self.widths = low, low.new_tensor(widths)[:, None]
        self.strides = low.new_tensor([math.prod(widths[:axis]) for axis in range(len(widths))])
        own = torch.arange(math.prod(widths), dtype=low.dtype, device=low.device)
        offsets = torch.floor_divide(own, self.strides[:, None]) % self.widths
        self.counts = low + offsets
        rates = kernel.rates(low.new_zeros(()), self.counts)
        leaves = torch.stack([self._outside(offsets + jump[:, None]) for jump in kernel.jumps])
        self.total = rates.sum(0)
        self.parked = ((leaves & (rates > 0)) | (rates < 0)).any(0) | ~self.total.isfinite()
        self._mean_wait = (1 / self.total.abs()).masked_fill(self.parked, 0)
        moves = torch.where(self.parked | (rates == 0), 0, (kernel.jumps @ self.strides)[:, None])
        # The reactions are padded to a power of two, and chosen by bisection. Level k has 2^k marks for each state.
        depth = (len(rates) - 1).bit_length()
        last = torch.arange(2**depth, device=low.device).clamp(max=len(rates) - 1)
        self._moves = moves.T[:, last].int().flatten()
        shares = (running_sum(rates.T, 1) / self.total[:, None]).nan_to_num(0)[:, last]
        marks = (shares * 2**32 - 2**31).round().clamp(-(2**31), 2**31 - 1).int()
        self._levels = [marks[:, 2**height - 1 :: 2 ** (height + 1)].flatten() for height in reversed(range(depth))]

    def _outside(self, offsets: Tensor) -> Tensor:
        return ((offsets < 0) | (offsets >= self.widths)).any(0)

    def locate(self, counts: Tensor) -> Tensor | None:
        """The entry of each of the `counts`, or None unless all are in the box."""
        offsets = counts - self.low
        inside = (offsets.amin() >= 0) & (offsets.amax(1, keepdim=True) < self.widths).all()
        return (self.strides @ offsets).int() if inside & (offsets.frac().amax() == 0) else None

    def play(self, walkers: Walkers, entries: Tensor, rounds: int, stream: Stream) -> None:
        """Play `rounds` on untilted `walkers` that are at these `entries`, which move with them."""
        left, block = walkers.left, max(1, tuning(entries.device).dispatch // len(entries))
        arrives = torch.empty_like(entries)  # a product with this is several times as fast as torch.where
        for done in range(0, rounds, block):
            for choice, logarithm in zip(*draw_events(stream, min(block, rounds - done), len(entries)), strict=True):
                left.addcmul_(logarithm, self._mean_wait.index_select(0, entries))
                node = entries
                for marks in self._levels:
                    mark = marks.index_select(0, node)
                    node = torch.ge(choice, mark, out=mark).add_(node, alpha=2)
                entries.addcmul_(self._moves.index_select(0, node), torch.gt(left, 0, out=arrives))
        left.clamp_(min=0)
        walkers.counts = torch.stack([row.index_select(0, entries) for row in self.counts])


def table_around(kernel: JumpKernel, counts: Tensor, rounds: int) -> Table | None:
    """A table for walkers at `counts` with room to move, if one would repay itself in about so many `rounds`."""
    affordable = min(_FREE_STATES + counts.shape[1] * rounds // 2, tuning(counts.device).chunk // len(kernel.jumps))
    least, most, reach = counts.amin(1), counts.amax(1), kernel.jumps.abs().amax(0)
    margins = counts.new_tensor(_MARGINS)[:, None] * reach
    lows = torch.where(least >= 0, torch.maximum(least - margins, least.frac()), least - margins)
    for low, widths in zip(lows, (most + margins - lows + 1).round().tolist(), strict=True):
        if math.prod(widths) <= affordable:
            try:
                return Table(kernel, low[:, None], [int(width) for width in widths])
            except (IndexError, RuntimeError):  # the rates need not be defined at states that no path reaches
                return None
    return None
