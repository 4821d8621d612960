"""Events that are made on the way: in the drift, at a peak, at a wall, and by reactions."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from scipy import integrate, special, stats
from torch import Tensor

from problem_families.case import Case, tensor
from problem_families.normals import draw_eps, sum_with


def drift_rivals(rng: Generator) -> Case:
    """A linear observable, with a second route through a term of the drift that is flat at rest."""
    # x₁ moves at the noisy speed x₂, and x₀ gains d(x₁/reach)ᵖ, so x₀ ends as one normal plus a power of another.
    reach, power, rate = rng.uniform(0.65, 1.1) * rng.choice([-1, 1]), int(rng.integers(3, 6)), rng.uniform(0.3, 1.0)
    variance = integrate.quad(lambda t: (math.expm1(-rate * t) / rate) ** 2, 0, 1)[0]

    def drift(x: Tensor) -> Tensor:
        return torch.stack([power / reach * (x[1] / reach) ** (power - 1) * x[2], x[2], -rate * x[2]])

    return replace(
        sum_with(lambda y: (y / reach) ** power, rng),
        start=tensor([0.0] * 3),
        drift=drift,
        noise=tensor([1.0, 0.0, variance**-0.5]),
        observable=lambda x: x[0],
        horizon=1.0,
        steps=24,
    )


def peaks(rng: Generator) -> Case:
    """The maximum over time of the larger of two sinking Brownian motions, which peak early or at the end."""
    actions = rng.uniform(0.4, 0.6, 2)
    moments = rng.choice([rng.uniform(0.3, 0.6), rng.uniform(1.8, 3.0)], 2)  # of the cheapest peak, with no deadline
    times = moments.clip(max=1)
    levels = np.sqrt(2 * actions * times) / (1 + times / moments)  # the action is (level + speed·t)²/2t
    speeds, gains = levels / moments, np.array([1, rng.uniform(1, 4)]) / levels
    eps = draw_eps(actions.min(), rng)
    reflected = np.exp(-2 * speeds * levels / eps) * special.ndtr((speeds - levels) / eps**0.5)
    chances = special.ndtr(-(speeds + levels) / eps**0.5) + reflected
    fall, scale, shift = tensor(-speeds), tensor(gains), tensor(levels)
    return Case(
        start=tensor([0.0, 0.0]),
        noise=tensor([1.0, 1.0]),
        drift=lambda x: fall + 0 * x,
        observable=lambda x: 1 + (scale * (x - shift)).max(),
        at_peak=True,
        horizon=1.0,
        steps=16,
        eps=float(eps),
        action=float(actions.min()),
        probability=float(chances.sum() - chances.prod()),
    )


def boxes(rng: Generator) -> Case:
    """The mean time for two or three Ornstein–Uhlenbeck coordinates to leave a box with unevenly scaled walls."""
    size = int(rng.integers(2, 4))
    rates, noise = rng.uniform(0.6, 2.0, size), np.exp(rng.uniform(-1, 1, size))
    barriers = rng.uniform(1.0, 1.4, (2, size))  # of the upper walls, and of the lower
    eps = draw_eps(barriers.min(), rng)
    # Exits are rare, so the walls' rates add. Each has half that of a symmetric interval, whose mean time is exact.
    total = sum(
        rates[axis] / (2 * math.sqrt(math.pi) * _time_integral(math.sqrt(barrier / eps)))
        for (_, axis), barrier in np.ndenumerate(barriers)
    )
    walls, weights = tensor(noise * np.sqrt(barriers / rates)), tensor(np.exp(rng.uniform(-1, 1, (2, size))))
    decay = tensor(rates)
    return Case(
        start=tensor([0.0] * size),
        noise=tensor(noise),
        drift=lambda x: -decay * x,
        domain=lambda x: (weights * (torch.stack([x, -x]) - walls)).max(),
        eps=float(eps),
        mean_exit_time=float(1 / total),
    )


def networks(rng: Generator) -> Case:
    """`∅ → A → B → ∅` from nothing, under a periodic or pulsed supply: too many of `B`, or of either species."""
    convert, decay, phase, width = (
        rng.uniform(0.8, 2),
        rng.uniform(0.3, 1),
        rng.uniform(0.2, 0.8),
        rng.uniform(0.1, 0.2),
    )
    is_pulsed, has_rival, gain = rng.random() < 0.5, rng.random() < 0.5, int(rng.integers(1, 4))
    size = 16

    def rates(t: Tensor, x: Tensor) -> Tensor:
        late = tensor(t) - phase
        supply = 0.5 + 2 * torch.exp(-((late / width) ** 2)) if is_pulsed else 1 + 0.7 * torch.cos(2 * math.pi * late)
        return torch.stack([supply, convert * x[0], decay * x[1]])

    # In a network of first order that starts empty, the counts are independent Poisson numbers.
    jumps = tensor([[1, 0], [-1, 1], [0, -1]])
    flow = integrate.solve_ivp(
        lambda t, x: rates(t, tensor(x)) @ jumps, (0, 1), [0, 0], "DOP853", rtol=1e-10, atol=1e-12
    )
    means = size * flow.y[:, -1]
    counts = stats.poisson.isf(10 ** (rng.uniform(-7, -5) + rng.uniform(-1, 1, 2)), means)
    watched = slice(0 if has_rival else 1, 2)
    actions = (counts * np.log(counts / means) - counts + means) / size
    levels, scale = tensor(counts / size), tensor([gain, 1])
    return Case(
        start=tensor([0.0, 0.0]),
        jumps=jumps,
        rates=rates,
        observable=(lambda x: levels[1] + (scale * (x - levels)).max()) if has_rival else (lambda x: x[1]),
        threshold=float(levels[1]),
        horizon=1.0,
        eps=1 / size,
        action=float(actions[watched].min()),
        probability=float(-np.expm1(stats.poisson.logcdf(counts - 1, means)[watched].sum())),
    )


def _time_integral(depth: float) -> float:
    return integrate.quad(lambda u: math.exp(u * u) * math.erf(u), 0, depth)[0]
