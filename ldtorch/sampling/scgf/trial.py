"""A guess `exp(G/ε)` of the tilted generator's leading eigenfunction, which guides cloning."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.runtime.results import Result
from ldtorch.sampling.kernels.kernel import MarkovKernel

# `G` is quadratic in up to this many coordinates, linear in up to this many, and beyond that zero.
_QUADRATIC_SIZE, _LINEAR_SIZE = 12, 512
# It is linear beyond this many standard deviations of the states that it was fitted on.
_REACH = 5.0
_NEWTON_STEPS, _STEP_LENGTHS = 4, (1.0, 0.5, 0.25, 0.125)
# Directions of the fit that are weaker than this share of the strongest are left alone: conserved quantities, say.
_CUT_OFF = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Trial(Result):
    """`G = θ·y + ½ y·Wy` with `y = x − centre`, one for each multiplier. States are `(multipliers, count, size)`."""

    centre: Tensor
    reach: Tensor
    theta: Tensor
    """Like the two above, `(multipliers, 1, size)`."""
    curvature: Tensor
    """`W`, `(multipliers, size, size)`, or with no columns if `G` is linear."""

    @classmethod
    def flat(cls, x: Tensor) -> "Trial":
        """`G = 0`."""
        zeros, width = torch.zeros_like(x[:, :1]), x.shape[-1] * (x.shape[-1] <= _QUADRATIC_SIZE)
        return cls(zeros, zeros, zeros, x.new_zeros(len(x), x.shape[-1], width))

    @property
    def is_flat(self) -> bool:
        return not (self.theta.any() or self.curvature.any())

    def _offsets(self, x: Tensor) -> Tensor:
        return (x - self.centre).clamp(-self.reach, self.reach)

    def momentum(self, x: Tensor) -> Tensor:
        """`∇G`."""
        if not self.curvature.numel():
            return self.theta.expand_as(x)
        return torch.baddbmm(self.theta, self._offsets(x), self.curvature)

    def height(self, x: Tensor) -> Tensor:
        """`G`, `(multipliers, count)`."""
        momentum = self.momentum(x)
        return (momentum * (x - self.centre) - (momentum - self.theta) * self._offsets(x) / 2).sum(-1)

    def where(self, chosen: Tensor, other: "Trial") -> "Trial":
        """This for the `chosen` multipliers, and `other` for the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Trial(*(torch.where(chosen[:, None, None], mine, theirs) for mine, theirs in pairs))

    def growth(self, kernel: MarkovKernel, multipliers: Tensor, x: Tensor) -> Tensor:
        """`λf + H(x, ∇G)`, ε times the rate at which a guided weight grows. The ideal `G` makes it constant."""
        t = x.new_zeros(())
        gain = multipliers[:, None].to(x) * kernel.functional.at(t, x)[..., 0]
        return gain if self.is_flat else gain + kernel.system.hamiltonian(t, x, self.momentum(x))

    def refitted(self, kernel: MarkovKernel, multipliers: Tensor, x: Tensor, used: Tensor) -> "Trial":
        """The guess in the `used` coordinates whose growth is most even over `x`, by Galerkin policy iteration."""
        if x.shape[-1] > _LINEAR_SIZE:
            return self
        centre = x.mean(1, keepdim=True)
        trial = Trial(centre, _REACH * x.std(1, keepdim=True), self.momentum(centre), self.curvature)
        least = trial.growth(kernel, multipliers, x).var(1)
        for _ in range(_NEWTON_STEPS):
            origin, (theta, curvature) = trial, trial._newton_step(kernel, multipliers, x, used)
            for length in _STEP_LENGTHS:
                other = Trial(
                    centre, origin.reach, origin.theta + length * theta, origin.curvature + length * curvature
                )
                variance = other.growth(kernel, multipliers, x).var(1)
                trial, least = other.where(variance < least, trial), torch.fmin(variance, least)
        return trial

    def _newton_step(self, kernel: MarkovKernel, multipliers: Tensor, x: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of θ and `W` that leave the linearised growth uncorrelated with every term of `G`."""
        system, t, (size, width) = kernel.system, x.new_zeros(()), self.curvature.shape[1:]
        scale = torch.where(used & (self.reach > 0), _REACH / self.reach, 0.0).double()
        y = self._offsets(x) * scale
        speed = system.velocity(t, x, system.optimal_control(t, x, self.momentum(x))) * scale
        i, j = torch.triu_indices(width, width, device=x.device)
        terms = torch.cat([y, y[..., i] * y[..., j]], -1)
        rates = torch.cat([speed, speed[..., i] * y[..., j] + y[..., i] * speed[..., j]], -1)
        terms = (terms - terms.mean(1, keepdim=True)).mT
        growth = self.growth(kernel, multipliers, x).double()[..., None]
        matrix = (terms @ rates).nan_to_num(0, 0, 0)
        change = -(torch.linalg.pinv(matrix, rtol=_CUT_OFF) @ (terms @ growth).nan_to_num(0, 0, 0)).mT
        upper = torch.zeros_like(self.curvature, dtype=torch.float64)
        upper[:, i, j] = change[:, 0, size:]
        curvature = (upper + upper.mT) * scale * scale.mT if width else upper
        return (change[..., :size] * scale).to(x), curvature.to(x)
