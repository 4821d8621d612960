"""The Maier–Stein model: a transition that leaves the axis, the quasipotential around it, and the graph."""

import torch
from matplotlib import pyplot

import ldtorch as ld


def main() -> None:
    study = ld.examples.Study.once("maier_stein", __doc__, {"points": 8, "rtol": 1e-3}, beta=10.0, points=40, rtol=1e-6)
    model = ld.examples.maier_stein(beta=study.beta)
    bounds = study.tensor([(-1.4, 1.4), (-0.6, 0.6)])
    attractors = [point for point in ld.find_fixed_points(model, bounds=bounds) if point.stable]
    graph = ld.transition_graph(model, attractors, rtol=study.rtol, **study.tracked("graph"))
    route = graph.transitions[0, 1]
    study.report(f"barrier {route.action:.7f} ± {route.action_error:.1e}; the axis costs 0.5", action=route.action)
    study.save("graph", graph)
    sides = (study.tensor(torch.linspace(*ends, study.points)) for ends in ((-1.3, 0.3), (-0.5, 0.5)))
    points = torch.stack(torch.meshgrid(*sides, indexing="ij"), -1)
    values = ld.quasipotential(model, graph.attractors[0], points, rtol=1e-3, **study.tracked("landscape"))

    figure, ((flow, density), (landscape, network)) = pyplot.subplots(2, 2, figsize=(9, 6.2), layout="constrained")
    ld.plot.transition(route, model, bounds=bounds.tolist(), names=["x", "y"], ax=flow)
    ld.plot.action_density(route, ax=density)
    ld.plot.quasipotential(points, values, ax=landscape)
    ld.plot.transition(route, color="white", ax=landscape).set(xlim=(-1.3, 0.3), xlabel="x", ylabel="y")
    ld.plot.transition_graph(graph, names=["left", "right"], ax=network)
    study.picture("maier_stein", figure)


if __name__ == "__main__":
    main()
