"""How a genetic switch flips, in both directions: the paths over the flow, and where they pay their action."""

import math
from dataclasses import replace

import torch
from matplotlib import pyplot

import ldtorch as ld


def main() -> None:
    study = ld.examples.Study.once(
        "genetic_switch", __doc__, quick={"rtol": 1e-3}, production_a=156.0, production_b=30.0, rtol=1e-6
    )
    network = ld.examples.genetic_switch(production_a=study.production_a, production_b=study.production_b)
    bounds = [(0, 1.05 * study.production_a), (0, 1.05 * study.production_b)]
    points = sorted(ld.find_fixed_points(network, bounds=study.tensor(bounds)), key=lambda point: point.state[0])
    if len(points) != 3:
        raise SystemExit("These productions do not make a switch: it needs two stable points and a saddle.")
    low, saddle, high = (point.state for point in points)
    figure, (plane, density) = pyplot.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
    routes = {}
    for name, start, end in (("a_to_b", high, low), ("b_to_a", low, high)):
        route = ld.find_transition(
            network, start, end, rtol=study.rtol, guess=[start, saddle, end], **study.tracked(name)
        )
        label = name.replace("_to_", " → ")
        study.report(f"{label}: action {route.action:.6f} ± {route.action_error:.1e}", action=route.action)
        study.save(name, route)
        routes[f"{label}, S = {route.action:.4f}"] = route
        ld.plot.action_density(route, label=label, ax=density)
    # Both routes hug the axes, and only logarithms tell them apart.
    logarithmic = ld.SDE(lambda z: torch.stack(network.rates(10**z)) @ network.jumps.to(z) / (math.log(10) * 10**z))
    ld.plot.phase_plane(
        logarithmic,
        *(replace(route, path=route.path.log10()) for route in routes.values()),
        bounds=[
            (float(ends.min().log10()) - 0.3, float(ends.max().log10()) + 0.3) for ends in torch.stack([low, high], 1)
        ],
        names=["log₁₀ of protein a", "log₁₀ of protein b"],
        labels=list(routes),
        ax=plane,
    )
    plane.plot(*saddle.log10().cpu(), "kx")
    density.set(yscale="symlog", ylim=(-0.1, None))
    density.legend(frameon=False)
    study.picture("genetic_switch", figure)


if __name__ == "__main__":
    main()
