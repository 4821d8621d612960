"""Pictures of tail curves, and of the tube of paths around an instanton."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ldtorch.binding.arguments import positive_number
from ldtorch.errors import InputError
from ldtorch.fluctuations.expansion.modes import Fluctuations
from ldtorch.fluctuations.tails.tail import TailProbability
from ldtorch.plot.canvas import against_time, array, axes, flat
from ldtorch.sampling.estimators.result import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# With more coordinates than this, bands would be a tangle, and a space-time image reads better.
_MOST_BANDS = 6


def tail(
    result: TailProbability,
    estimates: Mapping[float, Estimate] | None = None,
    *,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """A tail curve against its thresholds, or against ε if there is one threshold, with `exp(−I/ε)` dotted.

    `estimates` maps places on that axis to sampled results, which are drawn with their 95% intervals and with their
    `step_bias` taken off. A table of thresholds and noise levels gives one curve for each ε.
    """
    if not isinstance(result, TailProbability) or result.value.numel() < 2:
        raise InputError("plot.tail needs a result of ld.tail_probability for an array of thresholds or of eps.")
    levels, noises, values, actions = (
        array(column).ravel() for column in (result.threshold, result.eps, result.value, result.action)
    )
    by_level = np.ptp(levels) > 0
    ax, (places, groups) = axes(ax), (levels, noises) if by_level else (noises, levels)
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        rows = rows[places[rows].argsort()]
        label = f"ε = {group:g}" if np.ptp(groups) > 0 else "with its prefactor"
        (line,) = ax.plot(places[rows], values[rows], **{"label": label, **style})
        bare = None if np.ptp(groups) > 0 else "exp(−I/ε)"
        ax.plot(places[rows], np.exp(-actions[rows] / noises[rows]), ":", color=line.get_color(), label=bare)
    if estimates:
        _sampled_points(ax, estimates)
    ax.set(xlabel="threshold" if by_level else "ε", ylabel="probability", yscale="log")
    ax.legend(frameon=False)
    return ax


def _sampled_points(ax: "Axes", estimates: Mapping[float, Estimate]) -> None:
    if not (isinstance(estimates, Mapping) and all(isinstance(each, Estimate) for each in estimates.values())):
        raise InputError("estimates must be a dict from a threshold, or an eps, to its result of ld.estimate.")
    rows = [
        np.array([float(number) for number in (each.value, *each.interval())])
        / float(each.step_bias.nan_to_num().exp())
        for each in estimates.values()
    ]
    value, low, high = np.transpose(rows)
    places = [float(place) for place in estimates]
    ax.errorbar(places, value, [value - low, high - value], fmt="ko", markersize=3, capsize=3, label="sampled")


def tube(
    result: Fluctuations,
    *,
    eps: float = 1.0,
    deviations: float = 2.0,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """The instanton inside a band of so many standard `deviations` at the noise level `eps`, for each coordinate.

    A field, or any large state, gives an image of the standard deviation over space and time instead.
    """
    if not isinstance(result, Fluctuations) or len(result.times) < 2:
        raise InputError("plot.tube needs a result of ld.find_fluctuations for a model that moves in time.")
    times, path, width = array(result.times), flat(result.path), positive_number(deviations, "deviations")
    spread = np.sqrt(positive_number(eps, "eps") * flat(result.variance))
    if path.shape[1] > _MOST_BANDS:
        return against_time(ax, times, spread, names, "x", "standard deviation", style, _MOST_BANDS)[0]
    ax, lines = against_time(ax, times, path, names, "x", "state", style)
    for line, centre, half in zip(lines, path.T, width * spread.T, strict=True):
        ax.fill_between(times, centre - half, centre + half, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_title(f"± {width:g} standard deviations at ε = {eps:g}")
    ax.legend(frameon=False)
    return ax
