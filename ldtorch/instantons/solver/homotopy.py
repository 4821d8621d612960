"""The way from any control to the surface `F = z`."""

import math
from collections import deque

import torch
from torch import Tensor

from ldtorch.instantons.solver.descent import Search
from ldtorch.instantons.solver.losses import Constrained, Iterate, Sample
from ldtorch.instantons.solver.penalty import by_penalty

_STAGES = 200
# A stage is trusted while it needs no more than this multiple of the move that the gradient foretold, and the
# gradient turns by no more than this angle. The move alone can come out right by chance, on another sheet.
TRUSTED_MOVE, TRUSTED_TURN = 2.5, 0.3
STAGE_TOLERANCE, STAGE_ITERATIONS = 0.1, 6
# The observable has stopped responding when this many stages add less than this share to its advance.
_STALL_STAGES, _STALL_SHARE = 5, 1e-4
# Stages crawl when they move the control by less than this share, with many more such moves to go.
_CRAWL_SHARE, _CRAWLING_STAGES = 0.03, 4


def approach(search: Search, loss: Constrained, here: Sample) -> Sample:
    """Move towards the target in stages short enough to be nearly linear, relaxing the control after each.

    That follows the minimiser as its target grows, where one leap could land in any valley. The sample that comes
    back is off the surface if the observable stopped responding.
    """
    origin, radius, crawls = here.value, math.inf, 0
    recent: deque[Tensor] = deque(maxlen=_STALL_STAGES)
    for _ in range(_STAGES):
        if loss.holds(here):
            break
        step, size = (loss.level - here.value) @ here.normals, float(here.x.norm())
        # Components that the noise ties together can be moved only part of the way.
        remaining, length = here.jacobian @ step, float(step.norm())
        if not loss.rounding * size / 10 < length < math.inf:
            break
        move = min(radius, length)
        crawls += move < _CRAWL_SHARE * size and 10 * move < length
        if crawls > _CRAWLING_STAGES:
            return by_penalty(search, loss, here)
        stage, there = _stage(loss, here, move / length * remaining, is_last=move == length)
        moved = math.inf if there is None else float((there.x - here.x).norm())
        turn = math.inf if there is None else _turn(here, there.sample)
        if there is None or moved > TRUSTED_MOVE * move or turn > TRUSTED_TURN:
            radius = move * min(0.5, max(0.25, 0.7 * TRUSTED_TURN / max(turn, 1e-9)))
            if radius <= loss.rounding * size:
                break
            continue
        if move == length:
            here, radius = there.sample, math.inf
            if loss.holds(here) or moved == 0:
                break
            continue
        here = search.minimise(stage, stage.accept(there), STAGE_ITERATIONS).point.sample
        radius = move * min(2.0, 0.8 * TRUSTED_TURN / max(turn, 1e-9))
        recent.append(here.value)
        if _has_stalled(recent, origin):
            break
    return here


def _stage(loss: Constrained, here: Sample, advance: Tensor, is_last: bool) -> tuple[Constrained, Iterate | None]:
    """The loss at a level that lies `advance` further on, and the point on its surface along the normals."""
    tolerance, gap = (loss.tolerance, loss.gap) if is_last else (STAGE_TOLERANCE, float(advance.norm()))
    stage = Constrained(loss.problem, here.value + advance, tolerance, gap)
    return stage, stage.trial(stage.at(here), torch.zeros_like(here.x))


def _has_stalled(recent: deque[Tensor], origin: Tensor) -> bool:
    gain, advance = (recent[-1] - recent[0]).norm(), (recent[-1] - origin).norm()
    return len(recent) == _STALL_STAGES and bool(gain <= _STALL_SHARE * advance)


def _turn(here: Sample, there: Sample) -> float:
    before, after = (torch.nn.functional.normalize(s.jacobian, dim=1, eps=1e-300) for s in (here, there))
    return float((after - before).norm(dim=1).nan_to_num(0).max())
