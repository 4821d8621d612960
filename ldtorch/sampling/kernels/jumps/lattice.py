"""What the kernels of a jump process share: states as counts, and the likelihood of a tilt."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.system import System
from ldtorch.problems.observables import PathFunctional
from ldtorch.sampling.kernels.kernel import MarkovKernel, Move, untilted
from ldtorch.sampling.streams import Stream

# Up to this many reactions, an operation for each over all particles beats a scan and a search for each particle.
_FEW_REACTIONS = 24


class EventCounts(NamedTuple):
    """What a likelihood depends on: each reaction's `firings`, and its untilted `exposure` `∫a dt/ε`, `(count, R)`."""

    firings: Tensor
    exposure: Tensor

    def log_ratio(self, tilt: Tensor) -> Tensor:
        """`log dP/dQ = Σ (e^v − 1) ∫a dt/ε − v N`, where `Q` multiplies each rate by `exp(v)`, for the `tilt` `v`."""
        return (self.exposure * tilt.expm1() - self.firings * tilt).sum(-1).to(tilt.dtype)


class JumpKernel(MarkovKernel):
    """A kernel whose states are `x = n ε`. It moves the counts `n`, in float64, so that no rounding accumulates.

    Counts are `(size, count)` and rates `(reactions, count)`: each row is contiguous, which is what vectorises.
    """

    def __init__(self, system: System, eps: float, functional: PathFunctional) -> None:
        super().__init__(system, eps, functional)
        assert isinstance(system.noise, JumpProcess)
        self.jumps = system.noise.jumps.detach().double()
        # A system size that is a whole number but for rounding is that number, so that x = n/size reaches 1 exactly.
        self.volume = round(1 / eps) if math.isclose(round(1 / eps), 1 / eps) else 1 / eps
        self.dtype, self.has_few_reactions = system.start.dtype, len(self.jumps) <= _FEW_REACTIONS
        self._counted = ((self.jumps == self.jumps.round()).all(0) & self.jumps.any(0))[:, None]
        most = float((system.start.detach().abs() * self._counted[:, 0]).max()) * self.volume
        if most * torch.finfo(self.dtype).eps > 0.25:
            raise InputError(
                f"The start holds {most:.3g} individuals, too many for {self.dtype} to tell one jump. Use float64, a "
                "larger eps, or the model's .langevin() approximation."
            )

    def counts(self, x: Tensor) -> Tensor:
        """The counts of states `(count, size)`, with each species that reacts at its nearest whole number."""
        counts = (x.T.double() * self.volume).contiguous()
        return torch.where(self._counted, counts.round(), counts)

    def states(self, counts: Tensor) -> Tensor:
        """The states `(count, size)` of counts."""
        return (counts if self.volume == 1 else counts / self.volume).to(self.dtype).T

    def rates(self, t: Tensor, counts: Tensor) -> Tensor:
        """The rates `a`, which are yet to be multiplied by the `volume`."""
        rates = self.system.part(JumpProcess).rates(t.to(self.dtype), self.states(counts)).T.double()
        return rates.contiguous() if self.has_few_reactions else rates

    def overdraft(self, fewest: Tensor) -> Tensor:
        """Whether any of the `fewest` counts `(size,)` is negative news. It stays on the device."""
        return (self.system.part(JumpProcess).is_count & (fewest < 0)).any()

    def warn_of_overdraft(self, t: Tensor, counts: Tensor, fewest: Tensor) -> None:
        """Name the species and the reaction. The paths go on as the rates say, since a clamp would be another model."""
        self.system.part(JumpProcess).warn_of_overdraft(t.to(self.dtype), self.states(counts), fewest, self.eps)

    def begin(self, count: int, stream: Stream, tilt: Tensor | None = None) -> Move:
        return untilted(super().begin(count, stream).rows)

    def place(self, x: Tensor) -> Tensor:
        return super().place(self.states(self.counts(x)))

    def tilt_of(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.system.noise.unpack(t, x, u)

    def slack(self, level: Tensor) -> float:
        size = max(float(level.abs().max()), float(self.system.start.detach().abs().max()), self.eps)
        return min(8 * torch.finfo(self.dtype).eps * size, self.eps / 4)
