"""Steep gradients of Burgers' equation: finite horizons against the stationary state, and the rate function."""

import math
from dataclasses import replace

from matplotlib import pyplot

import ldtorch as ld


def main() -> None:
    quick = {"points": 80, "steps": 64, "target": -0.5, "horizons": [10.0, math.inf], "gradients": [-0.1], "rtol": 1e-3}
    study = ld.examples.Study.once(
        "burgers",
        __doc__,
        quick,
        points=256,
        steps=1000,
        target=-2.0,
        horizons=[10.0, 100.0, 1000.0, math.inf],
        gradients=[-0.2, -0.5, -1.0, -2.0, -4.0, -8.0],
        rtol=1e-4,
    )
    figure, ((path, profiles), (curve, energy)) = pyplot.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    for horizon in study.horizons:
        label = f"T = {horizon:g}"
        problem = ld.examples.burgers_problem(horizon=horizon, points=study.points)
        problem, grid = replace(problem, start=study.tensor(problem.start)), problem.model.grid
        rates = ld.rate_function(problem, study.gradients, rtol=study.rtol, **study.tracked(f"rates_{horizon:g}"))
        ld.plot.rate_function(rates, ax=curve, label=label)
        # On as many steps for each horizon. Those of a finite one are equal; an infinite one places its own.
        fixed = replace(problem, steps=study.steps)
        instanton = ld.find_instanton(fixed, target=study.target, **study.tracked(f"instanton_{horizon:g}"))
        worst = instanton.hamiltonian.abs().max()
        study.report(
            f"{label}: I(z) = {', '.join(f'{action:.6g}' for action in rates.actions)}; on {study.steps} steps "
            f"I({study.target:g}) = {instanton.action:.7f} ± {instanton.action_error:.1e} and max |H| = {worst:.1e}",
            actions=rates.actions,
            hamiltonian=worst,
        )
        ld.plot.field(instanton, grid, ax=profiles, label=label)
        energy.semilogy(instanton.hamiltonian.abs().cpu().numpy(), label=label, linewidth=1)
    study.save("instanton", instanton)
    ld.plot.space_time(instanton, grid, ax=path)
    path.set(ylim=(instanton.times[-1].item() - 20, instanton.times[-1].item()), title=label)
    energy.set(xlabel="step", ylabel="|H|", ylim=(1e-14, 1))
    for ax in (profiles, curve):
        ax.legend(frameon=False)
    study.picture("burgers", figure)


if __name__ == "__main__":
    main()
