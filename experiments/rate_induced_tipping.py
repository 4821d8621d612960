"""Noise tips a system whose well is moved too slowly to tip it alone: the chance against the speed of the ramp.

The model is `dx = ((x + λ)² − 1) dt + √ε dW`, in which λ rises from 0 to 3 along a tanh. Its well never loses its
stability, yet without noise the state falls behind and escapes once the speed `r` passes 4/3.
"""

import numpy as np
import torch
from matplotlib import pyplot
from torch import Tensor

import ldtorch as ld

SHIFT, CRITICAL = 3.0, 4 / 3
HORIZON, ESCAPED = 10.0, 2.0  # the ramp is steepest halfway; a lag `y = x + λ` beyond 1 is past the barrier


def ramp_speed(t: Tensor, r: float | Tensor) -> Tensor:
    """`dλ/dt`."""
    return r * SHIFT**2 / 4 / torch.cosh(SHIFT * r * (t - HORIZON / 2) / 2) ** 2


def tipping(r: float, start: Tensor) -> ld.Problem:
    """In the frame that moves with the well, which lies at `y = −1`."""
    return ld.Problem(ld.SDE(lambda t, y: y**2 - 1 + ramp_speed(t, r)), ld.FirstPassage(lambda y: y[0]), start, HORIZON)


def fokker_planck(speeds: Tensor, eps: float, width: float) -> Tensor:
    """The mass that has left through an absorbing wall, by explicit steps with Scharfetter and Gummel's fluxes."""
    faces = torch.arange(-2.2 + width / 2, ESCAPED, width, dtype=torch.float64)
    steps = int(HORIZON * (eps / width**2 + 8 / width))
    mass, dt = torch.zeros(len(speeds), len(faces) + 1, dtype=torch.float64), HORIZON / steps
    mass[:, round(1.2 / width)] = 1
    for t in (torch.arange(steps, dtype=torch.float64) + 0.5) * dt:
        drift = faces**2 - 1 + ramp_speed(t, speeds[:, None])
        up = drift / -torch.expm1(-2 * drift * width / eps) * (dt / width)
        flow = up * mass[:, :-1]
        flow[:, :-1] -= (up - drift * (dt / width))[:, :-1] * mass[:, 1:-1]
        mass[:, :-1] -= flow
        mass[:, 1:] += flow
    return mass[:, -1]


def main() -> None:
    quick = {"speeds": [1.0], "noises": [0.2], "samples": 500, "width": 0.1}
    study = ld.examples.Study.once(
        "rate_induced_tipping",
        __doc__,
        quick,
        speeds=[0.3, 0.6, 0.9, 1.2],
        noises=[0.2, 0.05],
        samples=4000,
        width=0.02,
    )
    start, speeds = study.tensor([-1.0]), torch.tensor(study.speeds, dtype=torch.float64)
    curve = torch.cat([speeds, torch.linspace(0.1, 1.6, 31, dtype=torch.float64)])
    figure, (chances, routes) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    instantons = [ld.find_instanton(tipping(r, start), above=ESCAPED, starts=1, rtol=1e-4) for r in study.speeds]
    for index, eps in enumerate(study.noises):
        # The logarithm's error is of second order in the width of a cell, which two grids take out.
        coarse, fine = (fokker_planck(curve, eps, width) for width in (study.width, study.width / 2))
        exact, colour = (fine * (fine / coarse) ** (1 / 3)).clamp(max=1), f"C{index}"
        chances.plot(curve[len(speeds) :], exact[len(speeds) :], color=colour, label=f"Fokker–Planck, ε = {eps:g}")
        for r, instanton, check in zip(study.speeds, instantons, exact, strict=False):
            options = {"samples": study.samples, "seed": study.seed, **study.tracked(f"eps_{eps:g}_speed_{r:g}")}
            found = ld.estimate(tipping(r, start), above=ESCAPED, eps=eps, guide=instanton, starts=1, **options)
            study.report(
                f"ε = {eps:g}, r = {r:g}: sampled {found.value:.3e} ± {found.std_error:.1e}, "
                f"Fokker–Planck {check:.3e}, action {instanton.action:.4f}",
                value=found.value,
                error=found.std_error,
                exact=check,
            )
            bar = chances.errorbar(r, float(found.value), 2 * float(found.std_error), fmt="ko", markersize=4)
    bar.set_label("sampled")
    chances.axvline(CRITICAL, linestyle=":", color="0.5", label="tips without noise")
    chances.set(xlabel="speed r of the ramp", ylabel="chance of tipping", yscale="log")
    chances.legend(frameon=False)

    colours = pyplot.get_cmap("viridis")(np.linspace(0, 0.85, len(speeds)))
    for r, instanton, colour in zip(study.speeds, instantons, colours, strict=True):
        label = f"r = {r:g}, S = {instanton.action:.2g}"
        routes.plot(instanton.times.cpu() - HORIZON / 2, instanton.path[:, 0].cpu(), color=colour, label=label)
    for level, name in ((-1, "well"), (1, "barrier")):
        routes.axhline(level, linestyle=":", color="0.5")
        routes.annotate(name, (HORIZON / 2, level - 0.03), ha="right", va="top", color="0.4")
    routes.set(xlabel="time from the middle of the ramp", ylabel="lag x + λ", ylim=(-1.3, ESCAPED))
    routes.set_title("the most likely ways to tip")
    routes.legend(frameon=False, loc="upper left")
    study.picture("rate_induced_tipping", figure)


if __name__ == "__main__":
    main()
