"""A large current through the KMP model on a ring, which a travelling wave carries more cheaply than a flat profile."""

import math
from dataclasses import replace

import numpy as np
import torch
from matplotlib import pyplot

import ldtorch as ld


def plateau(wave: ld.Instanton) -> tuple[float, float]:
    """The current and the speed over the middle fifth of the time. The speed is that of the longest wave's phase."""
    middle = (wave.times / wave.times[-1] - 0.5).abs() <= 0.1
    current = -math.sqrt(2) * (wave.path * wave.control)[middle].mean()
    times, phases = wave.times[middle].tolist(), torch.fft.rfft(wave.path[middle])[:, 1].angle().tolist()
    return float(current), -np.polyfit(times, np.unwrap(phases), 1)[0] / (2 * math.pi)


def main() -> None:
    quick = {"points": 8, "current": 3.0, "horizon": 0.01, "rtol": 1e-2}
    study = ld.examples.Study.once("kmp_current", __doc__, quick, points=24, current=10.0, horizon=0.4, rtol=1e-3)
    horizon, flat = study.horizon, study.current**2 / 4
    problem = ld.examples.kmp_problem(horizon=horizon, points=study.points)
    problem = replace(problem, start=study.tensor(problem.start))
    wave, target = None, study.current
    # The wave takes a while to form and to fade. So the second solve aims lower, for the same current in between.
    for stage in ("mean", "plateau"):
        options = {"guess": wave, "starts": 1, "rtol": study.rtol, **study.tracked(stage)}
        wave = ld.find_instanton(problem, target=target, **options)
        current, speed = plateau(wave)
        study.report(
            f"mean current {target:.3f}: action {wave.action:.4f} ± {wave.action_error:.0e} (flat: "
            f"{target**2 / 4 * horizon:.4f}); in the middle the current is {current:.3f}, and the speed {speed:.3f}",
            action=wave.action,
        )
        target *= study.current / current
    rate = wave.multiplier / horizon * study.current - wave.hamiltonian.median()  # Legendre's transform of H
    study.report(f"a current of {study.current:g} costs {rate:.4f} a unit of time (flat: {flat:g})", rate=rate)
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
