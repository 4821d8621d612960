"""When and where a noisy, sheared vortex leaves an ellipse: the small-noise expansion against splitting."""

import math

import torch
from matplotlib import pyplot
from torch import Tensor

import ldtorch as ld

CENTRE, AXES = (0.0, 0.05), (1.3, 0.8)


def drift(state: Tensor) -> tuple[Tensor, Tensor]:
    x, y = state
    return -x + 1.5 * y, -0.5 * x - y - y**3


def domain(state: Tensor) -> Tensor:
    return ((state[0] - CENTRE[0]) / AXES[0]) ** 2 + ((state[1] - CENTRE[1]) / AXES[1]) ** 2 - 1


def main() -> None:
    quick = {"eps": [0.2], "samples": 1024, "steps": 10, "rtol": 1e-3}
    study = ld.examples.Study.once(
        "domain_exit", __doc__, quick, eps=[0.2, 0.1, 0.06, 0.04], samples=32_768, steps=50, rtol=1e-5
    )
    model, rest, eps = ld.SDE(drift), study.tensor([0.0, 0.0]), study.tensor(study.eps)
    expanded = ld.exit_time(model, rest, domain, eps=eps, rtol=study.rtol, **study.tracked("expansion"))
    study.report(f"barrier {expanded.barrier:.5f} at {expanded.exit_point.tolist()}", barrier=expanded.barrier)
    study.save("expansion", expanded)

    figure, (plane, times) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained", width_ratios=[1.4, 1])
    times.plot(1 / eps.cpu(), expanded.value.detach().cpu(), label="expansion")
    for index, level in enumerate(study.eps):
        options = {"samples": study.samples, "steps": study.steps, "seed": study.seed}
        sampled = ld.sample_exit_time(model, rest, domain, eps=level, **options, **study.tracked(f"sampled_{index}"))
        ratio = float(sampled.value / expanded.value[index].detach())
        study.report(f"ε = {level:g}: {sampled!r}, {ratio:.2f} times the expansion", value=sampled.value, ratio=ratio)
        bar = (1 / level, float(sampled.value), 2 * float(sampled.std_error))
        times.errorbar(*bar, fmt="ko", markersize=3, capsize=3, label=None if index else "splitting")
    times.set(xlabel="1/ε", ylabel="mean time to leave", yscale="log")
    times.legend(frameon=False)

    draw_exits(plane, sampled)
    for path in expanded.paths:
        plane.plot(*path.path.detach().cpu().T, "C3")
    plane.set(
        aspect="equal", xlabel="x", ylabel="y", title=f"the cheapest ways out, and sampled exits at ε = {level:g}"
    )
    study.picture("domain_exit", figure)


def draw_exits(ax: pyplot.Axes, sampled: ld.SampledExitTime, bins: int = 60) -> None:
    """The boundary, and outside it the density of the exits."""
    centre, axes = torch.tensor([CENTRE, AXES], dtype=torch.float64)
    x, y = ((sampled.exit_states.cpu() - centre) / axes).T
    shares, edges = torch.histogram(
        torch.atan2(y, x), bins, range=(-math.pi, math.pi), weight=sampled.exit_weights.cpu()
    )
    angles = (edges[:-1] + edges[1:]) / 2
    rays = axes * torch.stack([angles.cos(), angles.sin()], 1)
    ax.fill(*(centre + rays * (1 + 0.4 * shares[:, None] / shares.max())).T, color="C0", alpha=0.5, linewidth=0)
    ax.fill(*(centre + rays).T, facecolor="white", edgecolor="k")


if __name__ == "__main__":
    main()
