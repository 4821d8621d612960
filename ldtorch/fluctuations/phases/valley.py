"""The average over a phase of what one instanton for each phase adds to a rate or a probability.

The paths from a cycle form a valley of the action, which weak forcing or a round cycle leaves all but flat. So the
phase is integrated by quadrature, and only the other directions as Gaussian. That holds however shallow the valley is.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.equilibria.linear import drift_jacobian
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.fluctuations.contribution import Contribution, doubt, total
from ldtorch.fluctuations.expansion.hamilton import Trajectory
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.fluctuations.tails.minimisers import NEGLIGIBLE
from ldtorch.fluctuations.tails.terms import log_positive_part
from ldtorch.models.system import System
from ldtorch.numerics.linear.interpolation import along, fractions

RTOL = 1e-5
"""The accuracy of each phase's action. Its prefactor gets a tenth of that."""
# The least, the first and the longest step along a valley, as shares of the period, and the most rounds.
_LEAST, _FIRST, _LONGEST, _ROUNDS = 1 / 256, 1 / 48, 1 / 12, 3
# An interval whose interpolation is in doubt by this share of the whole gets another node, so many times at most.
_UNRESOLVED, _REFINEMENTS, _POINTS = 3e-4, 5, 128
# Two nodes whose marks are this close are one path. A valley may break off this far below its top.
_SAME, _FADED = 0.02, 4.0
# A path that lies this share of its extent from its guess belongs to another valley.
_LEAP = 0.3
# A greater share of crossings in the wrong direction shows a flow that hardly holds the state back.
_BACKWARDS = 0.1


@dataclass(frozen=True)
class Node:
    """The instanton of one phase, its `term`, and a `mark` of size one that tells it from other paths."""

    phase: float
    trajectory: Trajectory
    action: float
    term: Contribution
    mark: Tensor
    speed: Tensor | None = None
    """For a term that is a density, the mean and the deviation `(2, levels)` of the speed that multiplies it."""
    is_rough: bool = False
    """Whether the noise adds to that speed."""


@dataclass(frozen=True)
class Seed:
    """A way into a valley: a `guess` at a `phase`, and how to `solve` at any phase from a guess."""

    solve: Callable[[float, Trajectory], Node]
    phase: float
    guess: Trajectory
    size: int
    """How many of the coordinates are the model's own."""


@dataclass(frozen=True)
class Valley:
    """The mean `term` of a valley over a period, and its `nodes`."""

    term: Contribution
    nodes: list[Node]
    lowest: float
    """The phase of the least action."""

    @property
    def best(self) -> Node:
        return min(self.nodes, key=lambda node: node.action)

    def holds(self, node: Node) -> bool:
        marks, actions = (
            torch.stack([each.mark for each in self.nodes]),
            node.mark.new_tensor([each.action for each in self.nodes]),
        )
        if len(marks) == 1:
            return bool((node.mark - marks[0]).norm() < _SAME)
        chords, offsets = marks.diff(dim=0), node.mark - marks[:-1]
        shares = ((offsets * chords).sum(1) / chords.square().sum(1)).nan_to_num(0).clamp(0, 1)
        is_near = (offsets - shares[:, None] * chords).norm(dim=1) < _SAME + chords.norm(dim=1) / 4
        is_level = (
            torch.lerp(actions[:-1], actions[1:], shares) - node.action
        ).abs() < actions.diff().abs() + _SAME * node.action
        return bool((is_near & is_level).any())


def evenly(system: System, rows: Trajectory, period: float) -> Trajectory:
    """The rows on an even grid, which suits every phase."""
    rates = torch.linalg.eigvals(drift_jacobian(system, rows.states[:, : system.size])[1].nan_to_num(0, 0, 0)).abs()
    span = rows.times[-1] - rows.times[0]
    count = 2 * math.ceil(float(span) * max(float(rates.max()), 12 / (period or math.inf), 16 / float(span)))
    times = rows.times[0] + span * fractions(count + 1, span)
    return replace(rows, times=times, points=along(rows.points, rows.times, times))


def mark_of(system: System, t: Tensor, x: Tensor, units: Tensor, period: float) -> Tensor:
    """A point for the state `x` at the time `t`, the same after whole turns of an angle or rounds of a forcing."""
    angles = [2 * math.pi * x[index] / turn for index, turn in system.space.wrap.items()]
    angles += [2 * math.pi * t / period] if system.time_period else []
    plain = [index for index in range(len(x)) if index not in system.space.wrap]
    return torch.cat([(x / units)[plain], *(torch.stack([angle.cos(), angle.sin()]) / 2 for angle in angles)])


@torch.no_grad()
def valleys(seeds: Iterable[Seed], period: float) -> list[Valley]:
    """The distinct valleys into which the `seeds` lead, by rising action."""
    found, trouble = list[Valley](), None
    for seed in seeds:
        try:
            first = seed.solve(seed.phase, seed.guess)
        except (ConvergenceError, InputError) as error:
            trouble = trouble or error
            continue
        if any(valley.holds(first) for valley in found):
            continue
        if not period:
            speed = 0 if first.speed is None else log_positive_part(*first.speed)
            found.append(Valley(replace(first.term, log_value=first.term.log_value + speed), [first], 0.0))
        elif walked := _walk(seed, first, period, found):
            found.append(_integrated(seed, *walked, period))
    if not found:
        raise trouble or ConvergenceError(f"No instanton was found at any phase of the cycle. {SAMPLE_INSTEAD}")
    return sorted(found, key=lambda valley: valley.best.action)


def summed(found: list[Valley]) -> Contribution:
    """The sum of the valleys, with the doubts of those that count."""
    top = torch.stack([valley.term.log_value for valley in found]).amax(0)
    return total([valley.term for valley in found if (valley.term.log_value > top - 2 * _FADED).any()])


def _between(one: Node, other: Node, phase: float) -> Trajectory:
    """The guess for a `phase`, on the line through two nodes."""
    rows, first = other.trajectory, one.trajectory
    share = 1.0 if one is other else (phase - one.phase) / (other.phase - one.phase)
    points = along(first.points, first.times - first.times[0], rows.times - rows.times[0])
    return replace(
        rows,
        points=torch.lerp(points, rows.points, share),
        multiplier=torch.lerp(first.multiplier, rows.multiplier, share),
    )


def _solved(seed: Seed, one: Node, other: Node, phase: float) -> Node | None:
    with suppress(ConvergenceError, InputError):
        node = seed.solve(phase, guess := _between(one, other, phase))
        path = node.trajectory
        moves = path.states - along(guess.states, guess.times - guess.times[0], path.times - path.times[0])
        extents = (path.states.amax(0) - path.states.amin(0))[: seed.size]
        if (moves[:, : seed.size].abs().amax(0) <= _LEAP * (extents + _SAME * extents.max())).all():
            return node
    return None


def _walk(seed: Seed, first: Node, period: float, known: list[Valley]) -> tuple[list[Node], bool] | None:
    """The nodes to both sides of the `first` until they fade or come round, and whether they did that.

    It is None for a slope of a `known` valley.
    """
    nodes = [first]
    for sign in (1, -1):
        step = _FIRST * period
        while step >= _LEAST * period and abs(nodes[-1].phase - first.phase) < _ROUNDS * period:
            last, to_round = nodes[-1], period - sign * (nodes[-1].phase - first.phase)
            is_round = _LEAST * period / 2 < to_round < 1.3 * step
            node = _solved(
                seed, nodes[max(len(nodes) - 2, 0)], last, last.phase + sign * (to_round if is_round else step)
            )
            if node is None:
                step /= 4
                continue
            if (
                is_round
                and (node.mark - first.mark).norm() < _SAME
                and abs(node.action - first.action) < 100 * RTOL * node.action
            ):
                return sorted(
                    (each for each in [*nodes, node] if sign * (each.phase - first.phase) >= 0),
                    key=lambda each: each.phase,
                ), True
            if any(valley.holds(node) for valley in known):
                if node.action <= min(each.action for each in nodes):
                    return None
                break
            nodes, step = [*nodes, node], min(2 * step, _LONGEST * period)
            top = torch.stack([each.term.log_value for each in nodes]).amax(0)
            if (node.term.log_value < top - NEGLIGIBLE).all() and node.action > last.action:
                break
        nodes.reverse()
    return nodes, False


def _interpolated(phases: Tensor, values: Tensor, wanted: Tensor, order: int) -> Tensor:
    """`values` `(n, k)` at the phases `wanted` `(n − 1, points)` of each interval, by the `order` nearest nodes."""
    order = min(order, len(phases))
    firsts = (torch.arange(len(wanted), device=phases.device) - order // 2 + 1).clamp(0, len(phases) - order)
    rows = firsts[:, None] + torch.arange(order, device=phases.device)
    nodes, others = phases[rows][:, None], ~torch.eye(order, dtype=torch.bool, device=phases.device)
    ratios = (wanted[..., None, None] - nodes[..., None, :]) / (nodes[..., None] - nodes[..., None, :])
    return ratios.where(others, 1.0).prod(-1) @ values[rows]


def _integrals(nodes: list[Node], phases: Tensor, wanted: Tensor, order: int, period: float, sign: int = 1) -> Tensor:
    """The log of each interval's part of the mean. A speed is interpolated by itself, since it may change sign."""
    logs = _interpolated(phases, torch.stack([node.term.log_value.double().flatten() for node in nodes]), wanted, order)
    if speeds := [node.speed.double().flatten() for node in nodes if node.speed is not None]:
        mean, deviation = _interpolated(phases, torch.stack(speeds), wanted, order).chunk(2, -1)
        logs = logs + log_positive_part(sign * mean, deviation)
    return logs.logsumexp(1) + (phases.diff() / (_POINTS * period)).log()[:, None]


def _integrated(seed: Seed, nodes: list[Node], is_closed: bool, period: float) -> Valley:
    if len(nodes) < 3:
        raise ConvergenceError(
            f"The instanton cannot be followed from one phase of the cycle to the next. {SAMPLE_INSTEAD}"
        )
    for refinement in range(_REFINEMENTS + 1):
        logs = torch.stack([node.term.log_value for node in nodes]).double().reshape(len(nodes), -1)
        phases = logs.new_tensor([node.phase for node in nodes])
        wanted = phases[:-1, None] + phases.diff()[:, None] * fractions(2 * _POINTS + 1, phases)[1::2]
        fine, rough = (_integrals(nodes, phases, wanted, min(order, len(nodes) - 1), period) for order in (6, 4))
        errors = (fine - rough).abs() * (torch.maximum(fine, rough) - fine.logsumexp(0)).exp().clamp(max=1)
        rows = (errors.amax(1) > _UNRESOLVED).nonzero()[:, 0].tolist() * (refinement < _REFINEMENTS)
        more = [_solved(seed, nodes[n], nodes[n + 1], (nodes[n].phase + nodes[n + 1].phase) / 2) for n in rows]
        if not any(more):
            break
        nodes = sorted([*nodes, *filter(None, more)], key=lambda node: node.phase)
    actions = _interpolated(phases, logs.new_tensor([[node.action] for node in nodes]), wanted, 6)
    best = nodes[int(logs[:, 0].argmax())].term
    message = "The instantons of the cycle's phases break off at a phase that still counts, so a part is left out."
    is_broken = not is_closed and bool((logs[[0, -1]] > logs.amax(0) - _FADED).any())
    log_value, error = (each.view_as(best.log_value).to(best.log_value) for each in (fine.logsumexp(0), errors.sum(0)))
    term = Contribution(log_value, best.error + error, best.doubts | doubt("valley", is_broken, message))
    if nodes[0].is_rough:
        backwards = _integrals(nodes, phases, wanted, 4, period, -1).logsumexp(0) - fine.logsumexp(0)
        message = "At some phases that count, the flow hardly enters the domain, so the rate of exits is rough."
        term = term.doubting(doubt("separatrix", backwards.max() > math.log(_BACKWARDS), message))
    return Valley(term, nodes, float(wanted.flatten()[actions.argmin()]))
