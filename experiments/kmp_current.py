"""A large current through the KMP model on a ring, which a travelling wave carries more cheaply than a flat profile."""

import math
from dataclasses import replace

import numpy as np
import torch
from matplotlib import pyplot

import ldtorch as ld


def speed_of(wave: ld.Instanton) -> float:
    """From the phase of the longest wave, over the middle fifth of the time."""
    times, phases = wave.times.cpu().numpy(), torch.fft.rfft(wave.path)[:, 1].angle().cpu().numpy()
    middle = abs(times / times[-1] - 0.5) <= 0.1
    return -np.polyfit(times[middle], np.unwrap(phases[middle]), 1)[0] / (2 * math.pi)


def main() -> None:
    quick = {"points": 8, "current": 3.0, "horizons": [0.01, 0.02], "rtol": 1e-2}
    defaults = {"points": 32, "current": 10.0, "horizons": [0.3, 0.5], "rtol": 1e-4}
    study = ld.examples.Study.once("kmp_current", __doc__, quick, **defaults)
    waves, flat = [], study.current**2 / 4
    for horizon in study.horizons:
        problem = ld.examples.kmp_problem(horizon=horizon, points=study.points)
        problem, options = replace(problem, start=study.tensor(problem.start)), study.tracked(f"horizon_{horizon:g}")
        waves.append(wave := ld.find_instanton(problem, target=study.current, starts=1, rtol=study.rtol, **options))
        study.report(
            f"T = {horizon:g}: action {wave.action:.5f} ± {wave.action_error:.0e}, against {flat * horizon:g} for a "
            "flat profile",
            action=wave.action,
        )
    # The wave takes a while to form and to fade, which the difference of two horizons leaves out.
    span = study.horizons[-1] - study.horizons[-2]
    rate, error = (wave.action - waves[-2].action) / span, (wave.action_error + waves[-2].action_error) / span
    study.report(f"cost a unit of time {rate:.4f} ± {error:.0e} (flat: {flat:g}), at a speed of {speed_of(wave):.3f}")
    study.save("instanton", wave)

    grid = problem.model.grid
    figure, (history, profile) = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    ld.plot.space_time(wave, grid, ax=history).set_title(f"the density under a current of {study.current:g}")
    ld.plot.field(wave, grid, time=horizon / 2, ax=profile, label=f"travelling wave: {rate:.2f} a unit of time")
    profile.axhline(1, linestyle=":", color="0.5", label=f"flat profile: {flat:g}")
    profile.set(ylabel="density", ylim=(0, 3.5), title=f"t = {horizon / 2:g}")
    profile.legend(frameon=False, loc="upper left")
    study.picture("kmp_current", figure)


if __name__ == "__main__":
    main()
