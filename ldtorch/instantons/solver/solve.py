"""Questions about one bound problem from beginning to end, in lock step: search, refine, assemble, differentiate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError, InputError, warn
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.fixed import Horizon
from ldtorch.instantons.horizons.free import CountedHorizon, FreeHorizon, HeldHorizon
from ldtorch.instantons.horizons.grids import Rest, decisive_value, find_rest, misses_breakpoints, uniform_problem
from ldtorch.instantons.horizons.infinite import InfiniteHorizon, stationary_rest
from ldtorch.instantons.multistart.gauge import Gauge
from ldtorch.instantons.multistart.sameness import same_routes
from ldtorch.instantons.multistart.search import Minimiser, Scope, Search
from ldtorch.instantons.multistart.sharing import search_together
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.assembly import Keep, assemble
from ldtorch.instantons.solver.avoidance import clear_of_avoid, require_outward
from ldtorch.instantons.solver.descent import Account, Attempt, Driver, Failure
from ldtorch.instantons.solver.domain import nan_ahead
from ldtorch.instantons.solver.edge import Edge, find_edge, graded, reach_edge
from ldtorch.instantons.solver.goals import Goal, unpulled
from ldtorch.instantons.solver.losses import sample
from ldtorch.instantons.solver.multiplier import Multiplier
from ldtorch.instantons.solver.refinement import Answer, refine
from ldtorch.instantons.solver.sensitivity import with_gradient
from ldtorch.instantons.solver.target import Target
from ldtorch.numerics.derivatives import autograd_on
from ldtorch.numerics.lockstep import batched, run, together
from ldtorch.numerics.rows import Row, placed
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.choice import Scheme

Starts = int | Sequence[Any] | None

_JUMPS = "The observable or the model has jumps, which no gradient shows. Smooth them, or use ld.estimate. "
_STEPPED_OVER = (
    "The model switches or pulses in time more often than these steps can follow, so action_error may not hold. "
    "Raise steps, or leave it out."
)


@dataclass(frozen=True, eq=False)
class Item:
    """One question: a `level` `(k,)` of the `kind` "target", "above", "below" or "multiplier".

    `guesses` maps the names that messages use to the user's values, and a flat `start` replaces the problem's.
    """

    kind: str
    level: Tensor
    guesses: dict[str, Any] = field(default_factory=dict)
    starts: int | None = None
    start: Tensor | None = None
    index: int = 0

    @classmethod
    def asked(cls, kind: str, level: Tensor, guess: Any, starts: Starts, **more: Any) -> "Item":
        """From the arguments of a public call. A list of `starts` is a list of guesses, with no search beyond them."""
        guesses = {} if guess is None else {"guess": guess}
        if isinstance(starts, Sequence):
            return cls(kind, level, guesses | {f"starts[{n}]": each for n, each in enumerate(starts)}, 1, **more)
        return cls(kind, level, guesses, starts, **more)


@dataclass(frozen=True)
class Outcome:
    """An item's instanton, unless it failed before it had a path, with its `error` or else its `caveats`."""

    instanton: Instanton | None
    error: ConvergenceError | InputError | None = None
    caveats: Sequence[str] = ()


@dataclass
class Solver:
    """Finds instantons of one bound problem. Its calls share the first grid and the `driver`."""

    bound: BoundProblem
    driver: Driver
    scheme: Scheme = field(default_factory=Scheme)
    keep: Keep = None
    scope: Scope = field(default_factory=Scope)
    rows: int = 1
    """About how many items are solved together."""

    @property
    def rtol(self) -> float:
        return self.driver.rtol

    @cached_property
    def rest(self) -> Rest:
        """The noiseless path on the first grid."""
        if self.bound.horizon == math.inf:
            return stationary_rest(self.bound, self.scheme, self.rtol)
        return run(find_rest(self._blank, self.rows))

    @property
    def coarsest(self) -> tuple[ControlProblem, Tensor]:
        """The first grid, and the noiseless observable."""
        return self.rest.problem, placed(self.rest.value, self.rest.state)

    def but(self, **changes: Any) -> "Solver":
        """This solver, with its first grid, for another `driver` or `scope`."""
        other = replace(self, **changes)
        other.rest = self.rest
        return other

    def solve(self, item: Item, strict: bool = True) -> Instanton:
        """The instanton for one item, with the other minimisers that count as its `alternatives`."""
        (outcome,) = self.solve_all([item])
        if outcome.error is not None and (strict or outcome.instanton is None):
            raise outcome.error
        for caveat in outcome.caveats:
            warn(caveat)
        assert outcome.instanton is not None
        return outcome.instanton

    def solve_all(self, items: Sequence[Item]) -> list[Outcome]:
        """Every item is tried, whatever becomes of the others."""
        return run(self._solve_all(items, torch.is_grad_enabled()))

    def with_graphs(self, solved: Sequence[tuple[Item, Instanton]]) -> list[Instanton]:
        """Instantons from a file or another rank, with the graphs of their actions if the caller records one."""

        async def restore(item: Item, instanton: Instanton) -> Instanton:
            if not instanton.converged or instanton.action.requires_grad or not self._tracks(item):
                return instanton
            rest = await self._rest_of(item)
            if item.kind != "multiplier" and instanton.multiplier.any() and await find_edge(rest, item.level):
                return await self._only(item, True)  # such an action is the limit of several solves
            return await with_gradient(rest, instanton, item.kind, item.level)

        return run(together(restore(*pair) for pair in solved)) if torch.is_grad_enabled() else [i for _, i in solved]

    def edge(self, level: Tensor) -> Edge | None:
        """The edge of a jump process's range, if `level` lies close to it."""
        return run(find_edge(self.rest, level))

    async def _solve_all(self, items: Sequence[Item], tracks: bool) -> list[Outcome]:
        async def end(item: Item, search: Search | Outcome) -> Outcome:
            try:
                return search if isinstance(search, Outcome) else await self._end(item, search, tracks)
            except InputError as error:
                return Outcome(None, error)

        begun = await together(self._begin(item, tracks) for item in items)
        await search_together([each for each in begun if isinstance(each, Search)])
        return await together(map(end, items, begun))

    async def _begin(self, item: Item, tracks: bool) -> Search | Outcome:
        """The item's first minimisers, or its outcome if that is known already."""
        try:
            rest = await self._rest_of(item)
            goal = await self._goal(rest, item)
            require_outward(self.bound.functional, item.kind, goal)
            if isinstance(goal, Target) and not self.scope.is_near_edge and (edge := await find_edge(rest, item.level)):
                return Outcome(await self._on_edge(item, edge, tracks))
            is_met = item.kind != "multiplier" and isinstance(goal, Multiplier)
            starts, guesses = (1, {}) if is_met else (item.starts, item.guesses)
            # Whoever asks for several starts is shown all that they find.
            lists_all = not self.scope.within and ((starts or 1) > 1 or len(guesses) > 1)
            scope = replace(self.scope, within=math.inf) if lists_all else self.scope
            name = self.driver.journal.unique(item.index, f"{item.kind} {item.level.tolist()} by {self.bound.horizon}")
            search = Search(_horizon(Attempt(self.driver, Account(name), "rest"), goal, rest), scope, starts)
            await search.begin(guesses)
            return search
        except ConvergenceError as error:
            return Outcome(error.result, error)
        except InputError as error:
            return Outcome(None, error)

    async def _end(self, item: Item, search: Search, tracks: bool) -> Outcome:
        outcome = await self._over_jump(item, search) or await self._outcome(search)
        if outcome.instanton is None or outcome.error is not None or not (tracks and self._tracks(item)):
            return outcome
        rest, found = search.horizon.rest, outcome.instanton.minimisers
        best, *others = await together(with_gradient(rest, each, item.kind, item.level) for each in found)
        return replace(outcome, instanton=replace(best, alternatives=tuple(others)))

    async def _outcome(self, search: Search, gauge: Gauge | None = None) -> Outcome:
        rest, account = search.horizon.rest, search.horizon.attempt.account
        answers = await clear_of_avoid(await self._answers(search))
        found = await together(assemble(answer, rest.problem, self.keep, account.iterations) for answer in answers)
        if answers[0].failure is not None:
            cause = _JUMPS if search.jumps else await nan_ahead(answers[0].solution, search.horizon.goal)
            return Outcome(found[0], ConvergenceError(cause + answers[0].failure, found[0]))
        if gauge is not None:
            found = [gauge.restated(each, answer.solution) for each, answer in zip(found, answers, strict=True)]
        caveats = [search.found[0].horizon.attempt.caveat, _STEPPED_OVER * misses_breakpoints(self.bound)]
        caveats += await search.doubts([answer.solution for answer in answers])
        return Outcome(
            replace(found[0], alternatives=tuple(found[1:]), search=search.summary(len(found))),
            None,
            list(filter(None, caveats)),
        )

    async def _over_jump(self, item: Item, search: Search) -> Outcome | None:
        """The outcome of the same search on the event's gauge, if the observable jumps and that search succeeds."""
        jumps, goal, rest = search.jumps, search.horizon.goal, search.horizon.rest
        if not (jumps and search.needs_gauge and isinstance(goal, Target)):
            return None
        gauge, account = Gauge(rest, goal, jumps.spread), search.horizon.attempt.account
        attempt = Attempt(self.driver, replace(account, name=f"{account.name} by its gauge"), "rest")
        other = Search(_horizon(attempt, *gauge.question()), search.scope, search.starts, is_by_gauge=True)
        other.tried = len(search.found)
        await together(map(other.follow, search.found))
        await other.widen()
        outcome = await self._outcome(other, gauge)
        if outcome.instanton is None or outcome.error is not None:
            return None
        # A target must be met exactly, and a jump may carry the observable past it.
        misses = [abs(goal.shares(np.array([each.value.item()])) - 1) for each in outcome.instanton.minimisers]
        return None if item.kind == "target" and max(misses) > self.rtol**0.5 else outcome

    async def _answers(self, search: Search) -> list[Answer]:
        """The distinct minimisers on fine grids by rising loss, or one failure."""
        if not search.found:
            failure = (search.failures or [Failure("No route to the event was found.", None)])[0]
            return [Answer(failure.solution or await _at_rest(search.horizon.rest), math.inf, str(failure))]
        best, *others = sorted(await together(map(self._refined, search.found)), key=lambda a: a.solution.point.loss)
        search.failures += [Failure(other.failure, other.solution) for other in others if other.failure]
        answers = [best] + [other for other in others if best.failure is None and other.failure is None]
        return [answers[place] for place in sorted(set(await same_routes([answer.solution for answer in answers])))]

    async def _refined(self, minimiser: Minimiser) -> Answer:
        minimiser.horizon.attempt.iterations_left = self.driver.method.max_iterations
        try:
            return await refine(minimiser.horizon, minimiser.origin, minimiser.solution, self.bound.steps)
        except Failure as failure:
            return Answer(failure.solution or minimiser.solution, math.inf, str(failure))

    async def _only(self, item: Item, tracks: bool) -> Instanton:
        (outcome,) = await self._solve_all([item], tracks)
        if outcome.error is not None or outcome.instanton is None:
            raise outcome.error or ConvergenceError("")
        return outcome.instanton

    async def _on_edge(self, item: Item, edge: Edge, tracks: bool) -> Instanton:
        if edge.flux < 0:
            at_rest = await self._only(
                replace(item, kind="multiplier", level=0 * item.level, guesses={}, starts=1), False
            )
            raise ConvergenceError(edge.refusal, replace(at_rest, converged=False))

        async def rung(level: Tensor, last: Instanton | None) -> Instanton:
            guesses, starts = ({"guess": last}, 1) if last else ({}, item.starts)
            return await self._near_edge._only(
                replace(item, kind="target", level=level, guesses=guesses, starts=starts), tracks
            )

        return await reach_edge(rung, edge, self.rtol)

    @cached_property
    def _near_edge(self) -> "Solver":
        driver, scope = replace(self.driver, rtol=self.rtol / 2), replace(self.scope, is_near_edge=True)
        return replace(self, scheme=graded(self.scheme), driver=driver, scope=scope)

    @cached_property
    def _blank(self) -> ControlProblem:
        return uniform_problem(self.bound, self.scheme, 0)

    @cached_property
    def _model_tracks(self) -> bool:
        return self._blank.tracks_tensors()

    @cached_property
    def _stable_points(self) -> dict[tuple[float, ...], Rest]:
        return {}

    def _tracks(self, item: Item) -> bool:
        return item.level.requires_grad or (item.start is not None and item.start.requires_grad) or self._model_tracks

    async def _rest_of(self, item: Item) -> Rest:
        if item.start is None:
            return self.rest
        if self.bound.horizon < math.inf:
            return await find_rest(self._blank.at(item.start), self.rows)
        if (key := tuple(item.start.tolist())) not in self._stable_points:
            self._stable_points[key] = stationary_rest(self.bound, self.scheme, self.rtol, item.start.detach())
        rest = self._stable_points[key]
        with autograd_on():  # the start still matters through conserved quantities
            return replace(rest, problem=rest.problem.at(rest.state + (item.start - item.start.detach())))

    async def _goal(self, rest: Rest, item: Item) -> Goal:
        level, noiseless = np.array(item.level.tolist()), rest.value
        if item.kind == "multiplier":
            return Multiplier(level, noiseless)
        if item.kind != "target":
            if self.bound.horizon < math.inf:
                noiseless = await decisive_value(rest, level)
            if noiseless >= level if item.kind == "above" else noiseless <= level:
                return Multiplier(0 * level, noiseless)
        return Target(level, noiseless)


def _horizon(attempt: Attempt, goal: Goal, rest: Rest) -> Horizon:
    problem, extreme = rest.problem, rest.problem.functional.extreme
    if problem.bound.horizon == math.inf:
        return InfiniteHorizon(attempt, goal, rest)
    # Pushing an extreme outwards needs one moment only. With no noise in time, its peak is smooth as it stands.
    if extreme and problem.system.controls and goal.direction:
        kinds = (CountedHorizon, Horizon) if problem.is_exact else (FreeHorizon, HeldHorizon)
        return kinds[goal.direction != extreme](attempt, goal, rest)
    return Horizon(attempt, goal, rest)


async def _at_rest(rest: Rest) -> Any:
    """The noiseless path as a solution, even where it has no gradient."""
    here = await batched(sample, rest.problem, rest.problem.zeros(), rest.warm)
    rows = here.rows[here.index : here.index + 1]
    flat = {"jacobian": torch.zeros_like(rows.jacobian), "triangle": np.zeros_like(rows.triangle)}
    rows = replace(rows, cost=np.zeros(1), cost_gradient=rows.x, **flat)
    return await unpulled(rest.problem, Row(rows, 0))
