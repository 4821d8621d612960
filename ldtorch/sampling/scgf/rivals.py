"""Other places where tilted paths may live: a well, a running state or a cycle that selection alone would not reach.

A population tells the growth of the place that it is in, and `Λ` is the greatest of those. So a second one begins under
noise so strong that it goes wherever it gains most, and is cooled in stages, with a new guide at each.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.sampling.scgf.pilot import GrowthPilot, Plan
from ldtorch.sampling.scgf.trial import REACH, Trial

_STAGES = 4
# A rival lives elsewhere if this share of it is beyond the reach of the other's states.
_STRAYS = 0.02
# It may grow faster if it did so by this many standard errors. A false alarm costs only time.
_AHEAD = 2.0


def with_rivals(pilot: GrowthPilot, plan: Plan) -> Plan:
    """The `plan`, with one more population for each multiplier at which a rival may grow faster."""
    if plan.heat == 1:
        return plan
    pilot = replace(pilot, periods=plan.periods)
    rival, own = _cooled(pilot, plan), plan.states
    spreads = [pilot.tilted.growth(each.trial, each.states).std(1) for each in (plan, rival)]
    is_ahead = rival.rates - plan.rates > _AHEAD * torch.hypot(*spreads) / math.sqrt(own.shape[1])
    is_far = (rival.states - own.mean(1, keepdim=True)).abs() > REACH * own.std(1, keepdim=True)
    is_elsewhere = (is_far & plan.used).any(-1).double().mean(1) > _STRAYS
    # A guide that is fitted in one well of an angle knows nothing of rare slips to the next.
    is_kept = (is_ahead | is_elsewhere | bool(plan.periods)) & _is_sound(rival)
    if not is_kept.any():
        return plan

    def joined(first: Tensor, second: Tensor) -> Tensor:
        return torch.cat([first, second[is_kept]])

    trial = Trial(*map(joined, vars(plan.trial).values(), vars(rival.trial).values()))
    plan = replace(plan, trial=trial, states=joined(own, rival.states), owners=joined(plan.owners, plan.owners))
    return replace(pilot, multipliers=pilot.multipliers[plan.owners]).paced(plan)


def _cooled(pilot: GrowthPilot, plan: Plan) -> Plan:
    """The population that has come down from the plan's `heat`. One that blows up on the way begins again."""
    fresh = rival = replace(plan, trial=pilot.tilted.flat(plan.states), interval=1)
    for stage in range(_STAGES, 0, -1):
        hot = pilot.heated(plan.heat ** (stage / _STAGES))
        rival, seen, _ = hot.settle(rival)
        if pilot.has_generator:
            rival = replace(rival, trial=hot.tilted.refitted(rival.trial, seen, plan.used))
        rival = rival.where(_is_sound(rival), fresh)
    # The last warm states stay in the fit, so that the guide also holds where cold paths seldom go.
    return pilot.fitted(rival, 1, seen)


def _is_sound(plan: Plan) -> Tensor:
    return plan.rates.isfinite() & plan.states.isfinite().flatten(1).all(1)
