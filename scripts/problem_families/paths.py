"""Events that are made on the way: in the drift, at a peak, at a wall, and by reactions."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from scipy import integrate, optimize, special, stats
from torch import Tensor

from problem_families.case import Case, tensor
from problem_families.normals import Curve, draw_eps, sum_with

_SIZE = 16  # of a network: a power of two, so that counts over it are exact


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
    """Too many of either of two species, which decay and have a supply that varies in time."""
    supplies, deaths, starts = [_supply(rng), _supply(rng)], rng.uniform(0.5, 1.5, 2), rng.integers(4, 17, 2)
    rarities = 10 ** (rng.uniform(-7, -5) + rng.uniform(-1, 1, 2))
    counts, actions, chances = np.array(list(map(_excess, supplies, deaths, starts, rarities))).T
    levels, gains, decay = tensor(counts / _SIZE), tensor([1, rng.integers(1, 4)]), tensor(deaths)
    return Case(
        start=tensor(starts / _SIZE),
        jumps=tensor([[1, 0], [0, 1], [-1, 0], [0, -1]]),
        rates=lambda t, x: torch.stack([supplies[0](t), supplies[1](t), *(decay * x)]),
        observable=lambda x: 1 + (gains * (x - levels)).max(),
        horizon=1.0,
        eps=1 / _SIZE,
        action=float(actions.min()),
        probability=float(chances.sum() - chances.prod()),
    )


def empty_networks(rng: Generator) -> Case:
    """Too many of `B` in `∅ → A → B → ∅`, which starts with no molecules and has a supply that varies in time."""
    supply, convert, decay = _supply(rng), rng.uniform(0.8, 2), rng.uniform(0.3, 0.7)

    def as_b(age: float) -> float:
        return convert * (math.exp(-decay * age) - math.exp(-convert * age)) / (convert - decay)

    mean = _arrivals(supply, as_b)
    count = stats.poisson.isf(10 ** rng.uniform(-7, -5), mean)
    return Case(
        start=tensor([0.0, 0.0]),
        jumps=tensor([[1, 0], [-1, 1], [0, -1]]),
        rates=lambda t, x: torch.stack([supply(t), convert * x[0], decay * x[1]]),
        observable=lambda x: x[1],
        threshold=float(count / _SIZE),
        horizon=1.0,
        eps=1 / _SIZE,
        action=float(count * math.log(count / mean) - count + mean) / _SIZE,
        probability=float(stats.poisson.sf(count - 1, mean)),
    )


def _supply(rng: Generator) -> Curve:
    """A pulse or a season."""
    phase, width = rng.uniform(0.2, 0.8), rng.uniform(0.15, 0.3)
    if rng.random() < 0.5:
        return lambda t: 0.5 + 1.5 * torch.exp(-(((t - phase) / width) ** 2))
    return lambda t: 1 + 0.7 * torch.cos(2 * math.pi * (t - phase))


def _arrivals(supply: Curve, chance: Callable[[float], float]) -> float:
    """The mean of the Poisson number of supplied molecules that count at the end, each with a `chance` of its age."""
    return _SIZE * integrate.quad(lambda t: float(supply(tensor(t))) * chance(1 - t), 0, 1)[0]


def _excess(supply: Curve, death: float, start: int, rarity: float) -> tuple[int, float, float]:
    """A count about that rare, its action and its tail. It is a Poisson number plus the binomial survivors."""
    mean, survival = _arrivals(supply, lambda age: math.exp(-death * age)), math.exp(-death)
    survivors = np.arange(start + 1)
    tails = stats.poisson.sf(np.arange(100)[:, None] - 1 - survivors, mean) @ stats.binom.pmf(
        survivors, start, survival
    )
    count = int((tails < rarity).argmax())

    def exponent(tilt: float) -> float:
        return mean * math.expm1(tilt) + start * math.log1p(survival * math.expm1(tilt)) - tilt * count

    return count, -optimize.minimize_scalar(exponent, (0, 1)).fun / _SIZE, tails[count]


def _time_integral(depth: float) -> float:
    return integrate.quad(lambda u: math.exp(u * u) * math.erf(u), 0, depth)[0]
