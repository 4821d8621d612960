"""The mean time of a transition between attractors, without sampling."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.fluctuations.channels import channels_of
from ldtorch.fluctuations.reporting import noise_levels, rarity_doubts, warn_of, without_gradient
from ldtorch.fluctuations.terms import Term, total
from ldtorch.models.model import Model, require_model
from ldtorch.numerics.arguments import relative_tolerance
from ldtorch.numerics.derivatives import outside_inference_mode
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.results import Result
from ldtorch.runtime.storage import PathLike
from ldtorch.transitions.endpoints import bind_beside
from ldtorch.transitions.find import find_transition
from ldtorch.transitions.result import Transition

__all__ = ["TransitionTime", "transition_time"]

# The straight path, and two pairs that are bent opposite ways.
STARTS = 5
# With a barrier under this many ε, the wait is hardly longer than the relaxation.
_RARE_BARRIER = 1.0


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
    times = mean_time(rate, best.action, noise)
    return TransitionTime(**times, action=best.action, transitions=tuple(channel.transition for channel in channels))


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
