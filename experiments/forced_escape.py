"""The rate of escape from a periodically forced double well, against the frequency of the forcing."""

import math

import torch
from matplotlib import pyplot

import ldtorch as ld


def main() -> None:
    quick = {"frequencies": [1.0], "cells": 60, "starts": 1}
    frequencies = [0.25, 0.4, 0.6, 1.0, 1.5, 2.5, 4.0]
    study = ld.examples.Study.once(
        "forced_escape", __doc__, quick, frequencies=frequencies, amplitude=0.3, eps=0.03, cells=240, starts=4
    )
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
    rates, checks = [], []
    for omega in study.frequencies:
        model = ld.SDE(
            lambda t, x, w=omega: x - x**3 + study.amplitude * torch.cos(w * t), time_period=2 * math.pi / omega
        )
        start, end = (ld.find_cycle(model, study.tensor([side])) for side in (-1.0, 1.0))
        wait = ld.transition_time(model, start, end, eps=study.eps, starts=study.starts)
        rates.append(1 / float(wait.value))
        checks.append(fokker_planck(study.amplitude, omega, study.eps, study.cells))
        study.report(f"ω = {omega:g}: barrier {wait.action:.5f}, rate {rates[-1]:.3e}, Fokker–Planck {checks[-1]:.3e}")
        if omega == min(study.frequencies, key=lambda each: abs(each - 1)):
            ld.plot.transition(wait.transitions[0], ax=left).set(title=f"the most likely escape at ω = {omega:g}")
    right.loglog(study.frequencies, rates, "o-", label="ld.transition_time")
    right.loglog(study.frequencies, checks, "k+", markersize=12, label="Fokker–Planck")
    right.axhline(math.exp(-0.5 / study.eps) / (math.pi * 2**0.5), color="0.5", linestyle=":", label="no forcing")
    right.set(xlabel="frequency ω", ylabel="rate of escape", title=f"amplitude {study.amplitude:g}, ε = {study.eps:g}")
    right.set_xticks(study.frequencies, [f"{omega:g}" for omega in study.frequencies])
    right.set_xticks([], minor=True)
    right.legend(frameon=False)
    study.picture("forced_escape", figure)


def fokker_planck(amplitude: float, omega: float, eps: float, cells: int, slices: int = 48) -> float:
    """The decay rate of the density that is absorbed at x = 0.8, from its map over one period."""
    x, period = torch.linspace(-1.8, 0.8, cells + 1, dtype=torch.float64), 2 * math.pi / omega
    propagator, diffusion = torch.eye(cells, dtype=x.dtype), eps / 2 / (x[1] - x[0]) ** 2
    for t in (torch.arange(slices) + 0.5) * period / slices:
        rise = (x**4 / 4 - x**2 / 2 - amplitude * math.cos(omega * t) * x).diff() * 2 / eps
        up, down = (
            diffusion * rise / rise.expm1(),
            diffusion * -rise / (-rise).expm1(),
        )  # Scharfetter and Gummel's fluxes
        generator = up[:-1].diag(-1) + down[:-1].diag(1) - (up + torch.cat([down.new_zeros(1), down[:-1]])).diag()
        propagator = torch.linalg.matrix_exp(generator * period / slices) @ propagator
    return -math.log(torch.linalg.eigvals(propagator).abs().max()) / period


if __name__ == "__main__":
    main()
