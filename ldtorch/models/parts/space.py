"""The state space: between states as the user shapes them and the flat vectors that all inner code takes."""

from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor
from ldtorch.binding.wrappers import Function, converting
from ldtorch.errors import InputError
from ldtorch.models.pairing import Pairing


class StateSpace:
    """States with the shape, dtype and device of `example`, as flat vectors `(..., size)`.

    `volume` is the weight of a coordinate in the user's inner product, such as the cell volume of a field. After the
    coordinates that the user sees there may be so many `carried` ones, such as constant parameters.
    """

    wrap: Mapping[int, float] = {}
    """The period of each flat coordinate that is an angle."""
    pairing: Pairing | None = None
    """Where a state holds the parts of the complex one that the user's functions take, if they do."""

    def __init__(self, example: Tensor, volume: float | Tensor = 1.0, carried: int = 0) -> None:
        self.shape, self.size, self.like = example.shape, example.numel() + carried, example.detach().new_empty(0)
        self.volume, self.carried = volume, carried

    def observed(self, x: Tensor) -> Tensor:
        """The coordinates of `x` that the user sees, still flat."""
        return x[..., : self.size - self.carried] if self.carried else x

    def unpack(self, x: Tensor) -> Tensor:
        """States in the user's shape, `(..., *shape)`."""
        return self.observed(x).reshape(x.shape[:-1] + self.shape)

    def unpack_momentum(self, theta: Tensor) -> Tensor:
        """Momenta in the user's shape and inner product."""
        return self.unpack(theta / self.volume)

    def pack(self, value: Any, name: str) -> Tensor:
        """A user's argument `name`, which must be one state, as a flat one."""
        state = finite_tensor(value, name, self.like)
        if state.shape != self.shape and not state.numel() == self.size == 1:
            raise InputError(f"{name} has shape {tuple(state.shape)}, but a state has shape {tuple(self.shape)}.")
        return state.reshape(-1)

    def turns(self, change: Tensor) -> Tensor:
        """The whole turns in a `change` of flat states. Without them it goes the short way round."""
        turns = change.new_zeros(change.shape)
        for index, period in self.wrap.items():
            turns[..., index] = period * (change[..., index].detach() / period).round()
        return turns

    def adapted(self, function: Function) -> Function:
        """A user's function of the state, as one whose last argument is a tensor."""
        return function if self.pairing is None else converting(function, -1, self.pairing.join)

    def regrid(self, states: Tensor) -> Tensor:
        """Rows `(n, *other_shape)` of states or momenta at this resolution. What does not fit comes back as it is."""
        return states


class NamedSpace(StateSpace):
    """Random inputs that the user's functions get as a dict, with these `shapes`."""

    def __init__(self, example: Tensor, shapes: dict[str, torch.Size]) -> None:
        super().__init__(example)
        self.shapes = shapes

    def named(self, values: Any) -> dict[str, Any]:
        """The dict for a tensor or an array `(..., size)`."""
        ends = accumulate(shape.numel() for shape in self.shapes.values())
        return {
            name: values[..., end - shape.numel() : end].reshape((*values.shape[:-1], *shape))
            for (name, shape), end in zip(self.shapes.items(), ends, strict=True)
        }

    def adapted(self, function: Function) -> Function:
        return converting(function, -1, self.named)
