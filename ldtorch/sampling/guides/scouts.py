"""Draws of the noise that look for what the known routes leave out. They need no gradient.

The noise is raised until draws reach the event. A route with the control `c` explains a hit `x` if `x·c` is nearly
`‖c‖²`, since its tilt then gives that hit a modest weight. The draws are centred on the other hits while the noise is
lowered again, by the cross-entropy method (Rubinstein, 1999) with tempered weights.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.numerics.replay import Index, Tensors, entry, repeat
from ldtorch.sampling.guides.guide import EXPLAINED
from ldtorch.sampling.guides.question import Question
from ldtorch.sampling.guides.references import replayer_for
from ldtorch.sampling.guides.task import LARGE_SAMPLE, SMALL_SAMPLE
from ldtorch.sampling.smc.rounds import chunk_size
from ldtorch.sampling.streams import Stream

# At first the cheapest known route lies so many deviations of the noise away, and one draw in 25 arrives by it.
_FIRST_LEAD = 1.75
# The noise is held over spans of time: as many as leave so many draws to each number, but no fewer than the second.
_DRAWS_A_NUMBER, _FEWEST_SPANS = 4, 8
# The centre follows at least so many of the hits that are explained least.
_FOLLOWED = 32
# The weights are tempered to this spread of their logarithms, and to at most this power, which parts mirror images.
_SPREAD, _GREATEST_POWER = 1.5, 0.5
# The noise is lowered while this share of the draws hit.
_AMPLE = 0.2
# With no route to go by, the noise is raised by this factor, at most so often.
_RAISE, _RAISINGS = 1.4, 14
# A centre is at rest when a pass gains less than this many ε, or after so many.
_REST, _MOST_PASSES = 0.2, 80
# Draws have a route of their own if no other explains this share of their hits.
_APART = 0.9


class Centre(NamedTuple):
    """The mean `control` of draws of the variance `eps`. Their finite number adds about `blur` to its square."""

    control: Tensor
    eps: float
    blur: float
    unexplained: float
    """The share of their hits that no route explains. Near 1 they have a route of their own, and are no fringe."""


def cooled(centres: Iterator[Centre], eps: float) -> Centre | None:
    """The centre once it has come to rest at the noise `eps`, unless it is on the fringe of a known route."""
    centre, action = None, math.inf
    for centre in islice(centres, _MOST_PASSES):
        before, action = action, float(centre.control @ centre.control) / 2
        is_resting = math.isclose(centre.eps, eps) and before - action < _REST * eps
        if centre.unexplained < (_APART if is_resting else 1 / 2):
            return None
        if is_resting:
            break
    return centre


class Scouts:
    """Draws for a threshold `question` about Gaussian noise, on the grid of `problem`. They are always the same."""

    def __init__(self, problem: ControlProblem, question: Question) -> None:
        self.problem, self.question, self.stream = problem, question, Stream(0, 2, problem.times)
        self.count = min(max(chunk_size(problem.stepper.width, problem.times), SMALL_SAMPLE), LARGE_SAMPLE)
        self.inputs, self.noises = problem.system.initial.inputs, problem.system.controls
        spans = min(max(self.count // _DRAWS_A_NUMBER // self.noises, _FEWEST_SPANS), problem.steps)
        self.spans = [step * spans // problem.steps for step in range(problem.steps)]
        self._spans = torch.arange(problem.steps, device=problem.times.device) * spans // problem.steps
        self._advance, self._replayer = problem.stepper.evenly(problem.times[1]), replayer_for(problem, self.count)
        is_within = self._spans == torch.arange(spans, device=problem.times.device)[:, None]
        self.basis = is_within.to(problem.times) / is_within.to(problem.times).sum(1, keepdim=True).sqrt()
        """`(spans, steps)`, with orthonormal rows."""

    def likeliest(self) -> Tensor | None:
        """The mean control on the route that the draws take when none is known. None if they arrive often, or never."""
        eps, size = self.question.kernel.eps, self.inputs + len(self.basis) * self.noises
        for raising in range(_RAISINGS):
            sigma = eps**0.5 * _RAISE**raising
            if self._hit(sigma * self.stream.increments(self.count, size).to(self.basis)).sum() >= _FOLLOWED / 4:
                nowhere, unreached = self.basis.new_zeros(1, size), self.basis.new_full((1,), math.inf)
                centre = cooled(self._centres(nowhere, unreached, sigma), eps) if raising else None
                return centre and centre.control
        return None

    def centres(self, known: Tensor, reaches: Tensor) -> Iterator[Centre]:
        """Ever better centres, for as long as any hit `x` has `x·c` short of the `reaches` of all `known` controls."""
        eps, routes = self.question.kernel.eps, self._held(known)
        sigma = max(float((known.square().sum(1) / routes.norm(dim=1)).min()) / _FIRST_LEAD, eps**0.5)
        return self._centres(routes, reaches, sigma)

    def _centres(self, routes: Tensor, reaches: Tensor, sigma: float) -> Iterator[Centre]:
        eps = self.question.kernel.eps
        centre, blur = torch.zeros_like(routes[0]), 0.0
        while True:
            normals = self.stream.increments(self.count, len(centre)).to(centre)
            is_hit = self._hit(draws := centre + sigma * normals)
            deficits = (reaches - draws @ routes.T).amin(1).masked_fill(~is_hit, -math.inf)
            bar = deficits.topk(_FOLLOWED).values[-1].clamp(EXPLAINED * eps, EXPLAINED * sigma**2)
            # Masks keep the shapes fixed, so that a pass waits for the device once.
            is_followed, pulls = deficits >= bar, normals @ centre / sigma
            followed = pulls.masked_fill(~is_followed, math.nan)
            tempered = (_SPREAD / (followed - followed.nanmean()).square().nanmean().sqrt()).clamp(max=_GREATEST_POWER)
            weights = (-tempered * pulls).masked_fill(~is_followed, -math.inf).softmax(0)
            figures = is_hit.sum(), (deficits > EXPLAINED * eps).sum(), tempered, weights @ weights
            hits, unexplained, power, unevenness = torch.stack([each.double() for each in figures]).tolist()
            if not unexplained:
                return
            centre = centre + sigma * weights @ normals
            blur = (1 - power) ** 2 * blur + len(centre) * sigma**2 * unevenness
            yield Centre(self._control(centre), sigma**2, blur, unexplained / hits)
            sigma = max(sigma * (1 - power / 2 * (hits >= _AMPLE * self.count)), eps**0.5)

    def _held(self, controls: Tensor) -> Tensor:
        """The coordinates of `controls` `(count, size)` among those that are held over each span."""
        inputs, pieces = self.problem.split(controls)
        return torch.cat([inputs, (self.basis @ (pieces[..., : self.noises] * self.problem.root_dt)).flatten(1)], 1)

    def _control(self, held: Tensor) -> Tensor:
        means = self.basis.T @ held[self.inputs :].view(-1, self.noises) / self.problem.root_dt
        return self.problem.join(held[: self.inputs], pad(means, (0, self.noises)))

    def _hit(self, held: Tensor) -> Tensor:
        heights = self.basis.amax(1, keepdim=True) / self.problem.root_dt[0]
        pieces = pad(held[:, self.inputs :].unflatten(1, (-1, self.noises)) * heights, (0, self.noises))
        return self._hits(held[:, : self.inputs], pieces.transpose(0, 1))

    def end_of(self, control: Tensor) -> float:
        """The grid point at which one `control` is sure of the event, or infinity."""
        problem, question, kernel = self.problem, self.question, self.question.kernel
        inputs, pieces = problem.split(control)
        path = problem.engine.run(problem.launch(inputs)[0], pieces).states[1:]
        arrives = question.meets(kernel.read(problem.times[1:], path))
        if kernel.functional.avoid is not None:
            is_barred = ~(kernel.functional.avoid(problem.times[1:], path[:, : kernel.size])[:, 0] <= 0)
            arrives &= ~is_barred.cummax(0).values
        ends = torch.arange(1.0, problem.steps + 1, device=path.device).masked_fill(~arrives, math.inf)
        return float(ends.min() if question.can_settle else ends[-1])

    def _hits(self, inputs: Tensor, pieces: Tensor) -> Tensor:
        """Which of the controls, given as `pieces` for each span, are sure of the event by the horizon."""
        problem, question, kernel = self.problem, self.question, self.question.kernel

        def step(n: Index, y: Tensor, is_open: Tensor, has_hit: Tensor, pieces: Tensor) -> Tensors:
            span = self.spans[n] if isinstance(n, int) else self._spans.index_select(0, n)
            y = self._advance(entry(problem.times, n), y, entry(pieces, span))
            if kernel.functional.avoid is not None:
                is_open = is_open & (
                    kernel.functional.avoid(entry(problem.times[1:], n), y[:, : kernel.size])[:, 0] <= 0
                )
            if question.can_settle:
                has_hit = has_hit | (is_open & question.meets(kernel.read(entry(problem.times[1:], n), y)))
            return y, is_open, has_hit

        y = problem.launch(inputs)[0].expand(len(inputs), -1)
        nobody = torch.zeros_like(y[:, 0], dtype=torch.bool)
        y, is_open, has_hit = repeat(step, range(problem.steps), (y, ~nobody, nobody), (pieces,), self._replayer)
        return has_hit | (is_open & question.meets(kernel.read(problem.times[-1], y)))
