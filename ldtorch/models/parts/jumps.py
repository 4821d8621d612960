"""A Markov jump process as a controlled one: the control multiplies the rate `a_r` of each jump `ν_r` by `exp(φ_r)`.

    dx/dt = Σ a_r exp(φ_r) ν_r,    cost = Σ a_r (φ_r exp(φ_r) − exp(φ_r) + 1),    H(x, θ) = Σ a_r (exp(ν_r·θ) − 1).

See Shwartz and Weiss, Large Deviations for Performance Analysis (1995).
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ldtorch.errors import InputError, warn
from ldtorch.models.parts.events import Events
from ldtorch.models.parts.noise import Noise, Process

MAX_EVENTS = 1_000_000
# A reaction's control is scaled by the root of its rate, plus this share of a typical one so as to stay smooth at zero.
_RATE_FLOOR = 0.01
# The root of a tilted rate is a softplus of the control. It is straight down to about 1/_KNEE of its untilted value.
_KNEE = 4.0
_KNEE_HEIGHT, _KNEE_SLOPE = math.log1p(math.exp(_KNEE)), 1 / (1 + math.exp(-_KNEE))
# Beyond ± this, softplus is its asymptote to rounding in float64.
_SOFTPLUS_RANGE = 40.0


class JumpProcess(Process):
    """`jumps` ν `(controls, size)` at the `rates(t, x)` `(..., controls)`, whose typical sizes are read at `start`.

    The control is not the log-tilt φ itself but close to `2(√tilted − √rate)`, in which the cost less `θ·velocity` has
    unit curvature at its minimum however strong the tilt. It bends so that a tilted rate never reaches zero.
    """

    max_events: int = MAX_EVENTS
    """The most events that one simulated path may have."""
    events: Events | None = None
    """What changes the state besides the jumps. Only exact paths honour it."""
    has_steady_rates: bool = False
    """True if the rates ignore the time, even though an event may make the process `time_dependent`."""

    def __init__(
        self,
        jumps: Tensor,
        rates: Callable[[Tensor, Tensor], Tensor],
        start: Tensor,
        names: Sequence[str] | None = None,
        species: Sequence[str] | None = None,
    ) -> None:
        super().__init__(len(jumps))
        self.jumps, self.rates, self.names = jumps, rates, names or range(len(jumps))
        self.species = species or range(len(start))
        self.is_count = (start.detach() >= 0) & (jumps < 0).any(0) & (jumps == jumps.round()).all(0)
        """The species that are not to turn negative, and of which nobody has yet been told that they did."""
        with torch.no_grad():
            self._typical = self._typical_rates(start.detach())
            self.require_admissible(start.new_zeros(()), start)
        self._floor = _RATE_FLOOR * self._typical

    def _typical_rates(self, x: Tensor) -> Tensor:
        """A positive size for each rate: at the state `x`, or else once the absent species are present."""
        rates = self.rates(x.new_zeros(()), torch.stack([x, _positive_or_least(x)])).nan_to_num(0, 0, 0)
        return _positive_or_least(torch.where(rates[0] > 0, rates[0], rates[1]))

    def _negative(self, t: Tensor, x: Tensor) -> Tensor:
        # A path that a solver has brought to the boundary lies on it only to the solver's accuracy.
        return self.rates(t, x) < -(torch.finfo(x.dtype).eps ** 0.5) * self._typical

    def admissible(self, t: Tensor, x: Tensor) -> Tensor:
        return ~self._negative(t, x).any(-1)

    def require_admissible(self, t: Tensor, x: Tensor, theta: Tensor | None = None) -> None:
        negative = self._negative(t, x).reshape(-1, self.controls).nonzero()
        if len(negative):
            row, reaction = negative[0].tolist()
            rate = float(self.rates(t, x).detach().reshape(-1, self.controls)[row, reaction])
            state = ", ".join(f"{value:.6g}" for value in x.reshape(-1, x.shape[-1])[row].tolist())
            raise InputError(
                f"rates returned the negative rate {rate:.3g} for reaction {self.names[reaction]} at the state "
                f"({state}). Write a reversible reaction as two, and make each rate vanish where its reaction "
                "cannot happen, with .clamp(min=0) if need be."
            )

    def warn_of_overdraft(self, t: Tensor, x: Tensor, least: Tensor, eps: float) -> None:
        """Tell once of each species whose `least` count on some paths was negative. `x` holds their later states."""
        for species in (self.is_count & (least < 0)).nonzero()[:, 0].tolist():
            self.is_count = self.is_count.index_fill(0, least.new_tensor([species], dtype=torch.long), False)
            names = " or ".join(str(self.names[reaction]) for reaction in self._overdrawing(t, x, species, eps))
            warn(
                f"The count of species {self.species[species]} went negative: reaction {names} fires when too few are "
                "left. The paths follow the rates as they are written. Make that rate vanish there, as with "
                "rate * (x[i] > 0), or give the network signed=[i] if it is meant to have a sign."
            )

    def _overdrawing(self, t: Tensor, x: Tensor, species: int, eps: float) -> list[int]:
        """The reactions that would fire at the states `x` with too few of a `species`, or else all that take any."""
        takers, found, short = (self.jumps[:, species] < 0).nonzero()[:, 0].tolist(), [], x.clone()
        for reaction in takers:
            short[:, species] = ((-self.jumps[reaction, species]).ceil() - 1) * eps
            found += [reaction] * bool((self.rates(t, short)[:, reaction] > 0).any())
        return found or takers

    def _tilted(self, t: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rates, their positive part, and the root of the factor by which `u` multiplies that."""
        rates = self.rates(t, x)
        # A trial path may stray to where a rate is negative, and must not be paid for going there.
        active = rates.clamp(min=0)
        bend = _KNEE + _KNEE_HEIGHT / _KNEE_SLOPE / 2 * u * (active + self._floor).rsqrt()
        return rates, active, softplus(bend.clamp(min=-_SOFTPLUS_RANGE), threshold=_SOFTPLUS_RANGE) / _KNEE_HEIGHT

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rates(t, x) @ self.jumps

    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        rates, active, root = self._tilted(t, x, u)
        return torch.addcmul(rates - active, active, root * root) @ self.jumps

    def cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        _, active, root = self._tilted(t, x, u)
        tilt = 2 * root.log()
        return (active * (tilt * tilt.exp() - tilt.expm1())).sum(-1)

    def hamiltonian(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return (self.rates(t, x) * (theta @ self.jumps.T).expm1()).sum(-1)

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self.pack(t, x, theta @ self.jumps.T)

    def unpack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return 2 * self._tilted(t, x, u)[2].log()

    def pack(self, t: Tensor, x: Tensor, control: Tensor) -> Tensor:
        height = _KNEE_HEIGHT * (control / 2).clamp(min=-_SOFTPLUS_RANGE).exp()
        bend = height + (-(-height).expm1()).log()
        return 2 * _KNEE_SLOPE / _KNEE_HEIGHT * (bend - _KNEE) * (self.rates(t, x).clamp(min=0) + self._floor).sqrt()


def refuse_events(noise: Noise, what: str, only_timed: bool = False) -> None:
    """Name the events of a jump process, if it has any, or any that read the time, since `what` cannot honour them."""
    events = noise.events if isinstance(noise, JumpProcess) else None
    if events is not None and not (only_timed and events.moments is None):
        raise events.refusal(what)


def most_counted(dtype: torch.dtype) -> float:
    """The greatest count at which `dtype` safely tells one jump."""
    return 0.25 / torch.finfo(dtype).eps


def _positive_or_least(values: Tensor) -> Tensor:
    """`values`, with those that are not positive replaced by the least that is, or by 1."""
    least = torch.where(values > 0, values, torch.inf).min().nan_to_num(posinf=1.0)
    return torch.where(values > 0, values, least)
