"""A cheap global look for better minimisers: generations of random controls, each rolled out as one batch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import spread
from ldtorch.instantons.horizons.thinning import ROUGH
from ldtorch.instantons.solver.descent import Solution
from ldtorch.instantons.solver.goals import Goal
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.rollout.engines.sequential import march

# Up to about this many controls, a batch costs little more than one.
_POPULATION, _PARENTS = 384, 16
_GENERATIONS, _STEP_BUDGET = 8, 800
_WIDEST_STATE, _MOST_NUMBERS = 64, 20_000
_RESPONSES = 8
# Controls with a greater cosine than the first take the same route. Above the second they mostly end on it.
_SAME_ROUTE, _OTHER_ROUTE = 0.85, 0.6
# So many lesser peaks are looked at, and tried if they seem to need at most this multiple of the control.
_PEAKS, _CLOSE_PEAK = 6, 1.03
# The first lengths range over these powers of ten of a known minimiser's, or, with none known, of one.
_NEAR_LENGTHS, _ANY_LENGTHS = (-0.5, 0.3), (-3.0, 3.0)
# A child differs from its parent by a random share of its length, of about this size.
_MUTATION = 0.35


def can_scout(problem: ControlProblem) -> bool:
    """Whether the observable is a scalar, and a whole population's rollout is cheap."""
    is_small = problem.stepper.width <= _WIDEST_STATE and problem.size <= _MOST_NUMBERS
    is_batched = problem.system.vectorised and problem.functional.vectorised
    return is_small and is_batched and problem.functional.size == 1 and problem.steps <= _STEP_BUDGET


@dataclass
class Scout:
    """Evolves controls on the grid of `problem` towards `goal`, away from the routes that are `known` or were tried."""

    goal: Goal
    problem: ControlProblem
    known: list[Tensor] = field(default_factory=list, init=False)
    seed: int = field(default=1000, init=False)

    def note(self, solution: Solution) -> Tensor:
        """Keep away from the route of `solution`, and return its control on this grid."""
        self.known.append(self.problem.transfer(solution.problem, solution.point.x))
        return self.known[-1]

    @torch.no_grad()
    def routes(self, best: Solution | None, is_doubted: bool) -> Iterator[Tensor]:
        """Controls on distinct routes that may beat `best`, the most promising first.

        Unless `best` is doubted, there are none if the first generation behaves as `best` suggests.
        """
        x = None if best is None else self.note(best)
        basis = self._basis(x)
        powers, length = (_ANY_LENGTHS, 1.0) if x is None else (_NEAR_LENGTHS, self.goal.reach(x))
        lengths = length * torch.logspace(*powers, _POPULATION, dtype=basis.dtype, device=basis.device)
        population = lengths[:, None] * self._directions(basis)
        values = _values(self.problem, population)
        if x is not None and not is_doubted and not self.goal.is_surprised(x, population, values):
            return
        parents, values, scores = self._fittest(best, population, values)
        for _ in range(max(2, min(_GENERATIONS, _STEP_BUDGET // max(self.problem.steps, 1)))):
            if not len(parents):
                return
            children = self._children(parents, basis)
            population, values = torch.cat([parents, children]), torch.cat([values, _values(self.problem, children)])
            parents, values, scores = self._fittest(best, population, values)
        for rank, parent in enumerate(parents[scores < self.goal.promising(best)]):
            if rank == 0 or not self._is_known(parent[None], _OTHER_ROUTE):
                self.known.append(parent)
                yield parent

    def _is_known(self, controls: Tensor, cosine: float) -> Tensor:
        routes = normalize(torch.stack(self.known), dim=1) if self.known else controls[:0]
        return (normalize(controls, dim=1) @ routes.T > cosine).any(1)

    def _normals(self, *shape: int) -> Tensor:
        self.seed += 1
        return fixed_normals(shape, self.problem.times, self.seed)

    def _basis(self, known: Tensor | None) -> Tensor:
        """Unit controls that the system answers strongly, along the noiseless path and the known one."""
        rows = [self.problem.random(self.seed, 2)]
        for x in [self.problem.zeros()] + ([] if known is None else [known]):
            rows.append(normalize(responses(self.problem, x, _RESPONSES, self.seed), dim=1, eps=1e-30))
        return torch.cat(rows).nan_to_num(0, 0, 0)

    def _directions(self, basis: Tensor) -> Tensor:
        """Unit controls. Cubed weights let a few members of the basis rule each."""
        mixed = normalize(self._normals(_POPULATION, len(basis)) ** 3 @ basis, dim=1)
        smooth = self._normals(_POPULATION, 1) ** 3 / 3 * self.problem.random(self.seed, _POPULATION)
        return normalize(mixed + smooth, dim=1)

    def _children(self, parents: Tensor, basis: Tensor) -> Tensor:
        """Mutations of the parents, of which the better have more."""
        ranks = torch.linspace(0, 0.999, _POPULATION, device=parents.device) ** 1.5 * len(parents)
        chosen = parents[ranks.long()]
        lengths, (push, growth) = chosen.norm(dim=1, keepdim=True), _MUTATION * self._normals(2, _POPULATION, 1)
        return normalize(chosen / lengths + push * self._directions(basis), dim=1) * lengths * (growth / 2 - 0.1).exp()

    def _fittest(self, best: Solution | None, population: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The best control of each of the best routes, with their values and rising scores."""
        scores = self.goal.scores(best, population.norm(dim=1), values)
        is_out = ~(values.isfinite() & scores.isfinite()) | self._is_known(population, _SAME_ROUTE)
        units, chosen = normalize(population, dim=1), list[int]()
        while len(chosen) < _PARENTS and not is_out.all():
            chosen.append(int(scores.masked_fill(is_out, math.inf).argmin()))
            is_out |= units @ units[chosen[-1]] > _SAME_ROUTE
        return population[chosen], values[chosen], scores[chosen]


def other_peaks(problem: ControlProblem, x: Tensor, level: Tensor) -> list[Tensor]:
    """For the lesser peaks of the path of `x`, the controls that would raise them to `level` were they linear.

    Only those about as short as `x` are given. They differ too little from it for random controls to find them.
    """
    sign = problem.functional.extreme
    with autograd_on():
        leaf = x.detach().requires_grad_()
        heights = sign * observed_path(problem, leaf).nan_to_num(-sign * math.inf)
        beside = pad(heights.detach(), (1, 1), value=-math.inf)
        tops = heights[(heights > beside[:-2]) & (heights >= beside[2:])].sort(descending=True).values[1 : _PEAKS + 1]
        slopes = [pull_back(top, [leaf])[0] for top in tops]
    rivals = [(sign * level - top + g @ x) / (g @ g) * g for top, g in zip(tops.detach(), slopes, strict=True)]
    return sorted((y for y in rivals if y.norm() < _CLOSE_PEAK * x.norm()), key=lambda y: float(y.norm()))


def observed_path(problem: ControlProblem, x: Tensor) -> Tensor:
    """The function whose extreme is observed, at each point of the grid."""
    return problem.functional.at(problem.times, _path(problem, x, None))[:, 0]


def _path(problem: ControlProblem, x: Tensor, keep: list[int] | None) -> Tensor:
    inputs, pieces = problem.split(x)
    problem.engine.trace = None
    return problem.engine.states(problem.launch(inputs)[0], pieces, keep)[:, : problem.system.size]


def responses(problem: ControlProblem, x: Tensor, count: int, seed: int) -> Tensor:
    """The controls `(count, size)` that best move a random mix of coordinates, each at its own moment, from `x`.

    They hold the system's resonances and unstable directions, which smooth random controls mostly miss.
    """
    if not problem.steps or not problem.system.controls:
        return problem.random(seed, count)
    with autograd_on(), problem.engine.relaxed(ROUGH):
        leaf = x.detach().requires_grad_()
        states = _path(problem, leaf, spread(problem.steps, count + 1))
        extent = (states - states[0]).detach().abs().amax(0)
        weights = fixed_normals(states.shape, x, seed) / torch.where(extent > 0, extent, 1)
        return torch.stack([pull_back(mix, [leaf])[0] for mix in (weights * states).sum(1)[1:]])


def _values(problem: ControlProblem, population: Tensor) -> Tensor:
    """The scalar observable of each control, with an extreme taken over the grid points before any blow-up."""
    system, functional, times = problem.system, problem.functional, problem.times
    inputs, running = population.tensor_split([system.inputs], dim=1)
    start = pad(system.launch(inputs)[0], (0, problem.stepper.width - system.size))
    pieces = running.reshape(len(population), problem.steps, 2 * system.controls) / problem.root_dt
    keep = None if functional.extreme else [problem.steps]
    states = torch.stack(march(problem.stepper, times, start.expand(len(population), -1), pieces.transpose(0, 1), keep))
    if functional.rate is not None:
        return states[-1, :, system.size]
    values, sign = (
        functional.at(times[-len(states) :, None], states[..., : system.size])[..., 0],
        functional.extreme or 1,
    )
    return sign * (sign * values).nan_to_num(-math.inf, -math.inf, -math.inf).amax(0)
