"""A problem at many values of its parameters, as one problem whose states carry those values behind them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.binding.arguments import finite_tensor, placement
from ldtorch.binding.batching import Batched
from ldtorch.binding.probes import probe
from ldtorch.errors import InputError
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.parts.noise import Driven, Process
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import Start
from ldtorch.models.system import System
from ldtorch.numerics.muting import muted
from ldtorch.problems.observables import PathFunctional

# So torch.vmap says that it loops over an operation. Solving for the values in turn is then faster.
_LOOPED = "There is a performance drop"


def read_sweep(sweep: Any) -> dict[str, Tensor]:
    """The argument `sweep`: for each name its values, along a first axis that all share."""
    if not (isinstance(sweep, Mapping) and sweep and all(isinstance(name, str) for name in sweep)):
        raise InputError(f'sweep must be a dict of names and their values, such as {{"k": [1, 2]}}, not {sweep!r:.60}.')
    table = {name: finite_tensor(values, f"sweep[{name!r}]", placement(values)) for name, values in sweep.items()}
    lengths = {name: len(values) if values.ndim else 0 for name, values in table.items()}
    if len(set(lengths.values())) > 1 or not all(lengths.values()):
        counts = " and ".join(f"{length or 'no list of'} values of {name!r}" for name, length in lengths.items())
        raise InputError(
            f"sweep has {counts}. Give lists of equal length, with one entry for each row. For a table of every pair, "
            "take the columns of torch.cartesian_prod."
        )
    return table


def entries_of(sweep: Any) -> list[dict[str, Tensor]]:
    """The same, row by row."""
    table = read_sweep(sweep)
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


class Carrier:
    """Lifts functions of the `system`, which read their parameters in `present`, to states `(x, parameters)`."""

    def __init__(self, system: System, table: dict[str, Tensor], present: dict[str, Tensor]) -> None:
        self.system, self.present = system, present
        self.shapes = {name: values.shape[1:] for name, values in table.items()}
        values = torch.cat([values.to(system.start).reshape(len(values), -1) for values in table.values()], 1)
        self.starts = torch.cat([system.start.expand(len(values), -1), values], 1)
        self.width = values.shape[1]

    def lift(self, function: Callable[..., Tensor], *others: int, grows: bool = False) -> Batched:
        """`function(t, x, ...)`, with further arguments of the sizes `others`. If it `grows`, it gives a velocity."""

        def single(t: Tensor, y: Tensor, *more: Tensor) -> Tensor:
            x, *values = y.split([self.system.size, *(shape.numel() for shape in self.shapes.values())])
            before = dict(self.present)
            self.present.update({name: v.view(s) for (name, s), v in zip(self.shapes.items(), values, strict=True)})
            try:
                return pad(function(t, x, *more), (0, self.width)) if grows else function(t, x, *more)
            finally:
                self.present.update(before)

        start = self.starts[0].detach()
        with muted(UserWarning, _LOOPED, "error"):
            lifted = probe(
                single, "A swept function", start, *map(start.new_zeros, others), time_dependent=True, warn=False
            )
        if not lifted.vectorised:
            raise InputError("A swept function cannot be batched in its parameters.")
        return lifted

    def carrying(self, functional: PathFunctional) -> tuple[System, PathFunctional]:
        """The system and the functional on the wider states."""
        own, noise = self.system, self.system.noise
        process: Process
        if isinstance(noise, JumpProcess):
            process = JumpProcess(pad(noise.jumps, (0, self.width)), self.lift(noise.rates), self.starts[0])
        else:
            shape = noise.unpack(own.start.new_zeros(()), own.start, own.start.new_zeros(own.controls)).shape
            process = Driven(self.lift(own.velocity, own.controls, grows=True), shape)
            process.additive = noise.additive
        process.time_dependent, process.is_discrete = own.time_dependent, own.is_discrete
        space = StateSpace(own.space.unpack(own.start), carried=own.space.carried + self.width)
        return System(space, process, process, _CarryingStart(self)), replace(
            functional,
            at=self.lift(functional.at),
            rate=functional.rate and self.lift(functional.rate, own.controls),
            avoid=functional.avoid and self.lift(functional.avoid),
        )


class _CarryingStart(Start):
    def __init__(self, carrier: Carrier) -> None:
        super().__init__(carrier.starts[0].detach())
        own, self.size = carrier.system.initial, carrier.system.size
        self.own, self.inputs = own, own.inputs
        if own.inputs:
            self._launch = carrier.lift(lambda t, x, v: torch.cat([*map(torch.atleast_1d, own.launch(v))]), own.inputs)

    def launch(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self.launch_from(inputs, self.point)

    def launch_from(self, inputs: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        if not self.inputs:
            return state.expand(*inputs.shape[:-1], -1), inputs.sum(-1)
        state = state.expand(*inputs.shape[:-1], -1)
        first = self._launch(state.new_zeros(()), state, inputs)
        return torch.cat([first[..., :-1], state[..., self.size :]], -1), first[..., -1]

    def pack(self, values: Any, name: str) -> Tensor:
        return self.own.pack(values, name)

    def describe(self, inputs: Tensor, path: Tensor) -> dict[str, Any]:
        return self.own.describe(inputs, path)
