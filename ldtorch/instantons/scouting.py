"""A cheap global look for a better minimiser: a few generations of smooth random controls, rolled out as one batch."""

import math

import torch
from torch import Tensor

from ldtorch.instantons.goals import Goal
from ldtorch.instantons.objectives import Constrained
from ldtorch.instantons.search import Solution
from ldtorch.numerics.draws import fixed_normals
from ldtorch.rollout.sequential import march

_POPULATION, _PARENTS = 384, 12
_GENERATIONS, _STEP_BUDGET = 6, 800
_WIDEST_STATE, _MOST_NUMBERS = 64, 20_000
_SAME_DIRECTION = 0.9


def is_worth_scouting(goal: Goal, solution: Solution) -> bool:
    """Whether the problem is small enough for a batch of rollouts, and nonlinear enough to need one."""
    problem = solution.problem
    is_small = (
        problem.stepper.width <= _WIDEST_STATE and problem.size <= _MOST_NUMBERS and problem.steps <= _STEP_BUDGET
    )
    is_batched = problem.dynamics.vectorised and problem.gauge.vectorised
    return is_small and is_batched and len(goal.level) == 1 and goal.may_have_rivals(solution)


@torch.no_grad()
def scout(goal: Goal, solution: Solution) -> Tensor | None:
    """A promising control on another route than `solution`, if evolution finds one."""
    problem, x = solution.problem, solution.point.x
    length = float(x.norm()) if isinstance(solution.loss, Constrained) else max(float(x.norm()), 1.0)
    spreads = length * torch.logspace(-0.5, 0.5, _POPULATION, dtype=x.dtype, device=x.device)[:, None]
    population = spreads * problem.random(seed=1000, count=_POPULATION)
    generations = max(2, min(_GENERATIONS, _STEP_BUDGET // max(problem.steps, 1)))
    parents, scores = population[:0], x.new_empty(0)
    for generation in range(generations):
        values = _values(solution, population)
        own = goal.scores(solution, population.norm(dim=1), values).masked_fill(~values.isfinite(), math.inf)
        scores, best = torch.cat([scores, own]).topk(_PARENTS, largest=False)
        parents = torch.cat([parents, population])[best]
        children = parents.repeat(_POPULATION // _PARENTS, 1)
        mates = children.roll(generation + 1, 0)
        blend = fixed_normals((_POPULATION, 1), x, generation).abs().clamp(max=1) / 2
        noise = problem.random(seed=1001 + generation, count=_POPULATION) * children.norm(dim=1, keepdim=True)
        population = 0.9 * torch.lerp(children, mates, blend) + 0.15 * spreads / length * noise
    lengths = parents.norm(dim=1)
    promising = (scores < 0) & (parents @ x < _SAME_DIRECTION * lengths * x.norm())
    return parents[promising][0] if promising.any() else None


def _values(solution: Solution, population: Tensor) -> Tensor:
    """The scalar observable of each control, with an extreme taken over the grid points alone."""
    problem = solution.problem
    dynamics, gauge, times = problem.dynamics, problem.gauge, problem.times
    start = torch.nn.functional.pad(
        dynamics.launch(population[:, : dynamics.inputs])[0], (0, problem.stepper.width - dynamics.size)
    )
    pieces = (
        population[:, dynamics.inputs :].reshape(len(population), problem.steps, 2 * dynamics.controls)
        / problem.root_dt
    )
    states = torch.stack(
        march(problem.stepper, times, start, pieces.transpose(0, 1), None if gauge.extreme else [problem.steps])
    )
    if gauge.rate is not None:
        return states[-1, :, dynamics.size]
    values = gauge.at(times[-len(states) :, None], states[..., : dynamics.size])[..., 0]
    return values.amin(0) if gauge.extreme < 0 else values.amax(0)
