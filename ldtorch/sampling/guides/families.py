"""Families of routes that cost nearly the same: copies of an instanton at other times, and along a ridge.

A maximum over a long horizon, or a passage between two wells, can happen at almost any time. The norm of a nearly
isotropic plane can grow in any direction. Particles that followed only the minimisers would then miss much of the
probability, with an error bar that does not show it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.replay import Index, Tensors, entry, repeat
from ldtorch.sampling.guides.guide import NEGLIGIBLE, ReferencePath, is_uncovered
from ldtorch.sampling.guides.question import Question
from ldtorch.sampling.guides.references import control_of, reference_of, replayer_for, split_cost
from ldtorch.sampling.smc.rounds import chunk_size

# A copy is scaled by these factors to find the cheapest that works. One that needs more is of no account.
_AMPLITUDES = (0.6, 0.9, 0.98, 1.0, 1.005, 1.02, 1.05, 1.1, 1.2, 1.4, 1.8, 2.5)
# Copies are tried this many to the time in which the middle three fifths of the action are spent.
_DENSITY = 4
_FEWEST_SHIFTS, _MOST_SHIFTS, _MOST_COPIES = 24, 400, 128
# A copy is needed if its neighbourhood would add more than e to this power to the weights' relative variance.
_TOLERATED = 1.0
# There is a ridge if a route at right angles costs at most this many ε more, and is no longer than by this factor.
_HIGHEST, _LONGEST = 8.0, 1.5
# The search for that route begins apart from the solver's own seeds, and takes so many steps in each of its parts.
_SEED, _ITERATIONS = 2000, 4
# Copies on a ridge lie this many deviations of the noise apart.
_SPACING = 1.3
# A push at right angles to a route suggests another if, both ways, it goes this share of the way on average.
_SUGGESTIVE = 0.005


def with_shifts(problem: ControlProblem, question: Question, references: list[ReferencePath]) -> list[ReferencePath]:
    """`references`, and the copies of the cheapest that matter and that no other reference covers."""
    found = list(references)
    for reference in references[:2]:  # the second may be the first one's mirror image
        if reference.momenta.any() and reference.controls.any() and not reference.shifted:
            shifts = _shifts(problem, reference)
            amplitudes, losses = _cheapest_amplitudes(problem, question, reference, shifts)
            needed = _uncovered(problem, question, found, reference, zip(losses, shifts, amplitudes, strict=True))
            found += _completed(problem, reference, needed) if needed else []
    return sorted(found, key=lambda reference: reference.loss)


def _shifts(problem: ControlProblem, reference: ReferencePath) -> list[int]:
    """How many steps later each copy comes. At least a fifth of its action must stay within the horizon."""
    share = (reference.spent - reference.spent[0]) / (reference.spent[-1] - reference.spent[0])
    early, late = int((share < 0.2).sum()), int((share < 0.8).sum())
    # An extreme may come later than the reference's own end allows, too: a stronger push spares it a slow descent.
    first, last = 1 - reference.end if problem.functional.extreme else -late, problem.steps - early
    room = min(max(chunk_size(problem.stepper.width, problem.times) // len(_AMPLITUDES), _FEWEST_SHIFTS), _MOST_SHIFTS)
    spacing = max(
        1, min((late - early) // _DENSITY, (last - first) // _FEWEST_SHIFTS), math.ceil((last - first) / room)
    )
    return sorted({*range(0, first - 1, -spacing), *range(0, last, spacing), last})


def _delayed(rows: Tensor, shift: int) -> Tensor:
    return pad(rows, (0, 0, shift, -shift))


def _cheapest_amplitudes(
    problem: ControlProblem, question: Question, reference: ReferencePath, shifts: list[int]
) -> tuple[list[float], list[float]]:
    """For each shift, the factor on the control that gives the least loss, and that loss."""
    times, functional = problem.times, problem.functional
    grid = times.new_tensor(_AMPLITUDES).expand(len(shifts), -1)
    each = times.new_tensor(shifts, dtype=torch.long).repeat_interleave(len(_AMPLITUDES))
    pieces = pad(reference.controls, (0, reference.controls.shape[1], problem.steps, problem.steps))
    advance, places, amplitudes = problem.stepper.evenly(times[1]), problem.steps - each, grid.reshape(-1, 1)
    y = problem.launch(reference.inputs)[0].expand(len(each), -1)

    def step(number: Index, y: Tensor, cost: Tensor, peak: Tensor) -> Tensors:
        u = amplitudes * pieces.index_select(0, places + number)
        y = advance(entry(times, number), y, u)
        peak = (
            functional.update(peak, question.kernel.read(entry(times[1:], number), y)) if functional.extreme else peak
        )
        return y, cost + u.square().sum(-1), peak

    first = y, torch.zeros_like(y[:, 0]), question.kernel.read(times[0], y)
    y, cost, peak = repeat(step, range(problem.steps), first, (), replayer_for(problem, len(y)))
    cost = cost * times[1] / 2
    value = peak if functional.extreme else question.kernel.read(times[-1], y)
    cost = (cost if isinstance(problem.system.noise, GaussianNoise) else y[:, -1]).view(grid.shape) + reference.spent[0]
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
    references: list[ReferencePath],
    original: ReferencePath,
    copies: Iterator[tuple[float, int, float]],
) -> list[tuple[float, int, float]]:
    """Those `copies`, given as loss, shift and amplitude, whose paths the tilts so far would draw too seldom."""
    eps, least = question.kernel.eps, min(reference.loss for reference in references)
    scale, needed = float(problem.times[1]) / (2 * eps), []
    taken = torch.stack([reference.controls for reference in references])
    for loss, shift, amplitude in sorted(copies):
        excess = (loss - least) / eps
        if excess > NEGLIGIBLE or len(taken) == _MOST_COPIES:
            break
        controls = amplitude * _delayed(original.controls, shift)
        end = original.end + shift if question.can_settle else problem.steps  # no tilt acts after a hit
        distance = scale * float((taken - controls)[:, :end].square().sum((1, 2)).min())
        if distance - 2 * max(excess, 0) > _TOLERATED or excess < -_TOLERATED:
            needed.append((loss, shift, amplitude))
            taken = torch.cat([taken, controls[None]])
    return needed


def _completed(
    problem: ControlProblem, reference: ReferencePath, copies: list[tuple[float, int, float]]
) -> list[ReferencePath]:
    controls = torch.stack([amplitude * _delayed(reference.controls, shift) for _, shift, amplitude in copies])
    starts = problem.launch(reference.inputs)[0].expand(len(copies), -1)
    states = problem.engine.run(starts, pad(controls, (0, controls.shape[2]))).states
    paths, spent = split_cost(problem, states.transpose(0, 1).nan_to_num(0, 0, 0), controls.transpose(0, 1))
    return [
        replace(
            reference,
            controls=controls[index],
            path=paths[:, index],
            momenta=amplitude * _delayed(reference.momenta, shift),
            spent=reference.spent[0] + spent[:, index],
            multiplier=amplitude * reference.multiplier,
            end=min(reference.end + shift, problem.steps),
            loss=loss,
            shifted=True,
        )
        for index, (loss, shift, amplitude) in enumerate(copies)
    ]


def with_ridge(
    problem: ControlProblem, question: Question, references: list[ReferencePath]
) -> tuple[list[ReferencePath], bool]:
    """`references`, and those on a great circle through the cheapest that no other covers, if it is a ridge.

    Also whether the ridge goes on in a further direction. It is then a sphere, which no mixture covers.
    """
    best, eps = references[0], question.kernel.eps
    if problem.functional.extreme or not (
        question.is_threshold and isinstance(problem.system.noise, GaussianNoise) and best.controls.any()
    ):
        return references, False
    controls = [control_of(problem, reference) for reference in references]
    circle, found = _Circle(problem, question.level, controls[0]), list(references)
    if (across := circle.across()) is None or not circle.is_affordable(circle.rescaled(across), eps):
        return references, False
    count = min(4 * math.ceil(math.pi / 2 * circle.radius / (_SPACING * eps**0.5)), _MOST_COPIES // 2)
    for angle in (2 * math.pi * number / count for number in range(1, count)):
        x = circle.rescaled(math.cos(angle) * controls[0] + math.sin(angle) * across)
        if circle.is_affordable(x, eps) and all((x - other).norm() > _SPACING * eps**0.5 / 2 for other in controls):
            controls.append(x)
            found.append(
                replace(reference_of(problem, question, x, circle.warm, best.multiplier, problem.steps), shifted=True)
            )
    return sorted(found, key=lambda reference: reference.loss), circle.is_sphere(across, torch.stack(controls), eps)


class _Circle:
    """The controls as long as `known`, which moves the observable to `level`."""

    def __init__(self, problem: ControlProblem, level: Tensor, known: Tensor) -> None:
        self.problem, self.level, self.known, self.radius = problem, level, known, float(known.norm())
        _, self.noiseless, _, self.warm, _ = problem.evaluate(problem.zeros())

    def across(self, *others: Tensor) -> Tensor | None:
        """The one at right angles, to any `others` too, that goes furthest. None if the observable is not convex."""
        x = _at_right_angles(self.problem.random(_SEED + len(others))[0], self.known, *others)
        if not self._share(x) + self._share(-x) > 2 * _SUGGESTIVE:
            return None
        for _ in range(_ITERATIONS):
            with autograd_on():
                leaf = x.detach().requires_grad_()
                x = _at_right_angles(pull_back(self._share(leaf), [leaf])[0], self.known, *others)
            if not x.isfinite().all():
                return None
        return x

    def is_sphere(self, across: Tensor, covered: Tensor, eps: float) -> bool:
        """Whether cheap controls lead from the circle through `across` to a pole, far from all that are `covered`."""
        if (pole := self.across(across)) is None:
            return False
        if not self.is_affordable(between := self.rescaled((self.known + across + pole) / 3**0.5), eps):
            return False
        return any(
            is_uncovered(float((covered * (covered - x)).sum(1).min()), (float(x @ x) - self.radius**2) / 2, eps)
            for x in (between, self.rescaled(pole))
        )

    def rescaled(self, x: Tensor) -> Tensor:
        """The multiple of `x` that gets to the level if the share grows as a power of it, or NaN."""
        before, step = self._share(x).log(), x.new_full((), math.log(_LONGEST) / 4)
        for _ in range(_ITERATIONS):
            if not (step.isfinite() and x.norm() * step.exp() < _LONGEST**2 * self.radius):
                return x * math.nan
            x = x * step.exp()
            if (after := self._share(x).log()).abs() < torch.finfo(x.dtype).eps ** 0.5:
                return x  # a further secant would divide rounding by rounding
            before, step = after, (step * after / (before - after)).nan_to_num(0.0 if after.isfinite() else math.nan)
        return x * step.exp()

    def is_affordable(self, x: Tensor, eps: float) -> bool:
        """Whether a control that gets to the level is cheap enough to count."""
        return bool(x @ x < min(self.radius**2 + 2 * _HIGHEST * eps, (_LONGEST * self.radius) ** 2))

    def _share(self, x: Tensor) -> Tensor:
        _, value, _, warm, _ = self.problem.evaluate(x, self.warm)
        self.warm = warm if value.isfinite().all() else self.warm
        return ((value - self.noiseless) / (self.level - self.noiseless)).sum()


def _at_right_angles(direction: Tensor, *known: Tensor) -> Tensor:
    """The part of `direction` across the `known` controls, which are orthogonal, made as long as the first."""
    for each in known:
        direction = direction - (direction @ each) / (each @ each) * each
    return direction * (known[0].norm() / direction.norm())
