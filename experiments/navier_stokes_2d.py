"""The most likely way to a sharp front of vorticity in two-dimensional flow, with advection and without it."""

import warnings
from dataclasses import replace

from matplotlib import pyplot

import ldtorch as ld

SHARES = (0.25, 0.5, 0.75, 1.0)


def main() -> None:
    quick = {"points": [16], "target": 1.0, "rtol": 1e-2, "steps": 4}
    defaults = {"points": [48, 64, 128], "target": 24.0, "rtol": 1e-4, "steps": 32}
    study = ld.examples.Study.once("navier_stokes_2d", __doc__, quick, **defaults)

    def question(points: int) -> ld.Problem:
        problem = ld.examples.navier_stokes_2d_problem(points=points, observable="gradient", steps=study.steps)
        return replace(problem, start=study.tensor(problem.start))

    coarse = question(study.points[0])
    flow, options = coarse.model, {"starts": 1, "rtol": study.rtol, "keep": 5}
    still = replace(coarse, model=ld.SPDE(flow.grid, flow.linear, spectrum=flow.spectrum))
    linear, instanton, ratios = ld.find_instanton(still, target=study.target, **options), None, {}
    for points, share in [(study.points[0], share) for share in SHARES] + [(n, 1.0) for n in study.points[1:]]:
        problem, target, stage = question(points), share * study.target, f"grid_{points}_{share:g}"
        with warnings.catch_warnings():
            if points != study.points[-1] or study.quick:
                warnings.filterwarnings("ignore", "The grid of")
            instanton = ld.find_instanton(problem, target=target, guess=instanton, **options, **study.tracked(stage))
        ratios[target] = float(instanton.action / linear.action) / share**2
        study.report(
            f"gradient {target:g} at {points}²: action {instanton.action:.4f} ± {instanton.action_error:.0e}, "
            f"{ratios[target]:.3f} of the linear one; spectral tail {instanton.spectral_tail:.0e}",
            action=instanton.action,
        )
    study.save("instanton", instanton)

    figure, panels = pyplot.subplots(2, 2, figsize=(8.8, 6.4), layout="constrained")
    grid, ((early, late), (without, curve)) = problem.model.grid, panels
    for ax, time in ((early, problem.horizon / 2), (late, problem.horizon)):
        ld.plot.field(instanton, grid, time=time, ax=ax).set_title(f"vorticity at t = {time:g}")
    ld.plot.field(grid.interpolate(linear.path[-1]), grid, ax=without).set_title("the same event without advection")
    curve.plot([0, *ratios], [1, *ratios.values()], "o-")
    curve.axhline(1, linestyle=":", color="0.5")
    curve.set(xlabel="∂ω/∂x at the origin", ylabel="action over that without advection")
    study.picture("navier_stokes_2d", figure)


if __name__ == "__main__":
    main()
