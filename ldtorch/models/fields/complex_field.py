"""A complex field `(C, *points)` as a real one of `2C` components, in which a complex symbol is a matrix."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ldtorch.binding.wrappers import Function, Wrapper
from ldtorch.errors import InputError
from ldtorch.models.fields.modes import Modes
from ldtorch.models.fields.spde import SPDE
from ldtorch.models.fields.spectral_term import SpectralTerm
from ldtorch.models.fields.symbols import symbol_table
from ldtorch.models.fields.walls import read_walls
from ldtorch.models.model import Model
from ldtorch.models.pairing import Pairing, between, numbers_of, real_matrix
from ldtorch.models.system import System


class ComplexField(Model):
    """The `model`, for states `(*components, 2, *points)`."""

    pairing: Pairing

    def __init__(self, model: SPDE) -> None:
        self.model, self.pairing, self.batched = model, Pairing(-model.grid.ndim - 1), model.batched
        self.time_period = model.time_period

    def modules(self) -> list[nn.Module]:
        return self.model.modules()

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        model, pairing, axis, grid = self.model, self.pairing, self.pairing.axis, self.model.grid
        if start.ndim < -axis or start.shape[axis] != 2 or model.incompressible:
            raise InputError(
                f"A complex start is a field on {grid}, and is not the velocity of an incompressible flow."
            )
        modes, real = model.modes_for(start.select(axis, 0)), copy.copy(model)

        def joined(x: Tensor) -> Tensor:
            return pairing.join(x.unflatten(axis, (*modes.components, 2)))

        def merged(value: Tensor, z: Tensor) -> Tensor:
            if value.shape[-len(modes.state_shape) :] != modes.state_shape:  # the probe refuses it
                return value.real
            return pairing.split(value).flatten(axis - len(modes.components), axis)

        def factor(value: Tensor, z: Tensor) -> Tensor:
            if value.is_complex():
                raise InputError("The factor on a field's noise is real. Under white noise its .abs() has the same law")
            if value.shape[model.batched :] in ((), modes.points) and not model.batched:
                return value
            value = value.reshape(value.shape + (1,) * (z.ndim - value.ndim)) if value.ndim < grid.ndim + 1 else value
            return merged((value * (1 + 1j)).expand(torch.broadcast_shapes(value.shape, z.shape)), z)

        functions = model.functions.items()
        real.functions = {name: between(f, joined, factor if "noise" in name else merged) for name, f in functions}
        if isinstance(model.nonlinear, SpectralTerm):
            real.nonlinear = replace(model.nonlinear, function=real.functions["nonlinear"])
        for name in ("linear", "spectrum", "covariance"):
            if (given := getattr(model, name)) is not None:
                setattr(real, name, _Symbol(given, name, modes))
        if model.walls is not None:
            pairs = read_walls(model.walls, grid.boundaries).values()
            real.walls = [[_interleaved(value, modes) for value in pair] for pair in pairs]
        return real.system_of(start.flatten(0, axis), start, differentiable)


def _interleaved(value: Any, modes: Modes) -> Tensor:
    numbers = numbers_of(value, modes.like)
    return Pairing(-1).split(numbers if numbers.ndim else numbers.expand(modes.components)).flatten()


class _Symbol(Wrapper):
    """A symbol `S` as `A + iB`, where `A(k) = [S(k) + S̄(−k)]/2` and `B` are those of real operators."""

    def __init__(self, given: Any, name: str, modes: Modes) -> None:
        function: Function = given if callable(given) else lambda *k: given
        super().__init__(function)
        self.name, self.modes = name, modes

    def __call__(self, *k: Any, **named: Any) -> Tensor:
        modes, rank = self.modes, len(self.modes.points)
        table = symbol_table(self.function, self.name, k, modes)
        mirror = table if self.name == "covariance" else symbol_table(self.function, self.name, [-a for a in k], modes)
        is_even = torch.equal(table, mirror)
        if is_even and table.is_complex():
            parts = [table.real, table.imag]
        else:
            parts = [table, 0 * table] if is_even else [(table + mirror.conj()) / 2, (table - mirror.conj()) / 2j]
        is_real = (is_even and not table.is_complex()) or not (table.requires_grad or parts[1].any())
        if is_real and table.ndim < rank + 2:
            return parts[0] if table.ndim == rank else parts[0].repeat_interleave(2, 0)
        if table.ndim < rank + 2:
            shape = (sum(modes.components) or 1, *table.shape[-rank:])
            parts = [part.expand(shape).movedim(0, -1).diag_embed() for part in parts]
        else:
            parts = [part.movedim((0, 1), (-2, -1)) for part in parts]
        return real_matrix(*parts).movedim((-2, -1), (0, 1))
