"""The rearrangements of seven Lennard-Jones atoms in a plane, as a graph of minima with a rate through each saddle."""

import math
from itertools import combinations

import torch
from matplotlib import pyplot
from torch import Tensor

import ldtorch as ld

FIRST, SECOND = torch.triu_indices(7, 7, 1)
# The four minima, as sites of a triangular lattice. A step of the flow must be short against the stiffest bond.
SITES = [
    [(0, 0), (1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)],
    [(0, 0), (1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, 1)],
    [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1), (0, 2)],
    [(0, 0), (1, 0), (2, 0), (3, 0), (0, 1), (1, 1), (2, 1)],
]
STEP = 1e-3


def energy(x: Tensor) -> Tensor:
    atoms = x.unflatten(-1, (7, 2))
    attraction = (atoms[..., FIRST, :] - atoms[..., SECOND, :]).square().sum(-1) ** -3
    return 4 * (attraction**2 - attraction).sum(-1)


FORCES = torch.func.grad(lambda x: -energy(x).sum())
HESSIANS = torch.vmap(torch.func.jacrev(torch.func.grad(energy)))


def main() -> None:
    study = ld.examples.Study.once(
        "cluster_graph", __doc__, quick={"saddles": 1, "kicks": 4, "samples": 40, "horizon": 0.2, "eps": 0.1},
        saddles=6, kicks=20, samples=2500, horizon=6.0, eps=0.08
    )  # fmt: skip
    model = ld.SDE.from_potential(energy)
    lattice = 2 ** (1 / 6) * study.tensor([[1, 0], [0.5, 0.75**0.5]])
    minima = torch.stack(
        [each.state for each in ld.find_fixed_points(model, guesses=(study.tensor(SITES) @ lattice).flatten(1))]
    )
    minima = minima[energy(minima).argsort()]
    study.report(f"minima at {', '.join(f'{value:.4f}' for value in energy(minima))}")
    rates, edges = torch.zeros(len(minima), len(minima)).to(minima), []
    for saddle, ends in rearrangements(study, model, minima):
        pair, waits = kinds(ends, minima).tolist(), []
        for (source, target), (start, end) in zip((pair, pair[::-1]), (ends, ends.flip(0)), strict=True):
            options = {"guess": saddle[None], "starts": 1, "rtol": 1e-4}
            waits.append(wait := ld.transition_time(model, start, end, eps=study.eps, through="copies", **options))
            rates[source, target] += 1 / wait.value
            study.report(
                f"{source} → {target}: barrier {wait.action:.4f}, {wait.copies} copies, rate {1 / wait.value:.3g}"
            )
        edges.append((pair, saddle, waits))

    # The chain of those rates, against paths that are quenched at the end.
    options = {"eps": study.eps, "samples": study.samples, "seed": study.seed, "scheme": "second_order"}
    times = torch.linspace(0, study.horizon, 5).to(minima)
    paths = ld.simulate(model, minima[1], study.horizon, steps=round(study.horizon / STEP), times=times, **options)
    sampled = (kinds(quenched(paths.states[1:]), minima) == 0).to(minima).mean(1)
    dense = torch.linspace(0, study.horizon, 41).to(minima)
    chain = torch.linalg.matrix_exp((rates - rates.sum(1).diag()) * dense[:, None, None])[:, 1, 0]
    errors = (sampled * (1 - sampled) / study.samples).sqrt()
    predicted, seen, error = (
        float(p) / study.horizon for p in (-(-chain[-1]).log1p(), -(-sampled[-1]).log1p(), errors[-1])
    )
    study.report(f"from minimum 1 to the hexagon at the rate {predicted:.4f}; sampled {seen:.4f} ± {error:.4f}")

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.6), width_ratios=(2, 1), layout="constrained")
    draw_graph(left, minima, edges)
    left.set_title(f"rates at ε = {study.eps:g}, through all copies of each saddle")
    right.plot(dense.cpu(), chain.cpu(), label="chain of rates")
    right.errorbar(times[1:].cpu(), sampled.cpu(), 2 * errors.cpu(), fmt="ko", markersize=3, capsize=3, label="sampled")
    right.set(xlabel="time", ylabel="share in the hexagon", title="from minimum 1")
    right.legend(frameon=False)
    study.picture("cluster_graph", figure)


def quenched(x: Tensor) -> Tensor:
    """The minima below the states, by a damped descent with momentum."""
    velocity = torch.zeros_like(x)
    for _ in range(500):
        velocity = 0.85 * velocity + 2 * STEP * FORCES(x)
        x = x + velocity
    return x


def climbed(x: Tensor) -> Tensor:
    """The saddles that states reach by going up their softest mode and down all others (Cerjan and Miller)."""
    for _ in range(60):
        atoms, shifts = x.view(-1, 7, 2), torch.eye(2).repeat(7, 1).to(x)
        turns = (atoms.flip(-1) * x.new_tensor([-1, 1])).view(-1, 14, 1)
        stiffness, modes = torch.linalg.eigh(HESSIANS(x) + 100 * (shifts @ shifts.T + turns @ turns.mT))
        amounts = (FORCES(x)[:, None] @ modes)[:, 0] / stiffness.abs()
        amounts[:, 0] = torch.where(stiffness[:, 0] < 0, -amounts[:, 0], -0.1 * amounts[:, 0].sign())
        x = x + (modes @ amounts.clamp(-0.08, 0.08)[..., None])[..., 0]
    return x[FORCES(x).norm(dim=1) < 1e-3]


def kinds(x: Tensor, minima: Tensor) -> Tensor:
    return (energy(x)[..., None] - energy(minima)).abs().argmin(-1)


def rearrangements(study: ld.examples.Study, model: ld.SDE, minima: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The lowest saddles between unlike minima, each with the two states below it."""
    draws = torch.randn(study.kicks, len(minima), 14, generator=torch.Generator().manual_seed(study.seed)).to(minima)
    guesses = climbed((minima + 0.05 * draws).flatten(0, 1))
    guesses = torch.stack(list({round(float(energy(x)), 3): x for x in guesses}.values()))
    points = [point for point in ld.find_fixed_points(model, guesses=guesses) if (point.index, point.neutral) == (1, 3)]
    saddles = torch.stack(sorted((point.state for point in points), key=energy))
    down = 0.1 * torch.linalg.eigh(HESSIANS(saddles)).eigenvectors[..., 0]
    below = quenched(torch.stack([saddles + down, saddles - down], 1))
    unlike = kinds(below, minima).diff()[:, 0] != 0
    return list(zip(saddles[unlike], below[unlike], strict=True))[: study.saddles]


def draw_graph(ax: pyplot.Axes, minima: Tensor, edges: list) -> None:
    places = torch.tensor([[0.0, 0.0], [9.0, 5.0], [9.0, -5.0], [18.0, 0.0]], dtype=torch.float64)
    for number, (place, state) in enumerate(zip(places, minima, strict=True)):
        draw_cluster(ax, state, place, 0.75, "C0")
        below = place[1] + (1.6 if number == 1 else -1.9)
        ax.text(place[0], below, f"{number}: U = {energy(state):.3f}", ha="center")
    for pair in combinations(range(len(minima)), 2):
        own = [edge for edge in edges if sorted(edge[0]) == list(pair)]
        first, last = places[list(pair)]
        side = torch.stack([first[1] - last[1], last[0] - first[0]]) / (last - first).norm()
        for n, (ends, saddle, waits) in enumerate(own):
            middle = (first + last) / 2 + 3.1 * (n - (len(own) - 1) / 2) * side
            ax.plot(*torch.stack([first, middle, last]).T, color="0.8", zorder=0)
            draw_cluster(ax, saddle, middle, 0.35, "C1")
            lines = [
                f"{i}→{j}: {1 / w.value:.1e}" + f" (×{w.copies})" * (w.copies > 1)
                for i, j, w in zip(ends, ends[::-1], waits, strict=True)
            ]
            ax.text(middle[0], middle[1] - 0.7, "\n".join(sorted(lines)), ha="center", va="top", fontsize=7)
    ax.set(aspect="equal", xlim=(-2.5, 20.5), ylim=(-7.3, 7.3))
    ax.axis("off")


def draw_cluster(ax: pyplot.Axes, state: Tensor, place: Tensor, scale: float, colour: str) -> None:
    atoms = state.view(7, 2).cpu()
    for centre in place + scale * (atoms - atoms.mean(0)):
        ax.add_patch(
            pyplot.Circle(centre.tolist(), scale * math.pow(2, 1 / 6) / 2, facecolor=colour, edgecolor="white")
        )


if __name__ == "__main__":
    main()
