"""Reaction networks: Markov jump processes with a fixed list of jumps `ν_r`, and their diffusion approximation,

dX = Σ ν_r a_r dt + √ε Σ ν_r √a_r dW_r    (Gillespie, The chemical Langevin equation, 2000).
"""

import os
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ldtorch.binding.arguments import finite_tensor, placement, positive_number, whole_number
from ldtorch.binding.batching import Batched, modules_of, takes_time, with_batch_axis
from ldtorch.binding.probes import probe
from ldtorch.binding.wrappers import Rewrite, marked
from ldtorch.errors import InputError
from ldtorch.models import fingerprints
from ldtorch.models.model import Model
from ldtorch.models.parts.events import Events
from ldtorch.models.parts.jumps import MAX_EVENTS, JumpProcess
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import Start
from ldtorch.models.periods import read_period
from ldtorch.models.sbml.reader import read_network
from ldtorch.models.sde import SDE
from ldtorch.models.system import System


class ReactionNetwork(Model):
    """A jump process in which reaction `r` moves the state by `ε ν_r`, at the rate `a_r(x)/ε`.

    So `x = n ε` for counts `n`, and `H = Σ a_r (exp(ν_r·θ) − 1)`. With `eps=1` the state is the counts themselves.

    Args:
        jumps: the changes ν, of shape `(reactions, species)`.
        rates: `a(x)` or `a(t, x)` for one state, as a function or an `nn.Module`. It returns one rate a reaction, as
            a tensor or a tuple, and none may be negative.
        time_period: the time after which the model repeats. The attractors are then cycles.
        time_dependent: whether `rates` takes the time first. By default it does if it has two required arguments.
        max_events: the most events that one path may have in an exact simulation. It can be changed as an attribute.
        signed: the indices of the coordinates that may be negative, such as a position or a net current, or True for
            all. Any other that starts at zero or above is a count, and a path that takes it below gives a warning.
        batched: whether `rates` takes a leading axis of states, as `nn.GRU` does, and so needs no `vmap`.

    Attributes:
        species: the name of each coordinate, for a network read from a file. Any parameters and compartments that its
            events change come last.
        reactions: the name of each reaction, likewise.
        start: the initial counts `(species,)`, likewise.
        derived: the species of a file that a nonlinear or time-dependent rule sets, and which are therefore not
            coordinates. Each is a function of counts `(..., species)`, or of the time and those if its rule uses it.
        events: the events of a file, or None. Set it to None for the network as it is between them.
    """

    events: Events | None = None

    def __init__(
        self,
        jumps: Any,
        rates: Callable[..., Any],
        *,
        time_dependent: bool | None = None,
        max_events: int = MAX_EVENTS,
        signed: bool | Sequence[int] = False,
        batched: bool = False,
        time_period: float | None = None,
    ) -> None:
        self.time_period = read_period(time_period)
        self.jumps = finite_tensor(jumps, "jumps", placement(None))
        if self.jumps.ndim != 2:
            raise InputError(
                f"jumps has shape {tuple(self.jumps.shape)}. Give one row for each reaction and one column for each "
                "species, such as [[1], [-1]] for the birth and death of one species."
            )
        species = range(self.jumps.shape[1])
        self.signed = list(species) * signed if isinstance(signed, bool) else signed
        if not (isinstance(self.signed, Sequence) and all(index in species for index in self.signed)):
            raise InputError(
                f"signed must be True, False or a list of indices below {len(species)}, not {signed!r:.60}."
            )
        self.rates, self.batched = marked(rates, batched), batched
        self.max_events = whole_number(max_events, "max_events")
        self.takes_time = takes_time(rates, "rates", time_dependent)
        self.species: list[str] | None = None
        self.reactions: list[str] | None = None
        self.start: Tensor | None = None
        self.derived: dict[str, Callable[..., Tensor]] = {}

    @classmethod
    def from_sbml(
        cls, path: str | os.PathLike[str], *, molecules_per_unit: float | None = None, reversible: str = "refuse"
    ) -> Self:
        """The network in an SBML file of Level 2 or 3, in molecule counts (`eps=1`). It needs `ldtorch[sbml]`.

        It sets `species`, `reactions`, `start`, `derived` and `events`. What a jump process cannot honour is refused by
        name. The file may be hierarchical, and gzipped if its name ends in `.gz`.

        Args:
            molecules_per_unit: the size of the system. By default amounts in a declared unit such as moles are
                converted, and those with none are counts.
            reversible: "split" reads the law of a reversible reaction, forward − backward, as two reactions.
        """
        if reversible not in ("refuse", "split"):
            raise InputError(f'reversible must be "refuse" or "split", not {reversible!r:.60}.')
        if molecules_per_unit is not None:
            molecules_per_unit = positive_number(molecules_per_unit, "molecules_per_unit")
        found = read_network(path, molecules_per_unit, reversible == "split")
        network = cls(found.jumps, found.rates, time_dependent=found.rates.timed)
        network.species, network.reactions, network.start = found.species, found.reactions, found.start
        network.derived.update(found.derived)
        network.events = found.events
        return network

    def langevin(self) -> SDE:
        """The diffusion approximation: `b = Σ ν_r a_r`, and one noise `ν_r √a_r` a reaction. Its barriers differ."""
        if self.events is not None:
            raise self.events.refusal("the diffusion approximation")
        return _Langevin(self)

    def modules(self) -> list[nn.Module]:
        return modules_of(self.rates)

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        shape, events = tuple(self.jumps.shape), self.events
        if events is not None and differentiable:
            raise events.refusal("an instanton, a fixed point or a gradient")
        if shape[1] != start.numel():
            raise InputError(
                f"jumps has shape {shape} for a state of {start.numel()} species. Give one row for each reaction and "
                "one column for each species."
            )
        batched = probe(self.rates, "rates", start, time_dependent=self.takes_time, differentiable=differentiable)
        if batched.shape.numel() != shape[0]:
            raise InputError(
                f"rates returned shape {tuple(batched.shape)}, but jumps has shape {shape}. "
                "Return one rate for each row of jumps."
            )
        rates = batched if len(batched.shape) == 1 else lambda t, x: batched(t, x).reshape(*x.shape[:-1], shape[0])
        kind = JumpProcess if events is None else _WithEvents
        process = kind(self.jumps.to(start), rates, start.reshape(-1), self.reactions, self.species)
        process.events, process.has_steady_rates, process.vectorised = events, not self.takes_time, batched.vectorised
        process.time_dependent = self.takes_time or (events is not None and events.moments is not None)
        process.max_events = whole_number(self.max_events, "max_events")
        for event in events.each if events is not None else ():  # one can consume what reactions only make
            process.is_count[event.targets] |= (process.jumps.any(0) & (start.reshape(-1) >= 0))[event.targets]
        process.is_count[list(self.signed)] = False
        system = System(StateSpace(start), process, process, Start(start))
        if isinstance(process, _WithEvents):
            process.system = system
        return system

    def __repr__(self) -> str:
        reactions, species = self.jumps.shape
        timed = ", time-dependent" * self.takes_time
        events = "" if self.events is None else f", {self.events}"
        return f"ReactionNetwork({species} species, {reactions} reaction{'s' * (reactions != 1)}{timed}{events})"


class _WithEvents(JumpProcess, fingerprints.OwnFingerprints):
    """Events leave no trace in the velocity, by which a checkpoint knows other models."""

    system: System
    events: Events

    def sample_points(self) -> fingerprints.Points:
        return fingerprints.points_beside(self.system.start, self.controls)

    def fingerprint(self) -> list[Tensor]:
        return [*fingerprints.velocity_fingerprint(self.system), self.jumps.new_tensor(list(self.events.digest))]

    def readings(self, t: Tensor, x: Tensor) -> list[Tensor]:
        return fingerprints.velocity_readings(self.system, t, x)

    def time_profile(self, horizon: float) -> Tensor | None:
        return fingerprints.velocity_profile(self.system, horizon)


class _Langevin(SDE):
    """The diffusion with a network's mean and covariance of jumps."""

    def __init__(self, network: ReactionNetwork) -> None:
        self.network = network
        super().__init__(
            self.mean_jump, self.jump_noise, time_dependent=network.takes_time, time_period=network.time_period
        )
        self._noise_count = len(network.jumps)

    def modules(self) -> list[nn.Module]:
        return self.network.modules()

    def rewritten(self, rewrite: Rewrite) -> Self:
        return type(self)(self.network.rewritten(rewrite))

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        self.network.dynamics_at(start, differentiable)  # so that errors speak of rates and jumps
        return super().dynamics_at(start, differentiable)

    def _rates(self, arguments: tuple[Tensor, ...]) -> Tensor:
        network = self.network
        rates = with_batch_axis(network.rates, network.takes_time) if network.batched else network.rates
        return Batched(rates, [arguments[-1].shape], network.takes_time).single(*arguments).reshape(-1)

    def mean_jump(self, *arguments: Tensor) -> Tensor:
        x = arguments[-1]
        return (self._rates(arguments) @ self.network.jumps.to(x)).reshape(x.shape)

    def jump_noise(self, *arguments: Tensor) -> Tensor:
        rates = self._rates(arguments)
        # The diffusion does cross to negative rates. The inner `where` keeps the root's gradient finite at zero.
        roots = torch.where(rates > 0, torch.where(rates > 0, rates, 1.0).sqrt(), 0.0)
        return self.network.jumps.to(rates).T * roots
