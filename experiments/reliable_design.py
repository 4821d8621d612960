"""The lightest cantilever whose chance of yielding is below 1e-6, by gradient descent on its width and height."""

import math
import warnings
from dataclasses import replace

import torch
from matplotlib import pyplot
from torch import Tensor
from torch.distributions import Gumbel, LogNormal

import ldtorch as ld


def stress_over_strength(
    inputs: dict[str, Tensor], width: Tensor | float = 1.0, height: Tensor | float = 1.0
) -> Tensor:
    stress = 600 * (inputs["sideways"] / width + inputs["downwards"] / height) / (width * height)
    return (stress / inputs["strength"]).log()


def main() -> None:
    quick = {"iterations": 6, "points": 3, "rtol": 0.1}
    study = ld.examples.Study.once("reliable_design", __doc__, quick, chance=1e-6, iterations=25, points=15, rtol=0.01)
    laws = {
        "sideways": Gumbel(study.tensor(450), study.tensor(80)),
        "downwards": Gumbel(study.tensor(950), study.tensor(80)),
        "strength": LogNormal(study.tensor(math.log(40_000)), study.tensor(0.05)),
    }
    model = ld.RandomParameters(laws, copula=[[1, 0.4, 0], [0.4, 1, 0], [0, 0, 1]])

    def beam(sizes: Tensor) -> ld.Problem:
        return ld.Problem(model, lambda inputs: stress_over_strength(inputs, *sizes))

    # Each step goes down the area along the constraint, and back towards the constraint by Newton's rule.
    logs, route = study.tensor([3.2, 2.2]).log().requires_grad_(), []
    for iteration in range(study.iterations):
        with warnings.catch_warnings():  # the first designs fail so often that the expansion is rough
            warnings.simplefilter("ignore", ld.AccuracyWarning)
            tail = ld.tail_probability(beam(logs.exp()), above=0, differentiable=True)
        (slope,) = torch.autograd.grad(tail.log_value, logs)
        route.append([*logs.exp().tolist(), tail.value.item()])
        study.log("design", iteration=iteration, sizes=route[-1][:2], chance=route[-1][2])
        with torch.no_grad():
            back = (math.log(study.chance) - tail.log_value) * slope / (slope @ slope)
            logs += back * min(1, 0.15 / back.norm()) - (1 - slope * slope.sum() / (slope @ slope))
    sizes = logs.detach().exp()
    check = ld.estimate(beam(sizes), above=0, rtol=study.rtol, seed=study.seed)

    # For a second route, each shape gets the size at which the quantile of the stress is the strength.
    ratios = study.tensor(torch.logspace(-0.3, 0.4, study.points, dtype=torch.float64))
    shapes = replace(ld.Problem(model, stress_over_strength), sweep={"height": ratios})
    widths = (ld.quantile(shapes, study.chance, seed=study.seed).value / 3).exp().to(ratios)
    areas = ratios * widths**2
    study.report(
        f"width {sizes[0]:.3f} and height {sizes[1]:.3f} give the area {sizes.prod():.3f}, and sampling a chance of "
        f"{check.value:.3g} ± {check.std_error:.1g}; the least area over {study.points} shapes is {areas.min():.3f}",
        sizes=sizes,
    )

    figure, (plane, chances) = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    path, line = torch.tensor(route), torch.linspace(2.2, 4.2, 50)
    plane.plot(widths.cpu(), (ratios * widths).cpu(), "k", label="P = 1e-6, by quantiles")
    plane.plot(line, sizes.prod().cpu() / line, "k:", label="the least area")
    plane.plot(path[:, 0], path[:, 1], "o-", markersize=4, label="descent")
    plane.set(xlabel="width", ylabel="height")
    plane.legend(frameon=False)
    chances.semilogy(path[:, 2], "o-", markersize=4, label="expansion")
    chances.semilogy([len(path) - 1], [check.value.item()], "k+", markersize=14, label="sampled")
    chances.set(xlabel="iteration", ylabel="chance of yielding")
    chances.legend(frameon=False)
    study.picture("reliable_design", figure)


if __name__ == "__main__":
    main()
