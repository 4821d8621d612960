"""Where the paths go that end in a burst of prey, with the instanton drawn over them, at two horizons.

The upper row filters plain paths on the event. The lower row gets the same picture from a few guided ones.
"""

import warnings
from dataclasses import replace

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

import ldtorch as ld

BOUNDS, BINS = ((0.0, 0.42), (0.08, 0.68)), 70
# Each path is kept at this many even times, and the colours span this many decades of their density.
SLICES, DECADES = 101, 3


def draw(ax: Axes, result: ld.Estimate, instanton: ld.Instanton, title: str) -> None:
    """The weighted density of a result's paths in the plane of prey and predators."""
    if result.hits:
        points = result.paths.states.flatten(0, 1).cpu().numpy()
        weights = result.paths.weights.repeat(len(result.paths.times)).cpu().numpy()
        density, *edges = np.histogram2d(*points.T, bins=BINS, range=BOUNDS, weights=weights)
        shades = LogNorm(density.max() / 10**DECADES, density.max())
        ax.pcolormesh(*edges, np.ma.masked_less(density.T, shades.vmin), norm=shades, cmap="Blues")
    ax.plot(*instanton.path.detach().cpu().T, color="crimson", label="instanton")
    ax.set(xlim=BOUNDS[0], ylim=BOUNDS[1], xlabel="prey", ylabel="predators")
    ax.set_title(f"{title}: {result.hits} of {result.samples:,} paths", fontsize="medium")


def main() -> None:
    group = ld.torchrun_group()
    study = ld.examples.Study.once(
        "lotka_volterra_paths",
        __doc__,
        quick={"samples": 2000, "guided_samples": 500, "dt": 0.05, "horizons": [1.0], "eps": [0.02]},
        samples=5_000_000,
        guided_samples=20_000,
        horizons=[1.0, 10.0],
        eps=[0.005, 0.004],
        threshold=0.35,
        dt=0.01,
    )
    columns = len(study.horizons)
    figure, axes = pyplot.subplots(2, columns, figsize=(4.6 * columns, 7.5), layout="constrained", squeeze=False)
    for column, horizon, eps in zip(axes.T, study.horizons, study.eps, strict=True):
        problem = ld.examples.lotka_volterra_problem(horizon=horizon, steps=round(horizon / study.dt))
        problem = replace(problem, start=study.tensor(problem.start))
        instanton = ld.find_instanton(problem, above=study.threshold)
        runs = {"monte_carlo": study.samples, "importance": study.guided_samples}
        for ax, (method, samples) in zip(column, runs.items(), strict=True):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ld.AccuracyWarning)  # the report gives the hits and the failures
                result = ld.estimate(
                    problem,
                    above=study.threshold,
                    eps=eps,
                    method=method,
                    samples=samples,
                    guide=instanton,
                    paths=np.linspace(0, horizon, SLICES),
                    seed=study.seed,
                    group=group,
                    **study.tracked(f"{method}_{horizon:g}"),
                )
            study.report(
                f"T = {horizon:g}, ε = {eps:g}, {method}: P = {result.value:.3e} ± {result.std_error:.1e} from "
                f"{result.hits} hits in {result.samples} paths, of which {result.failures} turned NaN",
                value=result.value,
            )
            draw(ax, result, instanton, f"T = {horizon:g}, {method}")
    axes[0, 0].legend(frameon=False)
    study.picture("lotka_volterra_paths", figure)


if __name__ == "__main__":
    main()
