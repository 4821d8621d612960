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
    quick = {"points": 8, "current": 3.0, "horizon": 0.01, "rtol": 1e-2}
    study = ld.examples.Study.once("kmp_current", __doc__, quick, points=24, current=10.0, horizon=0.4, rtol=1e-3)
    horizon, flat = study.horizon, study.current**2 / 4
    problem = ld.examples.kmp_problem(horizon=horizon, points=study.points)
    problem = replace(problem, start=study.tensor(problem.start))
    wave = ld.find_instanton(problem, target=study.current, starts=1, rtol=study.rtol, **study.tracked("wave"))
    # The wave takes a while to form and to fade. The cost of one more unit of time, ∂S/∂T, leaves that out.
    rate = wave.multiplier * study.current / horizon - wave.hamiltonian.median()
    study.report(
        f"action {wave.action:.4f} ± {wave.action_error:.0e} (flat: {flat * horizon:g}); a further unit of time costs "
        f"{rate:.3f} (flat: {flat:g}), at a speed of {speed_of(wave):.2f}",
        action=wave.action,
    )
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
