"""Picking the method of the least relative variance for each particle, by pilot runs."""

import math
from dataclasses import dataclass, replace

from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.sampling.estimators.cloning import Cloning
from ldtorch.sampling.estimators.independent import Importance, MonteCarlo, independent
from ldtorch.sampling.estimators.mixture import Mixture
from ldtorch.sampling.estimators.sampler import Sampler, SamplingMethod
from ldtorch.sampling.estimators.splitting import Splitting
from ldtorch.sampling.estimators.witness import is_clearly_above, tilted_run
from ldtorch.sampling.guides.task import SMALL_SAMPLE, Task
from ldtorch.sampling.smc.rounds import Rounds
from ldtorch.sampling.smc.tally import Tally

_PILOT, _WITNESSES = 1000, 8000
# A pilot whose effective sample size is this share of its particles cannot be beaten by much.
_AMPLE = 0.15
# With a smaller share than this, the weights may have a tail that the pilot has not seen.
_POOR = 0.02
_FEWEST_EFFECTIVE = 4
_SPARSE = 0.08  # the same, when the routes are so many that some are likely missing. A pilot overrates it twofold
# A failing method errs low. So one is passed over if another's answer is higher by this many standard errors.
_DISAGREEMENT = 3.0
# Feedback is paid for each copy of an instanton. With no more than these it may still be far better than none.
_FEW_COPIES = 4


@dataclass(frozen=True)
class AutoSampling(SamplingMethod):
    """Try the methods on a small pilot run, and take the one with the least error for the particles.

    The pilot's particles are not used again, so the choice leaves the estimate unbiased.
    """

    name = "auto"

    def prepare(self, task: Task, rounds: Rounds) -> Sampler:
        if task.max_steps is not None:  # a plain pilot might spend its whole budget, and splitting is never much worse
            return (Splitting() if task.guide.push is None else Importance()).prepare(task, rounds)
        if task.kernel.functional.is_costly and task.guide.trouble is None:  # a pilot would cost more than the run
            return Importance().prepare(task, rounds)
        if Mixture.serves(task):  # its pilot has seen the event, so no other is needed
            mixture = Mixture(task, rounds)
            if not (mixture.is_efficient or _sees_more(mixture, rounds)):
                return mixture.pilot.sampler()
            if not mixture.minimisers:
                return MonteCarlo().prepare(task, rounds)
            return independent(mixture.audited(), mixture, Importance.name)
        guide = task.guide
        if guide.is_partial:  # a pilot is too small to show what the routes leave out
            return Splitting().prepare(task, rounds)
        methods: list[SamplingMethod] = [MonteCarlo()]
        if guide.push is not None:
            methods = [Importance(), MonteCarlo()]
        elif guide.references:
            has_feedback = isinstance(task.kernel.system.noise, GaussianNoise) and guide.has_momenta
            has_feedback &= not guide.is_timeless or len(guide.references) <= _FEW_COPIES
            other = Importance("feedback" if guide.is_timeless else "control")  # the one that is not the default
            methods = [Importance(), *[other] * has_feedback, MonteCarlo()]
            methods += [Cloning()] * bool(task.kernel.system.controls and task.steps)
        methods.append(Splitting())
        ready: dict[int, Sampler] = {}
        best = rounds.ranks.first(lambda: _pick(task, methods, rounds.alone(), ready))
        return ready[best] if best in ready and ready[best].members == 1 else methods[best].prepare(task, rounds)


def _sees_more(mixture: Mixture, rounds: Rounds) -> bool:
    """Whether subset simulation has lost a narrow part of the event, by which a mixture is then misjudged too."""
    if not mixture.minimisers:
        return False
    seen = tilted_run(mixture.task, mixture, _WITNESSES, rounds.side_stream(_WITNESSES))
    return is_clearly_above(seen, mixture.log_probability + 1)


def _pick(task: Task, methods: list[SamplingMethod], rounds: Rounds, ready: dict[int, Sampler]) -> int:
    """The index of the best method. They are tried in order, for as long as none is good enough. Splitting is last."""
    count = min(max(task.capacity(), SMALL_SAMPLE), _PILOT)
    trial, last = replace(task, samples=count), len(methods) - 1
    pilots: dict[int, Tally] = {}
    guide = task.guide
    may_miss = guide.is_crowded or (guide.is_timeless and not guide.is_audited) or bool(guide.caveats)
    for index, method in enumerate(methods):
        efficiency = max(map(_efficiency, pilots.values()), default=0.0)
        is_check = index == last and may_miss  # it alone can see a route that was missed
        if efficiency >= (_AMPLE if isinstance(method, (Importance, MonteCarlo)) else _POOR) and not is_check:
            continue
        if index == last and not pilots:  # no other has seen the event, so there is nothing to compare
            return last
        sampler = ready[index] = method.prepare(trial, rounds)
        stream, wanted, pilot = rounds.side_stream(2 + index), count // sampler.members, Tally()
        for first in range(0, wanted, sampler.capacity):
            drawn = sampler.draw(min(sampler.capacity, wanted - first), stream)
            pilot += replace(drawn, logs=(), paths=(), arrivals=(), held=())
        # A few plain hits are luck, and would speak against the methods that are right.
        if _efficiency(pilot) if isinstance(method, MonteCarlo) else pilot.hits:
            pilots[index] = pilot
    return best_pilot(pilots, {index: ready[index].cost for index in pilots}, last if may_miss else None)


def best_pilot(pilots: dict[int, Tally], costs: dict[int, float], check: int | None) -> int:
    """The most efficient of the `pilots` whose answers are credible, or the highest if none can tell its error.

    The `check` needs no routes. It wins where the others are sparse, but only if it can tell its own error.
    """
    lows = {index: _log_bound(pilot, -_DISAGREEMENT) for index, pilot in pilots.items()}
    credible = {
        index: _efficiency(pilot)
        for index, pilot in pilots.items()
        if _log_bound(pilot, _DISAGREEMENT) >= max(lows.values())
    }
    if not any(credible.values()):
        return max(lows, key=lows.__getitem__)
    if check is not None and credible.get(check) and max(credible.values()) <= _SPARSE:
        return check
    return max(credible, key=lambda index: (credible[index], -costs[index]))


def _efficiency(pilot: Tally) -> float:
    """One over one plus the relative variance for each particle. It is zero if the pilot saw too little to tell."""
    if min(pilot.replicates.effective, pilot.weights.effective) < _FEWEST_EFFECTIVE:
        return 0.0
    count = pilot.weights.count
    return min(1 / (1 + pilot.replicates.relative_error**2 * count), pilot.weights.effective / count)


def _log_bound(pilot: Tally, errors: float) -> float:
    moments = pilot.replicates
    return moments.log_mean + errors * moments.relative_error if moments.mean > 0 else -math.inf
