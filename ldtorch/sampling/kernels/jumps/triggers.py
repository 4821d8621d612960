"""The events of a model on exact paths: each fires when its trigger turns true, by a reaction or by the time.

Once all have fired, a trigger's last value is its value at the present time and state. So rows need no memory.
"""

import math

import torch
from torch import Tensor

from ldtorch.errors import InputError, warn
from ldtorch.models.parts.events import SAME_MOMENT, Event, Functions
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.sampling.kernels.jumps.lattice import JumpKernel
from ldtorch.sampling.streams import Stream

# The ends of intervals are rounded. They are read so many roundings late, so that an event at one falls before it.
_ROUNDINGS = 8
# A trigger such as `time > 5` is looked at again this share after its moment, or that long after time 0.
_JUST_AFTER, _AFTER_ZERO = 100 * SAME_MOMENT, 1e-200
# Events that fire this often at one moment are taken to go on for ever.
_LONGEST_CASCADE = 1000
# A count is whole, and the user is told if making it so changes what an event assigns by more than this share.
_NOTABLE_ROUNDING = 0.01


class Triggers:
    """Fires events up to the time `end`.

    A walker's `watch` is a column of its clock, of the next moment at which it is due for a look, and of the value of
    each trigger. It is due at NaN once it has stopped.
    """

    def __init__(self, kernel: JumpKernel, stream: Stream, end: Tensor) -> None:
        assert kernel.events is not None
        self.kernel, self.events, self.stream = kernel, kernel.events, stream
        self.end = end * (1 + _ROUNDINGS * torch.finfo(kernel.dtype).eps)

    def open(self, counts: Tensor) -> Tensor:
        """The `counts` after the events that fire as paths begin."""
        before = self._flags("starts_true").expand(-1, counts.shape[1])
        return self._cascade(self.end.expand(counts.shape[1]), counts, before)

    def watch(self, counts: Tensor, clock: Tensor | None = None) -> Tensor:
        """That of walkers whose events have all fired, at their `clock` or else at the `end`."""
        clock = self.end.expand(counts.shape[1]) if clock is None else clock
        due = torch.full_like(clock, math.inf)
        if self.events.moments is not None:
            moments = self._read(self.events.moments, clock, counts)
            moments = torch.cat([moments, moments * (1 + _JUST_AFTER) + _AFTER_ZERO])
            due = self.kernel.unless_stopped(moments.where(moments > clock, math.inf).amin(0), counts, math.nan)
        return torch.cat([clock[None], due[None], self._read(self.events.triggers, clock, counts) != 0])

    def undisturbed(self, left: Tensor, watch: Tensor) -> Tensor:
        """How much of the time that walkers have `left` passes before they are due."""
        return (left - self._beyond(watch[1]).nan_to_num(0).clamp(min=0)).clamp(min=0)

    def follow(self, counts: Tensor, left: Tensor, watch: Tensor) -> tuple[Tensor, Tensor]:
        """The counts and the watch of walkers that have just moved on, once their events have fired."""
        clock, due, before = watch[0], watch[1], watch[2:] != 0
        now = torch.where(left <= self._beyond(due), due, self.end - left / self.kernel.volume)
        clock = torch.fmax(clock, torch.minimum(now, due))  # it stands still if either is NaN
        watch = self.watch(counts, clock)
        if len(index := ((watch[2:] != 0) & ~before).any(0).nonzero()[:, 0]):
            fired = self._cascade(clock[index], counts[:, index], before[:, index])
            counts, watch[:, index] = counts.index_copy(1, index, fired), self.watch(fired, clock[index])
        return counts, watch

    def foresee(self, counts: Tensor) -> Tensor:
        """The `counts`, and after them what each event would make of them at the `end`."""
        t = self.end.expand(counts.shape[1])
        outcomes = [self._assigned(one, self._read(one.values, t, counts), t, counts) for one in self.events.each]
        return torch.cat([counts, *outcomes], 1)

    def _beyond(self, due: Tensor) -> Tensor:
        return (self.end - due) * self.kernel.volume

    def _read(self, functions: Functions, t: Tensor, counts: Tensor) -> Tensor:
        return torch.stack(list(functions(t, counts.T / self.kernel.volume)))

    def _flags(self, name: str) -> Tensor:
        return torch.tensor([[getattr(event, name)] for event in self.events.each], device=self.end.device)

    def _cascade(self, t: Tensor, counts: Tensor, before: Tensor) -> Tensor:
        """Fire one event at a time, since each may trigger or cancel others. The triggers were `before`."""
        each, pending, values = self.events.each, torch.zeros_like(before), dict[int, Tensor]()
        for _ in range(_LONGEST_CASCADE):
            now = self._read(self.events.triggers, t, counts) != 0
            rising, before = now & ~before, now
            if (rising & pending).any():
                raise self._tangle(rising & pending, t, "is triggered again before it has fired")
            pending = rising | (pending & (now | self._flags("is_persistent")))
            if not (waiting := pending.any(1).nonzero()[:, 0].tolist()):
                return counts
            chosen = self._first(pending, t, counts) if (pending.sum(0) > 1).any() else pending.max(0).indices
            earlier = counts
            for n in waiting:
                fresh = self._read(each[n].values, t, earlier)
                values[n] = fresh.where(rising[n], values.get(n, fresh)) if each[n].reads_when_triggered else fresh
                if len(index := (pending[n] & (chosen == n)).nonzero()[:, 0]):
                    after = self._assigned(each[n], values[n][:, index], t[index], earlier[:, index])
                    counts, pending[n, index] = counts.index_copy(1, index, self._whole(each[n], after)), False
        raise self._tangle(rising, t, "keeps being triggered by events of the same moment")

    def _first(self, pending: Tensor, t: Tensor, counts: Tensor) -> Tensor:
        """The event of highest priority. Chance settles a tie, and those with no priority go in the file's order."""
        priorities = self._read(self.events.priorities, t, counts).nan_to_num(-math.inf).where(pending, -math.inf)
        lots = self.stream.uniforms(*pending.shape, dtype=torch.float64) * self._flags("has_priority")
        return lots.where(pending & (priorities == priorities.amax(0)), -1.0).argmax(0)

    def _assigned(self, event: Event, values: Tensor, t: Tensor, counts: Tensor) -> Tensor:
        after = counts.clone()
        after[event.targets] = values * self._read(event.scales, t, counts) * self.kernel.volume
        return after

    def _whole(self, event: Event, counts: Tensor) -> Tensor:
        """The `counts` that an `event` has assigned, as a row will hold them."""
        kernel, process = self.kernel, self.kernel.system.part(JumpProcess)
        whole = kernel.counts(kernel.states(counts))
        changed = ((whole - counts).abs() > _NOTABLE_ROUNDING * counts.abs().clamp(min=1)).any(1).tolist()
        negative = ((whole < 0).any(1) & process.is_count).tolist()
        for target in event.targets:
            name = process.species[target]
            if negative[target]:
                raise InputError(f"The event {event.name} makes the count of {name} negative. Bound it with max.")
            if changed[target]:
                warn(
                    f"The event {event.name} gives {name} a count that is not whole, so it is rounded. Round it in the "
                    "file, or give a larger molecules_per_unit."
                )
        return whole

    def _tangle(self, culprits: Tensor, t: Tensor, fault: str) -> InputError:
        event, walker = (culprits.nonzero().tolist() or [[0, 0]])[0]
        return InputError(
            f"At the time {float(t[walker]):.6g} the event {self.events.each[event].name} {fault}. Change the triggers "
            "or the priorities, so that the events come to an end."
        )
