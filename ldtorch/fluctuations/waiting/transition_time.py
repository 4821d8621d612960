"""The public call for the mean time of a transition between attractors, without sampling.

Over one saddle it is `1/Σ K exp(−S/ε)`, summed over the equivalent paths, by the Eyring–Kramers formula.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from ldtorch.binding.arguments import relative_tolerance
from ldtorch.equilibria.cycles.find import read_source
from ldtorch.equilibria.linear import noise_variances
from ldtorch.equilibria.search import require_continuous
from ldtorch.errors import InputError
from ldtorch.fluctuations.contribution import Contribution, Doubts, doubt, total
from ldtorch.fluctuations.phases.waits import wait_for
from ldtorch.fluctuations.reporting import (
    RARE_ACTION,
    from_logarithm,
    noise_levels,
    rarity_doubts,
    warn_of,
    without_gradient,
)
from ldtorch.fluctuations.waiting.channels import Channel, channels_of, is_one_climb, require_a_saddle
from ldtorch.fluctuations.waiting.hopping import BasinChain, Wait, chain_around, wait_along
from ldtorch.fluctuations.waiting.saddles import CLEAR, Saddle
from ldtorch.instantons.result import RouteSearch
from ldtorch.models.model import Model, require_model
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.results import Result
from ldtorch.runtime.run import Run
from ldtorch.runtime.storage import PathLike
from ldtorch.runtime.transforms import transformable
from ldtorch.transitions.cycles.find import has_cycles, read_end
from ldtorch.transitions.cycles.routes import Basin
from ldtorch.transitions.find import find_transition
from ldtorch.transitions.paths.endpoints import bind_beside
from ldtorch.transitions.result import Transition, joined

# The straight path, and two pairs that are bent opposite ways.
STARTS = 5


@dataclass(frozen=True, eq=False, repr=False)
class TransitionTime(Result):
    """The mean time `prefactor · exp(action/ε)` to arrive at the end. It is twice the time to reach the separatrix.

    Attributes:
        value: the mean time, in the shape of `eps`. Where it overflows, read `log_value`.
        log_value: its logarithm.
        log_error: the numerical error of that. It leaves out the error of the formula, which is of the order of ε.
        prefactor: what multiplies the exponential. It depends on ε only for a saddle that can shift, or an extinction.
        action: the barrier, or over several basins the exponent of the wait. It carries gradients, and the other
            fields refuse to.
        eps: as it was given.
        transitions: the equivalent paths whose rates were summed, or over several basins the climbs that matter.
        search: the `RouteSearch` for the path from the start to the end.
    """

    value: Tensor
    log_value: Tensor
    log_error: Tensor
    prefactor: Tensor
    action: Tensor
    eps: Tensor
    transitions: tuple[Transition, ...]
    search: RouteSearch | None = None

    headline: ClassVar = ("value", "log_value", "log_error", "prefactor", "action", "transitions", "search")


@transformable
@plain_torch_modes()
@with_complex_states("start", "end")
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
    """The mean time to go from the stable point `start` to `end`, by the Eyring–Kramers formula.

    Other basins are counted too, as steps on the way or as traps. Either end may be a `Cycle`, and so may the barrier;
    then the two must be neighbours. The ways round an angle are summed.

    Args:
        model: an SDE, a reaction network, or a field with a gradient drift.
        eps: the noise level, or an array of them.
        starts: how many first paths look for equivalent routes, whose rates add.
        guess, rtol, progress, callback, checkpoint: as for `find_transition`.

    Raises:
        InputError: when the path crosses no saddle, or its fluctuations are not Gaussian.
    """
    require_continuous(
        model := require_model(model).at_noise(eps), "formula for the waiting time", "Use ld.sample_exit_time."
    )
    system = bind_beside(model, start, end)
    noise, tolerance = noise_levels(eps, system.start), relative_tolerance(rtol, system.start.dtype)
    solve = partial(find_transition, model, starts=starts, rtol=tolerance, progress=progress, callback=callback)
    levels = noise.detach().double().reshape(-1)
    best = None if has_cycles(system, start, end) else solve(start, end, guess=guess, checkpoint=checkpoint)
    if best is None or best.cycles:
        source = read_source(system, start)
        with Run("transition", progress, callback) as run:
            wait = wait_for(
                Basin(source, tolerance, starts, run),
                read_end(source, end, system.space.pack(end, "end").detach()),
                levels,
            )
        best = wait.transitions[0]
    else:
        wait = _between_rests(system, best, solve, levels, tolerance)
    rate = replace(wait.rate, log_value=wait.rate.log_value.view_as(noise), error=wait.rate.error.view_as(noise))
    search = joined([best.search], len(wait.transitions))
    return TransitionTime(
        **mean_time(rate, wait.action, noise), action=wait.action, transitions=wait.transitions, search=search
    )


def _between_rests(
    system: System, best: Transition, solve: Callable[..., Transition], eps: Tensor, rtol: float
) -> Wait:
    if not best.action > 0:
        raise InputError("end costs nothing to reach from start, so there is no wait. Give two different attractors.")
    require_a_saddle(best)
    _require_beyond_the_saddle(system, best)
    chain = chain_around(system, best, eps) if best.fixed_rows[-1] == len(best.path) - 1 else None
    if chain is None or _is_direct(chain, best, eps):
        return _over_one_saddle(system, best, eps, rtol, {} if chain is None else chain.doubts)
    return wait_along(chain, partial(_climb, solve, system, rtol), eps)


def _require_beyond_the_saddle(system: System, best: Transition) -> None:
    """Only an extinction is an end at which the climb itself may stop."""
    last = best.fixed_points[-1]
    if best.fixed_rows[-1] < len(best.path) - 1 or not last.index:
        return
    states = best.path.detach().reshape(-1, system.size)
    variances = noise_variances(system, states[[len(states) // 2, -1]])
    if (variances[1] >= torch.finfo(states.dtype).eps ** 0.5 * variances[0]).all():
        raise InputError(
            "end is the saddle itself. Give the attractor beyond it, or use ld.exit_time for the time to reach the "
            "separatrix, which is half as long."
        )


def _climb(solve: Callable[..., Transition], system: System, rtol: float, curve: Tensor) -> list[Channel]:
    states = system.space.unpack(curve)
    found = solve(states[0], states[-1], guess=states)
    return channels_of(system, (found, *found.equivalents), rtol)


def _is_direct(chain: BasinChain, best: Transition, eps: Tensor) -> bool:
    """Whether the only climbs that matter are those of the `best` path and its equivalents."""
    known = {chain.graph.number_of(each.saddles[0].flatten()) for each in (best, *best.equivalents)}
    climbs = [chain.climbs[number] for number in chain.mattering(eps)]
    return is_one_climb(best) and all(link.source == 0 and link.target in known for link in climbs)


def _over_one_saddle(system: System, best: Transition, eps: Tensor, rtol: float, doubts: Doubts) -> Wait:
    channels = channels_of(system, (best, *best.equivalents), rtol)
    rate = total([channel.rate(eps) for channel in channels])
    if best.fixed_rows[-1] < len(best.path) - 1:
        doubts = doubts | _nearness_doubts(channels[0].saddle, best.path[-1].detach().flatten(), float(eps.max()))
    return Wait(rate.doubting(doubts), best.action, tuple(each.transition for each in channels))


def _nearness_doubts(saddle: Saddle, end: Tensor, eps: float) -> Doubts:
    """The doubt, if any, that a path which gets to `end` may still fall back."""
    message = (
        "end lies within the noise's reach of the saddle, so it is met up to twice as soon as this, which is the time "
        "to settle in the next basin. Use ld.exit_time for the time to cross a threshold."
    )
    return doubt("near the saddle", saddle.deviations(end, eps) < CLEAR, message)


def mean_time(rate: Contribution, barrier: Tensor, eps: Tensor) -> dict[str, Tensor]:
    """The fields that every waiting time has, after any warnings about it."""
    # With a barrier under ε, the wait is hardly longer than the relaxation.
    warn_of(rate.doubts | rarity_doubts(barrier, eps, 2 * RARE_ACTION), rate.error)
    log_value = without_gradient(-rate.log_value.to(eps), [barrier, eps.sum()], "A waiting time")
    return {
        "value": from_logarithm(log_value),
        "log_value": log_value,
        "log_error": rate.error.to(eps),
        "prefactor": torch.exp(log_value - barrier.detach() / eps),
        "eps": eps.detach(),
    }
