"""A tall wave of the damped Korteweg-de Vries equation, raised by noise on its longest mode alone."""

from dataclasses import replace

import torch
from matplotlib import pyplot

import ldtorch as ld


def main() -> None:
    quick = {"points": 64, "target": 0.06, "curve_points": 2, "rtol": 1e-3}
    study = ld.examples.Study.once("kdv", __doc__, quick, points=256, target=0.19841, curve_points=14, rtol=1e-6)
    problem = ld.examples.kdv_problem(points=study.points)
    problem, grid = replace(problem, start=study.tensor(problem.start)), problem.model.grid
    targets = study.target * torch.arange(1, study.curve_points + 1).double() / study.curve_points
    rates = ld.rate_function(problem, targets, rtol=max(study.rtol, 1e-3), **study.tracked("rates"))
    rtol = max(study.rtol, 1e3 * torch.finfo(study.dtype).eps)
    instanton = ld.find_instanton(
        problem, target=study.target, guess=rates.instantons[-1], rtol=rtol, **study.tracked("instanton")
    )
    study.report(
        f"F = {study.target:g}: action {instanton.action:.7f} ± {instanton.action_error:.1e}, multiplier "
        f"{instanton.multiplier:.4f}, spectral tail {instanton.spectral_tail:.1e}",
        action=instanton.action,
    )
    study.save("instanton", instanton)

    figure, ((path, control), (profiles, curve)) = pyplot.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    ld.plot.space_time(instanton, grid, ax=path)
    ld.plot.space_time(instanton, grid, quantity="control", ax=control)
    for found in rates.instantons[::-4]:
        ld.plot.field(found, grid, ax=profiles, label=f"F = {float(found.value):.3f}")
    profiles.legend(frameon=False, title="final profile")
    ld.plot.rate_function(rates, ax=curve)
    study.picture("kdv", figure)


if __name__ == "__main__":
    main()
