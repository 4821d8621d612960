"""The two tails of the height of a KPZ interface, each extrapolated to a fine grid."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib import pyplot

import ldtorch as ld


def solve(study: ld.examples.Study, height: float, points: int, guess: ld.Instanton | None) -> ld.Instanton:
    problem = ld.examples.kpz_problem(points=points)
    problem, options = replace(problem, start=study.tensor(problem.start)), study.tracked(f"{height:g}_{points}")
    return ld.find_instanton(problem, target=height, guess=guess, starts=1, rtol=study.rtol / 50, keep=2, **options)


def main() -> None:
    quick = {"heights": [-0.5], "points": 16, "rtol": 0.2}
    defaults = {"heights": [-10.0, -6.0, -3.0, -1.0, 1.0, 3.0, 6.0, 10.0], "points": 32, "rtol": 5e-3}
    study = ld.examples.Study.once("kpz_tails", __doc__, quick, **defaults)
    figure, (profiles, tails) = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    actions = []
    for height in study.heights:
        limit = ld.refine_grid(partial(solve, study, height), study.points, study.rtol)
        actions.append(float(limit.value))
        study.report(
            f"height {height:g}: action {limit.value:.5f} ± {limit.error:.0e} at order {limit.order:.2f}, from "
            f"{limit.results[-1].action:.5f} on {limit.points[-1]} points",
            action=limit.value,
        )
        grid = ld.examples.kpz(points=limit.points[-1]).grid
        ld.plot.field(limit.results[-1], grid, ax=profiles, color="C3" if height > 0 else "C0")
    profiles.set(ylabel="h(x, T)")
    heights = np.linspace(min(study.heights), max(study.heights), 200)
    tails.plot(heights, math.sqrt(math.pi / 8) * heights**2, ":", color="0.5", label="linear theory")
    tails.plot(study.heights, actions, "o", color="0.1", label="instantons, extrapolated")
    tails.set(xlabel="h(0, T)", ylabel="action")
    tails.locator_params(axis="x", nbins=5)
    tails.legend(frameon=False)
    study.picture("kpz_tails", figure)


if __name__ == "__main__":
    main()
