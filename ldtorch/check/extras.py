"""The calls that need only one kind of model, and the places where devices are known to differ."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from unittest import mock

import torch
from torch import Tensor

from ldtorch.check.cases import between_walls, normal_tail, variance
from ldtorch.check.cells import Answer, Cell, Run, instanton, sampled
from ldtorch.equilibria.search import find_fixed_points
from ldtorch.errors import PerformanceWarning
from ldtorch.fluctuations.expansion.modes import find_fluctuations
from ldtorch.fluctuations.waiting.exits import exit_time
from ldtorch.fluctuations.waiting.transition_time import transition_time
from ldtorch.instantons.find import find_instanton
from ldtorch.instantons.rate_function import rate_function
from ldtorch.models.fields.grid import Grid
from ldtorch.models.fields.spde import SPDE
from ldtorch.models.network import ReactionNetwork
from ldtorch.models.sde import SDE
from ldtorch.problems.observables import FirstPassage
from ldtorch.problems.problem import Problem
from ldtorch.sampling.estimators.cloning import Cloning
from ldtorch.sampling.estimators.estimate import estimate
from ldtorch.sampling.estimators.exit_time import sample_exit_time
from ldtorch.sampling.estimators.simulate import simulate
from ldtorch.sampling.scgf.scgf import scgf
from ldtorch.transitions.graph import transition_graph
from ldtorch.transitions.landscape import quasipotential

# Its barrier is 1/2, and its quasipotential `(x² − 1)²/2`.
_WELLS = SDE(lambda x: x - x**3)
_BROWNIAN, _RELAXING = SDE(torch.zeros_like), SDE(torch.neg)


def _left(run: Run) -> Tensor:
    return -run.like.new_ones(1)


def _relaxing(run: Run, steps: int | None = None) -> Problem:
    return Problem(_RELAXING, torch.sum, run.like.new_zeros(1), 1.0, steps)


def _fixed_points(run: Run) -> Answer:
    points = find_fixed_points(_WELLS, bounds=run.like.new_tensor([[-2.0, 2.0]]))
    return Answer(torch.cat([point.state for point in points]).add(2).prod(), 1 * 2 * 3, run.rtol)


def _quasipotential(run: Run) -> Answer:
    heights = quasipotential(_WELLS, _left(run), [[-1.5], [-0.5]], group=run.group)
    return Answer(heights.sum(), (1.25**2 + 0.75**2) / 2, run.rtol)


def _graph(run: Run) -> Answer:
    return Answer(transition_graph(_WELLS, [_left(run), -_left(run)]).barriers[1, 0], 0.5, run.rtol)


def _transition_time(run: Run) -> Answer:
    wait = transition_time(_WELLS, _left(run), -_left(run), eps=0.1)
    return Answer(wait.value, math.pi * math.sqrt(2) * math.exp(5), 10 * run.rtol)


def _exit_time(run: Run) -> Answer:
    wait = exit_time(_WELLS, _left(run), lambda x: x[0], eps=0.1)
    return Answer(wait.value, math.pi / math.sqrt(2) * math.exp(5), 10 * run.rtol)


def _rate_function(run: Run) -> Answer:
    rates = rate_function(_relaxing(run), [-1.0, 1.0, 2.0], group=run.group)
    return Answer(rates.actions.sum(), 6 / (2 * variance(1)), run.rtol)


def _fluctuations(run: Run) -> Answer:
    problem = _relaxing(run, 16)
    return Answer(
        find_fluctuations(problem, find_instanton(problem, target=1.0)).variance[8, 0], math.tanh(0.5) / 2, 1e-3
    )


def _first_passage(run: Run) -> Answer:
    problem = Problem(_BROWNIAN, FirstPassage(torch.sum), run.like.new_zeros(1), 1.0, 20)
    found = estimate(problem, above=3.0, method="splitting", guide=False, **run.sampling)
    return sampled(found.value, found.std_error, 2 * normal_tail(3))


def _sampled_exit(run: Run) -> Answer:
    options = {"samples": 2048, "steps": 40, **run.sampling}
    found = sample_exit_time(_BROWNIAN, run.like.new_zeros(1), lambda x: x[0].abs() - 1, **options)
    return sampled(found.value, found.std_error, 1.0)


def _scgf(run: Run) -> Answer:
    options = {"start": run.like.new_zeros(1), "horizon": 24.0, "steps": 240, "samples": 256, **run.sampling}
    return Answer(scgf(_RELAXING, torch.sum, [1.0], **options).values[0], 0.5, 0.02)


def _long_transform(run: Run) -> Answer:
    """At this size cuFFT spoils a spectrum that is not Hermitian. The answer is the point that is furthest off."""
    model = SPDE(Grid(8192, 1.0, boundary="neumann"), lambda k: -1 - k**2, spectrum=lambda k: k == 0)
    end = simulate(model, run.like.new_ones(8192), 1.0, eps=1e-30, samples=2, steps=1, **run.sampling).states[-1]
    return Answer(end.flatten()[(end - 1 / math.e).abs().argmax()], 1 / math.e, run.rtol)


def _leaps(mean: float, samples: int) -> Callable[[Run], Answer]:
    """CUDA's own Poisson counts are a rounded normal for a large `mean`, and overflow for a huge one."""

    def answer(run: Run) -> Answer:
        births = ReactionNetwork([[1]] * 100, lambda x: x.new_full((100,), mean))
        options = {"samples": samples, "steps": 1, "times": [1.0], **run.sampling}
        counts = simulate(births, run.like.new_zeros(1), 1.0, **options).states.double()
        error = math.sqrt(100 * mean / samples) + torch.finfo(run.like.dtype).eps * 100 * mean
        return sampled(counts.mean(), error, 100 * mean)

    return answer


def _seed(run: Run) -> Answer:
    """Resampling would turn a last bit that varies into other particles."""
    method = Cloning(torch.sum, strength=2.0, threshold=1, groups=8)
    options = {"above": 1.0, "method": method, "guide": False, "samples": 40_000, **run.sampling}
    return Answer(
        estimate(_relaxing(run, 20), **options).value, float(estimate(_relaxing(run, 20), **options).value), 0
    )


def _compiled(run: Run) -> Answer:
    with mock.patch.dict(os.environ, LDTORCH_COMPILE="1"):
        found = estimate(_relaxing(run), above=1.0, method="monte_carlo", guide=False, **run.sampling)
    return sampled(found.value, found.std_error, normal_tail(variance(1) ** -0.5))


def _replayed(run: Run) -> Answer:
    """On a GPU most of these steps are replays. One that fails its own check warns, which is an error here."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", PerformanceWarning)
        instanton(between_walls(run.like, 64), run)
        found = estimate(_relaxing(run, 400), above=1.0, method="importance", starts=1, **run.sampling)
    return sampled(found.value, found.std_error, normal_tail(variance(1) ** -0.5))


def extra_cells(quick: bool) -> Iterator[Cell]:
    """These cells, less the slow ones if `quick`."""
    yield Cell("a double well", "find_fixed_points", _fixed_points)
    yield Cell("a double well", "transition_time", _transition_time)
    yield Cell("SPDE, 8192 points", "simulate", _long_transform)
    yield Cell("SPDE, 8192 points", "instanton", lambda run: instanton(between_walls(run.like, 8192), run))
    yield Cell("leaps of mean 1e12", "simulate", _leaps(1e12, 100))
    yield Cell("leaps of mean 5000", "simulate", _leaps(5000, 1000))
    yield Cell("SDE", "a seed repeats", _seed)
    if not quick:
        yield Cell("a double well", "quasipotential", _quasipotential)
        yield Cell("a double well", "transition_graph", _graph)
        yield Cell("a double well", "exit_time", _exit_time)
        yield Cell("SDE", "rate_function", _rate_function)
        yield Cell("SDE", "find_fluctuations", _fluctuations)
        yield Cell("SDE", "FirstPassage", _first_passage)
        yield Cell("SDE", "sample_exit_time", _sampled_exit)
        yield Cell("SDE", "scgf", _scgf)
        yield Cell("SDE", "a compiled step", _compiled)
        yield Cell("SDE and SPDE", "replayed blocks", _replayed)
