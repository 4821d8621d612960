"""An outbreak of the activator in a Brusselator between no-flux walls: is it cheaper at a wall or in the middle?"""

import math

import torch
from matplotlib import pyplot
from torch import Tensor

import ldtorch as ld


def main() -> None:
    quick = {"points": 24, "horizon": 1.0, "rise": 0.2, "rtol": 1e-3}
    study = ld.examples.Study.once(
        "reaction_diffusion", __doc__, quick, points=64, a=2.0, b=2.5, horizon=math.inf, rise=2.0, rtol=1e-4
    )
    grid = ld.Grid(study.points, length=12.0, boundary="neumann", dtype=study.dtype, device=study.device)

    def reactions(state: Tensor) -> tuple[Tensor, Tensor]:
        u, v = state
        return study.a + u**2 * v, -(u**2) * v

    model = ld.SPDE(
        grid,
        linear=lambda k: [[-0.5 * k**2 - study.b - 1, 0], [study.b, -2 * k**2]],
        nonlinear=reactions,
        spectrum=lambda k: [torch.exp(-(k**2) / 2), 0],  # only the activator is noisy
    )
    rest = study.tensor([[study.a], [study.b / study.a]]).expand(2, study.points)

    figure, panels = pyplot.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    for (history, profile), place, centre in zip(panels, ("wall", "middle"), (0.0, 6.0), strict=True):
        window = torch.exp(-2 * (grid.x - centre) ** 2)
        weight = window / grid.integral(window)
        problem = ld.Problem(model, lambda state, weight=weight: grid.integral(weight * state[0]), rest, study.horizon)
        instanton = ld.find_instanton(problem, above=study.a + study.rise, rtol=study.rtol, **study.tracked(place))
        study.report(f"{place}: action {instanton.action:.6f} ± {instanton.action_error:.1e}", action=instanton.action)
        study.save(place, instanton)
        ld.plot.space_time(instanton, grid, ax=history)
        end = instanton.times[-1].item()
        history.set(ylim=(max(end - 8, instanton.times[0].item()), end), title=f"activator, outbreak at the {place}")
        for component, name in enumerate(("activator", "inhibitor")):
            ld.plot.field(instanton, grid, component=component, ax=profile, label=name)
        profile.legend(frameon=False, title=f"action {float(instanton.action):.4f}")
    study.picture("reaction_diffusion", figure)


if __name__ == "__main__":
    main()
