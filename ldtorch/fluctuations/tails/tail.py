"""The public call for a tail without sampling: `P ≈ Σ C_F √(2I) Φ(−√(2I/ε))`, summed over its instantons."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from ldtorch.binding.arguments import choose_method, finite_tensor, one_of, whole_number
from ldtorch.equilibria.shifts import at_noise
from ldtorch.errors import InputError
from ldtorch.fluctuations.contribution import Contribution, Doubts, doubt, doubts_of, total
from ldtorch.fluctuations.expansion.gaussian import Expansion
from ldtorch.fluctuations.expansion.routes import ROUTES, Expander, Route, at_peak, require_expandable
from ldtorch.fluctuations.expansion.sensitivity import FIRST_ONLY
from ldtorch.fluctuations.phases.thresholds import Threshold
from ldtorch.fluctuations.phases.valley import summed
from ldtorch.fluctuations.reporting import (
    RARE_ACTION,
    SAMPLE_INSTEAD,
    from_logarithm,
    noise_levels,
    rarity_doubts,
    warn_of,
    without_gradient,
)
from ldtorch.fluctuations.tails.check import Verdict, check_expansions
from ldtorch.fluctuations.tails.extremes import Crossings
from ldtorch.fluctuations.tails.level import LevelTail
from ldtorch.fluctuations.tails.minimisers import Finder, overlap_doubts
from ldtorch.fluctuations.tails.mixture import over_wells
from ldtorch.fluctuations.tails.short_waves import short_wave_doubts
from ldtorch.fluctuations.tails.terms import log_normal_tail, tail_term
from ldtorch.fluctuations.tails.wells import Well, expanded_in_well, wells_beyond, wells_of
from ldtorch.fluctuations.waiting.domain import require_isolated
from ldtorch.instantons.find import open_solver
from ldtorch.instantons.horizons.periodic import from_phase, periodic_source
from ldtorch.instantons.result import Instanton, RouteSearch
from ldtorch.models.model import Model
from ldtorch.models.parts.start import DrawnStart
from ldtorch.numerics.derivatives import limit_derivatives, plain_torch_modes
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.problem import BoundProblem, Problem, require_problem
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.results import Result, tabulated
from ldtorch.runtime.storage import PathLike, numbered
from ldtorch.runtime.transforms import transformable
from ldtorch.transitions.result import least_thorough

# An expansion that is not rare may come out above 1. One that is taken from 1 is held to this.
_LIKELIEST = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class TailProbability(Result):
    """`P ≈ prefactor · √(2I) · Φ(−√(2I/ε))`, whose relative error is of the order of ε.

    Every tensor has the shape to which the threshold and `eps` broadcast, after the axis of any sweep.

    Attributes:
        value: the probability. Where it underflows, read `log_value`.
        log_value: its logarithm. On the Riccati route, or if it is `differentiable`, it carries gradients to the
            model's tensors, `start`, the threshold and `eps`.
        log_error: the numerical error of `log_value`. It leaves out the error of the expansion itself.
        prefactor: `C_F`, summed over the instantons with their weights.
        action: `I`, the least action.
        threshold, eps: as they were given.
        instantons: those that were summed, by rising action. For several thresholds, one such tuple for each.
        method: "riccati" or "determinant". At a jump it is "first_order", with a warning.
        zero_modes: the number of translations that were integrated over.
        products: the most products with the second variation that the determinant route took on its finest grid.
        expansion_error: the error of the expansion itself in `log_value`, as draws around the instantons show it at
            the greatest `eps`. It is NaN where they were not taken: for jumps, or after another warning.
        search: the `RouteSearch` on which it rests. For several thresholds, the one that leaves most unseen.
        wells: the attractors `(n, *state)` over which a stationary tail was summed, if the start's is not enough.
    """

    value: Tensor
    log_value: Tensor
    log_error: Tensor
    prefactor: Tensor
    action: Tensor
    threshold: Tensor
    eps: Tensor
    instantons: tuple[Any, ...]
    method: str
    zero_modes: int
    products: int
    expansion_error: Tensor | None = None
    search: RouteSearch | None = None
    wells: Tensor | None = None

    headline: ClassVar = (
        "value",
        "log_value",
        "log_error",
        "expansion_error",
        "prefactor",
        "action",
        "method",
        "search",
    )

    @property
    def determinant(self) -> Tensor:
        """`1/(2I C_F²)`. For one instanton under additive noise it is the second variation's Fredholm determinant."""
        return 1 / (2 * self.action * self.prefactor**2)


@transformable
@plain_torch_modes()
@with_complex_states()
def tail_probability(
    problem: Problem,
    *,
    above: Any = None,
    below: Any = None,
    eps: Any = 1.0,
    method: str | Route = "auto",
    guess: Instanton | None = None,
    starts: int | None = None,
    rtol: float | None = None,
    differentiable: bool = False,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> TailProbability:
    """The probability that a scalar observable ends `above` or `below` a threshold, to second order around instantons.

    Args:
        above, below: the threshold, or an array of them, each of which is solved from its neighbour.
        eps: the noise level, or an array that broadcasts against the thresholds. More of them cost nothing.
        method: "riccati" for small states, "determinant" for large ones, the settings of either, or "auto".
        guess: an earlier `Instanton`.
        starts: how many first guesses look for other instantons. By default 8 to 32, and more while new ones appear.
            With 1 there is no search, for them or for the other wells of a stationary system.
        rtol: the relative accuracy of the action: by default 1e-6, or 1e-4 in float32.
        differentiable: whether `log_value` is to have its gradient on the determinant route too, at some cost.
        progress, callback, checkpoint: as for `find_instanton`.

    Raises:
        InputError: for an event without a Gaussian expansion, or one that the noiseless path meets. Where a gradient
            is recorded, as in a design loop, that one gets 1 less the opposite tail instead.
        ConvergenceError: when an instanton or its fluctuations cannot be resolved.
    """
    kind, value = one_of(above=above, below=below)
    if require_problem(problem).sweep is not None:
        named: dict[str, Any] = {
            kind: value,
            "eps": eps,
            "method": method,
            "guess": guess,
            "starts": starts,
            "rtol": rtol,
        }
        named |= {"differentiable": differentiable, "progress": progress, "callback": callback}
        rows = problem.rows()
        return tabulated(
            lambda n: tail_probability(rows[n], checkpoint=numbered(checkpoint, n), **named), len(rows), "rows"
        )
    route, source = choose_method(method, ROUTES), periodic_source(problem := at_noise(problem, eps))
    bound = (problem if source is None else from_phase(problem, source, 0.0, 1.0)).bind()
    if differentiable and bound.functional.extreme:
        raise InputError("An extreme over time has no gradient of its prefactor. Use ld.estimate(differentiable=True).")
    levels, noise = finite_tensor(value, kind, bound.system.start), noise_levels(eps, bound.system.start)
    bound.level(levels.flatten()[0], kind)
    shape = _common_shape(kind, levels, noise)
    _require_answerable(bound, route, kind, noise)
    starts = None if starts is None else whole_number(starts, "starts")
    if source is not None:
        options = {"rtol": rtol, "progress": progress, "callback": callback}
        events = [
            Threshold(problem, source, kind, level, noise.detach().flatten(), False, options)
            for level in levels.flatten()
        ]
        return _collect(list(map(_around_cycle, events)), levels, noise, shape, {})
    question = {kind: levels, "eps": noise.max(), "starts": starts, "guess": guess is not None, "method": repr(route)}
    with open_solver(
        bound, question, rtol=rtol, progress=progress, callback=callback, checkpoint=checkpoint, guesses=[guess]
    ) as (solver, run):
        expander = Expander(route, solver.rtol, solver.scheme, run.report, differentiable)
        finder = Finder(solver, expander, kind, float(noise.detach().max()), starts)
        points, wells, doubts = _tails(problem.model, finder, levels.flatten(), noise.flatten(), guess)
    states = bound.system.space.unpack(torch.stack([well.state for well in wells])) if wells else None
    return replace(_collect(points, levels, noise, shape, doubts), wells=states)


def _common_shape(kind: str, levels: Tensor, noise: Tensor) -> torch.Size:
    try:
        return torch.broadcast_shapes(levels.shape, noise.shape)
    except RuntimeError:
        raise InputError(
            f"{kind} has shape {tuple(levels.shape)} and eps has shape {tuple(noise.shape)}, which do not broadcast. "
            "For a table of every pair, give eps as a column."
        ) from None


def _require_answerable(bound: BoundProblem, route: Route, kind: str, noise: Tensor) -> None:
    require_expandable(bound, route)
    system, extreme = bound.system, bound.functional.extreme
    if bound.horizon == math.inf:
        require_isolated(system, "a stationary tail", SAMPLE_INSTEAD)
    if isinstance(system.initial, DrawnStart):
        for eps in noise.unique().tolist():
            system.initial.law.require_family(eps)
    if extreme and system.controls and (extreme > 0) != (kind == "above"):
        raise InputError(
            f"An extreme over time that stays {kind} a threshold holds the path against it for a stretch of time, "
            f"where the fluctuations are not Gaussian. {SAMPLE_INSTEAD}"
        )
    if extreme and system.controls and system.initial.inputs:
        raise InputError(f"An extreme over time has no prefactor here for a random start under noise. {SAMPLE_INSTEAD}")


def _tails(
    model: Model, finder: Finder, levels: Tensor, eps: Tensor, guess: Instanton | None
) -> tuple[list[LevelTail], list[Well], Doubts]:
    """The tail at each level, the wells of a stationary system if several count, and the doubts about those."""
    found: list[list[Instanton]] = [[] for _ in levels]
    wells, doubts = wells_beyond(model, finder, levels, eps.detach())
    if not wells:
        found = _follow(finder, levels, guess)
        wells, doubts = wells_of(
            model, finder, [(z, own[0]) for z, own in zip(levels, found, strict=True)], eps.detach()
        )
    within = partial(_within, eps=eps)
    tail = partial(over_wells, wells, within=within) if wells else within
    return [tail(finder, own, level) for own, level in zip(found, levels, strict=True)], wells, doubts


def _follow(finder: Finder, levels: Tensor, guess: Instanton | None) -> list[list[Instanton]]:
    """The instantons of each threshold, found outwards from those of the last."""
    found: dict[int, list[Instanton]] = {}
    guesses: Sequence[Instanton] = () if guess is None else (guess,)
    for index in levels.argsort(descending=finder.kind == "below").tolist():
        found[index] = finder.find(levels[index], guesses, allows_jumps=True)
        guesses = found[index] if found[index][0].action > 0 else ()
    return [found[index] for index in range(len(levels))]


def _within(finder: Finder, found: list[Instanton], level: Tensor, eps: Tensor) -> LevelTail:
    if not found[0].action > 0:
        return _common(finder, found[0], level, eps)
    return _first_order(found, eps) if any(each.on_jump for each in found) else _point(finder, found, level, eps)


def _common(finder: Finder, noiseless: Instanton, level: Tensor, eps: Tensor) -> LevelTail:
    """An event that the noiseless path meets. A design loop may pass through such, and gets the complement."""
    if not (finder.expander.differentiable or noiseless.action.requires_grad) or finder.bound.functional.extreme:
        raise InputError(
            f"The event is not rare: with no noise the observable is {float(noiseless.value.sum()):.6g}, which is "
            f"already {finder.kind} {float(level.detach()):.6g}. Ask for the opposite tail and take it from 1. "
            f"{SAMPLE_INSTEAD}"
        )
    other = replace(finder, kind="below" if finder.kind == "above" else "above")
    # The root of the action has no slope at zero, so a level that is met exactly is moved by a hair.
    hair = torch.finfo(level.dtype).eps ** 0.3 * (float(level.detach().abs()) or 1.0)
    level = level + (hair if other.kind == "above" else -hair) * ((level - noiseless.value.sum()).abs() < hair)
    point = _point(other, other.find(level), level, eps)
    logs = point.term.log_value
    logs = logs - (logs.detach() - math.log(_LIKELIEST)).clamp(min=0)
    term = Contribution((-logs.expm1()).log(), point.term.error, point.term.doubts)
    return replace(point, term=term, is_complement=True)


def _around_cycle(event: Threshold) -> LevelTail:
    found = event.valleys()
    term, instantons = summed(found), tuple(map(event.instanton, found))
    log_value = without_gradient(term.log_value, [instantons[0].action], "A stationary tail around a cycle")
    return LevelTail(replace(term, log_value=log_value), instantons[0].action, instantons, "riccati", 0, 0, math.nan)


def _first_order(found: list[Instanton], eps: Tensor) -> LevelTail:
    """A half-space for each instanton, which has the exponent right. At a jump there is nothing to expand."""
    actions = torch.stack([each.action for each in found])
    log_value = torch.special.log_ndtr(-(2 * actions[:, None] / eps).sqrt()).logsumexp(0)
    message = "A route to the event ends at a jump of the observable. Only the exponent is known, not the prefactor."
    term = Contribution(log_value, found[0].action_error / eps.detach(), {"jump": message})
    return LevelTail(term, actions[0], tuple(found), "first_order", 0, 0, math.nan)


def _point(finder: Finder, found: list[Instanton], level: Tensor, eps: Tensor) -> LevelTail:
    bound, expander, anchor = finder.bound, finder.expander, found[0].action
    with torch.set_grad_enabled(anchor.requires_grad and not bound.functional.extreme):
        problems = [at_peak(bound, each) if bound.functional.extreme else bound for each in found]
        if bound.horizon == math.inf:
            found, expansions = expanded_in_well(finder, found, level)
        else:
            expansions = [expander.expand(own, each, level) for own, each in zip(problems, found, strict=True)]
    best = min(expansions, key=lambda expansion: float(expansion.action.detach()))
    if bound.functional.extreme and bound.system.controls:
        with torch.no_grad():
            term = Crossings(finder, level.detach(), eps.detach(), found).probability()
        logs = torch.stack([-each.action.detach() / finder.eps for each in found])
    else:
        with torch.set_grad_enabled(anchor.requires_grad or (torch.is_grad_enabled() and eps.requires_grad)):
            terms = [tail_term(own, each, eps, expander.rtol) for own, each in zip(problems, expansions, strict=False)]
            term = total(terms)
        logs = torch.stack([each.log_value.detach()[eps.argmax()] for each in terms])
        overlaps = overlap_doubts(found, finder.eps)
        term = term.doubting(doubt("overlap", bool(overlaps), " ".join(overlaps)))
    is_doubted = term.doubts.keys() - {"overlap"} or rarity_doubts(best.action, eps)
    verdict = Verdict() if is_doubted else check_expansions(bound, expander.scheme, found, expansions, logs, finder.eps)
    log_value, action = (
        _with_whole_derivatives(value, finder, expansions, [anchor, eps.sum()])
        for value in (term.log_value, best.action)
    )
    products = max(expansion.paths.products for expansion in expansions)
    term = replace(term, log_value=log_value).doubting(verdict.doubts | short_wave_doubts(bound, found[0]))
    return LevelTail(term, action, tuple(found), best.paths.route, best.paths.zero_modes, products, verdict.error)


def _with_whole_derivatives(
    value: Tensor, finder: Finder, expansions: list[Expansion], anchors: list[Tensor]
) -> Tensor:
    """`value`, of which only the derivatives that are whole can be taken."""
    if finder.bound.functional.extreme:
        return without_gradient(value, anchors, "The probability of an extreme over time")
    if not all(finder.expander.tracks(finder.bound, expansion) for expansion in expansions):
        return without_gradient(value, anchors, "The determinant route", " Or ask with differentiable=True.")
    return limit_derivatives(value, 1, FIRST_ONLY)


def _collect(
    points: list[LevelTail], levels: Tensor, noise: Tensor, shape: torch.Size, doubts: Doubts
) -> TailProbability:
    rows, columns = (torch.arange(x.numel(), device=x.device).view(x.shape).expand(shape) for x in (levels, noise))
    log_value = torch.stack([point.term.log_value for point in points])[rows, columns]
    error = torch.stack([point.term.error for point in points])[rows, columns]
    action, eps = torch.stack([point.action for point in points])[rows], noise.expand(shape)
    doubts = doubts | doubts_of([point.term for point in points]) | rarity_doubts(action, eps)
    is_complement = torch.tensor([point.is_complement for point in points], device=rows.device)[rows]
    if (
        (log_value > math.log(math.erfc(RARE_ACTION**0.5))) & ~is_complement
    ).any():  # one standard deviation out on either side
        doubts["rarity"] = "The event is not rare: the expansion gives it a probability of order one."
    warn_of(doubts, error)
    prefactor = (log_value - log_normal_tail(action, eps)).exp()
    log_value, action = log_value - log_value.detach().clamp(min=0), action * ~is_complement
    return TailProbability(
        value=from_logarithm(log_value),
        log_value=log_value,
        log_error=error,
        prefactor=prefactor,
        action=action,
        threshold=levels.detach().expand(shape).clone(),
        eps=eps.detach().clone(),
        instantons=tuple(point.instantons for point in points) if levels.ndim else points[0].instantons,
        method=points[-1].method,
        zero_modes=max(point.zero_modes for point in points),
        products=max(point.products for point in points),
        expansion_error=error.new_tensor([point.expansion_error for point in points])[rows],
        search=least_thorough(point.instantons[0].search for point in points if point.instantons),
    )
