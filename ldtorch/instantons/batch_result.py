"""A batch of instantons as users get it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from ldtorch.instantons.result import Instanton
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.steppers.pieces import interpolate
from ldtorch.runtime.results import Result

_SHOWN_FAILURES = 8


@dataclass(frozen=True, eq=False, repr=False)
class InstantonBatch(Result):
    """The instantons of `find_instanton(batch=True)`. `batch[i]` is one `Instanton`, on its own grid.

    Every number of an item that failed is NaN here, and `batch[i]` shows how far it got.

    Attributes:
        action: `(count,)`. It carries gradients to the model's tensors, the starts and the targets.
        action_error: `(count,)`.
        value, multiplier: `(count, *observable)`.
        converged: `(count,)` booleans.
        failures: why each item failed, or None.
        times: `(n,)`, those of the item with the longest and finest grid.
        path, momentum, control, hamiltonian: `(n, count, ...)`. Items on other grids are interpolated by cubics.
    """

    action: Tensor
    action_error: Tensor
    value: Tensor
    multiplier: Tensor
    converged: Tensor
    failures: tuple[str | None, ...]
    instantons: tuple[Instanton, ...]

    headline: ClassVar = ("action", "value", "multiplier", "solved")

    @property
    def solved(self) -> str:
        """How many of the items converged, in words."""
        return f"{int(self.converged.sum())} of {len(self)}"

    def __len__(self) -> int:
        return len(self.instantons)

    def __iter__(self) -> Iterator[Instanton]:
        return iter(self.instantons)

    def __getitem__(self, index: int) -> Instanton:
        return self.instantons[index]

    @cached_property
    def times(self) -> Tensor:
        return self._template.times

    @cached_property
    def path(self) -> Tensor:
        return self._stacked("path")

    @cached_property
    def momentum(self) -> Tensor:
        return self._stacked("momentum")

    @cached_property
    def control(self) -> Tensor:
        return self._stacked("control")

    @cached_property
    def hamiltonian(self) -> Tensor:
        return self._stacked("hamiltonian")

    @property
    def event_time(self) -> Tensor:
        """When each observable is read, `(count,)`."""
        return torch.stack([item.event_time for item in self]).masked_fill(~self.converged, math.nan)

    @cached_property
    def _template(self) -> Instanton:
        return max(self, key=lambda item: (item.converged, float(item.times[-1] - item.times[0]), len(item.times)))

    def _stacked(self, name: str) -> Tensor:
        nothing = torch.full_like(getattr(self._template, name), math.nan)
        return torch.stack([_at(self.times, item, name) if item.converged else nothing for item in self], 1)


def _at(times: Tensor, instanton: Instanton, name: str) -> Tensor:
    """A field at other times. Before an infinite horizon's window it is held, and after a blow-up it is NaN."""
    values, own = getattr(instanton, name), instanton.times
    if torch.equal(own, times):
        return values
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    found = torch.full((len(times), flat.shape[1]), math.nan, dtype=flat.dtype, device=flat.device)
    # The control stops at the moment of an extreme, so no cubic may reach across that.
    event = instanton.event_time
    later = own >= event if name == "path" else own > event
    for rows, wanted in ((own <= event, times <= event), (later, (times > event) & (times <= own[-1]))):
        if rows.any():
            found[wanted] = interpolate(flat[rows], own[rows], times[wanted])
    return found.reshape(len(times), *values.shape[1:])


def collect(instantons: Sequence[Instanton], failures: Sequence[str | None]) -> InstantonBatch:
    """The batch of `instantons`. In a batch the parallel engine goes by the name "lockstep"."""
    actions = torch.stack([instanton.action for instanton in instantons])
    converged = torch.tensor([failure is None for failure in failures], device=actions.device)

    def column(name: str) -> Tensor:
        values = torch.stack([getattr(instanton, name) for instanton in instantons])
        return values.masked_fill(~converged.view(-1, *[1] * (values.ndim - 1)), math.nan)

    actions = actions.masked_fill(~converged, math.nan)
    items = tuple(
        replace(item, action=action, engine=item.engine.replace("parallel", "lockstep"))
        for item, action in zip(instantons, actions.unbind(), strict=True)
    )
    return InstantonBatch(
        actions, column("action_error"), column("value"), column("multiplier"), converged, tuple(failures), items
    )


def with_actions(batch: InstantonBatch, actions: Tensor) -> InstantonBatch:
    """The `batch` with the same `actions` under another graph."""
    if actions is batch.action:
        return batch
    items = tuple(replace(item, action=action) for item, action in zip(batch, actions.unbind(), strict=True))
    return replace(batch, action=actions, instantons=items)


def summary(batch: InstantonBatch) -> str:
    """The message for a batch of which some items failed."""
    failed = [index for index, failure in enumerate(batch.failures) if failure is not None]
    listed = ", ".join(map(str, failed[:_SHOWN_FAILURES])) + ", …" * (len(failed) > _SHOWN_FAILURES)
    return (
        f"{len(failed)} of {len(batch)} items failed (at {listed}). The others are in this error's result, which "
        f"strict=False returns, with NaN for each failure.\n  Item {failed[0]}: {batch.failures[failed[0]]}"
    )


def unsolved(bound: BoundProblem) -> Instanton:
    """The stand-in for an item that failed before it had a path."""
    system = bound.system
    x, times = torch.full_like(system.start.detach()[None], math.nan), system.start.new_zeros(1)
    nan, level = x[0, 0], x.new_full(bound.functional.shape, math.nan)
    control = system.noise.unpack(times, system.start.detach()[None], x.new_zeros(1, system.controls))
    return Instanton(
        action=nan,
        action_error=nan,
        value=level,
        multiplier=level,
        times=times,
        path=system.space.unpack(x),
        momentum=system.space.unpack(x),
        control=torch.full_like(control, math.nan),
        hamiltonian=nan[None],
        converged=False,
        event_time=nan,
        iterations=0,
        engine="none",
        grid=times,
        pieces=x.new_empty(0, 2 * system.controls),
        inputs=x.new_full((system.initial.inputs,), math.nan),
        control_labels=None,
    )
