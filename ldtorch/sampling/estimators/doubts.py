"""What makes an estimate less accurate than its error bar says."""

from ldtorch.models.ensemble import EnsembleStart
from ldtorch.sampling.estimators.result import Estimate
from ldtorch.sampling.estimators.sampler import Sampler
from ldtorch.sampling.guides.importance import Guided
from ldtorch.sampling.kernels.kernel import FAILURE_CURE
from ldtorch.sampling.smc.tally import Tally

# With fewer effective particles, or groups, than this, the run cannot tell its own error.
_FEWEST_PARTICLES, _FEWEST_GROUPS = 10, 3
# Weights have collapsed when the effective particles are less than this share of the hits, unless they are this many.
_COLLAPSED_SHARE, _AMPLE = 0.02, 100
# The same for groups.
_COLLAPSED_GROUP_SHARE, _AMPLE_GROUPS = 0.15, 25
# Between the routes of a crowded guide lie rare heavy weights, so it needs this many times more.
_CROWDED_CAUTION = 4


def has_collapsed(sampler: Sampler, tally: Tally) -> bool:
    """Whether so few particles carry the estimate that its error bar cannot be trusted."""
    effective = min(tally.weights.effective, tally.ancestors)
    groups = tally.replicates.count
    enough = min(max(_FEWEST_GROUPS, _COLLAPSED_GROUP_SHARE * groups), _AMPLE_GROUPS, 0.6 * groups)
    if sampler.members > 1 and tally.replicates.effective < enough:
        return True
    fewest = min(_FEWEST_PARTICLES if sampler.members == 1 else _FEWEST_GROUPS, tally.replicates.count / 2)
    caution = _CROWDED_CAUTION if sampler.members == 1 and sampler.task.guide.is_crowded else 1
    needed = caution * min(_AMPLE, _COLLAPSED_SHARE * min(tally.hits, groups * sampler.members))
    return effective < fewest or tally.weights.effective < needed


def doubts(sampler: Sampler, tally: Tally, result: Estimate) -> list[str]:
    """Every reason why `result` is less accurate than it looks."""
    task, found = sampler.task, []
    if tally.failures:
        found.append(f"{tally.failures} particles turned NaN or infinite and count as misses. " + FAILURE_CURE)
    members = task.kernel.system.initial if isinstance(task.kernel.system.initial, EnsembleStart) else None
    if members is not None and (overlooked := members.overlooked(result.samples)) > result.std_error:
        found.append(
            f"Members of the Ensemble with a total chance of {overlooked:.2g} are too light for {result.samples} "
            "particles to draw, and the error bar leaves them out. Estimate from them separately, and add the parts."
        )
    if task.is_hopeless:
        found.append("avoid is positive at the start, so the probability is exactly 0. Check its sign.")
    elif not tally.hits:
        trouble = task.guide.trouble
        cause = "Use more samples, a guided method or a better guide or score."
        if task.guide.is_out_of_reach:
            cause = f"The event may be impossible, since no instanton reaches it either. {trouble}"
        if task.question.extreme < 0:
            cause = (
                "This asks that the whole path stays on one side of the threshold. To ask whether it ever gets there, "
                f"negate the function and the threshold, and swap above and below. {cause}"
            )
        found.append(
            f"No hits: 0 of {result.samples} particles reached the event, so the value 0 is no estimate. With 95% "
            f"confidence the answer is below the upper bound {float(result.upper_bound):.3g}. {cause}"
        )
    elif has_collapsed(sampler, tally):
        found.append(
            f"The weights have collapsed: {tally.hits} hits among {result.samples} particles have an effective sample "
            f"size of {result.effective_samples:.3g} and {tally.ancestors} ancestors, so the value is likely too low "
            "and its error bar too narrow. Use more samples, another method, or a better guide or score."
        )
    return found + _route_doubts(sampler)


def _route_doubts(sampler: Sampler) -> list[str]:
    """What particles that are pushed along the guide's routes may have missed."""
    guide = sampler.task.guide
    if guide.push is not None or not isinstance(sampler.model, Guided) or sampler.model.tilt is None:
        return []
    if guide.is_partial:
        return [
            "The routes that were found do not cover the event: it has a continuous family of them, very many, or one "
            'that no descent converges on. So the value is likely too low. Use method="splitting".'
        ]
    # At a multiplier the search's caveats say which minimum it has taken, and the least is the one that counts.
    check = ' The particles follow the routes of that search, so check the value with method="splitting", guide=False.'
    return (
        []
        if guide.is_audited or not sampler.task.question.is_threshold
        else [caveat + check for caveat in guide.caveats]
    )
