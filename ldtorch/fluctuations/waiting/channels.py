"""The ways out of a basin over its saddles, each with its Eyring–Kramers rate `K exp(−S/ε)`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.equilibria.surfaces import surface_of
from ldtorch.equilibria.symmetries import Symmetries, symmetries_of
from ldtorch.equilibria.units import path_scales, rescaled
from ldtorch.errors import InputError
from ldtorch.fluctuations.contribution import Contribution
from ldtorch.fluctuations.expansion.gaussian import log_zero_modes, softness_doubts
from ldtorch.fluctuations.expansion.hamilton import Trajectory
from ldtorch.fluctuations.expansion.smoothness import require_smooth_model
from ldtorch.fluctuations.expansion.translations import Translations
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.fluctuations.waiting.confined import expand_on_surface
from ldtorch.fluctuations.waiting.copies import log_orbit_ratio
from ldtorch.fluctuations.waiting.heteroclinic import expand_climb
from ldtorch.fluctuations.waiting.reversible import is_gradient, reversible_prefactor
from ldtorch.fluctuations.waiting.saddles import Saddle, saddle_at
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.linear.interpolation import few
from ldtorch.transitions.mam.choice import SMALL_SIZE
from ldtorch.transitions.mam.frame import SAME
from ldtorch.transitions.result import Transition


@dataclass(frozen=True)
class Channel:
    """Transitions along `transition` come at the rate `exp(log_rate − action/ε)/√(2πε)^zero_modes`."""

    transition: Transition
    saddle: Saddle
    action: float
    action_error: float
    log_rate: float
    error: float
    softest: float = 1.0
    zero_modes: int = 0
    translations: Translations | None = None
    is_reversible: bool = False
    symmetries: Symmetries | None = None

    def rate(self, eps: Tensor) -> Contribution:
        """The rate at each noise level."""
        log_value = self.log_rate - self.action / eps + log_zero_modes(self.zero_modes, eps)
        doubts = softness_doubts(self.softest, self.action, float(eps.max()))
        return Contribution(log_value, self.error + self.action_error / eps, doubts)


@torch.no_grad()
def channels_of(system: System, transitions: Sequence[Transition], rtol: float) -> list[Channel]:
    """The distinct channels of `transitions`. A gradient system has one a saddle, or a family of shifted saddles."""
    channels: list[Channel] = []
    for transition in transitions:
        _require_one_climb(transition)
        units = _units_along(system, transition)
        if not any(_repeats(transition, channel, units) for channel in channels):
            channels.append(_channel(system, transition, units, rtol))
    return channels


def require_a_saddle(transition: Transition) -> None:
    """Refuse a path that does not begin with a climb from an attractor to a saddle."""
    points = transition.fixed_points
    if not points or transition.fixed_rows[0] != 0 or not points[0].stable:
        raise InputError("start must be a stable fixed point, or there is no wait. Take one from ld.find_fixed_points.")
    if len(points) > 1 and points[1].index == 0 and transition.action > 0:
        raise InputError(
            "The path reaches another attractor, but the saddle between the two was not located. Give a guess that "
            f"passes through it. {SAMPLE_INSTEAD}"
        )
    if len(points) < 2 or points[1].index == 0:
        raise InputError(
            "The path crosses no saddle, so end lies in the basin of start and a single point is never hit. For the "
            "time to cross a threshold or to leave a region, use ld.exit_time."
        )


def is_one_climb(transition: Transition) -> bool:
    """Whether the path falls freely to its end from its first saddle."""
    row = transition.fixed_rows[1]
    beyond = float(torch.trapezoid(transition.action_density[row:], transition.arclength[row:]))
    rests = any(point.stable for point in transition.fixed_points[2:-1])
    return not rests and beyond <= SAME * float(transition.action.detach())


def _require_one_climb(transition: Transition) -> None:
    require_a_saddle(transition)
    points = transition.fixed_points
    if not is_one_climb(transition):
        raise InputError(
            "The path climbs again after its first saddle, so the wait is that of a chain of several steps. Find "
            f"the time of each step between neighbouring attractors, and combine them. {SAMPLE_INSTEAD}"
        )
    if points[1].index > 1:
        raise InputError(
            f"The saddle has {points[1].index} unstable directions, and the formula needs one. {SAMPLE_INSTEAD}"
        )


def _repeats(transition: Transition, channel: Channel, units: Tensor) -> bool:
    rest, saddle = (point.state.flatten() for point in transition.fixed_points[:2])
    if channel.translations is not None:
        return channel.translations.are_shifts(saddle - rest, channel.saddle.state - rest)
    if channel.symmetries is not None:
        return channel.symmetries.distance(saddle, channel.saddle.state) <= SAME
    moved, climbed = (saddle - channel.saddle.state) / units, (saddle - rest) / units
    return channel.is_reversible and bool(moved.norm() <= SAME * climbed.norm())


def _units_along(system: System, transition: Transition) -> Tensor:
    """Powers of two in which the coordinates of the path are alike. Fields, lattices and surfaces keep theirs."""
    states = transition.path.detach().reshape(-1, system.size)
    if system.flow.stiff is not None or isinstance(system.noise, JumpProcess) or surface_of(system):
        return torch.ones_like(states[0])
    scales = path_scales(system, (states - states[0]).abs().amax(0), few(states))
    return scales.log2().round().exp2()


def _channel(system: System, transition: Transition, units: Tensor, rtol: float) -> Channel:
    rest, top = (point.state.detach().flatten() for point in transition.fixed_points[:2])
    climb, none = slice(1, transition.fixed_rows[1]), rest.new_zeros(0)
    states, momenta = (part[climb].reshape(-1, system.size) for part in (transition.path, transition.momentum))
    rows = Trajectory(
        transition.times[climb], torch.cat([states / units, momenta * system.space.volume * units], 1), none.sum(), none
    )
    neutral, symmetries, log_orbit = _neutral(system, transition), None, 0.0
    if any(neutral):
        symmetries = symmetries_of(system, rest, top)
        log_orbit = log_orbit_ratio(symmetries, top, *neutral)
    scaled = system if (units == 1).all() else rescaled(system, units)
    channel = _expanded(scaled, transition, rest / units, top / units, rows, rtol)
    saddle, log_rate = channel.saddle.in_model(units), channel.log_rate + log_orbit
    return replace(channel, saddle=saddle, log_rate=log_rate, symmetries=symmetries)


def _neutral(system: System, transition: Transition) -> tuple[int, int]:
    """The neutral modes of the start and of the saddle, but for a field's saddle alone, which `Translations` shift."""
    rest, top = (point.neutral for point in transition.fixed_points[:2])
    return (0, 0) if not rest and system.noise.labels is not None else (rest, top)


def _expanded(
    system: System, transition: Transition, rest: Tensor, top: Tensor, rows: Trajectory, rtol: float
) -> Channel:
    """The channel whose climb from `rest` to `top` follows the `rows`."""
    saddle = saddle_at(system, top, rows.momenta[-1])
    action, action_error = float(transition.action), float(transition.action_error)
    if not saddle.noise > torch.finfo(top.dtype).eps ** 0.5 * _typical_noise(system, rows):
        return Channel(transition, saddle, action, action_error, _extinction(system, rest, top), 0.0, zero_modes=1)
    neutral = _neutral(system, transition)
    if is_gradient(system, few(rows.states), saddle.covariance):
        log_rate, error, softest, translations = reversible_prefactor(system, rest, saddle, neutral)
        modes = neutral[1] - neutral[0] if translations is None else len(translations.axes)
        return Channel(transition, saddle, action, action_error, log_rate, error, softest, modes, translations, True)
    if any(neutral):
        raise InputError(
            "With a continuous symmetry, the prefactor is available only for a gradient drift under constant noise. "
            f"ld.find_transition gives the exponent. {SAMPLE_INSTEAD}"
        )
    if system.size > SMALL_SIZE or system.noise.labels is not None:
        raise InputError(
            f"The drift is not a gradient, and the correction for that is available for up to {SMALL_SIZE} "
            f"coordinates, and not for fields. ld.find_transition gives the exponent. {SAMPLE_INSTEAD}"
        )
    require_smooth_model(system, system.hamiltonian, rows)
    slowest = -float(transition.fixed_points[0].eigenvalues.real.max())
    if (surface := surface_of(system)) is not None:
        climb = expand_on_surface(surface, rest, slowest, top, rows, rtol)
    else:
        climb = expand_climb(system, rest, slowest, saddle, rows, rtol)
    action, log_rate = float(climb.action), float(climb.log_density)
    return Channel(transition, saddle, action, climb.action_error, log_rate, climb.density_error, climb.softest)


def _typical_noise(system: System, rows: Trajectory) -> float:
    """The noise along the momentum where that is halfway through the climb."""
    middle = len(rows.times) // 2
    x, theta = rows.states[middle], rows.momenta[middle]
    energy = system.hamiltonian(rows.times[0], x.expand(2, -1), torch.stack([theta, -theta]))
    return float(energy.sum() / (theta @ theta))


def _extinction(system: System, rest: Tensor, edge: Tensor) -> float:
    """The log of the prefactor for one species that dies out in single steps (Assaf and Meerson, 2010)."""
    jumps = system.noise.jumps if isinstance(system.noise, JumpProcess) else None
    if jumps is None or system.size > 1 or (jumps.abs() != 1).any():
        raise InputError(
            "The noise vanishes at the end of the climb, as at an extinction. That has a prefactor here only for one "
            f"species with jumps of ±1. {SAMPLE_INSTEAD}"
        )
    towards = jumps[:, 0] * (edge - rest).sign()
    sides = torch.stack([towards < 0, towards > 0], 1).to(rest)
    t, states = rest.new_zeros(()), torch.stack([rest, edge])
    rates, (slopes,) = linearise(lambda x: system.part(JumpProcess).rates(t, x) @ sides, states, outputs=2)
    (births, deaths), growth = slopes[0, :, 0], float(slopes[1, 0, 0] / slopes[1, 1, 0])
    if not 1 < growth < math.inf:
        raise InputError(
            f"Births or deaths do not vanish in proportion to the population at its edge. {SAMPLE_INSTEAD}"
        )
    return math.log((growth - 1) / math.sqrt(growth)) + float((rates[0, 0] * (births - deaths).abs()).log()) / 2
