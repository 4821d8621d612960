"""The mean time of a transition between attractors, without sampling."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError, InputError
from ldtorch.fluctuations.channels import Channel, channels_of
from ldtorch.fluctuations.reporting import noise_levels, rarity_doubts, warn_of, without_gradient
from ldtorch.fluctuations.saddles import SAME_SADDLE, rays_from, saddles_towards
from ldtorch.fluctuations.terms import Term, total
from ldtorch.models.model import Dynamics, Model, require_model
from ldtorch.numerics.arguments import relative_tolerance
from ldtorch.numerics.derivatives import outside_inference_mode
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.results import Result
from ldtorch.runtime.storage import PathLike
from ldtorch.transitions.endpoints import bind_beside
from ldtorch.transitions.find import find_transition
from ldtorch.transitions.result import Transition

# The straight path, and two pairs that are bent opposite ways.
STARTS = 5
# With a barrier under this many ε, the wait is hardly longer than the relaxation.
_RARE_BARRIER = 1.0
# Up to this size, so many other saddles are looked for, out to this many times the distance of the path's own.
_SEARCHED_SIZE, _OTHER_SADDLES, _REACH = 16, 4, 2.0
# A saddle this many ε higher is crossed a twentieth as often. Its barrier need be known only roughly.
_COMPETES, _ROUGH_RTOL = 3.0, 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class TransitionTime(Result):
    """The mean time `prefactor · exp(action/ε)` to arrive at the end. It is twice the time to reach the separatrix.

    Attributes:
        value: the mean time, in the shape of `eps`. Where it overflows, read `log_value`.
        log_value: its logarithm.
        log_error: the numerical error of that. It leaves out the error of the formula, which is of the order of ε.
        prefactor: what multiplies the exponential. It depends on ε only for a saddle that can shift, or an extinction.
        action: the barrier. It carries gradients, and the other fields refuse to.
        eps: as it was given.
        transitions: the equivalent paths whose rates were summed.
    """

    value: Tensor
    log_value: Tensor
    log_error: Tensor
    prefactor: Tensor
    action: Tensor
    eps: Tensor
    transitions: tuple[Transition, ...]

    headline: ClassVar = ("value", "log_value", "log_error", "prefactor", "action", "transitions")


@outside_inference_mode()
def transition_time(
    model: Model,
    start: Any,
    end: Any,
    *,
    eps: Any,
    guess: Any = None,
    starts: int = STARTS,
    rtol: float | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> TransitionTime:
    """The mean time to go from the stable point `start` to `end`, in the next basin, by the Eyring–Kramers formula.

    Args:
        model: an SDE, a reaction network, or a field with a gradient drift.
        eps: the noise level, or an array of them.
        starts: how many first paths look for equivalent routes, whose rates add.
        guess, rtol, progress, callback, checkpoint: as for `find_transition`.

    Raises:
        InputError: when the path does not cross exactly one saddle, or its fluctuations are not Gaussian.
    """
    model = require_model(model).at_noise(eps)
    dynamics = bind_beside(model, start, end)
    noise, tolerance = noise_levels(eps, dynamics.start), relative_tolerance(rtol, dynamics.start.dtype)
    options: dict[str, Any] = {"progress": progress, "callback": callback, "checkpoint": checkpoint}
    best = find_transition(model, start, end, guess=guess, starts=starts, rtol=tolerance, **options)
    if not best.action > 0:
        raise InputError("end costs nothing to reach from start, so there is no wait. Give two different attractors.")
    channels = channels_of(dynamics, (best, *best.equivalents), tolerance)
    if len(best.path) - 1 == best.fixed_rows[1] and channels[0].saddle.noise > 0 and not channels[0].zero_modes:
        raise InputError(
            "end is the saddle itself. Give the attractor beyond it, or use ld.exit_time for the time to reach the "
            "separatrix, which is half as long."
        )
    rate = total([channel.rate(noise.detach()) for channel in channels])
    rate = replace(rate, doubts=rate.doubts + _other_ways_out(model, dynamics, channels, float(noise.detach().max())))
    times = mean_time(rate, best.action, noise)
    return TransitionTime(**times, action=best.action, transitions=tuple(channel.transition for channel in channels))


@torch.no_grad()
def _other_ways_out(model: Model, dynamics: Dynamics, channels: list[Channel], eps: float) -> tuple[str, ...]:
    """The doubt, if any, that the basin is left as easily over a saddle that no channel crosses."""
    if dynamics.size > _SEARCHED_SIZE:
        return ()
    rest, own = channels[0].transition.path[0].flatten(), torch.stack([channel.saddle.state for channel in channels])
    rays, distance = rays_from(dynamics, rest, own - rest), (own[0] - rest).norm()
    rays = rays[rays.norm(dim=1) > 0]
    saddles = saddles_towards(dynamics, rest, rest + _REACH * distance * rays / rays.norm(dim=1, keepdim=True))
    others = [saddle for saddle in saddles if (saddle - own).norm(dim=1).min() > SAME_SADDLE * distance]
    for saddle in others[:_OTHER_SADDLES]:
        try:
            climb = find_transition(model, dynamics.unpack(rest), dynamics.unpack(saddle), starts=1, rtol=_ROUGH_RTOL)
        except (ConvergenceError, InputError):
            continue
        if len(climb.fixed_points) == 2 and climb.action < channels[0].action + _COMPETES * eps:
            return (
                f"The basin is also left over another saddle: its barrier is {float(climb.action):.3g}, against "
                f"{channels[0].action:.3g}. That way is not counted, and may lead to end sooner or into a trap. "
                "ld.exit_time counts every way out.",
            )
    return ()


def mean_time(rate: Term, barrier: Tensor, eps: Tensor) -> dict[str, Tensor]:
    """The fields that every waiting time has, after any warnings about it."""
    warn_of([*rate.doubts, *rarity_doubts(barrier, eps, _RARE_BARRIER)], rate.error)
    log_value = without_gradient(-rate.log_value.to(eps), [barrier, eps.sum()], "A waiting time")
    return {
        "value": log_value.exp(),
        "log_value": log_value,
        "log_error": rate.error.to(eps),
        "prefactor": torch.exp(log_value - barrier.detach() / eps),
        "eps": eps.detach(),
    }
