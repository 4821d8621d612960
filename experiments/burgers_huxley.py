"""Nucleation in the Burgers–Huxley equation: from u = −1 to u = 1 through a lopsided critical nucleus."""

from matplotlib import pyplot

import ldtorch as ld


def main() -> None:
    quick = {"points": 64, "rtol": 1e-3}
    study = ld.examples.Study.once(
        "burgers_huxley", __doc__, quick, points=256, slices=100, alpha=0.25, kappa=0.01, rtol=1e-5
    )
    model = ld.examples.burgers_huxley(points=study.points, alpha=study.alpha, kappa=study.kappa)
    start = study.tensor([-1.0] * study.points)
    route = ld.find_transition(
        model, start, -start, points=study.slices, rtol=study.rtol, **study.tracked("nucleation")
    )
    study.report(f"action {route.action:.6f} ± {route.action_error:.1e}; a uniform flip costs 0.5", action=route.action)
    study.save("nucleation", route)

    figure, (history, profiles, density) = pyplot.subplots(1, 3, figsize=(11.5, 3.5), layout="constrained")
    ld.plot.space_time(route, model.grid, ax=history)
    for state in route.path[:: study.slices // 10]:
        ld.plot.field(state, model.grid, color="0.7", linewidth=1, ax=profiles)
    if route.saddle is not None:
        ld.plot.field(route.saddle, model.grid, color="C3", label="saddle", ax=profiles).legend(frameon=False)
    ld.plot.action_density(route, ax=density)
    study.picture("burgers_huxley", figure)


if __name__ == "__main__":
    main()
