"""The gradient of a sampled answer in the model's tensors, from the hits that gave it.

Under Gaussian noise `∇P` is the flux of probability through the event's boundary. The line through a hit meets the
event in a segment, and `∇P = E[1 ∇log(the normal mass of that segment)]`, as in line sampling (Lu and others, 2008).
That needs no smoothness across kinks, and reaches tensors of the observable too. Jumps have a likelihood instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ldtorch.models.parts.start import DrawnStart
from ldtorch.numerics.closures import condensed
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.repeatable import running_sum
from ldtorch.sampling.guides.question import Question
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.kernels.jumps.lattice import JumpKernel
from ldtorch.sampling.kernels.kernel import Replaying
from ldtorch.sampling.kernels.parameters import ParameterKernel
from ldtorch.sampling.streams import Stream

FIRST_ONLY = "Only first derivatives of a sampled estimate are available."
_JUMPS = (
    "The observable or the model jumps on the event's boundary, which no gradient shows, so that of log_value leaves "
    "out how the jump moves. Smooth it, or state the condition with torch.minimum or torch.maximum."
)
# Lines take their directions from the normals at so many other hits. This share of them does so blindly.
_DIRECTIONS, _BLIND = 128, 0.1
# A line is scanned at these distances from its hit, while the density is above e to this power of its greatest.
_SCAN, _FAINT = (0.25, 0.5, 1.0, 1.5, 2.25, 3.0, 4.0, 6.0, 9.0), -9.0
# An end is found to this distance, in so many steps at most.
_CLOSE, _NARROWINGS = 1e-3, 24
# So many hits are shaken by this share of the noise, to find the parts of the boundary that no normal points to.
_SHAKEN, _SHAKE = 256, 0.5
# A graph holds about so many copies of a path.
_GRAPH_COPIES = 16


def log_gradient(
    task: Task, plain: Question, tracked: Question, history: Tensor, shares: Tensor, stream: Stream
) -> tuple[Tensor, list[str]]:
    """A zero with the gradient of the answer's logarithm, and its doubts. The hits' `shares` sum to 1.

    `plain` and `tracked` are the task's question with its inputs mapped to normals, for use without and with autograd.
    """
    if isinstance(own := task.kernel, ParameterKernel) and not own.law.is_normal:
        theta = own.law.from_statistic(history[:, -1, -own.notes :])
        history = plain.kernel.system.part(DrawnStart).law.statistic_of(theta)[:, None]
    task = replace(task, question=plain)
    kernel, numbers = tracked.kernel, (task.steps + 1) * task.kernel.footprint * _GRAPH_COPIES
    chunks, doubts = partial(torch.Tensor.split, split_size=max(1, task.fitting(numbers))), list[str]()
    works: list[Callable[[], Tensor]] = []
    for rows in chunks(torch.arange(len(history), device=history.device)):
        works.append(partial(_inside, task, tracked, history[rows], shares[rows]))
    if isinstance(kernel, Replaying) and tracked.is_threshold:
        lines = _Lines(task, history, chunks, stream)
        for ends in map(lines.ends.take, chunks(torch.arange(len(lines.ends.rows), device=history.device))):
            works.append(partial(lines.flux, tracked, shares, ends))
        doubts += [_JUMPS] * (lines.meets_jumps or lines.hides_jumps(stream))
    with autograd_on():
        return sum((condensed(work, FIRST_ONLY).double() for work in works), shares.new_zeros(())), doubts


def _inside(task: Task, tracked: Question, history: Tensor, shares: Tensor) -> Tensor:
    """The part that needs no boundary: from the likelihood of what is discrete, and from a payoff that is smooth."""
    kernel, logs = tracked.kernel, torch.zeros_like(shares)
    if isinstance(kernel, JumpKernel):
        logs = kernel.log_likelihood(history, task.times)
    elif isinstance(kernel, ParameterKernel):
        logs = kernel.law.log_mass(history[:, -1, -kernel.notes :])
    if tracked.is_threshold:
        return shares @ logs.double()
    if isinstance(kernel, Replaying):
        values = kernel.replayed(history, kernel.normals_of(history, task.dt), task.times, task.dt)
    else:
        values = kernel.observe(task.times[-1], history[:, -1])
    return shares @ (logs + values @ tracked.level / kernel.eps).double()


@dataclass(frozen=True)
class _Ends:
    """Ends of segments: the `rows` of their hits, their `distances` from those, and the density there over the mass."""

    rows: Tensor
    distances: Tensor
    hazards: Tensor

    def take(self, places: Tensor) -> "_Ends":
        return _Ends(self.rows[places], self.distances[places], self.hazards[places])


class _Lines:
    """One line through each hit. No one direction crosses all of a boundary, so several share each piece of it.

    The share of the direction `h` where the normal is `n` goes as `(n·h)²`. The two halves of the hits take their
    directions from each other, so that no line depends on its own hit.
    """

    def __init__(
        self, task: Task, history: Tensor, chunks: Callable[[Tensor], tuple[Tensor, ...]], stream: Stream
    ) -> None:
        assert isinstance(task.kernel, Replaying)
        self.task, self.history, self.normals = task, history, task.kernel.normals_of(history, task.dt)
        rows = torch.arange(count := len(history), device=history.device)
        margins, slopes = map(
            torch.cat, zip(*(self._slopes(task.question, r, self.normals[r]) for r in chunks(rows)), strict=True)
        )
        units, self.halves = normalize(slopes.nan_to_num(0, 0, 0), dim=1), (2 * rows >= count).long()
        places = torch.arange(_DIRECTIONS, device=rows.device) * count // (2 * _DIRECTIONS) + rows.new_tensor(
            [[count // 2], [0]]
        )
        self.choices = units[places]
        chances = self._overlaps(rows, units)
        chances = (1 - _BLIND) * (chances / chances.sum(1, keepdim=True)).nan_to_num(
            1 / _DIRECTIONS
        ) + _BLIND / _DIRECTIONS
        picks = (running_sum(chances, 1)[:, :-1] < stream.uniforms(count, 1)).sum(1)
        self.directions, self.chances = self.choices[self.halves, picks], chances[rows, picks]
        self.meets_jumps, self.margins = False, margins.detach().clamp(min=0)
        self.ends = self._segments(self.margins)

    def _margins(self, question: Question, rows: Tensor, normals: Tensor) -> Tensor:
        assert isinstance(question.kernel, Replaying)
        values = question.kernel.replayed(self.history[rows], normals, self.task.times, self.task.dt)
        return (values - question.level) @ question.direction.detach()

    def _slopes(self, question: Question, rows: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        with autograd_on():
            margins = self._margins(question, rows, leaf := normals.detach().requires_grad_())
            slopes = pull_back(margins.sum(), [leaf])[0]
        return margins if torch.is_grad_enabled() else margins.detach(), slopes

    def _overlaps(self, rows: Tensor, units: Tensor) -> Tensor:
        """`(n·h)²` for each of the directions that these hits can take."""
        both = (self.choices @ units.T).square()
        return torch.where(self.halves[rows] == 0, both[0], both[1]).T

    def _at(self, rows: Tensor, steps: Tensor, distances: Tensor) -> Tensor:
        return self.normals[rows] + distances[:, None] * steps

    def _along(self, rows: Tensor, steps: Tensor, distances: Tensor) -> Tensor:
        margins = self._margins(self.task.question, rows, self._at(rows, steps, distances))
        return (margins + self.task.kernel.slack(self.task.question.level)).nan_to_num(-math.inf)

    def _segments(self, margins: Tensor) -> _Ends:
        """Scan both ways from each hit, and narrow down where the event is left."""
        count, depths = len(margins), (self.normals * self.directions).sum(1)
        rows = torch.arange(count, device=margins.device).repeat(2)
        signs = torch.cat([-torch.ones_like(depths), torch.ones_like(depths)])
        inner, outer = 0 * signs, math.inf * signs
        inside, outside, is_open = margins[rows], torch.zeros_like(signs), self.directions.any(1)[rows]
        for distance in _SCAN:
            ahead = (signs * (depths[rows] + inner)).clamp(min=0)
            is_open &= (signs * depths[rows]).clamp(min=0).square() - ahead.square() > 2 * _FAINT
            if len(open_ := is_open.nonzero()[:, 0]):
                found = self._along(rows[open_], self.directions[rows[open_]], distance * signs[open_])
                left, stayed = open_[found < 0], open_[found >= 0]
                outer[left], outside[left], is_open[left] = distance * signs[left], found[found < 0], False
                inner[stayed], inside[stayed] = distance * signs[stayed], found[found >= 0]
        ended = outer.isfinite().nonzero()[:, 0]
        brackets = (part[ended] for part in (inner, outer, inside, outside))
        outer[ended], is_smooth = self._narrowed(rows[ended], self.directions[rows[ended]], *brackets)
        low, high = (depths[rows] + outer).double().view(2, -1)
        low, high = torch.where(low + high > 0, torch.stack([-high, -low]), torch.stack([low, high]))
        tails = torch.special.log_ndtr(torch.stack([low, high]))
        log_masses = tails[1] + (-(tails[0] - tails[1]).expm1()).log()
        ended = ended[is_smooth]
        log_densities = -((depths[rows] + outer)[ended].double().square() + math.log(2 * math.pi)) / 2
        return _Ends(rows[ended], outer[ended], (log_densities - log_masses[rows[ended]]).exp().nan_to_num(0, 0))

    def hides_jumps(self, stream: Stream) -> bool:
        """Whether shaken hits leave the event by a jump. The lines can all run along one, as it has no normal."""
        rows = torch.arange(0, count := len(self.margins), math.ceil(count / _SHAKEN), device=self.margins.device)
        steps = _SHAKE * stream.normals(*self.normals[rows].shape) - _SHAKE**2 / 2 * self.normals[rows]
        ones = torch.ones_like(self.margins[rows])
        left = (found := self._along(rows, steps, ones)) < 0
        self._narrowed(rows[left], steps[left], 0 * ones[left], ones[left], self.margins[rows[left]], found[left])
        return self.meets_jumps

    def _is_stair(self, rows: Tensor, steps: Tensor, distances: Tensor) -> Tensor:
        """Whether a discrete input rises there. Its likelihood accounts for such a jump."""
        kernel = self.task.kernel
        if not (isinstance(kernel, ParameterKernel) and kernel.law.is_discrete and len(rows)):
            return torch.zeros_like(rows, dtype=torch.bool)
        before, at, after = (
            kernel.law.from_statistic(self._at(rows, steps, distances + offset)) for offset in (-_CLOSE, 0, _CLOSE)
        )
        return ((before != after) & ((at == before) | (at == after))).any(1)

    def _narrowed(
        self, rows: Tensor, steps: Tensor, inner: Tensor, outer: Tensor, inside: Tensor, outside: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The zeros between `inner` and `outer`, by secants and halvings in turn, and whether they are no jumps."""
        allowed = _CLOSE * ((inside - outside) / (outer - inner)).abs().nan_to_num(0, 0)
        zeros, is_open = (inner + outer) / 2, torch.ones_like(rows, dtype=torch.bool)
        for number in range(_NARROWINGS):
            if not len(n := is_open.nonzero()[:, 0]):
                break
            share = (inside[n] / (inside[n] - outside[n])).nan_to_num(0.5) if number % 2 == 0 or number < 3 else 0.5
            zeros[n] = torch.lerp(inner[n], outer[n], share)
            found = self._along(rows[n], steps[n], zeros[n])
            is_open[n], left, stayed = ~(found.abs() < allowed[n]), n[found < 0], n[found >= 0]
            outer[left], outside[left], inner[stayed], inside[stayed] = (
                zeros[left],
                found[found < 0],
                zeros[stayed],
                found[found >= 0],
            )
        self.meets_jumps |= not self._is_stair(rows[is_open], steps[is_open], zeros[is_open]).all()
        return zeros, ~is_open

    def flux(self, tracked: Question, shares: Tensor, ends: _Ends) -> Tensor:
        """What has the gradient that these `ends` add: each moves out by the margin's rise over its slope."""
        directions = self.directions[ends.rows]
        margins, slopes = self._slopes(tracked, ends.rows, self._at(ends.rows, directions, ends.distances))
        lengths, units = slopes.norm(dim=1), normalize(slopes, dim=1)
        crossing = (units * directions).sum(1).abs() / self._overlaps(ends.rows, units).sum(1)
        factors = shares[ends.rows] * ends.hazards * crossing / (self.chances[ends.rows] * lengths)
        return factors.nan_to_num(0, 0, 0) @ margins.double()
