"""Transitions in a random landscape `U` of the plane, under the drift `−(1 + γJ)∇U` with `J` a quarter turn.

The best path may skirt a well and meet no saddle, so no sum of barriers gives its action. Dijkstra's algorithm finds it
among all routes on a lattice, for the geometric action `½∫|b||dx| − b·dx` of σ = √2, and it is then relaxed.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from scipy import optimize, sparse
from torch import Tensor

from problem_families.case import Case, tensor

Drift = Callable[[Tensor], Tensor]

_BOWL = 0.3  # the curvature of the bowl in which the wells lie
_LATTICE = np.linspace(-2.4, 2.4, 97)
_STRIDE = 4  # the longest edge, in cells: it gives 48 directions
# The relaxed polygon is good to about 0.1%, but the lattice can rank two routes wrongly that differ by this much.
_ACCURACY = 0.005


def wells(rng: Generator) -> Case:
    """The transition between the two furthest of three to five wells, in a flow with rotation."""
    while True:
        count = int(rng.integers(3, 6))
        centres, depths = tensor(rng.uniform(-1.6, 1.6, (count, 2))), tensor(rng.uniform(0.5, 1.2, count))
        drift = _landscape(centres, depths, tensor(rng.uniform(0.4, 0.6, count)), rng.uniform(-0.8, 0.8))
        minima = _attractors(drift, centres)
        if len(minima) >= 3:
            break
    start, end = (minima[index] for index in divmod(int(torch.cdist(minima, minima).argmax()), len(minima)))
    action = least_action(drift, start, end)
    return Case(start=start, end=end, drift=drift, noise=tensor([2**0.5] * 2), action=action, accuracy=_ACCURACY)


def least_action(drift: Drift, start: Tensor, end: Tensor) -> float:
    path = _lattice_path(drift, start, end)
    for corners in (40, 160):
        path = _relaxed(drift, _resampled(path, corners))
    return float(_costs(drift, path[:-1], path[1:]).sum())


def _landscape(centres: Tensor, depths: Tensor, widths: Tensor, rotation: float) -> Drift:
    mobility, strengths, spreads = tensor([[1, rotation], [-rotation, 1]]), depths / widths**2, 2 * widths**2

    def drift(x: Tensor) -> Tensor:
        offsets = x[..., None, :] - centres
        pulls = strengths * torch.exp(-(offsets**2).sum(-1) / spreads)
        return -(_BOWL * x + (pulls[..., None] * offsets).sum(-2)) @ mobility

    return drift


def _attractors(drift: Drift, x: Tensor) -> Tensor:
    for _ in range(300):
        x = x + 0.05 * drift(x)
    x = x[drift(x).norm(dim=1) < 1e-9]  # this drops the wells that are too shallow to have settled
    return x[np.unique(x.numpy().round(5), axis=0, return_index=True)[1]]


def _costs(drift: Drift, tails: Tensor, heads: Tensor) -> Tensor:
    """The action of each straight segment, by Gauss's rule of two points."""
    chords = heads - tails
    flow = drift(torch.stack([tails + (0.5 + side / 12**0.5) * chords for side in (-1, 1)]))
    return (flow.norm(dim=-1) * chords.norm(dim=-1) - (flow * chords).sum(-1)).mean(0) / 2


def _lattice_path(drift: Drift, start: Tensor, end: Tensor) -> Tensor:
    size = len(_LATTICE)
    cells = torch.cartesian_prod(torch.arange(size), torch.arange(size))
    points, edges = tensor(_LATTICE)[cells], []
    for right, up in torch.cartesian_prod(*[torch.arange(-_STRIDE, _STRIDE + 1)] * 2).tolist():
        if math.gcd(right, up) == 1:
            moved = cells + torch.tensor([right, up])
            (tails,) = ((moved >= 0) & (moved < size)).all(1).nonzero(as_tuple=True)
            heads = tails + right * size + up
            edges.append((_costs(drift, points[tails], points[heads]).clamp(min=1e-12), tails, heads))
    costs, tails, heads = (torch.cat(part).numpy() for part in zip(*edges, strict=True))
    first, last = (int((points - x).norm(dim=1).argmin()) for x in (start, end))
    _, before = sparse.csgraph.dijkstra(
        sparse.csr_matrix((costs, (tails, heads))), indices=first, return_predecessors=True
    )
    route = [last]
    while route[-1] != first:
        route.append(int(before[route[-1]]))
    return torch.cat([start[None], points[route[::-1][1:-1]], end[None]])


def _resampled(path: Tensor, corners: int) -> Tensor:
    lengths = np.r_[0, path.diff(dim=0).norm(dim=1).cumsum(0)]
    return tensor(np.stack([np.interp(np.linspace(0, lengths[-1], corners), lengths, axis) for axis in path.T], 1))


def _relaxed(drift: Drift, path: Tensor) -> Tensor:
    """Corners move only across the path, so that they cannot open a gap that the quadrature steps over."""
    across = torch.zeros_like(path)
    across[1:-1] = (path[2:] - path[:-2]) @ tensor([[0, 1], [-1, 0]])

    def action(shifts: np.ndarray) -> tuple[float, np.ndarray]:
        amounts = tensor(shifts).requires_grad_()
        moved = path + amounts[:, None] * across
        total = _costs(drift, moved[:-1], moved[1:]).sum()
        return total.item(), torch.autograd.grad(total, amounts)[0].numpy()

    best = optimize.minimize(action, np.zeros(len(path)), jac=True, method="L-BFGS-B", options={"maxiter": 100})
    return path + tensor(best.x)[:, None] * across
