"""A threshold's stationary tail around a cycle, or the rate at which it is crossed: means over the starting phase."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ldtorch.equilibria.cycles.edges import arrives
from ldtorch.equilibria.cycles.flows import spans_of
from ldtorch.equilibria.cycles.limit_sets import LimitSet
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.fluctuations.expansion.hamilton import Trajectory, boundaries_of
from ldtorch.fluctuations.expansion.riccati import resolve
from ldtorch.fluctuations.expansion.routes import Automatic, Expander
from ldtorch.fluctuations.phases.valley import RTOL, Node, Seed, Valley, evenly, mark_of, valleys
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.fluctuations.tails.minimisers import Finder
from ldtorch.fluctuations.tails.terms import crossing_speed, density_term, tail_term
from ldtorch.instantons.find import find_instanton, open_solver
from ldtorch.instantons.horizons.periodic import RELAXATIONS, early_share, from_phase
from ldtorch.instantons.result import Instanton
from ldtorch.numerics.linear.interpolation import along, fractions
from ldtorch.problems.problem import BoundProblem, Problem

# Instantons are sought from so many phases, roughly.
_SEEDS, _ROUGH = 3, 1e-3
# So many starts look for other routes at the first phase, and at each later one.
_STARTS = (6, 1)
# With more than this share of its action paid at the start, a path is given twice as long, so many times at most.
_EARLY, _DOUBLINGS = 1e-3, 3


@dataclass(frozen=True)
class Threshold:
    """The event that the observable of `problem` is of the `kind` "above" or "below" `level`, around the `source`."""

    problem: Problem
    source: LimitSet
    kind: str
    level: Tensor
    eps: Tensor
    is_rate: bool
    options: dict[str, Any]
    """`rtol`, `progress` and `callback`."""

    @torch.no_grad()
    def valleys(self, *, allows_none: bool = False) -> list[Valley]:
        """Those of the instantons that stay in the basin."""
        system, source = self.source.system, self.source
        heights = from_phase(self.problem, source, 0, 1).bind().functional.at(source.marks, source.samples) - self.level
        if (heights * (1 if self.kind == "above" else -1) >= 0).any():
            raise InputError(
                f"The event is not rare: the cycle itself goes {self.kind} the threshold. {SAMPLE_INSTEAD}"
            )
        for doubling in range(_DOUBLINGS):
            if not (seeds := list(self._seeds(2**doubling * RELAXATIONS / source.slowest + source.period / 2))):
                if allows_none:
                    return []
                raise InputError(
                    f"The event lies beyond the cycle's basin. Start from the attractor there. {SAMPLE_INSTEAD}"
                )
            found = valleys(seeds, source.period)
            path = found[0].best.trajectory
            cost = system.cost(path.times, path.states, system.optimal_control(path.times, path.states, path.momenta))
            if early_share(path.times, cost, source) < _EARLY * (1 if system.time_period else 30):
                return found
        raise ConvergenceError(
            f"The path from the cycle sets out ever earlier, as when it lingers on a barrier. {SAMPLE_INSTEAD}"
        )

    def _seeds(self, span: float) -> Iterator[Seed]:
        source, options = self.source, dict[str, Any](self.options, rtol=_ROUGH)
        units: Tensor | None = None
        for phase in source.phases(_SEEDS if source.period else 1).tolist():
            bound = from_phase(self.problem, source, phase, span).bind()
            with open_solver(bound, {}, **options) as (solver, run):
                expander = Expander(Automatic(), solver.rtol, solver.scheme, run.report)
                found = Finder(solver, expander, self.kind, float(self.eps.max()), _STARTS[bool(phase)]).find(
                    self.level
                )
            ends = torch.stack([each.path[-1].flatten() for each in found])
            units = spans_of(source.system, torch.cat([source.samples, ends])) if units is None else units
            for instanton, is_inside in zip(found, arrives(source, found[0].times[-1], ends).tolist(), strict=True):
                if is_inside:
                    guess = evenly(source.system, expander.trajectory(bound, instanton), source.period)
                    yield Seed(
                        partial(self._solve, bound, units),
                        0.0 if source.system.time_period else phase,
                        guess,
                        source.system.size,
                    )

    def _solve(self, bound: BoundProblem, units: Tensor, phase: float, guess: Trajectory) -> Node:
        source, system = self.source, bound.system
        offset = (phase % source.period if system.time_period else 0.0) - guess.times[0]
        start = source.at(guess.times.new_tensor(phase))
        start = start + system.space.turns(guess.states[0] - start)
        bound = replace(bound, system=system.starting_at(start), horizon=float(guess.times[-1] + offset))
        rtol = max(RTOL, 100 * torch.finfo(start.dtype).eps)
        found = resolve(boundaries_of(bound, self.level), replace(guess, times=guess.times + offset), rtol)
        path = found.trajectory
        if (path.multiplier > 0) != (self.kind == "above"):
            raise ConvergenceError(f"At this phase the flow carries the state across the threshold. {SAMPLE_INSTEAD}")
        mark = mark_of(system, path.times[-1], path.states[-1], units, source.period)
        node = Node(
            phase,
            path,
            float(found.action),
            (density_term if self.is_rate else tail_term)(bound, found, self.eps, rtol),
            mark,
        )
        if not self.is_rate:
            return node
        speed, spread, is_rough = crossing_speed(bound, found)
        return replace(
            node, is_rough=is_rough, speed=torch.stack([torch.full_like(self.eps, speed), spread * self.eps.sqrt()])
        )

    def instanton(self, valley: Valley) -> Instanton:
        """The best of the `valley`, as users get one."""
        system, path = (
            self.source.system,
            min(valley.nodes, key=lambda node: abs(node.phase - valley.lowest)).trajectory,
        )
        problem = from_phase(self.problem, self.source, valley.lowest, span := float(path.times[-1] - path.times[0]))
        with torch.no_grad():
            controls = system.optimal_control(path.times, path.states, path.momenta)
            controls = system.noise.unpack(path.times, path.states, controls)
            times = path.times[-1] - (problem.horizon or span) * fractions(len(path.times), path.times).flip(0)
            guess = along(controls.reshape(len(times), -1), path.times, times).view_as(controls)
        named: dict[str, Any] = {self.kind: self.level, **self.options}
        found: Instanton = find_instanton(problem, guess=guess, starts=1, **named)
        return found
