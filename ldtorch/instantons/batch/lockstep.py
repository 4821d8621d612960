"""The fast route for a batch of small, mild problems. It answers only for the items that pass every check."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ldtorch.instantons.batch.assembly import assemble
from ldtorch.instantons.batch.items import Items
from ldtorch.instantons.batch.losses import Aims, Constrained, Iterates, Losses, Tilted
from ldtorch.instantons.batch.minimum import confirm_minima
from ldtorch.instantons.batch.refinement import MOST_STEPS, Finished, refine
from ldtorch.instantons.batch.stages import towards_multipliers, towards_targets
from ldtorch.instantons.batch.sweeps import Samples, Sweeps
from ldtorch.instantons.control_problem import is_vectorised, stepper_for
from ldtorch.instantons.guesses import read_guess
from ldtorch.instantons.horizons.grids import spread, steps_for_rate, uniform_problem
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.methods import LBFGS
from ldtorch.instantons.solver.solve import Solver
from ldtorch.instantons.solver.target import NEARLY_LINEAR
from ldtorch.numerics.rows import combine, dot
from ldtorch.rollout.steppers.pieces import resample

# A step's Jacobian costs a pass for each coordinate, so wider states fill the processor one item at a time.
_WIDEST = 16
_FIRST_STEPS, _RATE_SAMPLES = 50, 16
_ROUGH_TOLERANCE = 1e-4
# A descent that needs more rounds than this is in a flat valley, for which the single solver has better means.
_ROUNDS = 60


def suits_lockstep(solver: Solver) -> bool:
    """Whether the problem is of a kind that the lock step solves, with options that leave the choice open."""
    bound, system = solver.bound, solver.bound.system
    is_plain = 0 < bound.horizon < math.inf and not bound.functional.extreme and system.stiff is None
    return (
        is_plain
        and system.controls > 0
        and not system.inputs
        and is_vectorised(bound)
        and stepper_for(bound, solver.scheme).width <= _WIDEST
        and (bound.steps is None or 1 < bound.steps <= MOST_STEPS)
        and isinstance(solver.method, LBFGS)
        and solver.scheme.engine != "torchdiffeq"
        and solver.scheme.memory is None
    )


@dataclass
class Lockstep:
    """Solves some of `items` together. `report` is told of every round."""

    solver: Solver
    items: Items
    report: Callable[[Iterates], None]
    far_from_linear: list[int] = field(default_factory=list, init=False)
    """The items, solved from rest, whose minimum may not be the least."""
    rounds: dict[int, int] = field(default_factory=dict, init=False)

    @torch.no_grad()
    def solve(self, indices: list[int]) -> dict[int, Instanton]:
        """The instantons, with no graph, of those `indices` that it can vouch for."""
        method = self.solver.method
        assert isinstance(method, LBFGS)
        item = torch.tensor(indices, device=self.items.levels.device)
        if (first := self._first_grid(self.items.flat_starts().detach()[item])) is None:
            return {}
        sweeps, rest = first
        tolerance = torch.full_like(rest.cost, max(_ROUGH_TOLERANCE, self.solver.rtol / 5))
        aim = Aims(item, self.items.levels.detach()[item], rest.value, tolerance)
        found: dict[int, Instanton] = {}
        is_free = self._is_met(aim.noiseless, aim.level)
        aim = replace(aim, level=aim.level.masked_fill(is_free[:, None], 0))
        is_tilted = is_free | (self.items.kind == "multiplier")
        for kind, rows in ((Tilted, is_tilted), (Constrained, ~is_tilted)):
            losses = kind(sweeps, self._count, min(_ROUNDS, method.max_iterations), method.history)
            rows = rows & rest.jacobian.isfinite().all((1, 2))
            for points in self._coarse_minima(losses, rest[rows], aim[rows]):
                for finished in refine(losses, points, self.solver.rtol):
                    found |= assemble(finished, self._is_decided(finished), self.solver.keep, self.rounds)
        return found

    def _count(self, points: Iterates) -> None:
        for index in points.aim.item.tolist():
            self.rounds[index] = self.rounds.get(index, 0) + 1
        self.report(points)

    def _first_grid(self, starts: Tensor) -> tuple[Sweeps, Samples] | None:
        """A grid on which the noiseless paths are stable, with those paths. None if the problem's steps are too few."""
        bound, scheme = self.solver.bound, self.solver.scheme
        distinct = starts if self.items.starts is not None else starts[:1]
        most, steps = (bound.steps or MOST_STEPS) // 2, 0
        rate = stepper_for(bound, scheme).fastest_rate(starts.new_zeros(len(distinct)), distinct)
        while (needed := min(most, _first_steps(bound.horizon, rate))) > 1.3 * steps:
            steps, sweeps = needed, Sweeps(uniform_problem(bound, scheme, needed))
            path = sweeps.march(distinct, distinct.new_zeros(len(distinct), sweeps.problem.size))
            keep = spread(steps, _RATE_SAMPLES)
            if len(finite := path[path.isfinite().all((1, 2))][:, keep, : starts.shape[1]]):
                rate = sweeps.stepper.fastest_rate(sweeps.times[keep].repeat(len(finite)), finite.flatten(0, 1))
        if steps_for_rate(bound.horizon, rate, 0) > 1.3 * steps:
            return None
        rest = sweeps.sample(path.new_zeros(len(path), sweeps.problem.size), path)
        return sweeps, rest[torch.arange(len(starts), device=starts.device) % len(rest)]

    def _is_met(self, value: Tensor, level: Tensor) -> Tensor:
        """Whether each value satisfies its threshold. Other kinds of level are never met for free."""
        if self.items.kind not in ("above", "below"):
            return torch.zeros_like(value[:, 0], dtype=torch.bool)
        return (value >= level if self.items.kind == "above" else value <= level)[:, 0]

    def _is_decided(self, finished: Finished) -> Tensor:
        """Whether the fine grid confirms the side of its threshold on which the coarse one put each noiseless path."""
        points, sign = finished.points, {"above": 1, "below": -1}.get(self.items.kind)
        if sign is None:
            return points.converged
        if isinstance(finished.losses, Constrained):
            return sign * points.multiplier[:, 0] > 0
        worst = points.sample.value - sign * finished.value_error[:, None]
        return self._is_met(worst, self.items.levels[points.aim.item])

    def _coarse_minima(self, losses: Losses, rest: Samples, aim: Aims) -> Iterator[Iterates]:
        """The checked minima on the first grid: of the rows that begin at rest, then of those with a guess."""
        has_guess = [self.items.guesses[index] is not None for index in aim.item.tolist()]
        is_warm = torch.tensor(has_guess, dtype=torch.bool, device=aim.item.device)
        if isinstance(losses, Tilted):
            is_warm &= aim.level.any(1)
        if not is_warm.all():
            yield self._from_rest(losses, rest[~is_warm], aim[~is_warm])
        if is_warm.any():
            yield self._from_guesses(losses, rest[is_warm], aim[is_warm])

    def _from_rest(self, losses: Losses, rest: Samples, aim: Aims) -> Iterates:
        if isinstance(losses, Tilted):
            return confirm_minima(losses, towards_multipliers(losses, rest, aim), self.solver.rtol)
        points = confirm_minima(losses, towards_targets(losses, rest, aim), self.solver.rtol)
        response = combine(aim.level - rest.value, rest.normals())[torch.searchsorted(aim.item, points.aim.item)]
        is_near = dot(response, points.x) > NEARLY_LINEAR * response.norm(dim=1) * points.x.norm(dim=1)
        self.far_from_linear += points.aim.item[~is_near].tolist()
        return points

    def _from_guesses(self, losses: Losses, rest: Samples, aim: Aims) -> Iterates:
        sweeps, problem = losses.sweeps, losses.sweeps.problem
        guesses, controls = [self.items.guesses[index] for index in aim.item.tolist()], {}
        for key, guess in {id(guess): guess for guess in guesses}.items():
            read = read_guess(guess, "guess", problem)
            grid = read.grid + (problem.times[-1] - read.grid[-1])
            controls[key] = problem.join(read.inputs, resample(read.pieces, grid, problem.times))
        x = torch.stack([controls[id(guess)] for guess in guesses])
        here = sweeps.sample(x, sweeps.march(rest.path[:, 0, : sweeps.system.size], x))
        return confirm_minima(losses, losses.settle(losses.at(here, aim)), self.solver.rtol)


def _first_steps(horizon: float, rate: float) -> int:
    return int(max(_FIRST_STEPS, steps_for_rate(horizon, rate, _FIRST_STEPS)))
