"""Copies of an instanton at other times.

A maximum over a long horizon, or a passage between two wells, can happen at almost any time for almost the same
action. A sampler that knew only the best time would miss most of the probability, and its error bar would not show it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.sampling.courses import split_cost
from ldtorch.sampling.guide import NEGLIGIBLE, Course
from ldtorch.sampling.question import Question
from ldtorch.sampling.rounds import chunk_size

# A copy is scaled by these factors to find the cheapest that works. One that needs more is of no account.
_AMPLITUDES = (0.6, 0.9, 0.98, 1.0, 1.005, 1.02, 1.05, 1.1, 1.2, 1.4, 1.8, 2.5)
# Copies are tried this many to the time in which the middle three fifths of the action are spent.
_DENSITY = 4
_FEWEST_SHIFTS, _MOST_SHIFTS, _MOST_COURSES = 24, 400, 128
# A copy is needed if its neighbourhood would add more than e to this power to the weights' relative variance.
_TOLERATED = 1.0


def with_shifts(problem: ControlProblem, question: Question, courses: list[Course]) -> list[Course]:
    """`courses`, and the copies of the cheapest that matter and that no other course covers."""
    found = list(courses)
    for course in courses[:2]:  # the second may be the first one's mirror image
        if course.momenta.any() and course.controls.any() and not course.shifted:
            shifts = _shifts(problem, course)
            amplitudes, losses = _cheapest_amplitudes(problem, question, course, shifts)
            needed = _uncovered(problem, question, found, course, zip(losses, shifts, amplitudes, strict=True))
            found += _completed(problem, course, needed) if needed else []
    return sorted(found, key=lambda course: course.loss)


def _shifts(problem: ControlProblem, course: Course) -> list[int]:
    """How many steps later each copy comes. At least a fifth of its action must stay within the horizon."""
    share = (course.spent - course.spent[0]) / (course.spent[-1] - course.spent[0])
    early, late = int((share < 0.2).sum()), int((share < 0.8).sum())
    # An extreme may come later than the course's own end allows, too: a stronger push spares it a slow descent.
    first, last = 1 - course.end if problem.functional.extreme else -late, problem.steps - early
    room = min(max(chunk_size(problem.stepper.width, problem.times) // len(_AMPLITUDES), _FEWEST_SHIFTS), _MOST_SHIFTS)
    spacing = max(
        1, min((late - early) // _DENSITY, (last - first) // _FEWEST_SHIFTS), math.ceil((last - first) / room)
    )
    return sorted({*range(0, first - 1, -spacing), *range(0, last, spacing), last})


def _delayed(rows: Tensor, shift: int) -> Tensor:
    return torch.nn.functional.pad(rows, (0, 0, shift, -shift))


def _march(
    problem: ControlProblem, course: Course, shifts: Tensor, amplitudes: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """The twin's states at each grid point, for copies `(n,)`, with the controls that led to them."""
    controls = torch.nn.functional.pad(course.controls, (0, 0, problem.steps, problem.steps))
    y = problem.launch(course.inputs)[0].expand(len(shifts), -1)
    yield y, y.new_zeros(len(shifts), controls.shape[1])
    for step, advance in enumerate(problem.stepper.along(problem.times)):
        u = amplitudes[:, None] * controls[problem.steps + step - shifts]
        y = advance(y, torch.cat([u, torch.zeros_like(u)], -1))
        yield y, u


def _cheapest_amplitudes(
    problem: ControlProblem, question: Question, course: Course, shifts: list[int]
) -> tuple[list[float], list[float]]:
    """For each shift, the factor on the control that gives the least loss, and that loss."""
    times, functional = problem.times, problem.functional
    grid = times.new_tensor(_AMPLITUDES).expand(len(shifts), -1)
    each = times.new_tensor(shifts, dtype=torch.long).repeat_interleave(len(_AMPLITUDES))
    cost, peak = torch.zeros_like(grid).flatten(), torch.full_like(grid, -math.inf).view(-1, 1)
    for t, (y, u) in zip(times, _march(problem, course, each, grid.flatten()), strict=True):
        cost += u.square().sum(-1) * (times[1] / 2)
        if functional.extreme:
            peak = torch.fmax(peak, functional.extreme * functional.at(t, y[:, : problem.system.size]))
    value = functional.extreme * peak if functional.extreme else question.chain.read(times[-1], y)
    cost = (cost if isinstance(problem.system.noise, GaussianNoise) else y[:, -1]).view(grid.shape) + course.spent[0]
    if question.is_threshold:
        excess = ((value - question.level) @ question.direction).view(grid.shape)
        before, after = excess[:, :-1], excess[:, 1:]
        fraction = torch.where((before < 0) & (after >= 0), before / (before - after), math.nan)
        grid = torch.lerp(grid[:, :-1], grid[:, 1:], fraction)
        cost = torch.lerp(cost[:, :-1].sqrt(), cost[:, 1:].sqrt(), fraction).square()
    else:
        cost = cost - (value @ question.level).view(grid.shape)
    losses, best = cost.nan_to_num(math.inf, math.inf, math.inf).min(1, keepdim=True)
    return grid.gather(1, best)[:, 0].tolist(), losses[:, 0].tolist()


def _uncovered(
    problem: ControlProblem,
    question: Question,
    courses: list[Course],
    original: Course,
    copies: Iterator[tuple[float, int, float]],
) -> list[tuple[float, int, float]]:
    """Those `copies`, given as loss, shift and amplitude, whose paths the tilts so far would draw too seldom."""
    eps, least = question.chain.eps, min(course.loss for course in courses)
    scale, needed = float(problem.times[1]) / (2 * eps), []
    taken = torch.stack([course.controls for course in courses])
    for loss, shift, amplitude in sorted(copies):
        excess = (loss - least) / eps
        if excess > NEGLIGIBLE or len(taken) == _MOST_COURSES:
            break
        controls = amplitude * _delayed(original.controls, shift)
        end = original.end + shift if question.can_settle else problem.steps  # no tilt acts after a hit
        distance = scale * float((taken - controls)[:, :end].square().sum((1, 2)).min())
        if distance - 2 * max(excess, 0) > _TOLERATED or excess < -_TOLERATED:
            needed.append((loss, shift, amplitude))
            taken = torch.cat([taken, controls[None]])
    return needed


def _completed(problem: ControlProblem, course: Course, copies: list[tuple[float, int, float]]) -> list[Course]:
    _, shifts, amplitudes = zip(*copies, strict=True)
    marched = _march(
        problem, course, problem.times.new_tensor(shifts, dtype=torch.long), problem.times.new_tensor(amplitudes)
    )
    states, controls = (torch.stack(column) for column in zip(*marched, strict=True))
    paths, spent = split_cost(problem, states.nan_to_num(0, 0, 0), controls[1:])
    return [
        replace(
            course,
            controls=controls[1:, index],
            path=paths[:, index],
            momenta=amplitude * _delayed(course.momenta, shift),
            spent=course.spent[0] + spent[:, index],
            multiplier=amplitude * course.multiplier,
            end=min(course.end + shift, problem.steps),
            loss=loss,
            shifted=True,
        )
        for index, (loss, shift, amplitude) in enumerate(copies)
    ]
