"""The most likely way to a strong vortex in two-dimensional flow, each grid starting from the one before."""

from dataclasses import replace

from matplotlib import pyplot

import ldtorch as ld


def main() -> None:
    quick = {"points": [24], "target": 1.0, "rtol": 1e-2}
    study = ld.examples.Study.once("navier_stokes_2d", __doc__, quick, points=[64, 128], target=10.0, rtol=1e-4)
    instanton = None
    for points in study.points:
        problem = ld.examples.navier_stokes_2d_problem(points=points)
        problem, grid = replace(problem, start=study.tensor(problem.start)), problem.model.grid
        instanton = ld.find_instanton(
            problem, target=study.target, guess=instanton, rtol=study.rtol, keep=5, **study.tracked(f"grid_{points}")
        )
        study.report(
            f"{points}²: action {instanton.action:.8f} ± {instanton.action_error:.1e} on {instanton.steps} steps, "
            f"spectral tail {instanton.spectral_tail:.1e}",
            action=instanton.action,
        )
    study.save("instanton", instanton)

    figure, panels = pyplot.subplots(2, 2, figsize=(8, 6.5), layout="constrained")
    for row, quantity in zip(panels, ("path", "control"), strict=True):
        for ax, time in zip(row, (problem.horizon / 2, problem.horizon), strict=True):
            ld.plot.field(instanton, grid, quantity=quantity, time=time, ax=ax)
            ax.set_title(f"{'vorticity' if quantity == 'path' else 'noise'} at t = {time:g}")
    study.picture("navier_stokes_2d", figure)


if __name__ == "__main__":
    main()
