"""Eyring–Kramers waiting times against simulation, in a double well and in the non-gradient Maier–Stein model."""

import math

import torch
from matplotlib import pyplot

import ldtorch as ld

# A path has arrived once it is this far into the other well, from where it hardly ever turns back.
ARRIVED = 0.7
STEP, LOOKS_A_TIME = 0.02, 2


def main() -> None:
    study = ld.examples.Study.once(
        "waiting_times", __doc__, quick={"samples": 400, "horizon": 20.0, "depths": [3.0]}, samples=6000, horizon=100.0,
        depths=[3.0, 4.0, 5.0, 6.0], beta=10.0
    )  # fmt: skip
    cases = {
        "double well": (ld.SDE(lambda x: x - x**3), study.tensor([-1.0])),
        f"Maier–Stein, β = {study.beta:g}": (ld.examples.maier_stein(beta=study.beta), study.tensor([-1.0, 0.0])),
    }
    figure, panels = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for index, (ax, (name, (model, start))) in enumerate(zip(panels, cases.items(), strict=True)):
        wait = ld.transition_time(model, start, -start, eps=0.05, **study.tracked(f"path_{index}"))
        barrier, prefactor = float(wait.action), float(wait.prefactor)
        study.report(f"{name}: barrier {barrier:.6f}, prefactor {prefactor:.4f}, {len(wait.transitions)} path(s)")
        depths = torch.linspace(min(study.depths) - 0.5, max(study.depths) + 0.5, 2)
        ax.plot(depths / barrier, prefactor * depths.exp(), label="Eyring–Kramers")
        ax.plot(depths / barrier, depths.exp(), ":", color="C0", label="exp(S/ε)")
        for depth in study.depths:
            mean, error = simulated_wait(study, model, start, barrier / depth)
            study.report(f"  S/ε = {depth:g}: {prefactor * math.exp(depth):.1f}, simulated {mean:.1f} ± {error:.1f}")
            label = "simulated" if depth == study.depths[0] else None
            ax.errorbar(depth / barrier, mean, 2 * error, fmt="ko", markersize=3, capsize=3, label=label)
        ax.set(xlabel="1/ε", ylabel="mean time", yscale="log", title=name)
        ax.legend(frameon=False)
    study.picture("waiting_times", figure)


def simulated_wait(study: ld.examples.Study, model: ld.SDE, start: torch.Tensor, eps: float) -> tuple[float, float]:
    """The time that paths spend waiting, over the number that arrive, once the first relaxation is over."""
    times = torch.linspace(0, study.horizon, int(LOOKS_A_TIME * study.horizon) + 1)
    options = {"samples": study.samples, "steps": int(study.horizon / STEP), "seed": study.seed}
    paths = ld.simulate(model, start, study.horizon, eps=eps, times=times, scheme="second_order", **options)
    waiting = (paths.states[..., 0].cummax(0).values < ARRIVED).sum(1)[len(times) // 8 :].double()
    arrivals = float(waiting[0] - waiting[-1])
    mean = float(torch.trapezoid(waiting)) / LOOKS_A_TIME / arrivals
    return mean, mean / math.sqrt(arrivals)


if __name__ == "__main__":
    main()
