"""The most likely precursor of a rogue wave on deep water, and its tail against sampling."""

import torch
from matplotlib import pyplot

import ldtorch as ld


def plain_tail(problem: ld.Problem, study: ld.examples.Study, heights: torch.Tensor) -> torch.Tensor:
    """`P(Re ψ ≥ height)` from unweighted seas. The sea is homogeneous, so every point of each counts."""
    options = {"samples": study.seas, "steps": study.steps, "times": [study.horizon], "seed": study.seed}
    seas = ld.simulate(problem.model, problem.start, study.horizon, **options, **study.tracked("seas")).states
    return torch.stack([(seas.real >= height).double().mean() for height in heights])


def main() -> None:
    quick = {"heights": [4.0], "horizon": 0.2, "steps": 4, "samples": 200, "seas": 200}
    defaults = {"heights": [3.0, 4.0, 5.0, 6.0], "rms": 0.25, "horizon": 2.0, "steps": 24}
    study = ld.examples.Study.once("rogue_wave", __doc__, quick, **defaults, samples=1000, seas=4000)
    sea = {"rms": study.tensor(study.rms), "dtype": study.dtype}
    problem = ld.examples.deep_sea_problem(horizon=study.horizon, steps=study.steps, **sea)
    predicted, sampled = [], []
    for height in study.heights:
        level, stage = height * study.rms, f"height-{height:g}"
        predicted.append(
            ld.tail_probability(problem, above=level, starts=1, rtol=1e-4, **study.tracked(f"{stage}-tail"))
        )
        wave = predicted[-1].instantons[0]
        options = {"samples": study.samples, "seed": study.seed, "method": "importance", "guide": wave, "starts": 1}
        sampled.append(ld.estimate(problem, above=level, **options, **study.tracked(f"{stage}-estimate")))
        study.report(
            f"{height:g} rms: action {wave.action:.3f} (linear {height**2 / 2:.3f}), P = {predicted[-1].value:.3e} "
            f"from the instanton, {sampled[-1].value:.3e} ± {sampled[-1].relative_error:.1%} sampled",
            predicted=predicted[-1].value,
            sampled=sampled[-1].value,
        )
    study.save("instanton", wave)

    grid = problem.model.drift.grid
    figure, (profiles, tail) = pyplot.subplots(1, 2, figsize=(10, 3.8), width_ratios=(3, 2), layout="constrained")
    ld.plot.field(wave.path[0] / study.rms, grid, ax=profiles, label="precursor, t = 0")
    ld.plot.field(wave.path[-1] / study.rms, grid, ax=profiles, label=f"t = {study.horizon:g}")
    profiles.set(ylabel="|ψ| / rms")
    profiles.legend(frameon=False)
    scale = torch.linspace(2, max(study.heights), 25, dtype=torch.float64)
    plain = plain_tail(problem, study, study.tensor(scale * study.rms)).cpu()
    tail.plot(scale, torch.special.log_ndtr(-scale).exp(), ":", color="0.5", label="linear sea")
    tail.plot(scale[plain > 0], plain[plain > 0], color="0.2", label="plain sampling")
    tail.plot(study.heights, [float(p.value) for p in predicted], "o", fillstyle="none", ms=9, label="instanton")
    values, errors = ([float(getattr(estimate, name)) for estimate in sampled] for name in ("value", "std_error"))
    tail.errorbar(study.heights, values, errors, fmt=".", label="importance sampling")
    tail.set(yscale="log", xlabel="height / rms", ylabel="probability of exceeding it")
    tail.legend(frameon=False)
    study.picture("rogue_wave", figure)


if __name__ == "__main__":
    main()
