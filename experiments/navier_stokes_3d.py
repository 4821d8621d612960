"""Extreme vorticity and extreme strain in 3D flow: continued in the target on the first grid, and then in the grid."""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch
from matplotlib import pyplot

import ldtorch as ld


def stokes_variance(observable: str, model: ld.SPDE, horizon: float) -> float:
    """The variance of the observable without advection, summed over the modes."""
    kx, ky, kz = model.grid.k
    squares = (kx**2 + ky**2 + kz**2).clamp(min=1)
    response = kx**2 + ky**2 if observable == "vorticity" else kz**2 * (1 - kz**2 / squares)
    rate = -2 * model.linear(kx, ky, kz).clamp(max=-1e-9)
    variances = model.spectrum(kx, ky, kz) * response * -torch.expm1(-rate * horizon) / rate
    return float((variances * (1 + (kz > 0))).sum()) / (2 * math.pi) ** 3  # k holds half of the modes


def asymmetry(velocity: torch.Tensor) -> float:
    """How much a quarter turn about the z axis changes a field, relative to its size."""
    u, v, w = velocity.transpose(1, 2).flip(1).roll(1, 1)
    return float((torch.stack([-v, u, w]) - velocity).norm() / velocity.norm())


def follow(study: ld.examples.Study, observable: str, targets: list[float]) -> tuple[ld.Instanton, list[float]]:
    """The last instanton, and the ratio of the action to that of Stokes flow at each target."""
    instanton, ratios, settings = None, {}, {"cutoff": study.cutoff, "steps": study.steps}
    stages = [(study.points[0], target) for target in targets] + [(points, targets[-1]) for points in study.points[1:]]
    for points, target in stages:
        problem = ld.examples.navier_stokes_3d_problem(observable=observable, points=points, **settings)
        problem, stage = replace(problem, start=study.tensor(problem.start)), f"{observable}_{target:g}_{points}"
        options = {"guess": instanton, "starts": study.starts, "rtol": study.rtol, "keep": 3}
        with warnings.catch_warnings():
            if points != study.points[-1] or study.quick:
                warnings.filterwarnings("ignore", "The grid of")
            instanton = ld.find_instanton(problem, target=target, **options, **study.tracked(stage))
        ratios[target] = float(instanton.action) * 2 * stokes_variance(observable, problem.model, 1.0) / target**2
        study.report(
            f"{observable} {target:g} at {points}³: action {instanton.action:.1f} ± {instanton.action_error:.1f} on "
            f"{instanton.steps} steps, {ratios[target]:.3f} of Stokes flow's; spectral tail "
            f"{instanton.spectral_tail:.0e}, asymmetry {asymmetry(instanton.path[-1]):.0e}",
            action=instanton.action,
        )
    study.save(observable, instanton)
    if study.eps:
        side = {"above" if target > 0 else "below": target, "guess": instanton, "starts": 1, "rtol": study.rtol}
        tail = ld.tail_probability(problem, **side, eps=study.eps, **study.tracked(f"{observable}_tail"))
        study.report(f"log P = {tail.log_value:.2f} ± {tail.log_error:.2f} at ε = {study.eps:g}", log=tail.log_value)
    return instanton, list(ratios.values())


def draw(figure: pyplot.Figure, row: int, velocity: torch.Tensor, title: str, points: int) -> None:
    """Where the vorticity is strong, and a cut along the axis with the streamlines in it."""
    grid = ld.Grid((points,) * 3, origin=-math.pi)
    velocity = grid.interpolate(velocity.double().cpu())
    strength = grid.curl(velocity).norm(dim=0).numpy()
    x, y, z = (each.numpy() for each in grid.x)
    ax, strong = figure.add_subplot(2, 3, 3 * row + 1, projection="3d"), strength > 0.6 * strength.max()
    ax.scatter(x[strong], y[strong], z[strong], c=(x - y + z)[strong], cmap="copper", s=14, depthshade=False)
    ax.set(xlim=(-2, 2), ylim=(-2, 2), zlim=(-2, 2), xlabel="x", ylabel="y", zlabel="z", box_aspect=(1, 1, 1))
    ax.set(title=f"{title}\n|ω| above 60% of its peak", **{f"{axis}ticks": (-2, 0, 2) for axis in "xyz"})
    ax, line, cut = figure.add_subplot(2, 3, 3 * row + 2), x[:, 0, 0], np.s_[:, points // 2]
    figure.colorbar(ax.pcolormesh(line, line, strength[cut].T, cmap="magma_r", shading="gouraud"), label="|ω|")
    ax.streamplot(
        line, line, velocity[0][cut].T.numpy(), velocity[2][cut].T.numpy(), density=0.6, linewidth=0.5, color="0.4"
    )
    ax.set(xlabel="x", ylabel="z", aspect="equal", title="the plane y = 0")


def main() -> None:
    quick = {"points": [8], "cutoff": 2.0, "vorticity": [2.0], "strain": [-1.0], "steps": 4, "drawn": 16}
    defaults = {"points": [16, 24, 32], "vorticity": [16.0, 32.0, 48.0, 64.0], "strain": [-3.5, -7.0, -10.5, -14.0]}
    options = {"cutoff": 4.0, "steps": 20, "rtol": 5e-3, "starts": 1, "eps": 0.0, "drawn": 96}
    study = ld.examples.Study.once("navier_stokes_3d", __doc__, quick, **defaults, **options)
    figure = pyplot.figure(figsize=(11.5, 7), layout="constrained")
    for row, observable in enumerate(("vorticity", "strain")):
        targets = getattr(study, observable)
        instanton, ratios = follow(study, observable, targets)
        draw(figure, row, instanton.path[-1], f"{observable} {targets[-1]:g}", study.drawn)
        ax = figure.add_subplot(2, 3, 3 * row + 3)
        ax.plot([0, *targets], [1, *ratios], "o-")
        ax.axhline(1, linestyle=":", color="0.5")
        ax.set(xlabel=observable, ylabel="action over that of Stokes flow", ylim=(0.6, 1.05), box_aspect=1)
    study.picture("navier_stokes_3d", figure)


if __name__ == "__main__":
    main()
