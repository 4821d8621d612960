"""Reaction networks: Markov jump processes with a fixed list of jumps."""

import math
import os
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from ldtorch.binding.arguments import finite_tensor, placement, positive_number, whole_number
from ldtorch.binding.batching import Batched, modules_of, takes_time
from ldtorch.binding.probes import probe
from ldtorch.errors import InputError
from ldtorch.models.model import Model, System
from ldtorch.models.sbml.reader import read_network
from ldtorch.models.sde import SDE

# A reaction's control is scaled by the root of its rate, plus this share of a typical one so as to stay smooth at zero.
_RATE_FLOOR = 0.01
# The root of a tilted rate is a softplus of the control. It is straight down to about 1/_KNEE of its untilted value.
_KNEE = 4.0
_KNEE_HEIGHT, _KNEE_SLOPE = math.log1p(math.exp(_KNEE)), 1 / (1 + math.exp(-_KNEE))
# Beyond ± this, softplus is its asymptote to rounding in float64.
_SOFTPLUS_RANGE = 40.0


class ReactionNetwork(Model):
    """A jump process in which reaction `r` moves the state by `ε ν_r`, at the rate `a_r(x)/ε`.

    So `x = n ε` for counts `n`, and `H = Σ a_r (exp(ν_r·θ) − 1)`. With `eps=1` the state is the counts themselves.

    Args:
        jumps: the changes ν, of shape `(reactions, species)`.
        rates: `a(x)` or `a(t, x)` for one state, as a function or an `nn.Module`. It returns one rate a reaction, as
            a tensor or a tuple, and none may be negative.
        time_dependent: whether `rates` takes the time first. By default it does if it has two required arguments.
        max_events: the most events that one path may have in an exact simulation. It can be changed as an attribute.

    Attributes:
        species: the name of each coordinate, for a network read from a file.
        reactions: the name of each reaction, likewise.
        start: the initial counts `(species,)`, likewise.
        derived: the species of a file that a nonlinear or time-dependent rule sets, and which are therefore not
            coordinates. Each is a function of counts `(..., species)`, or of the time and those if its rule uses it.
    """

    def __init__(
        self, jumps: Any, rates: Callable[..., Any], *, time_dependent: bool | None = None, max_events: int = 1_000_000
    ) -> None:
        self.jumps = finite_tensor(jumps, "jumps", placement(None))
        if self.jumps.ndim != 2:
            raise InputError(
                f"jumps has shape {tuple(self.jumps.shape)}. Give one row for each reaction and one column for each "
                "species, such as [[1], [-1]] for the birth and death of one species."
            )
        self.rates, self.max_events = rates, whole_number(max_events, "max_events")
        self.takes_time = takes_time(rates, "rates", time_dependent)
        self.species: list[str] | None = None
        self.reactions: list[str] | None = None
        self.start: Tensor | None = None
        self.derived: dict[str, Callable[..., Tensor]] = {}

    @classmethod
    def from_sbml(cls, path: str | os.PathLike[str], *, molecules_per_unit: float | None = None) -> Self:
        """The network in an SBML file of Level 2 or 3, in molecule counts (`eps=1`). It needs `ldtorch[sbml]`.

        It sets `species`, `reactions`, `start` and `derived`. What a jump process cannot honour is refused by name.
        Amounts in a declared unit such as moles are converted, and those with none are counts; `molecules_per_unit`
        overrides both.
        """
        if molecules_per_unit is not None:
            molecules_per_unit = positive_number(molecules_per_unit, "molecules_per_unit")
        found = read_network(path, molecules_per_unit)
        network = cls(found.jumps, found.rates, time_dependent=found.rates.timed)
        network.species, network.reactions, network.start = found.species, found.reactions, found.start
        network.derived.update(found.derived)
        return network

    def langevin(self) -> SDE:
        """The diffusion approximation: `b = Σ ν_r a_r`, and one noise `ν_r √a_r` a reaction. Its barriers differ."""
        return _Langevin(self)

    def modules(self) -> list[nn.Module]:
        return modules_of(self.rates)

    def dynamics_at(self, start: Tensor, differentiable: bool) -> "Reactions":
        return Reactions(self, start, differentiable)

    def __repr__(self) -> str:
        reactions, species = self.jumps.shape
        timed = ", time-dependent" * self.takes_time
        return f"ReactionNetwork({species} species, {reactions} reaction{'s' * (reactions != 1)}{timed})"


class Reactions(System):
    """The dynamics of a `ReactionNetwork`.

    The control is not the log-tilt itself but close to `2(√tilted − √rate)`, in which the cost less `θ·velocity` has
    unit curvature at its minimum however strong the tilt. It bends so that a tilted rate never reaches zero.
    """

    gaussian = False
    jumps: Tensor

    def __init__(self, model: ReactionNetwork, start: Tensor, differentiable: bool) -> None:
        super().__init__(start)
        self.jumps, self.max_events = model.jumps.to(start), whole_number(model.max_events, "max_events")
        self.controls, species = self.jumps.shape
        if species != self.size:
            raise InputError(
                f"jumps has shape {tuple(self.jumps.shape)} for a state of {self.size} species. Give one row for each "
                "reaction and one column for each species."
            )
        self._names = model.reactions or [str(index) for index in range(self.controls)]
        self._rates: Batched = probe(
            model.rates, "rates", start, time_dependent=model.takes_time, differentiable=differentiable
        )
        if self._rates.shape.numel() != self.controls:
            raise InputError(
                f"rates returned shape {tuple(self._rates.shape)}, but jumps has shape {tuple(self.jumps.shape)}. "
                "Return one rate for each row of jumps."
            )
        self.time_dependent, self.vectorised = model.takes_time, self._rates.vectorised
        with torch.no_grad():
            self._typical = self._typical_rates()
            self.require_admissible(start.new_zeros(()), self.start)
        self._floor = _RATE_FLOOR * self._typical

    def _typical_rates(self) -> Tensor:
        """A positive size for each rate: at the start, or else once the absent species are present."""
        x = self.start.detach()
        rates = self.rates(x.new_zeros(()), torch.stack([x, _positive_or_least(x)])).nan_to_num(0, 0, 0)
        return _positive_or_least(torch.where(rates[0] > 0, rates[0], rates[1]))

    def rates(self, t: Tensor, x: Tensor) -> Tensor:
        """The rates `a`, of shape `(..., reactions)`, as the user's function gives them."""
        rates = self._rates(t, x)
        return rates if len(self._rates.shape) == 1 else rates.reshape(*x.shape[:-1], self.controls)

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
            state = ", ".join(f"{value:.6g}" for value in x.reshape(-1, self.size)[row].tolist())
            raise InputError(
                f"rates returned the negative rate {rate:.3g} for reaction {self._names[reaction]} at the state "
                f"({state}). Write a reversible reaction as two, and make each rate vanish where its reaction "
                "cannot happen, with .clamp(min=0) if need be."
            )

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
        return self.pack_control(t, x, theta @ self.jumps.T)

    def unpack_control(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return 2 * self._tilted(t, x, u)[2].log()

    def pack_control(self, t: Tensor, x: Tensor, control: Tensor) -> Tensor:
        height = _KNEE_HEIGHT * (control / 2).clamp(min=-_SOFTPLUS_RANGE).exp()
        bend = height + (-(-height).expm1()).log()
        return 2 * _KNEE_SLOPE / _KNEE_HEIGHT * (bend - _KNEE) * (self.rates(t, x).clamp(min=0) + self._floor).sqrt()


def _positive_or_least(values: Tensor) -> Tensor:
    """`values`, with those that are not positive replaced by the least that is, or by 1."""
    least = torch.where(values > 0, values, torch.inf).min().nan_to_num(posinf=1.0)
    return torch.where(values > 0, values, least)


class _Langevin(SDE):
    """The diffusion with a network's mean and covariance of jumps."""

    def __init__(self, network: ReactionNetwork) -> None:
        self.network = network
        super().__init__(self.mean_jump, self.jump_noise, time_dependent=network.takes_time)
        self._noise_count = len(network.jumps)

    def modules(self) -> list[nn.Module]:
        return self.network.modules()

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        self.network.dynamics_at(start, differentiable)  # so that errors speak of rates and jumps
        return super().dynamics_at(start, differentiable)

    def _rates(self, arguments: tuple[Tensor, ...]) -> Tensor:
        return (
            Batched(self.network.rates, [arguments[-1].shape], self.network.takes_time).single(*arguments).reshape(-1)
        )

    def mean_jump(self, *arguments: Tensor) -> Tensor:
        x = arguments[-1]
        return (self._rates(arguments) @ self.network.jumps.to(x)).reshape(x.shape)

    def jump_noise(self, *arguments: Tensor) -> Tensor:
        rates = self._rates(arguments)
        # The diffusion does cross to negative rates. The inner `where` keeps the root's gradient finite at zero.
        roots = torch.where(rates > 0, torch.where(rates > 0, rates, 1.0).sqrt(), 0.0)
        return self.network.jumps.to(rates).T * roots
