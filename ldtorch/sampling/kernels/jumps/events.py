"""The direct method (Gillespie, 1977) on a batch: in each round, every particle that has time left makes one jump.

It waits for an exponential time at the total rate `Σa/ε`, and then fires the reaction `r` with the chance `a_r/Σa`.
"""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from ldtorch.numerics.repeatable import running_sum
from ldtorch.sampling.kernels.jumps.lattice import JumpKernel, simpson
from ldtorch.sampling.kernels.jumps.triggers import Triggers
from ldtorch.sampling.streams import Stream

_TINY = torch.finfo(torch.float64).tiny


@dataclass
class Walkers:
    """Particles on their way through one interval, one a column."""

    counts: Tensor
    left: Tensor
    """The time that each has left, times the volume. It is NaN once its rates are."""
    record: Tensor | None
    factors: Tensor | None
    """What multiplies each rate, `(reactions, count or 1)`. Only tilted walkers keep the next two."""
    fired_up_to: Tensor | None
    """Row `r` counts the firings of the reactions 0 to `r`."""
    exposure: Tensor | None
    glimpse: Tensor | None = None
    watch: Tensor | None = None
    """What `Triggers` keeps of each walker, if the model has events of its own."""

    def select(self, index: Tensor) -> "Walkers":
        """A copy of some of the walkers."""
        count, parts = len(self.left), {field.name: getattr(self, field.name) for field in fields(self)}
        own = {name: part for name, part in parts.items() if part is not None and part.shape[-1] == count}
        return replace(self, **{name: part.index_select(-1, index) for name, part in own.items()})

    def restore(self, index: Tensor, selected: "Walkers") -> None:
        """Put back what `select` took."""
        for name in ("counts", "left", "record", "fired_up_to", "exposure", "glimpse", "watch"):
            if getattr(self, name) is not None:
                getattr(self, name).index_copy_(-1, index, getattr(selected, name))


class DirectMethod:
    """The rounds of an interval that ends at the time `end`, for rates that do not depend on time."""

    def __init__(self, kernel: JumpKernel, stream: Stream, end: Tensor) -> None:
        self.kernel, self.stream, self.end = kernel, stream, end
        padded = torch.cat([kernel.jumps, torch.zeros_like(kernel.jumps[:1])]).T
        self._padded_jumps, self._jump_steps = padded.T, -padded.diff().contiguous()
        self.triggers = None if kernel.events is None else Triggers(kernel, stream, end)
        self.total = end
        """The total rate of each walker in the last round."""
        self.lowest = end.new_zeros(len(kernel.jumps))
        """The least value that each rate has had."""
        self.fewest = end.new_zeros(kernel.size)
        """The least count that each species has had, if that is negative."""

    def play(self, walkers: Walkers) -> None:
        """One event for each walker, or else the rest of its time."""
        rates = self.kernel.rates(self.end, walkers.counts)
        cumulative = self._cumulative(rates, walkers)
        self.total = cumulative[-1].clamp(min=_TINY)
        uniform, held, arrives = self._wait(walkers)
        if walkers.exposure is not None:
            walkers.exposure.addcmul_(rates, held)
        self._hold(walkers, held)
        # Dividing by zero puts the mark of a walker whose time is up beyond every reaction.
        self._fire(walkers, cumulative, uniform.mul_(self.total).div_(arrives), held)

    def _cumulative(self, rates: Tensor, walkers: Walkers) -> Tensor:
        self.lowest = torch.fmin(self.lowest, rates.amin(1))
        if not self.kernel.has_few_reactions:
            return running_sum((rates if walkers.factors is None else rates * walkers.factors).T, 1).T
        cumulative = rates.clone() if walkers.factors is None else rates * walkers.factors
        rows = cumulative.unbind()
        for before, row in zip(rows, rows[1:], strict=False):  # torch.cumsum does not vectorise over the other axis
            row += before
        return cumulative

    def _wait(self, walkers: Walkers) -> tuple[Tensor, Tensor, Tensor]:
        """A uniform number, how long each walker holds its state, and 1 where an event ends that or else 0."""
        (choice,), (logarithm,) = draw_events(self.stream, 1, len(walkers.left))
        uniform, wait = _as_uniform(choice), logarithm.div_(self.total).neg_()
        span = walkers.left
        if self.triggers is not None and walkers.watch is not None:
            span = self.triggers.undisturbed(span, walkers.watch)
        return uniform, torch.minimum(wait, span), torch.lt(wait, span, out=torch.empty_like(wait))

    def _hold(self, walkers: Walkers, held: Tensor) -> None:
        if walkers.record is not None:
            walkers.record = self._recorded(walkers, held)
        walkers.left -= held

    def _recorded(self, walkers: Walkers, held: Tensor) -> Tensor:
        """The record, once the present states have been `held` for a while."""
        functional, x = self.kernel.functional, self.kernel.states(walkers.counts)
        assert walkers.record is not None
        if not functional.time_dependent:
            values = functional.at(self.end.to(x.dtype), x).T.double()[None]
        else:
            values = functional.at(self.moments(walkers, held).to(x.dtype), x.expand(3, -1, -1)).mT.double()
        if functional.extreme:
            return functional.update(walkers.record, values.amax(0) if functional.extreme > 0 else values.amin(0))
        return functional.update(walkers.record, (simpson(values) * held).mul_(1 / self.kernel.volume))

    def moments(self, walkers: Walkers, span: Tensor) -> Tensor:
        """The times `(3, count)` at the start, middle and end of the coming `span` of each walker's time left."""
        return self.end - torch.stack([walkers.left, walkers.left - span / 2, walkers.left - span]) / self.kernel.volume

    def _fire(self, walkers: Walkers, cumulative: Tensor, mark: Tensor, held: Tensor) -> None:
        """Fire the first reaction whose cumulative rate passes the `mark`, if one does, after a spell that `held`."""
        if walkers.glimpse is not None:  # the n-th spell takes its place with the chance 1/n
            spells, end = walkers.glimpse[-1] + (held > 0), self.end - walkers.left / self.kernel.volume
            is_picked = (held > 0) & (self.stream.uniforms(len(held), dtype=torch.float64) * spells < 1)
            spell = torch.cat([walkers.counts, torch.stack([end, held, (~(cumulative > mark)).sum(0)])])
            walkers.glimpse = torch.cat([spell.where(is_picked, walkers.glimpse[:-1]), spells[None]])
        if self.kernel.has_few_reactions:
            passed = torch.gt(cumulative, mark, out=cumulative)
            walkers.counts = torch.addmm(walkers.counts, self._jump_steps, passed)
        else:
            chosen = torch.searchsorted(cumulative.T, mark.nan_to_num(math.inf)[:, None], right=True)[:, 0]
            walkers.counts = walkers.counts + self._padded_jumps.index_select(0, chosen).T
        self.fewest = torch.fmin(self.fewest, walkers.counts.amin(1))
        if walkers.fired_up_to is not None:
            walkers.fired_up_to += passed if self.kernel.has_few_reactions else cumulative > mark
        if self.triggers is not None and walkers.watch is not None:
            walkers.counts, walkers.watch = self.triggers.follow(walkers.counts, walkers.left, walkers.watch)


class Thinning(DirectMethod):
    """Rounds for rates that vary smoothly over the interval, by thinning (Lewis and Shedler, 1979)."""

    # A parabola that is not negative stays below 5/4 of the greatest of three evenly spaced values.
    HEADROOM = 1.3

    def __init__(self, kernel: JumpKernel, stream: Stream, end: Tensor) -> None:
        super().__init__(kernel, stream, end)
        self.overshoot = end.new_zeros(())
        """The greatest ratio of a total rate to its bound. The draw is exact while this stays below 1."""

    def play(self, walkers: Walkers) -> None:
        ahead = self._rates_over(walkers, walkers.left)
        tilted = ahead if walkers.factors is None else ahead * walkers.factors
        self.total = (self.HEADROOM * tilted.sum(1).amax(0)).clamp(min=_TINY)
        uniform, held, arrives = self._wait(walkers)
        rates = self._rates_over(walkers, held)
        if walkers.exposure is not None:
            walkers.exposure.addcmul_(simpson(rates), held)
        self._hold(walkers, held)
        cumulative = self._cumulative(rates[-1], walkers)
        ratios = (rates if walkers.factors is None else rates * walkers.factors).sum(1) / self.total
        self.overshoot = torch.maximum(self.overshoot, ratios.nan_to_num(0, math.inf).amax())
        self._fire(walkers, cumulative, uniform.mul_(self.total).div_(arrives), held)

    def _rates_over(self, walkers: Walkers, span: Tensor) -> Tensor:
        """The rates `(3, reactions, count)` at the `moments` of a span."""
        rates = self.kernel.rates(self.moments(walkers, span).flatten(), walkers.counts.repeat(1, 3))
        return rates.unflatten(1, (3, -1)).transpose(0, 1)


def draw_events(stream: Stream, rounds: int, count: int) -> tuple[Tensor, Tensor]:
    """An int32 to choose each reaction by, and the log of a uniform number for its wait, both `(rounds, count)`.

    The 24 bits of a float32 would misweigh a reaction that is rare among fast ones, and float64 costs twice as much.
    """
    bits = torch.empty(rounds * count, dtype=torch.int64, device=stream.device)
    choice, wait = bits.random_(-(2**63), None, generator=stream.generator).view(torch.int32).view(2, rounds, count)
    return choice, _as_uniform(wait).log_()


def _as_uniform(bits: Tensor) -> Tensor:
    return bits.double().mul_(2.0**-32).add_(0.5 + 2.0**-33)
