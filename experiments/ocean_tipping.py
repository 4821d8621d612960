"""The chance that the overturning circulation collapses before a date, as freshwater forcing ramps up.

The ocean is Cessi's box model (1994) behind a legacy NumPy stepper, which the library only calls.
"""

from collections.abc import Callable

import numpy as np
import torch
from matplotlib import pyplot

import ldtorch as ld

RESTORING, ADVECTION = 400.0, 6.2  # of the temperature contrast, and by the density contrast
FORCING, YEARS = 1.1, 219.0  # the freshwater flux today, and the years in a unit of time
PRESENT = [0.989, 0.233]  # the contrasts in temperature and salinity between the boxes, with strong overturning
COLLAPSED = 0.9  # a salinity contrast beyond the saddle


def legacy_stepper(ramp: float, noise: float) -> Callable[..., np.ndarray]:
    """A semi-implicit step that changes its argument in place, for a batch of states."""

    def step(t: float, state: np.ndarray, dt: float, rng: np.random.Generator) -> np.ndarray:
        temperature, salinity = state.T
        exchange = 1 + ADVECTION * (temperature - salinity) ** 2
        rain = (FORCING + ramp * t) * dt + noise * np.sqrt(dt) * rng.standard_normal(len(state))
        state[:, 0] = (temperature + dt * RESTORING) / (1 + dt * (RESTORING + exchange))
        state[:, 1] = salinity * (1 - dt * exchange) + rain
        return state

    return step


def main() -> None:
    quick = {"samples": 4000, "plain": 4000, "dt": 0.05, "rises": [0.4]}
    study = ld.examples.Study.once(
        "ocean_tipping", __doc__, quick, samples=30_000, plain=100_000, dt=0.02, rises=[0.1, 0.15, 0.2], noise=0.06,
        years=2000.0
    )  # fmt: skip
    horizon = study.years / YEARS
    dates = torch.linspace(0, horizon, 101, dtype=torch.float64)
    figure, (chances, routes) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for index, rise in enumerate(study.rises):
        ocean = ld.Simulator(legacy_stepper(rise / horizon, study.noise), study.dt)
        problem = ld.Problem(ocean, ld.FirstPassage(lambda x: x[1]), study.tensor(PRESENT), horizon)
        ask, colour = {"above": COLLAPSED, "seed": study.seed}, f"C{index}"
        tipping = ld.estimate(
            problem, method="splitting", samples=study.samples, paths=dates, **ask, **study.tracked(f"rise_{index}")
        )
        study.report(f"forcing rises by {rise:g}: {tipping!r}", value=tipping.value, error=tipping.std_error)
        cdf, error = tipping.cdf(dates).cpu(), tipping.cdf_error(dates).cpu()
        chances.plot(YEARS * dates, cdf, color=colour, label=f"forcing + {rise:g}")
        chances.fill_between(YEARS * dates, cdf - 2 * error, cdf + 2 * error, color=colour, alpha=0.25, linewidth=0)
        routes.plot(YEARS * tipping.paths.times.cpu(), tipping.paths.mean()[:, 1].cpu(), color=colour)

    plain = ld.estimate(problem, method="monte_carlo", samples=study.plain, **ask, **study.tracked("plain"))
    study.report(f"the last of these by plain sampling: {plain!r}", value=plain.value, error=plain.std_error)
    marks = dates[85::5]
    bars = (YEARS * marks, plain.cdf(marks).cpu(), 2 * plain.cdf_error(marks).cpu())
    chances.errorbar(*bars, fmt="ko", markersize=3, capsize=3, label="plain sampling")
    chances.set(xlabel="year", ylabel="chance of a collapse by then", yscale="log", ylim=(1e-14, 1))
    chances.legend(frameon=False)
    routes.set(xlabel="year", ylabel="salinity contrast", title="the mean path, given a collapse")
    study.picture("ocean_tipping", figure)


if __name__ == "__main__":
    main()
