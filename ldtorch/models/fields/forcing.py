"""The real coordinates of a field's noise: one for each sine and cosine that it drives."""

import math

import torch
from torch import Tensor

from ldtorch.models.fields.modes import Modes
from ldtorch.models.operators import Operator


class ForcedModes:
    """Orthonormal real fields `eᵢ`, in the plain sum over points, that span the modes marked in `driven`.

    `labels` names each by its component, its mode numbers, and 0 for a real part or 1 for an imaginary one.
    """

    def __init__(self, modes: Modes, driven: Tensor) -> None:
        self.modes, self.driven = modes, driven
        self.parts = 2 if modes.periodic else 1
        own = torch.arange(modes.shape.numel(), device=driven.device).reshape(modes.shape)
        twin, stored, positive = self._twins(own)
        alone = stored & (twin == own) if modes.periodic else stored
        real = driven & (~stored | alone | positive)
        chosen = torch.stack([real, real & ~alone][: self.parts], -1).flatten()
        self.slots = chosen.nonzero()[:, 0]
        self.count = len(self.slots)
        mode, part = self.slots // self.parts, self.slots % self.parts
        # A real field has each wave's amplitude shared between k and −k, unless the two coincide.
        sharing = 2 - alone.flatten()[mode].to(modes.like)
        points = math.prod(modes.periodic_points)
        self.gains = (sharing / points).sqrt()
        echoed = (stored & ~alone).flatten()[mode].nonzero()[:, 0]
        self.sources = torch.cat([torch.arange(self.count, device=mode.device), echoed])
        self.targets = torch.cat([self.slots, twin.flatten()[mode[echoed]] * self.parts + part[echoed]])
        self.weights = (points / sharing).sqrt()[self.sources]
        self.weights[self.count :] *= 1 - 2 * part[echoed]
        numbers = [numbers.expand(modes.shape).flatten()[mode] for numbers in modes.numbers]
        self.labels = torch.stack([mode // modes.shape[len(modes.components) :].numel(), *numbers, part], -1)

    def _twins(self, own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where the mode −k is, whether it is stored at all, and whether k is the one of the pair that counts."""
        modes, twin, stored = self.modes, own, torch.ones_like(own, dtype=torch.bool)
        for axis in modes.periodic[:-1]:
            twin = twin.flip(axis).roll(1, axis)
        for axis in modes.periodic[-1:]:
            stored = stored & (2 * modes.numbers[axis] % modes.points[axis] == 0)
        return twin, stored, own < twin

    def spread(self, u: Tensor, symbol: Tensor | None = None) -> Tensor:
        """The coefficients of `Σ uᵢeᵢ` for `u` of shape `(..., count)`, times a real diagonal `symbol`."""
        weights = self.weights if symbol is None else self.weights * symbol.flatten()[self.targets // self.parts]
        batch = u.shape[:-1]
        values = u.gather(-1, self.sources.expand(*batch, -1)) * weights
        empty = u.new_zeros(()).expand(*batch, self.modes.shape.numel() * self.parts)
        flat = empty.scatter(-1, self.targets.expand(*batch, -1), values)
        if self.parts == 1:
            return flat.reshape(batch + self.modes.shape)
        return torch.view_as_complex(flat.reshape(*batch, *self.modes.shape, 2))

    def collect(self, coefficients: Tensor, symbol: Tensor | None = None) -> Tensor:
        """The transpose of `spread`: the products `(..., count)` of a field with each `eᵢ`."""
        gains = self.gains if symbol is None else self.gains * symbol.flatten()[self.slots // self.parts]
        batch = coefficients.shape[: -len(self.modes.shape)]
        flat = (coefficients if self.parts == 1 else torch.view_as_real(coefficients)).flatten(len(batch))
        return flat.gather(-1, self.slots.expand(*batch, -1)) * gains


class Colouring:
    """The coefficients of `σ Σ uᵢeᵢ`, for an operator `sigma` that vanishes off the `forced` modes."""

    def __init__(self, forced: ForcedModes, sigma: Operator) -> None:
        self.forced, self.sigma, self.rank = forced, sigma, len(forced.modes.points)
        if sigma.mixes:  # often few modes are driven, and a matrix on all would cost more than their transforms
            self.active = forced.driven.any(0).flatten().nonzero()[:, 0]
            self.blocks = sigma.symbol.flatten(0, -3)[self.active].movedim(0, -1)

    def __call__(self, u: Tensor) -> Tensor:
        if self.sigma.mixes:
            return self._mixed(self.blocks, self.forced.spread(u))
        return self.forced.spread(u, self.sigma.symbol)

    def transposed(self, coefficients: Tensor) -> Tensor:
        if self.sigma.mixes:
            return self.forced.collect(self._mixed(self.blocks.transpose(0, 1).conj(), coefficients))
        return self.forced.collect(coefficients, self.sigma.symbol)

    def _mixed(self, blocks: Tensor, coefficients: Tensor) -> Tensor:
        flat = coefficients.flatten(-self.rank)
        index = self.active.expand(*flat.shape[:-1], -1)
        mixed = (blocks * flat.gather(-1, index).unsqueeze(-3)).sum(-2)
        return flat.new_zeros(()).expand(flat.shape).scatter(-1, index, mixed).reshape(coefficients.shape)
