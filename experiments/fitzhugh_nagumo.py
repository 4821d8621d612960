"""The most likely start for a spike of the FitzHugh-Nagumo neuron, over the height that every start leads to."""

import torch
from matplotlib import pyplot

import ldtorch as ld

BOUNDS = [(-2.5, 2.5), (-2.0, 1.5)]


def heights(problem: ld.Problem, study: ld.examples.Study) -> tuple[torch.Tensor, ...]:
    """A grid of starts, and the greatest `x` on the path from each."""
    axes = [study.tensor(torch.linspace(*ends, study.resolution, device="cpu")) for ends in BOUNDS]
    starts = torch.stack(torch.meshgrid(*axes, indexing="xy"))
    # The drift acts on each column alone, so the whole grid can run as one noiseless state.
    flow = ld.SDE(lambda state: torch.stack(problem.model.drift(state)), noise=0.0)
    paths = ld.simulate(flow, starts, problem.horizon, samples=1, steps=500, scheme="second_order", seed=study.seed)
    return *starts, paths.states[:, 0, 0].amax(0)


def main() -> None:
    quick = {"resolution": 15, "horizon": 1.0, "rtol": 1e-3}
    defaults = {"multiplier": 1.0, "variance": 2.0, "horizon": 5.0, "resolution": 120, "rtol": 1e-6}
    study = ld.examples.Study.once("fitzhugh_nagumo", __doc__, quick, **defaults)
    problem = ld.examples.fitzhugh_nagumo_problem(horizon=study.horizon, variance=study.tensor(study.variance))
    rtol = max(study.rtol, 1e3 * torch.finfo(study.dtype).eps)
    spike = ld.find_instanton(problem, multiplier=study.multiplier, rtol=rtol, **study.tracked("instanton"))
    x, y = spike.parameters.tolist()
    study.report(
        f"multiplier {study.multiplier:g}: the start ({x:.6f}, {y:.6f}) gives a spike of {spike.value:.6f} at "
        f"t = {spike.event_time:.4f}, for an action of {spike.action:.6f} ± {spike.action_error:.1e}",
        action=spike.action,
        start=spike.parameters,
    )
    study.save("instanton", spike)

    figure, (plane, history) = pyplot.subplots(1, 2, figsize=(9.5, 4), width_ratios=(3, 2), layout="constrained")
    shading = plane.contourf(*(part.cpu() for part in heights(problem, study)), levels=12, cmap="YlOrBr", alpha=0.45)
    figure.colorbar(shading, label="max x from this start")
    ld.plot.phase_plane(problem.model, spike, bounds=BOUNDS, names=("x", "y"), ax=plane)
    ld.plot.instanton(spike, names=("x", "y"), ax=history)
    study.picture("fitzhugh_nagumo", figure)


if __name__ == "__main__":
    main()
