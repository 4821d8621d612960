"""The stationary tail of a system with several wells: `P = Σ πⱼ Pⱼ`, with `πⱼ` the share of time in well `j`."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError, InputError
from ldtorch.fluctuations.contribution import Contribution, doubt, total
from ldtorch.fluctuations.reporting import without_gradient
from ldtorch.fluctuations.tails.level import LevelTail
from ldtorch.fluctuations.tails.minimisers import Finder
from ldtorch.fluctuations.tails.sight import holds, way_out_of_well
from ldtorch.fluctuations.tails.wells import BEYOND_SADDLE, MARGIN, BeyondSaddle, Well, reaches
from ldtorch.fluctuations.waiting.domain import Domain
from ldtorch.instantons.result import Instanton

# The tail within the well of a finder, from its instantons at a level.
Within = Callable[[Finder, list[Instanton], Tensor], LevelTail]

_PASSING = "The event is about as likely on the way between two wells as within any, and that part is not counted."


def over_wells(wells: list[Well], finder: Finder, own: list[Instanton], level: Tensor, within: Within) -> LevelTail:
    """The tail at `level`. The first of the `wells` is the start's, and `own` are its instantons if they are known."""
    margin, parts, passing, least = MARGIN * finder.eps, [], [], math.inf
    with torch.no_grad():
        finders = [finder, *(_from(finder, well.state) for well in wells[1:])]
        inside = [bool(holds(finder, well.state, level)) for well in wells]
        hidden = [
            not is_in and way_out_of_well(each, level) is not None for each, is_in in zip(finders, inside, strict=True)
        ]
        for n in sorted(range(len(wells)), key=lambda n: (not inside[n], hidden[n], wells[n].weight)):
            well, part = wells[n], None
            if inside[n]:
                part = _all_but_the_opposite(finders[n], level, well, within)
            else:
                found = (
                    own if own and not n else _instantons(finders[n], level, least + margin - well.weight, hidden[n])
                )
                with suppress(BeyondSaddle):
                    part = within(finders[n], found, level) if found else None
                if part is None and found is not None:
                    passing.append(well.weight + float(found[0].action) if found else least)
            if part is None:
                continue
            term, share = part.term, well.share
            term = Contribution(term.log_value + share.log_value, term.error + share.error, term.doubts | share.doubts)
            parts.append(replace(part, term=term, action=part.action + well.weight))
            least = min(least, float(parts[-1].action))
    if not parts:
        raise InputError(BEYOND_SADDLE)
    is_passed = min(passing, default=math.inf) < least + margin
    parts.sort(key=lambda part: float(part.action))
    term, system = total([part.term for part in parts]), finder.bound.system
    anchors = [level, system.hamiltonian(level.new_zeros(()), system.start, 0 * system.start)]
    what, cure = "A tail over several wells", " With starts=1 it is the tail within one well, which has a gradient."
    log_value, action = (without_gradient(x, anchors, what, cure) for x in (term.log_value, parts[0].action))
    term = replace(term, log_value=log_value).doubting(doubt("passing", is_passed, _PASSING))
    return replace(parts[0], term=term, action=action, instantons=sum((part.instantons for part in parts), ()))


def _from(finder: Finder, state: Tensor) -> Finder:
    bound = finder.solver.bound
    return replace(finder, solver=replace(finder.solver, bound=replace(bound, system=bound.system.starting_at(state))))


def _instantons(finder: Finder, level: Tensor, action: float, is_hidden: bool) -> list[Instanton] | None:
    """Those from the finder's well, or None if all cost over `action`. If the event `is_hidden`, none leave it."""
    if action < math.inf and not reaches(finder, finder.bound.system.start, level, action):
        return None
    if action == math.inf or not is_hidden:
        return finder.find(level)
    with suppress(ConvergenceError):  # every route leaves the well
        return finder.find(level, (), (action, Domain(finder.bound).is_in_basin))
    return []


def _all_but_the_opposite(finder: Finder, level: Tensor, well: Well, within: Within) -> LevelTail:
    """A well that lies in the event counts whole, but for its own tail on the other side."""
    other = replace(finder, kind="below" if finder.kind == "above" else "above")
    nothing = torch.zeros_like(well.share.log_value)
    term, is_hidden = Contribution(nothing, nothing), way_out_of_well(other, level) is not None
    if found := _instantons(other, level, 2 * MARGIN * finder.eps, is_hidden):
        with suppress(BeyondSaddle):
            term = within(other, found, level).term
            term = replace(term, log_value=(-term.log_value.clamp(max=-math.log(2)).expm1()).log())
    return LevelTail(term, level.new_zeros(()), (), "riccati", 0, 0, math.nan)
