"""Walls at given values.

The state keeps its sines, in which a wall's value is a slowly converging series. So `L` acts on the difference from a
profile that meets the walls, which adds a constant source, and nothing is filtered.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor
from ldtorch.binding.batching import Batched
from ldtorch.models.fields.grid import Grid
from ldtorch.models.fields.modes import Modes
from ldtorch.models.fields.symbols import read_symbol
from ldtorch.models.fields.walls import ramp, read_walls
from ldtorch.models.stiff import Term


class Reservoirs:
    """The `walls` of a model on `grid` whose symbol is `linear`, as the user gave both."""

    def __init__(self, walls: Any, linear: Any, grid: Grid, modes: Modes) -> None:
        self.pairs, self.linear, self.modes = read_walls(walls, grid.boundaries), linear, modes
        self.values = [finite_tensor(value, "walls", modes.like) for pair in self.pairs.values() for value in pair]
        self.is_trained = any(value.requires_grad for value in self.values)

    def at_walls(self) -> Tensor:
        """For each wall, the flat state that has its value everywhere."""
        shape = self.modes.state_shape
        return torch.stack([ramp((value, value), -1, shape, self.modes)[0].flatten() for value in self.values]).detach()

    def _ramps(self) -> dict[int, Tensor]:
        modes = self.modes
        return {axis: modes.analyse(ramp(pair, axis, modes.state_shape, modes)[0]) for axis, pair in self.pairs.items()}

    def profile(self) -> Tensor:
        """The coefficients of the harmonic field that meets the walls."""
        ramps, k = self._ramps(), self.modes.k
        return sum(k[axis] ** 2 * each for axis, each in ramps.items()) / sum(k[axis] ** 2 for axis in ramps)  # type: ignore[return-value]

    def source(self) -> Term:
        """What the walls add to `L`: the part of it that an axis brings acts on the field less its ramp."""
        flat: list[int] = []
        modes, total = self.modes, self.modes.like.new_zeros(())
        before = self._linear_without(flat)
        for axis, coefficients in self._ramps().items():
            after = self._linear_without(flat := [*flat, axis])
            total, before = total + after(coefficients) - before(coefficients), after
        field = modes.synthesise(total)
        constant = Batched(lambda u: field.expand_as(u), [modes.state_shape], False)
        constant.shape = modes.state_shape
        return Term(modes, constant, None, None)

    def _linear_without(self, axes: list[int]) -> Callable[[Tensor], Tensor]:
        """`L` on coefficients, with no derivatives along the `axes`."""

        def symbol(*k: Tensor) -> Any:
            flattened = (each * (axis not in axes) for axis, each in zip(self.modes.axes, k, strict=True))
            return self.linear(*flattened) if callable(self.linear) else (0.0 if self.linear is None else self.linear)

        linear = read_symbol(symbol, "linear", self.modes, check=False)
        return lambda coefficients: linear.multiply(linear.symbol, coefficients)
