"""The barriers of an epidemic as a jump process and as its diffusion approximation, beside exact simulation."""

import math

import torch
from matplotlib import pyplot

import ldtorch as ld


def main() -> None:
    study = ld.examples.Study.once(
        "jump_barriers",
        __doc__,
        quick={"populations": [6, 9, 12], "samples": 200, "points": 3},
        R=3.0,
        populations=[6, 9, 12, 15, 18],
        samples=2000,
        points=15,
    )
    network, endemic = ld.examples.sis(R=study.R), study.tensor([1 - 1 / study.R])
    shares = study.tensor(torch.linspace(0.9, 0, study.points))[:, None] * endemic
    figure, (landscape, lifetimes) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    sizes = study.tensor(study.populations).cpu()
    times = torch.stack([mean_lifetime(study, network, endemic, size) for size in study.populations]).cpu()
    # The lifetime is about exp(N S)/√N, so this is a straight line of slope S for large N.
    logs = (times * sizes.sqrt()).log()
    lifetimes.plot(sizes, logs, "ko", label="Gillespie")
    for name, model in (("jumps", network), ("Langevin", network.langevin())):
        heights = ld.quasipotential(model, endemic, shares, rtol=1e-4, **study.tracked(name)).cpu()
        study.report(f"{name}: barrier to extinction {heights[-1]:.4f}", barrier=heights[-1])
        landscape.plot(shares.cpu(), heights, label=name)
        lifetimes.plot(sizes, logs[-1] + heights[-1] * (sizes - sizes[-1]), label=f"{name}: slope {heights[-1]:.3f}")
    slope = (logs[-1] - logs[-3]) / (sizes[-1] - sizes[-3])
    study.report(
        f"simulation: slope {slope:.3f}, where ln R − 1 + 1/R = {math.log(study.R) - 1 + 1 / study.R:.4f}", slope=slope
    )
    landscape.set(xlabel="infected share", ylabel="quasipotential")
    lifetimes.set(xlabel="population N", ylabel="ln(√N × mean time to extinction)")
    for ax in (landscape, lifetimes):
        ax.legend(frameon=False)
    study.picture("jump_barriers", figure)


def mean_lifetime(
    study: ld.examples.Study, network: ld.ReactionNetwork, endemic: torch.Tensor, size: int
) -> torch.Tensor:
    """The mean time to extinction in a population of this `size`, from how many outlive two moments."""
    settled = 3.0
    horizon = settled + math.exp(size * (math.log(study.R) - 1 + 1 / study.R)) / math.sqrt(size)
    paths = ld.simulate(
        network,
        endemic,
        horizon,
        eps=1 / size,
        samples=study.samples,
        times=[settled, horizon],
        seed=study.seed,
        **study.tracked(f"population_{size}"),
    )
    early, late = (paths.states[..., 0] > 0).sum(1).to(endemic)
    return (horizon - settled) / (early / late).log()


if __name__ == "__main__":
    main()
