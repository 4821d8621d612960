"""What the kernels of a jump process share: states as counts, and the likelihood of a tilt."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.parts.jumps import JumpProcess, most_counted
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
    glimpse: Tensor | None = None
    """For notes, one of the spells between events, picked at random: its counts, end, length and closing reaction, and
    how many spells there were, `(count, size + 4)`."""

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
        self.jumps, self.events = system.noise.jumps.detach().double(), system.noise.events
        self.rates_vary = system.time_dependent and not system.noise.has_steady_rates
        # A system size that is a whole number but for rounding is that number, so that x = n/size reaches 1 exactly.
        self.volume = round(1 / eps) if math.isclose(round(1 / eps), 1 / eps) else 1 / eps
        self.dtype, self.has_few_reactions = system.start.dtype, len(self.jumps) <= _FEW_REACTIONS
        self._counted = ((self.jumps == self.jumps.round()).all(0) & self.jumps.any(0))[:, None]
        most = float((system.start.detach().abs() * self._counted[:, 0]).max()) * self.volume
        if most > most_counted(self.dtype):
            wider = "float64, " * (most <= most_counted(torch.float64))
            raise InputError(
                f"The start holds {most:.3g} individuals, too many for {self.dtype} to tell one jump. Use {wider}a "
                "larger eps, or the model's .langevin() approximation. For an SBML file, give a smaller "
                "molecules_per_unit."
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

    def unless_stopped(self, values: Tensor, counts: Tensor, otherwise: float) -> Tensor:
        """`values` `(..., count)`, but `otherwise` at the `counts` at which the process has ended."""
        return values

    def overdraft(self, fewest: Tensor) -> Tensor:
        """Whether any of the `fewest` counts `(size,)` is negative news. It stays on the device."""
        return (self.system.part(JumpProcess).is_count & (fewest < 0)).any()

    def warn_of_overdraft(self, t: Tensor, counts: Tensor, fewest: Tensor) -> None:
        """Name the species and the reaction. The paths go on as the rates say, since a clamp would be another model."""
        self.system.part(JumpProcess).warn_of_overdraft(t.to(self.dtype), self.states(counts), fewest, self.eps)

    def begin(self, count: int, stream: Stream, tilt: Tensor | None = None) -> Move:
        return untilted(super().begin(count, stream).rows)

    def notes_needed(self) -> int:
        return 2 * len(self.jumps) + self.size + 4

    def noted_log_ratio(self, notes: Tensor, dt: float, tilt: Tensor) -> Tensor:
        return EventCounts(*notes[:, : 2 * len(self.jumps)].tensor_split(2, 1)).log_ratio(tilt)

    def with_events(self, rows: Tensor, events: EventCounts) -> Move:
        """The move to `rows` by these `events`."""
        glimpse = rows[:, :0] if events.glimpse is None else events.glimpse
        return Move(self.noted(rows, events.firings, events.exposure, glimpse), events.log_ratio)

    def log_likelihood(self, history: Tensor, times: Tensor) -> Tensor:
        """Values `(count,)` whose gradient is, on average over the glimpses, that of the paths' log-likelihood.

        That is `Σ ∇log a` over the events less `∫∇a dt/ε`. It is taken at the start of each step, where the counts
        are exact, and one spell stands for all in the correction, which vanishes for rate constants.
        """
        rates, count = self.system.part(JumpProcess).rates, len(self.jumps)
        notes = history[:, 1:, -self.notes :].split([count, count, self.size, 1, 1, 1, 1], -1)
        firings, exposure, counts, end, length, fired, spells = notes
        first = _logarithm(rates(times[:-1], history[:, :-1, : self.size]))
        shares = times.new_tensor([1.0, 0.5, 0.0] if self.system.time_dependent else [0.0])[:, None, None]
        x = torch.where(spells > 0, counts / self.volume, history[:, :-1, : self.size])
        during = rates(end[..., 0] - shares * length[..., 0] / self.volume, x.expand(len(shares), *x.shape))
        has_fired = fired == torch.arange(count, device=fired.device)
        correction = has_fired * (_logarithm(during[-1]) - first) - length * simpson(during - during.detach() * first)
        return ((firings - exposure) * first + spells * correction).sum((1, 2))

    def place(self, x: Tensor) -> Tensor:
        return super().place(self.states(self.counts(x)))

    def tilt_of(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.system.noise.unpack(t, x, u)

    def slack(self, level: Tensor) -> float:
        size = max(float(level.abs().max()), float(self.system.start.detach().abs().max()), self.eps)
        return min(8 * torch.finfo(self.dtype).eps * size, self.eps / 4)


def _logarithm(rates: Tensor) -> Tensor:
    return rates.where(rates > 0, 1.0).log()


def simpson(values: Tensor) -> Tensor:
    """The mean over a span, from values at its start, middle and end, or from one that holds throughout."""
    return values[0] if len(values) == 1 else (values[0] + 4 * values[1] + values[2]) / 6
