"""When and where the process leaves a domain, without sampling: the mean time is `1/Σ rate` over the exits.

Where the flow enters the domain a rate is the stationary density times the crossing speed, and over a saddle it is
that of Eyring and Kramers. The exponent is the least quasipotential on the boundary (Freidlin and Wentzell, chapter 4).
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from ldtorch.binding.arguments import relative_tolerance
from ldtorch.equilibria.cycles.find import read_source
from ldtorch.equilibria.linear import DENSE_SIZE, drift_jacobian
from ldtorch.equilibria.search import require_continuous
from ldtorch.equilibria.shifts import shifted
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.fluctuations.contribution import Doubts, doubt, total
from ldtorch.fluctuations.expansion.routes import Automatic, Expander
from ldtorch.fluctuations.phases.waits import exits_around
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD, noise_levels
from ldtorch.fluctuations.tails.minimisers import NEGLIGIBLE, Finder
from ldtorch.fluctuations.tails.terms import crossing_speed, crossing_term
from ldtorch.fluctuations.waiting.channels import Channel, channels_of
from ldtorch.fluctuations.waiting.domain import Domain, Exit, require_isolated
from ldtorch.fluctuations.waiting.saddles import CLEAR
from ldtorch.fluctuations.waiting.transition_time import STARTS, mean_time
from ldtorch.fluctuations.waiting.walls import guesses_to, walls_of
from ldtorch.instantons.find import open_solver
from ldtorch.instantons.horizons.periodic import from_phase, periodic_source
from ldtorch.instantons.result import Instanton, RouteSearch
from ldtorch.models.model import Model, require_model
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.numerics.linear.interpolation import few
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.problem import Problem
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.results import Result
from ldtorch.runtime.run import Run
from ldtorch.runtime.storage import PathLike
from ldtorch.runtime.transforms import transformable
from ldtorch.transitions.cycles.find import may_cycle
from ldtorch.transitions.cycles.routes import Basin
from ldtorch.transitions.find import find_transition
from ldtorch.transitions.mam.choice import frame_for
from ldtorch.transitions.mam.frame import NEAR
from ldtorch.transitions.paths.basins import find_saddles
from ldtorch.transitions.result import Transition, joined

# Near a saddle the boundary must be the separatrix, to this cosine in the metric of the noise.
_ALONG = 0.995
# Another way out must not end this close to a saddle, as a share of that climb.
_NEAR_SADDLE = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class ExitTime(Result):
    """The mean time `prefactor · exp(barrier/ε)` to leave a domain, and the most likely way out.

    Attributes:
        value, log_value, log_error, prefactor, eps: as for `TransitionTime`. Where the flow enters the domain at the
            exit point, the prefactor is proportional to `√ε`.
        barrier: the least action that reaches the boundary. It carries gradients, and the time refuses to.
        exit_point: where that path leaves, in the shape of a state.
        exit_points: those of all the ways out that were summed, `(n, *state)`, by rising action.
        shares: the chance of leaving by each of them, `(n, *eps.shape)`.
        paths: for each, the `Instanton` that ends on the boundary, or the `Transition` that climbs to a saddle.
        search: the `RouteSearch` of all those.
    """

    value: Tensor
    log_value: Tensor
    log_error: Tensor
    prefactor: Tensor
    eps: Tensor
    barrier: Tensor
    exit_point: Tensor
    exit_points: Tensor
    shares: Tensor
    paths: tuple[Instanton | Transition, ...]
    search: RouteSearch | None = None

    headline: ClassVar = ("value", "log_value", "log_error", "prefactor", "barrier", "exit_point", "search")


@transformable
@plain_torch_modes()
@with_complex_states("start")
def exit_time(
    model: Model,
    start: Any,
    domain: Callable[[Tensor], Any],
    *,
    eps: Any,
    rtol: float | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> ExitTime:
    """The mean time to leave the region `domain(x) < 0` from the stable point or `Cycle` `start`, its one attractor.

    The boundary may be one that the flow enters, a separatrix, one that lies beyond the separatrix, or a mix of those.

    Args:
        domain: a function of one state that returns one number, and is smooth where the process leaves.
        eps: the noise level, or an array of them.
        rtol, progress, callback, checkpoint: as for `find_instanton`.

    Raises:
        InputError: for a start outside, a second attractor inside, or a way out without a Gaussian expansion.
    """
    require_continuous(require_model(model), "formula for the exit time", "Use ld.sample_exit_time.")
    model, start = model.at_noise(eps), shifted(model, start, eps)
    source = periodic_source(problem := Problem(model, domain, start, math.inf))
    bound = (problem if source is None else from_phase(problem, source, 0.0, 1.0)).bind()
    if bound.functional.size != 1:
        raise InputError(f"domain returned shape {tuple(bound.functional.shape)}. Return one number, negative inside.")
    noise = noise_levels(eps, bound.system.start)
    if not (height := float(Domain(bound).height(bound.system.start).detach())) < 0:
        raise InputError(f"start is not inside the domain: domain(start) is {height:.3g}, and must be negative.")
    options: dict[str, Any] = {"rtol": rtol, "progress": progress, "callback": callback}
    if source is None:
        require_isolated(bound.system, "an exit time", "Use ld.sample_exit_time or ld.transition_time.")
    if source is None and may_cycle(bound.system):
        with suppress(InputError):  # the solver below tells what is wrong with the start
            source = read_source(bound.system, start)
    if source is not None:
        basin, region = Basin(source, relative_tolerance(rtol, noise.dtype), STARTS, Run()), Domain(bound)
        if exits := exits_around(basin, problem, region, noise.detach(), options):
            return _collect(region, sorted(exits, key=lambda way: way.action), noise)
    question = {"exit at eps": noise.max()}
    with open_solver(bound, question, checkpoint=checkpoint, **options) as (
        solver,
        run,
    ):
        expander = Expander(Automatic(), solver.rtol, solver.scheme, run.report)
        finder = Finder(solver, expander, "above", float(noise.detach().max()))
        region = Domain(finder.bound)
        climb = partial(
            find_transition, model, start, rtol=solver.rtol, starts=STARTS, progress=progress, callback=callback
        )
        exits = _over_saddles(region, climb, noise.detach(), solver.rtol)
        exits += _through_boundary(region, finder, exits, noise.detach())
    return _collect(region, sorted(exits, key=lambda way: way.action), noise)


def _over_saddles(region: Domain, climb: Callable[[Tensor], Transition], eps: Tensor, rtol: float) -> list[Exit]:
    system, transitions = region.bound.system, []
    with torch.no_grad():
        saddles = region.saddles()
    for saddle in saddles:
        best = climb(system.space.unpack(saddle))
        # A climb that leaves the domain first, or passes another saddle, is not the cheapest way out.
        transitions += [
            each
            for each in (best, *best.equivalents)
            if len(each.fixed_points) == 2 and region.holds(_rows(each)).all()
        ]
    least = min((float(each.action.detach()) for each in transitions), default=0.0)
    counted = [each for each in transitions if each.action <= least + NEGLIGIBLE * eps.max()]
    return [_beyond(region, channel, eps) for channel in channels_of(system, counted, rtol)]


@torch.no_grad()
def _beyond(region: Domain, channel: Channel, eps: Tensor) -> Exit:
    """A boundary `d` deviations beyond the saddle is reached `1/Φ(d)` times as often as the next basin."""
    saddle, rate = channel.saddle, channel.rate(eps)
    if channel.symmetries is not None:
        raise InputError(f"The domain holds a ring of saddles. Use ld.transition_time to cross it. {SAMPLE_INSTEAD}")
    if channel.zero_modes and channel.translations is None:  # an extinction, from which nothing returns
        return Exit(channel.transition, saddle.state, rate)
    point = region.exit_beyond(saddle)
    if point is None:
        return Exit(channel.transition, None, rate)
    distance = saddle.deviations(point, eps)
    normal = region.normals(point[None])[0]
    cosine = normal @ saddle.covariance @ saddle.normal / (saddle.noise * normal @ saddle.covariance @ normal).sqrt()
    if distance.min() < CLEAR and not cosine >= _ALONG:
        raise InputError(
            "The boundary passes through a saddle, or close by it, at an angle to the separatrix, and that has no "
            f"prefactor here. Move it well to either side of the saddle, or along the separatrix. {SAMPLE_INSTEAD}"
        )
    return Exit(channel.transition, point, replace(rate, log_value=rate.log_value - torch.special.log_ndtr(distance)))


def _through_boundary(region: Domain, finder: Finder, others: list[Exit], eps: Tensor) -> list[Exit]:
    """The ways out against the flow, which compete with the `others` over saddles."""
    level, saddles = region.rest.new_zeros(()), region.rest.expand(0, -1)
    saddles = torch.stack([_rows(way.path)[-1] for way in others]) if others else saddles

    def is_clear(last: Tensor) -> bool:
        """A descent towards a state beside a saddle, or beyond it, would crawl up to that and never arrive."""
        is_apart = (last - saddles).norm(dim=1) > _NEAR_SADDLE * (region.rest - saddles).norm(dim=1)
        return bool(is_apart.all()) and ((not others and region.is_in_sight(last)) or region.is_in_basin(last))

    with torch.no_grad():
        if others and not region.is_entered():
            return []
        action = min((way.action for way in others), default=math.inf)
        walls = walls_of(region, finder.eps, action, is_clear)
        guesses: list[Instanton | Tensor] = [*guesses_to(region, finder.solver.rest.problem, walls)]
    found: list[Instanton] | None = None
    with suppress(ConvergenceError):
        if guesses and not others:  # a lone wall needs no guess, and the checkpoints of release 0.1.0 have none
            first = replace(finder, starts=1).find(level, guesses[:1] if len(guesses) > 1 else ())[0]
            action = float(first.action.detach())
            guesses = [first, *guesses] if len(guesses) > 1 else [first]  # it may have left for another wall
        found = finder.find(level, guesses, (action, is_clear)) if action < math.inf else None
    found = found or ([] if others else finder.find(level, guesses))
    exits = [_against_flow(finder, each, eps) for each in found if not _passes(each, saddles, region.rest)]
    if region.bound.system.size > DENSE_SIZE and exits:
        exits[0] = replace(exits[0], rate=exits[0].rate.doubting(_saddle_doubts(region, exits[0])))
    return exits


@torch.no_grad()
def _saddle_doubts(region: Domain, way: Exit) -> Doubts:
    """The doubt, if any, that a domain too large to be searched along rays holds a saddle near this `way` out."""
    system, states = region.bound.system, torch.cat([region.rest[None], few(_rows(way.path).flip(0))])
    saddles = find_saddles(frame_for(system, states), states)
    message = (
        f"The domain holds a saddle, and above {DENSE_SIZE} coordinates the ways out over saddles are not counted."
    )
    return doubt("saddles", len(saddles) > 0 and region.holds(saddles).any(), message)


def _rows(way: Instanton | Transition) -> Tensor:
    """Its path as flat states."""
    return way.path.detach().reshape(len(way.path), -1)


def _passes(instanton: Instanton, saddles: Tensor, rest: Tensor) -> bool:
    """Whether it is the way out over one of the `saddles`."""
    distances = torch.cdist(_rows(instanton), saddles).amin(0)
    return bool((distances < NEAR * (saddles - rest).norm(dim=1)).any())


@torch.no_grad()
def _against_flow(finder: Finder, instanton: Instanton, eps: Tensor) -> Exit:
    bound = finder.bound
    expansion = finder.expander.expand(bound, instanton, instanton.times.new_zeros(()))
    rate, point = (
        crossing_term(bound, expansion, eps, finder.solver.rtol),
        expansion.trajectory.states[-1, : bound.system.size],
    )
    speed, _, is_rough = crossing_speed(bound, expansion)
    if is_rough and bound.system.size <= DENSE_SIZE:
        growth = torch.linalg.eigvals(drift_jacobian(bound.system, point[None])[1][0]).real.max()
        is_clear = speed * expansion.trajectory.multiplier.abs() > CLEAR**2 / 2 * growth * eps.max()
        message = "The flow hardly enters the domain at the exit point: it is within the noise's reach of a separatrix."
        rate = rate.doubting(doubt("separatrix", not is_clear, message))
    return Exit(instanton, point, rate)


def _collect(region: Domain, exits: list[Exit], eps: Tensor) -> ExitTime:
    if not exits:
        raise ConvergenceError(f"No way out of the domain was found. {SAMPLE_INSTEAD}")
    searches = [way.path.search for way in exits]
    exits = [way for way in exits if way.action <= exits[0].action + NEGLIGIBLE * eps.max()]
    points = [way.point for way in exits if way.point is not None]
    if len(points) < len(exits):
        raise InputError(
            "The domain holds another attractor, which the process reaches before it leaves, so the wait is that of a "
            f"chain of several steps. Shrink the domain to one basin. {SAMPLE_INSTEAD}"
        )
    rate, barrier = total([way.rate for way in exits]), exits[0].path.action
    exit_points = region.bound.system.space.unpack(torch.stack(points))
    return ExitTime(
        **mean_time(rate, barrier, eps),
        barrier=barrier,
        exit_point=exit_points[0],
        exit_points=exit_points,
        shares=torch.stack([way.rate.log_value - rate.log_value for way in exits]).exp().to(eps),
        paths=tuple(way.path for way in exits),
        search=joined(searches, len(exits)),
    )
