"""Where to start the search for other minimisers: where the noise itself arrives, and at images of a known one.

Draws of the noise `√ε dW` are rolled out at rising ε, and those that reach the event first are taken. Every coordinate
gets the same noise however many there are, so a route's chance depends on its action and not on the dimension.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.descent import Solution
from ldtorch.instantons.solver.goals import ROUGH, Goal
from ldtorch.instantons.solver.losses import sample
from ldtorch.instantons.solver.target import Target
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.linear.interpolation import fractions
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.rows import Array, Row, Rows, on_host, placed
from ldtorch.rollout.engines.engine import Warm
from ldtorch.rollout.engines.sequential import SequentialEngine
from ldtorch.tuning import tuning

# Each start is the first to arrive of so many draws: as many between these as cost little more than one.
_FEWEST_DRAWS, _MOST_DRAWS = 8, 32
# Where each call of the observable counts, a round has so many starts.
_COSTLY_STARTS = 4
# The amplitudes of one pass span this factor either way. With no minimiser to go by, they first span the second.
_SPAN, _WIDEST_SPAN, _PASSES = 1.5, 1e3, 4
# A control that goes the first share of the way is worth a descent. One near a known route must go the second.
_PROMISING, _SYMMETRIC = 0.4, 0.98
# One input rules a control if it holds this share of its square. It is then exchanged with at most so many others.
_RULING, _MOST_EXCHANGES = 0.3, 1024
# With so few inputs and no time, this many points fill the ball of cheaper controls, and so many hits are taken.
_FEW_INPUTS, _FILLING, _FILLED = 12, 2**14, 8


@dataclass(frozen=True, eq=False)
class Draws(Rows):
    """Controls `x`, with the `values` of their observables, and the `times` and `states` at which those were read."""

    x: Tensor
    warm: Warm | None
    values: Array
    times: Tensor
    states: Tensor


def usual_starts(problem: ControlProblem) -> int:
    """How many starts a round has by default. Few, where their arithmetic outweighs its dispatch."""
    fitting = tuning(problem.times.device).dispatch // 2 // _width(problem) * problem.is_vectorised
    return _COSTLY_STARTS if problem.functional.is_costly else int(np.clip(fitting, 8, 32))


def propose(
    problem: ControlProblem,
    goal: Goal,
    length: float,
    images: Tensor,
    needed: Array,
    count: int,
    seed: int,
    centre: Tensor | None = None,
) -> tuple[list[Row], list[Row] | None]:
    """Those `images` that go the share of the way that is `needed`, and up to `count` draws, or None if they blow up.

    `length` is that of the best control so far, or zero. The images are rolled out with the first draws. Draws
    around a `centre`, which goes half of the way, find the neighbours of its route in a rugged action.
    """
    fitting = 4 * tuning(problem.times.device).cache // (count * _width(problem)) * problem.is_vectorised
    most = _FEWEST_DRAWS if problem.functional.is_costly else _MOST_DRAWS
    each, has_level = int(np.clip(fitting, _FEWEST_DRAWS, most)), isinstance(goal, Target)
    if not has_level:  # a multiplier sets no scale, and its minimum may lie far beyond a threshold
        middle, span = max(length, 1) / 2, 2 * _SPAN
    else:  # one draw in `each` then arrives by a route as cheap as the known one
        middle, span = (length / NormalDist().inv_cdf(1 - 1 / each), _SPAN) if length else (1.0, _WIDEST_SPAN)
    middle, taper = middle if centre is None else middle / 2, 0
    kept: list[Row] = []
    ranked: list[tuple[tuple[bool, float], Row]] = []
    for number in range(_PASSES):
        amplitudes = np.geomspace(middle / span, middle * span, count * each)
        # The velocity of a jump process is convex in the control, so white noise would push it one way.
        smooth = not isinstance(problem.system.noise, GaussianNoise)
        noise = problem.noise(_PASSES * seed + number, len(amplitudes), smooth, taper)
        noise = noise * placed(amplitudes[:, None], noise)
        x = torch.cat([noise if centre is None else centre + noise, images[: len(images) * (not number)]])
        values = (draws := observe_all(problem, x)).values
        gains = np.nan_to_num(goal.shares(values) if isinstance(goal, Target) else values @ goal.level, nan=-np.inf)
        gains, reached = np.split(gains, [len(amplitudes)])
        if not number:
            kept = _picked(draws, len(gains) + np.flatnonzero(reached >= needed if has_level else reached > -np.inf))
        if not has_level or len(goal.level) > 1:  # there is no arriving, so the best at each amplitude is taken
            return kept, _picked(draws, gains.reshape(count, each).argmax(1) + each * np.arange(count))
        is_lost = 2 * np.isinf(gains).sum() > len(gains)
        if span == _SPAN:
            rows = np.flatnonzero(gains >= _PROMISING)
            ranks = [(False, amplitudes[row]) if gains[row] >= 1 else (True, -gains[row]) for row in rows]
            ranked += zip(ranks, _picked(draws, rows), strict=True)
        if len(ranked) >= count or (span > _SPAN and gains.max() < 1):
            break
        if is_lost and span == _SPAN and problem.system.controls:  # noise that comes late has less time to do harm
            taper += 2
            continue
        middle, span = _SPAN * (_SPAN * middle if span == _SPAN else amplitudes[(gains >= 1).argmax()]), _SPAN
    drawn = [start for _, start in sorted(ranked, key=lambda entry: entry[0])[:count]]
    return kept, drawn or (None if is_lost else [])


def cheaper_hits(problem: ControlProblem, goal: Goal, length: float, seed: int) -> list[Row]:
    """Controls shorter than `length` that reach the event. Among few inputs they show routes too narrow for draws."""
    if problem.steps or problem.size > _FEW_INPUTS or not (problem.functional.vectorised and isinstance(goal, Target)):
        return []
    if not length or len(goal.level) > 1:
        return []
    noise = problem.noise(_PASSES * seed, _FILLING)
    radii = length * (1 + fractions(_FILLING, noise)[:, None] * _SYMMETRIC) / 2
    draws = observe_all(problem, radii * noise / noise.norm(dim=1, keepdim=True))
    return _picked(draws, np.flatnonzero(goal.shares(draws.values) >= 1)[:_FILLED])


def _width(problem: ControlProblem) -> int:
    return max(problem.stepper.width, problem.system.initial.inputs)


def _picked(draws: Draws, rows: Array) -> list[Row]:
    return [Row(draws, row) for row in rows.tolist()]


async def images_of(known: Solution, goal: Goal, stretch: float, has_kinks: bool) -> tuple[Tensor, Array]:
    """Controls that a symmetry would make minimisers too, lengthened by `stretch`, and the share that each must go.

    They are the mirror image, the reflection in the linear response, which undoes a broken symmetry, and the control
    with its ruling input swapped for each other: under heavy tails any one input can make the event alone, and
    where several must act together, a cheaper one may take the place of the dearest.
    """
    problem, x, inputs = known.problem, known.point.x, known.problem.system.initial.inputs
    images = [-x[None]]
    if problem.functional.size == 1:
        response = (await batched(sample, problem, problem.zeros(), None, ROUGH)).jacobian
        images.append(2 * (response @ x) / response.square().sum() * response - x)
    needed, ruler = [_PROMISING, _SYMMETRIC][: len(images)], int(x[:inputs].abs().argmax()) if inputs else 0
    if inputs > 1 and (has_kinks or x[ruler] ** 2 >= _RULING * (x @ x)):
        others = torch.arange(min(inputs, _MOST_EXCHANGES), device=x.device)[:, None]
        swapped = x.expand(len(others), -1).index_copy(1, others[:1, 0] + ruler, x[others])
        images += [swapped.scatter(1, others, sign * x[ruler].expand_as(others)) for sign in (1, -1)]
        needed += [_SYMMETRIC] * (2 * len(others))
    return stretch * torch.cat(images), np.array(needed)


def observe_all(problem: ControlProblem, x: Tensor) -> Draws:
    """The observable of many controls, an extreme being taken over the grid points before any blow-up."""
    sign, size = problem.functional.extreme, problem.system.size
    # So many rows fill the device by themselves, so the steps are taken in turn.
    engine = SequentialEngine(problem.stepper, problem.times) if problem.is_parallel else problem.engine
    keep, ends = None if sign or problem.is_parallel else [problem.steps], []
    for part in x.split(len(x) if problem.is_parallel else 4 * problem.room):
        inputs, pieces = problem.split(part)
        paths = engine.run(problem.launch(inputs)[0], pieces, keep).states
        if sign:
            heights = sign * problem.functional.at(problem.times, paths[..., :size])
            heights, steps = heights.nan_to_num(-math.inf, -math.inf, -math.inf).max(1)
            states = paths.take_along_dim(steps[..., None], 1)[:, 0]
            ends.append((sign * heights, problem.times[steps[:, 0]], states))
        else:
            ends.append((problem.read(paths[:, -1])[1], problem.times[-1].expand(len(part)), paths[:, -1]))
    values, times, states = map(torch.cat, zip(*ends, strict=True))
    return Draws(x, Warm(paths) if problem.is_parallel else None, on_host(values)[0], times, states[:, :size])
