"""Whole tail curves from prefactors, against sampling: a burst of prey, an epidemic, and a tall wave."""

from dataclasses import replace

import torch
from matplotlib import pyplot

import ldtorch as ld


def main() -> None:
    study = ld.examples.Study.once(
        "tail_curves",
        __doc__,
        quick={"thresholds": 2, "sampled": 1, "samples": 300, "points": 16, "wave": 0.02, "rtol": 1e-3},
        thresholds=7,
        sampled=3,
        samples=4000,
        points=64,
        wave=0.1,
        rtol=1e-5,
    )
    cases = {
        "Lotka–Volterra": (ld.examples.lotka_volterra_problem(horizon=1.0, steps=400), 0.004, 0.25, 0.45),
        "SIR": (ld.examples.sir_problem(), 0.1, 0.19, 0.22),
        "KdV": (
            ld.examples.kdv_problem(points=study.points, width=0.3),
            0.2 * study.wave,
            0.5 * study.wave,
            study.wave,
        ),
    }
    figure, panels = pyplot.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    for index, (ax, (name, (problem, eps, low, high))) in enumerate(zip(panels.flat, cases.items(), strict=False)):
        problem = replace(problem, start=study.tensor(problem.start))
        levels = torch.linspace(low, high, study.thresholds, dtype=torch.float64)
        curve = ld.tail_probability(problem, above=levels, eps=eps, rtol=study.rtol, **study.tracked(f"curve_{index}"))
        study.save(f"curve_{index}", curve)
        rows = torch.linspace(len(levels) - 1, 0, study.sampled).long().tolist()
        estimates = {float(levels[row]): sample(study, name, problem, curve, row) for row in rows}
        ld.plot.tail(curve, estimates, ax=ax).set_title(f"{name}, ε = {eps:g}")
        if index == 0:
            scatter = ld.find_fluctuations(problem, curve.instantons[-1][0])
            ld.plot.tube(scatter, eps=eps, names=["prey", "predators"], ax=panels[1, 1])
    study.picture("tail_curves", figure)


def sample(
    study: ld.examples.Study, name: str, problem: ld.Problem, curve: ld.TailProbability, row: int
) -> ld.Estimate:
    """Sample one point of the curve, guided by its instantons, and report how the two compare."""
    level, eps = float(curve.threshold[row]), float(curve.eps[row])
    options = {"samples": study.samples, "seed": study.seed, "method": "importance"}
    sampled = ld.estimate(problem, above=level, eps=eps, guide=list(curve.instantons[row]), **options)
    ratio = (curve.log_value[row] - sampled.log_value + sampled.step_bias).exp()
    study.report(
        f"{name} above {level:.3g}: {curve.value[row]:.3e}, which is {ratio:.3f} ± {sampled.relative_error:.3f} of the "
        "sampled value",
        ratio=ratio,
    )
    return sampled


if __name__ == "__main__":
    main()
