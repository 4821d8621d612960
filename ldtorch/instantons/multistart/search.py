"""The one search for the minimisers of the action. Instantons, prefactors and samplers all ask it.

It solves from rest or from the user's guesses. Then, round after round, it screens proposals on a coarse grid and
solves from those that end on a new route, for as long as the new routes matter and are not met again and again.
"""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import norm
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.guesses import Guess, read_guess
from ldtorch.instantons.horizons.fixed import Horizon
from ldtorch.instantons.horizons.grids import STABLE_STEP, spread
from ldtorch.instantons.horizons.thinning import thinned
from ldtorch.instantons.multistart.jumps import Jumps, jumps_of
from ldtorch.instantons.multistart.proposals import cheaper_hits, images_of, propose, usual_starts
from ldtorch.instantons.multistart.sameness import marks_of, same_routes
from ldtorch.instantons.multistart.screening import Descent, begin, screen
from ldtorch.instantons.result import Instanton, RouteSearch
from ldtorch.instantons.solver.descent import Failure, Solution
from ldtorch.instantons.solver.goals import Goal
from ldtorch.instantons.solver.minimum import SOFTEST
from ldtorch.instantons.solver.refinement import Origin, first_solution
from ldtorch.instantons.solver.target import Target
from ldtorch.numerics.lockstep import batched, together
from ldtorch.numerics.rows import Array, on_host, stack
from ldtorch.rollout.engines.engine import Warm

# The search for the least of many minima between kinks has twice as many rounds.
_ROUNDS, _FEWEST_STEPS = 4, 16
# A further route that needs more iterations than this on its first grid is given up, with a warning if it counts.
_PATIENCE = 300
# Losses within the first share of the action are tied, and a coarse grid may misjudge a route by the second.
_TIED, _MISJUDGED = 0.01, 0.1
# So many routes are solved for in a round: when only the least is wanted, and at most.
_FEW_ROUTES, _MOST_ROUTES = 4, 128
# A new route that fewer draws than this have led to suggests that others have been missed.
_OFTEN = 3
# A guess whose value or multiplier is within this share of the goal needs no coarse grid first.
_CLOSE = 0.05
# The first grid gives the noiseless value to this share, so it cannot tell the side of a level that is nearer.
_ROUGHLY = 1e-3
_RUGGED = (
    "The action has many local minima, and the search was still finding lower ones when it ended, so this may not be "
    "the least. Raise starts, or check with ld.estimate."
)
_TOO_MANY = (
    "The search ended with {} instantons found and more likely, so the probability may be too low. Raise starts, or "
    "check with ld.estimate."
)
_JUMP = (
    "Draws of the noise cross a jump in the {} on their way to the event, which no gradient shows. A route that needs "
    "it may be cheaper, and is left out. Smooth the jump, or sample the event with ld.estimate."
)
_FAR_SIDE = (
    "This instanton lies on the far side of the event: a weaker noise goes beyond the level, so the least action is "
    "lower. No descent has found the near side. Look for a pole or a narrow peak, and check with ld.estimate."
)
_BLIND = (
    "The search for other routes learnt nothing: no draw of the noise led to a minimum. "
    "Raise starts, check with ld.estimate, or pass starts=1 if this is the route that you want."
)
_LEFT_OUT = (
    "Another route to the event, with an action of about {:.3g}, did not converge and is left out, so the action may "
    "be too high and the probability too low. {}"
)


@dataclass(frozen=True)
class Scope:
    """How widely a solve looks."""

    within: float = 0.0
    """Minimisers count if their loss is within this of the least. Ties always do."""
    doubts_guesses: bool = False
    """Whether to search even when there is a guess."""
    ceiling: tuple[float, Callable[[Tensor], bool]] | None = None
    """An action that is known by other means, and which last states are new. There is then no solve from rest."""
    is_near_edge: bool = False
    """Whether the level is a rung of the ladder that leads to the edge of a jump process's range."""
    has_pilots: bool = False
    """Whether draws of the event itself will follow. They find the many corners of a count far sooner than descents."""


@dataclass(eq=False)
class Minimiser:
    """A checked minimum on a coarse grid, the way to find it again, and how many draws have led to it."""

    horizon: Horizon
    origin: Origin
    solution: Solution
    hits: int = 0
    is_mirrored: bool = False

    @property
    def loss(self) -> float:
        return self.solution.point.loss

    @property
    def is_on_family(self) -> bool:
        """The one test of a continuous symmetry: the action has a flat direction."""
        return (curvature := self.horizon.attempt.curvature) is not None and curvature.least < SOFTEST


@dataclass(eq=False)
class Search:
    """The distinct minimisers of one question by rising loss. `starts` is the user's number, if there is one."""

    horizon: Horizon
    scope: Scope
    starts: int | None
    found: list[Minimiser] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    tried: int = 0
    """The starts so far."""
    lone: int = 0
    """Between kinks: those of the last round that ended alone on a route not much dearer than the best."""
    is_informed: bool = False
    """Whether any draw has ended on a minimum, or on a route that is cheap."""
    jumps: Jumps | None = None
    is_by_gauge: bool = False
    """Whether the observable is a `Gauge`, which has jumps only where its rays graze the event."""
    rivals: list[Descent] | None = None
    """If other questions go by this search: its rough ends on further routes, which may be the cheapest for those."""
    is_widened: bool = False
    is_wanted: bool = False
    """Whether the question calls for more than its first solves."""

    async def begin(self, guesses: dict[str, Any]) -> None:
        """Solve from each of the user's named `guesses`, or else from rest."""
        goal, first = self.horizon.goal, self.horizon.rest.problem
        tries: list[tuple[Horizon, Origin, int, int]] = []
        for name, value in guesses.items():
            is_close = _is_close(value, goal)
            is_warm = is_close and len(guesses) == 1 and (self.starts or 1) == 1
            horizon = self.horizon.for_start(name, is_warm=is_warm, holds_route=bool(tries or self.scope.ceiling))
            horizon.attempt.has_kink = isinstance(value, Instanton) and value.on_kink
            # At a multiplier the first grid's rough action is no use for the error, so two more follow it.
            steps = value.steps // (2 if isinstance(goal, Target) else 4) if is_close and first.steps else 0
            tries.append((horizon, partial(read_guess(value, name, first).solve, horizon), max(first.steps, steps), 1))
        self.tried += len(tries)
        await self._add(tries)
        if not (self.scope.ceiling or self.found or (guesses and not self.scope.doubts_guesses)):
            await self._add([(self.horizon, self.horizon.from_rest, first.steps, 1)])
            self.tried += 1
        # A multiplier means the minimum that is continued from zero, unless peaks overtake each other on the way.
        has_routes = isinstance(goal, Target) or first.functional.extreme
        # A descent slides off a jump, so a guess on one does not hold its route.
        is_held = guesses and not any(isinstance(each, Instanton) and each.on_jump for each in guesses.values())
        is_asked = self.starts is not None or self.scope.doubts_guesses or (has_routes and not is_held)
        is_hopeless = not self.found and any(failure.final for failure in self.failures)
        is_free = bool(self.found) and not self.found[0].solution.point.sample.length
        self.is_wanted = bool(self.starts != 1 and is_asked and not (is_hopeless or is_free))

    async def follow(self, other: Minimiser | Descent) -> None:
        """Solve from the route that a neighbouring question takes."""
        problem, (x, _) = other.solution.problem, other.solution.control
        horizon = self.horizon.for_start(f"{other.horizon.attempt.account.name} {other.horizon.attempt.name}")
        horizon.attempt.has_kink = other.horizon.attempt.has_kink
        origin = partial(Guess(problem.times, *problem.split(x)).solve, horizon)
        await self._add([(horizon, origin, self.horizon.rest.problem.steps, 0)])

    async def widen(self) -> None:
        """Look for other minimisers."""
        self.is_widened = True
        for number in range(2 * _ROUNDS):
            before, least = list(self.found), self.found[0].loss if self.found else math.inf
            is_cut = await self._round(number)
            if not self.found or (self.starts and not number and self.scope.within == math.inf):
                return
            best = self.found[0]
            is_lower = best.loss < least - _TIED / 10 * abs(best.solution.point.action)
            new = [each for each in self.found if each not in before and not each.is_on_family]
            is_new = self.scope.within and any(each.hits < _OFTEN for each in new)
            # Between kinks, a round around the best follows every wide one that met other routes.
            if not (is_lower and before or is_new or self._has_kinks and self.lone and not number % 2):
                return
            if (is_cut and self.scope.within) or (number + 1 == _ROUNDS and (self.scope.within or not self._has_kinks)):
                break
        self.caveats.append(_TOO_MANY.format(len(self.found)) if self.scope.within else _RUGGED)

    def summary(self, minimisers: int) -> RouteSearch:
        """What users are told, once `minimisers` have been confirmed on fine grids."""
        return RouteSearch(
            self.tried,
            minimisers,
            min(1, (self.lone + sum(each.hits <= 1 for each in self.found)) / max(self.tried, 1)),
        )

    @property
    def needs_gauge(self) -> bool:
        """Whether the observable jumps, so that the search is to be run again on its `Gauge`."""
        return bool(self.jumps and self.jumps.has_gauge and (self.found or not self.scope.has_pilots))

    @property
    def margin(self) -> float:
        """A minimiser counts if its loss is within this of the least."""
        return max(self.scope.within, _TIED * self._action)

    @property
    def _relevant(self) -> float:
        """The same for a route whose absence would change the answer, and not only a list of alternatives."""
        return self.scope.within if self.scope.within < math.inf else 0.0

    @property
    def _has_kinks(self) -> bool:
        """Rough descents then stop short of their minima, of which there are often many side by side."""
        return any(each.horizon.attempt.has_kink for each in self.found)

    @property
    def _action(self) -> float:
        return abs(self.found[0].solution.point.action) if self.found else (self.scope.ceiling or (0.0,))[0]

    async def _round(self, number: int) -> bool:
        """One round of proposals. Tells whether it had more routes to solve for than it may."""
        horizon, action = self.horizon, self._action
        whole = horizon.whole(self.found[0].solution) if self.found else horizon.rest.problem
        grid = await self._thinned(whole) if self.found else whole
        starts = await together(_on(grid, each.solution) for each in self.found)
        begun = await together(
            begin(horizon.for_start(f"known {number}.{n}"), grid, start, 0) for n, start in enumerate(starts)
        )
        known = {each: row for each, row in zip(self.found, begun, strict=True) if row}
        images, needed = grid.zeros().expand(0, -1), np.zeros(0)
        if self.found and not self.found[0].is_mirrored and self.found[0] in known:
            self.found[0].is_mirrored, stretch = True, math.sqrt(1 + min(self.margin / action, 3))
            images, needed = await images_of(known[self.found[0]].solution, horizon.goal, stretch, self._has_kinks)
        count, length = max(self.starts or 0, usual_starts(grid)), math.sqrt(2 * action)
        is_local = self._has_kinks and number % 2 and self.found[0] in known
        centre = known[self.found[0]].solution.point.x / 2 if is_local else None
        exact, drawn = propose(grid, horizon.goal, length, images, needed, count, number, centre)
        self.is_informed |= drawn == []  # not one comes near, so no route is as wide as a half-space
        self.tried += len(drawn := (drawn or []) + cheaper_hits(grid, horizon.goal, length, number))
        if isinstance(horizon.goal, Target) and drawn and not number and not self.is_by_gauge:
            self.jumps = jumps_of(grid, stack(drawn), horizon.rest.state)
        if self.needs_gauge:  # that search follows
            return False
        rows = await together(
            begin(horizon.for_start(f"start {number}.{n}"), grid, (draw.x, draw.warm), int(n >= len(exact)))
            for n, draw in enumerate(exact + drawn)
        )
        least = min((row.loss for row in known.values()), default=math.inf)
        routes = await screen(
            list(known.values()),
            list(filter(None, rows)),
            marks_of(grid),
            length,
            max(self.margin + _MISJUDGED * action, action * (self.rivals is not None)),
            self._has_kinks,
        )
        if self.rivals is not None and not number:
            self.rivals = [row for row in routes if row.has_converged][:_FEW_ROUTES]
        self.lone = (
            sum(not row.is_image and row.hits <= 1 and row.loss > least + _TIED * action for row in routes)
            * self._has_kinks
        )
        for each, row in known.items():
            each.hits += row.hits
        ended = [*known.values(), *routes, *(row for row in rows if row and row.has_converged)]
        self.is_informed |= any(row.hits for row in ended)
        routes = self._worth_solving(routes, least)
        most = (self.starts or _MOST_ROUTES) if self.scope.within else count if self._has_kinks else _FEW_ROUTES
        for row in routes:
            row.horizon.attempt.has_kink = self._has_kinks or self.is_by_gauge or row.solution.kink is not None
        room = max(0, most - len(self.found)) if self.scope.within else most
        await self._add(
            [
                (row.horizon, partial(row.horizon.from_route, row.solution, whole), whole.steps, row.hits)
                for row in routes[:room]
            ]
        )
        return len(routes) > room

    def _worth_solving(self, routes: list[Descent], least: float) -> list[Descent]:
        """`least` is the loss of the best known route on their grid."""
        if self.scope.ceiling:
            least, is_new = self.scope.ceiling
            routes = [row for row in routes if is_new(row.solution.problem.evaluate(row.solution.point.x).states[-1])]
        tied, chosen = _TIED * self._action, []
        for row in routes:
            is_copy = self.found and self.found[0].is_on_family and not row.is_image and abs(row.loss - least) <= tied
            limit = (
                self.margin + _MISJUDGED * self._action
                if row.has_converged or self._has_kinks
                else self.scope.within - tied
            )
            if row.loss <= least + limit and not is_copy:
                chosen.append(row)
        return chosen

    async def _thinned(self, whole: ControlProblem) -> ControlProblem:
        best = self.found[0].solution
        if whole.steps < 2 * _FEWEST_STEPS:
            return whole
        value, rate = best.point.sample.value, await batched(_fastest_rate, best.problem, *best.control)
        move = float(norm(value - self.horizon.goal.noiseless))
        return await thinned(whole, await _on(whole, best), value, move, _FEWEST_STEPS, STABLE_STEP / rate)

    async def _add(self, tries: Sequence[tuple[Horizon, Origin, int, int]]) -> None:
        """Solve from each origin, on at least so many steps, and keep what is new and counts."""
        most, allowed = self.horizon.rest.problem.bound.steps or math.inf, _PATIENCE if self.found else sys.maxsize

        async def solve(horizon: Horizon, origin: Origin, steps: int, hits: int) -> Minimiser | Failure:
            horizon.attempt.iterations_left = min(horizon.attempt.driver.method.max_iterations, allowed)
            try:
                return Minimiser(
                    horizon, origin, await first_solution(horizon, origin, int(min(steps, most)), most), hits
                )
            except Failure as failure:
                return failure

        results = await together(solve(*each) for each in tries)
        self.failures += [result for result in results if isinstance(result, Failure)]
        every = self.found + [result for result in results if isinstance(result, Minimiser)]
        if len(every) > len(self.found):
            # Routes that share one side of a kink look alike, so the clearly lower one stands for both.
            every.sort(key=lambda each: each.loss + _TIED / 10 * self._action * (each not in self.found))
            places = await same_routes([each.solution for each in every])
            for place, each in zip(places, every, strict=True):
                every[place].hits += each.hits * (every[place] is not each)
            self.found = sorted((every[place] for place in set(places)), key=lambda each: each.loss)
            self.found = [each for each in self.found if each.loss <= self.found[0].loss + self.margin]

    async def doubts(self, answers: Sequence[Solution]) -> list[str]:
        """What to warn of beside the final `answers`, such as a failure that met the goal on a route that counts."""
        best, goal = answers[0].point, self.horizon.goal
        limit = best.loss + self._relevant - _TIED * abs(best.action)
        close = [
            (failure, solution)
            for failure in self.failures
            if (solution := failure.solution) and np.array_equal(solution.loss.level, goal.level)
            if isinstance(goal, Target) and solution.loss.holds(solution.point) and solution.point.loss < limit
        ]
        places = (await same_routes([*answers, *(solution for _, solution in close)]))[len(answers) :] if close else []
        left_out = [pair for pair, place in zip(close, places, strict=True) if place >= len(answers)]
        missed = [_LEFT_OUT.format(solution.point.action, failure) for failure, solution in left_out]
        is_blind = self.is_widened and not self.is_informed and isinstance(goal, Target) and not self.scope.ceiling
        jumps = [_JUMP.format("model" if self.jumps.in_model else "observable")] if self.jumps else []
        way = goal.level - goal.noiseless
        # About this much is saved on the near side. Past a separatrix that is nothing, as all values cost alike.
        saving = -best.multiplier @ way if isinstance(goal, Target) and len(way) == 1 else 0.0
        is_beyond = saving > self.horizon.attempt.driver.rtol * best.action and norm(way) > _ROUGHLY * norm(goal.level)
        return self.caveats + [*jumps, *missed, *[_FAR_SIDE] * bool(is_beyond), *[_BLIND] * is_blind][:1]


async def _on(problem: ControlProblem, solution: Solution) -> Any:
    return await batched(problem.adopt, solution.problem, *solution.control)


def _fastest_rate(problem: ControlProblem, x: Tensor, warm: Warm | None) -> Array:
    keep = spread(problem.steps, _FEWEST_STEPS // 2)
    path = problem.roll_out(x, keep, warm).states[..., : problem.system.size]
    return on_host(problem.stepper.fastest_rates(problem.times[..., keep], path))[0]


def _is_close(guess: Any, goal: Goal) -> bool:
    if not (isinstance(guess, Instanton) and guess.converged and guess.value.numel() == len(goal.level)):
        return False
    own, origin = (guess.value, goal.noiseless) if isinstance(goal, Target) else (guess.multiplier, 0)
    return bool(norm(own.flatten().tolist() - goal.level) <= _CLOSE * norm(goal.level - origin))
