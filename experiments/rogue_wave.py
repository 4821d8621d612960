"""The most likely precursor of a rogue wave on deep water, and its tail against sampling and a linear sea."""

from dataclasses import replace

import torch
from matplotlib import pyplot

import ldtorch as ld


def plain_tail(problem: ld.Problem, study: ld.examples.Study, heights: torch.Tensor) -> torch.Tensor:
    """`P(|ψ| ≥ height)` from unweighted seas. The sea is homogeneous, so every point of each counts."""
    options = {"samples": study.seas, "steps": study.steps, "times": [study.horizon], "seed": study.seed}
    seas = ld.simulate(problem.model, problem.start, study.horizon, **options, **study.tracked("seas")).states.abs()
    return torch.stack([(seas >= height).double().mean() for height in heights])


def main() -> None:
    quick = {"heights": [2.0], "horizon": 0.1, "steps": 2, "seas": 50}
    defaults = {"heights": [2.0, 3.0, 4.0, 5.0, 6.0, 7.0], "rms": 0.25, "horizon": 2.0, "steps": 32}
    study = ld.examples.Study.once("rogue_wave", __doc__, quick, **defaults, samples=0, seas=12_000)
    sea = {"rms": study.tensor(study.rms), "dtype": study.dtype}
    problem, wave, actions = ld.examples.deep_sea_problem(horizon=study.horizon, steps=study.steps, **sea), None, []
    # A sea turned by any phase is as likely, so a height of Re ψ has the action of that height of |ψ|.
    for height in study.heights:
        options = {"guess": wave, "starts": 1, "rtol": 1e-4, **study.tracked(f"height-{height:g}")}
        wave = ld.find_instanton(problem, above=height * study.rms, **options)
        actions.append(wave.action.detach().cpu())
        study.report(f"{height:g} rms: action {wave.action:.3f} (linear {height**2 / 2:.3f})", action=wave.action)
    study.save("instanton", wave)

    grid = problem.model.drift.grid
    figure, (profiles, tail) = pyplot.subplots(1, 2, figsize=(10, 3.8), width_ratios=(3, 2), layout="constrained")
    for time in (0.0, study.horizon / 2, study.horizon):
        ld.plot.field(replace(wave, path=wave.path / study.rms), grid, time=time, ax=profiles, label=f"t = {time:g}")
    profiles.set(ylabel="|ψ| / rms")
    profiles.legend(frameon=False)
    scale = torch.linspace(2, height, 21, dtype=torch.float64)
    plain = plain_tail(problem, study, study.tensor(scale * study.rms)).cpu()
    study.report(
        f"P(|ψ| ≥ {height:g} rms) = {plain[-1]:.1e} sampled, and {(-(scale[-1] ** 2) / 2).exp():.1e} if linear"
    )
    tail.plot(scale, (-(scale**2) / 2).exp(), ":", color="0.5", label="linear sea")
    tail.plot(scale[plain > 0], plain[plain > 0], color="0.2", label="plain sampling")
    tail.plot(study.heights, torch.stack(actions).neg().exp(), "o", fillstyle="none", ms=8, label="exp(−action)")
    if study.samples:  # a check at one point, which takes minutes
        envelope = replace(problem, observable=lambda psi: psi[len(psi) // 2].abs())
        options = {"method": "splitting", "samples": study.samples, "seed": study.seed, **study.tracked("splitting")}
        split = ld.estimate(envelope, above=height * study.rms, **options)
        study.report(f"by splitting {split.value:.1e} ± {split.relative_error:.0%}", sampled=split.value)
        tail.errorbar([height], [float(split.value)], [float(split.std_error)], fmt=".", label="splitting")
    tail.set(yscale="log", xlabel="|ψ| / rms", ylabel="probability of exceeding it")
    tail.legend(frameon=False)
    study.picture("rogue_wave", figure)


if __name__ == "__main__":
    main()
