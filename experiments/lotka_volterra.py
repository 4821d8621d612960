"""The most likely burst of prey in a predator-prey model, at a short and a long horizon."""

from dataclasses import replace

import torch
from matplotlib import pyplot

import ldtorch as ld


def main() -> None:
    study = ld.examples.Study.once(
        "lotka_volterra", __doc__, quick={"curve_points": 3}, target=0.35, horizons=[1.0, 10.0], curve_points=12
    )
    figure, ((plane, path), (curve, control)) = pyplot.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    names, instantons = ["prey", "predators"], []
    for horizon in study.horizons:
        problem = ld.examples.lotka_volterra_problem(horizon=horizon)
        problem = replace(problem, start=study.tensor(problem.start))
        instanton = ld.find_instanton(problem, target=study.target, **study.tracked(f"instanton_{horizon:g}"))
        study.report(
            f"T = {horizon:g}: action {instanton.action:.8f} ± {instanton.action_error:.1e}, multiplier "
            f"{instanton.multiplier:.6f} ({instanton.steps} steps on the {instanton.engine} engine)",
            action=instanton.action,
        )
        study.save(f"instanton_{horizon:g}", instanton)
        instantons.append(instanton)
        targets = torch.linspace(0.05, 0.45, study.curve_points)
        rates = ld.rate_function(problem, targets, rtol=1e-4, **study.tracked(f"rates_{horizon:g}"))
        ld.plot.rate_function(rates, ax=curve, label=f"T = {horizon:g}")
    labels = [f"T = {horizon:g}" for horizon in study.horizons]
    ld.plot.phase_plane(problem.model, *instantons, names=names, labels=labels, ax=plane)
    ld.plot.instanton(instantons[-1], names=names, ax=path)
    ld.plot.control(instantons[-1], names=names, ax=control)
    curve.legend(frameon=False)
    study.picture("lotka_volterra", figure)


if __name__ == "__main__":
    main()
