"""Transitions between concentric wells, in a potential `u(|x|)` that no rotation changes.

The radius is a diffusion of its own, so the mean time is a double integral and the action a sum of climbs.
"""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from problem_families.case import Case, tensor


def shells(rng: Generator) -> Case:
    """Between two of three rings or shells of minima, at random angles. The third is a step on the way, or a trap."""
    size, radii = int(rng.integers(2, 4)), 0.8 + np.cumsum(rng.uniform(0.35, 0.45, 5))
    first, last = rng.permutation([0, 2, 4])[:2]
    r = np.linspace(0.01, radii[-1] + 1, 20001)
    heights = np.polyval(np.polyint(np.poly(radii)), np.r_[radii, r])
    strength = 1 / np.abs(np.diff(heights[:5])).min()
    levels, u = np.split(strength * (heights - heights.min()), [5])

    def drift(x: Tensor) -> Tensor:
        radius = x.norm()
        return -strength * torch.stack([radius - each for each in radii.tolist()]).prod() * x / radius

    eps, way = 1 / 15, 1 if last > first else -1
    weights = np.exp(-u / eps) * r ** (size - 1)
    behind, between = np.cumsum(weights[::way])[::way], (r - radii[first]) * (r - radii[last]) < 0
    start, end = (
        tensor(radii[n] * v / np.linalg.norm(v)) for n, v in zip((first, last), rng.normal(size=(2, size)), strict=True)
    )
    return Case(
        start=start,
        end=end,
        drift=drift,
        noise=tensor([2**0.5] * size),
        eps=eps,
        action=float(np.diff(levels[list(range(first, last + way, way))]).clip(min=0).sum()),
        mean_exit_time=float((behind[between] / weights[between]).sum() * (r[1] - r[0]) ** 2 / eps),
    )
