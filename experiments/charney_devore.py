"""From zonal to blocked flow and back in the Charney–DeVore model: stream functions along each path."""

import math

import torch
from matplotlib import pyplot

import ldtorch as ld

ZONAL = [4.304, 0.864, -0.065, -1.541, -0.591, 0.060]
BLOCKED = [0.732, -0.817, -1.256, -0.103, 0.264, 0.291]


def main() -> None:
    study = ld.examples.Study.once(
        "charney_devore", __doc__, {"rtol": 0.2, "starts": 1}, gamma=1.0, rtol=1e-5, starts=3
    )
    model = ld.examples.charney_devore(gamma=study.gamma)
    zonal, blocked = (point.state for point in ld.find_fixed_points(model, guesses=study.tensor([ZONAL, BLOCKED])))
    x, y = torch.meshgrid(torch.linspace(0, 2 * math.pi, 60), torch.linspace(0, math.pi / 2, 30), indexing="ij")
    figure = pyplot.figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplot_mosaic("abcde;fghij;kkkkk", height_ratios=[1, 1, 1.3])
    for name, start, end, row in (
        ("zonal → blocked", zonal, blocked, "abcde"),
        ("blocked → zonal", blocked, zonal, "fghij"),
    ):
        stage = name.replace(" → ", "_to_")
        route = ld.find_transition(model, start, end, rtol=study.rtol, starts=study.starts, **study.tracked(stage))
        study.report(f"{name}: {route!r}", action=route.action, saddle=route.saddle)
        study.save(stage, route)
        last = len(route.path) - 1
        top = route.fixed_rows[1] if route.saddle is not None else last // 2
        titles = (name, "climbing", "saddle", "descending", "end")
        for panel, index, title in zip(row, (0, 3 * top // 4, top, (3 * top + last) // 4, last), titles, strict=True):
            stream = ld.examples.charney_devore_stream(route.path[index].cpu(), x, y)
            panels[panel].contourf(x, y, stream, levels=14, cmap="RdBu_r")
            panels[panel].set(title=title, xticks=[], yticks=[])
        ld.plot.action_density(route, label=f"{name}, S = {route.action:.5f}", linewidth=1, ax=panels["k"])
    panels["k"].legend(frameon=False)
    study.picture("charney_devore", figure)


if __name__ == "__main__":
    main()
