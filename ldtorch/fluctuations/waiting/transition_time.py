"""The public call for the mean time of a transition between attractors, without sampling.

Over one saddle it is `1/Σ K exp(−S/ε)`, summed over the equivalent paths, by the Eyring–Kramers formula.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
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
from ldtorch.fluctuations.waiting.confined import bind_for_wait
from ldtorch.fluctuations.waiting.counting import THROUGH, with_copies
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
from ldtorch.transitions.paths.lifting import seen_as_shapes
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
        saddles: those whose rates are counted, `(n, *state)`. One that continuous symmetries move stands for its orbit.
        copies: for a start that they move, how many such saddles it has with all relabelled and mirrored copies. If
            that is more than `len(saddles)`, the others lead to copies of the end, and are not counted.
    """

    value: Tensor
    log_value: Tensor
    log_error: Tensor
    prefactor: Tensor
    action: Tensor
    eps: Tensor
    transitions: tuple[Transition, ...]
    search: RouteSearch | None = None
    saddles: Tensor | None = None
    copies: int | None = None

    headline: ClassVar = ("value", "log_value", "log_error", "prefactor", "action", "transitions", "copies", "search")


@transformable
@plain_torch_modes()
@with_complex_states("start", "end")
def transition_time(
    model: Model,
    start: Any,
    end: Any,
    *,
    eps: Any,
    through: str = "auto",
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
        through: "saddle" for one over the rate through the saddle on the best path, with no other basins, or "copies"
            to add all its symmetric copies, wherever they lead. "auto" warns if there are such that it leaves out.
        starts: how many first paths look for equivalent routes, whose rates add.
        guess, rtol, progress, callback, checkpoint: as for `find_transition`.

    Raises:
        InputError: when the path crosses no saddle, or its fluctuations are not Gaussian.
    """
    require_continuous(require_model(model), "formula for the waiting time", "Use ld.sample_exit_time.")
    if through not in THROUGH:
        raise InputError(f"through must be one of {THROUGH}, not {through!r}.")
    model, system, start, end = bind_for_wait(model, start, end, eps)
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
        wait = _between_rests(system, best, solve, levels, tolerance, through)
    tops = [each.saddle for each in wait.transitions if each.saddle is not None]
    saddles = system.space.unpack(wait.saddles) if wait.saddles is not None else torch.stack(tops) if tops else None
    rate = replace(wait.rate, log_value=wait.rate.log_value.view_as(noise), error=wait.rate.error.view_as(noise))
    search = joined([best.search], len(wait.transitions))
    return TransitionTime(
        **mean_time(rate, wait.action, noise),
        action=wait.action,
        transitions=wait.transitions,
        search=search,
        saddles=saddles,
        copies=wait.copies,
    )


def _between_rests(
    system: System, best: Transition, solve: Callable[..., Transition], eps: Tensor, rtol: float, through: str
) -> Wait:
    if not best.action > 0:
        raise InputError("end costs nothing to reach from start, so there is no wait. Give two different attractors.")
    require_a_saddle(best)
    _require_beyond_the_saddle(system, best)
    direct = cache(partial(_over_one_saddle, system, best, eps, rtol, through))
    if through != "auto" or best.fixed_rows[-1] < len(best.path) - 1:
        return direct()
    # Copies of a saddle lead into a maze of relabelled wells, which the wait's own warning tells of.
    if best.fixed_points[0].neutral and is_one_climb(best) and "copies" in direct().rate.doubts:
        return direct()
    space, seen, state = seen_as_shapes(system, best)
    chain = chain_around(space, seen, eps)
    if chain is None or _is_direct(chain, seen, eps):
        return replace(direct(), rate=direct().rate.doubting({} if chain is None else chain.doubts))
    return wait_along(chain, lambda curve: climb_along(solve, system, rtol, state(curve)), eps)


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


def climb_along(solve: Callable[..., Transition], system: System, rtol: float, curve: Tensor) -> list[Channel]:
    states = system.space.unpack(curve)
    found = solve(states[0], states[-1], guess=states)
    return channels_of(system, (found, *found.equivalents), rtol)


def _is_direct(chain: BasinChain, best: Transition, eps: Tensor) -> bool:
    """Whether the only climbs that matter are those of the `best` path and its equivalents."""
    known = {chain.graph.number_of(each.saddles[0].flatten()) for each in (best, *best.equivalents)}
    climbs = [chain.climbs[number] for number in chain.mattering(eps)]
    return is_one_climb(best) and all(link.source == 0 and link.target in known for link in climbs)


def _over_one_saddle(system: System, best: Transition, eps: Tensor, rtol: float, through: str) -> Wait:
    channels = channels_of(system, (best, *best.equivalents), rtol)
    rate = total([channel.rate(eps) for channel in channels])
    if best.fixed_rows[-1] < len(best.path) - 1:
        rate = rate.doubting(_nearness_doubts(channels[0].saddle, best.path[-1].detach().flatten(), float(eps.max())))
    wait = Wait(rate, best.action, tuple(each.transition for each in channels))
    return with_copies(wait, system, channels, eps, through)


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
