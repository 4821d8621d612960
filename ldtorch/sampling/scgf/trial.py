"""A guess `exp(G/ε)` of the tilted generator's leading eigenfunction, which guides cloning."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.runtime.results import Result

QUADRATIC_SIZE, LINEAR_SIZE = 12, 512
"""`G` is quadratic in up to this many features, linear in up to this many, and beyond that zero."""
REACH = 5.0
"""It is linear beyond this many standard deviations of the states that it was fitted on."""


@dataclass(frozen=True, eq=False, repr=False)
class Trial(Result):
    """`G = θ·y + ½ y·Wy` with `y = x − centre`, one for each multiplier. Features are `(multipliers, count, size)`."""

    centre: Tensor
    reach: Tensor
    theta: Tensor
    """Like the two above, `(multipliers, 1, size)`."""
    curvature: Tensor
    """`W`, `(multipliers, size, size)`, or with no columns if `G` is linear."""

    @classmethod
    def flat(cls, x: Tensor) -> "Trial":
        """`G = 0`."""
        zeros, width = torch.zeros_like(x[:, :1]), x.shape[-1] * (x.shape[-1] <= QUADRATIC_SIZE)
        return cls(zeros, zeros, zeros, x.new_zeros(len(x), x.shape[-1], width))

    @property
    def is_flat(self) -> bool:
        return not (self.theta.any() or self.curvature.any())

    def offsets(self, x: Tensor) -> Tensor:
        """`y`, within the reach."""
        return (x - self.centre).clamp(-self.reach, self.reach)

    def momentum(self, x: Tensor) -> Tensor:
        """`∇G`."""
        if not self.curvature.numel():
            return self.theta.expand_as(x)
        return torch.baddbmm(self.theta, self.offsets(x), self.curvature)

    def height(self, x: Tensor) -> Tensor:
        """`G`, `(multipliers, count)`."""
        momentum = self.momentum(x)
        return (momentum * (x - self.centre) - (momentum - self.theta) * self.offsets(x) / 2).sum(-1)

    def where(self, chosen: Tensor, other: "Trial") -> "Trial":
        """This for the `chosen` multipliers, and `other` for the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Trial(*(torch.where(chosen[:, None, None], mine, theirs) for mine, theirs in pairs))
