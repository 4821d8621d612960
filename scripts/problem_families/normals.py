"""Events of a few independent normals of variance ε, which are inputs or the end of a path."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from scipy import signal, special
from torch import Tensor

from problem_families.case import Case, tensor

Curve = Callable[[Tensor], Tensor]


def draw_eps(action: float, rng: Generator) -> float:
    """A noise level for a probability of about 1e-5 to 1e-8: rare enough for an expansion, and cheap to sample."""
    return action / rng.uniform(9, 16)


def linear_forms(rng: Generator) -> Case:
    """The largest of two to five correlated linear forms. The one that leads at rest is seldom the cheapest."""
    count, shared = int(rng.integers(2, 6)), rng.uniform(0, 0.3)
    levels, gains = rng.uniform(0.8, 1.2, count), np.exp(rng.uniform(0, 2, count))
    levels[0], gains[0] = 1.1, 1 / 1.1
    forms = tensor(gains[:, None] * np.c_[np.full(count, shared**0.5), (1 - shared) ** 0.5 * np.eye(count)])
    lags = tensor(gains * levels - 1)
    action = levels.min() ** 2 / 2
    eps = draw_eps(action, rng)
    common = np.linspace(-12, 12, 2401)  # given the shared normal, the forms are independent
    margins = (levels[:, None] / eps**0.5 - shared**0.5 * common) / (1 - shared) ** 0.5
    probability = _normal_mean(-np.expm1(special.log_ndtr(margins).sum(0)), common)
    return _inputs(count + 1, lambda x: (forms @ x - lags).max(), 1.0, eps, action, probability)


def smooth_rivals(rng: Generator) -> Case:
    """`x₀ + h(x₁)`, where a power, an exponential or a smooth step `h` is flat at rest and opens a second route."""
    reach = rng.uniform(0.65, 1.1) * rng.choice([-1, 1])
    power, steepness, height = int(rng.choice([3, 4, 6])), rng.uniform(5, 9), rng.uniform(0.6, 1.5)
    curves = (
        lambda y: (y / reach) ** power,
        lambda y: torch.exp(steepness * (y / reach - 1)),
        lambda y: height * torch.sigmoid(2 * steepness * (y / reach - 0.8)),
    )
    return sum_with(curves[rng.integers(len(curves))], rng)


def shocks(rng: Generator) -> Case:
    """`x₀`, plus a jump when the latent `x₁` passes a level. No gradient shows the jump."""
    level, jump = rng.uniform(0.5, 0.9), rng.uniform(0.4, 1.2)
    action = min(1, level**2 + max(1 - jump, 0) ** 2) / 2
    eps = draw_eps(action, rng)
    shocked, with_jump, without = special.ndtr(-np.array([level, 1 - jump, 1]) / eps**0.5)
    probability = shocked * with_jump + (1 - shocked) * without
    return _inputs(2, lambda x: x[0] + jump * (x[1] >= level).to(x.dtype), 1.0, eps, action, probability)


def series_parallel(rng: Generator) -> Case:
    """One part fails alone, or two or three must fail together. No one gradient shows the second route."""
    count = int(rng.integers(2, 4))
    levels = rng.uniform(0.7, 1.3, count)
    levels = np.r_[1, levels * rng.uniform(0.75, 1.15) / np.linalg.norm(levels)]
    action = min(1, levels[1:] @ levels[1:]) / 2
    eps = draw_eps(action, rng)
    alone, *others = special.ndtr(-levels / eps**0.5)
    gains, shift = tensor(np.r_[1, np.exp(rng.uniform(0, 1, count)) / levels[1:]]), tensor(levels)

    def observable(x: Tensor) -> Tensor:
        margins = gains * (x - shift)
        return 1 + torch.maximum(margins[0], margins[1:].min())

    return _inputs(count + 1, observable, 1.0, eps, action, alone + (1 - alone) * math.prod(others))


def heavy_tails(rng: Generator) -> Case:
    """The sum of two log-normal losses, either of which can make the event alone."""
    widths = np.array([rng.uniform(0.8, 1.2), rng.uniform(1.4, 2.2)])
    alone = rng.uniform(4.3, 5.5) * np.array([1, rng.uniform(0.85, 1.1)])  # the deviations at which each reaches 1

    def needed(y: np.ndarray) -> np.ndarray:
        rest = -np.expm1(widths[1] * (y - alone[1]))
        return alone[0] + np.log(rest.clip(1e-300)) / widths[0]

    scale, shift = tensor(widths), tensor(alone)
    action, probability = _least_action(needed, 12.0), _probability(needed, 1.0)
    return _inputs(2, lambda x: (scale * (x - shift)).exp().sum(), 1.0, 1.0, action, probability)


def relu_layer(rng: Generator) -> Case:
    """A positive sum of three to six ReLU units with orthogonal weights. Each set of active units is a route."""
    count = int(rng.integers(3, 7))
    weights, knees = rng.uniform(0.5, 1.5, count), np.r_[-0.1, rng.uniform(-0.1, 0.4, count - 1)]
    # The sum is the largest of the linear forms of all sets, so this is the most that it reaches in the unit ball.
    sets = np.array(list(itertools.product([0, 1], repeat=count)))
    threshold = float((np.sqrt(sets @ weights**2) - sets @ (weights * knees)).max())
    eps = draw_eps(0.5, rng)
    # Convolve the units' laws on a lattice that has the threshold between two of its points.
    cells = 2000
    edges = (np.arange(cells) + 0.5) * threshold / (cells - 0.5)
    below, probability = np.eye(1, cells)[0], 0.0
    for weight, knee in zip(weights, knees, strict=True):
        beyond = special.ndtr(-(knee + edges / weight) / eps**0.5)
        probability += below @ beyond[::-1]
        below = signal.convolve(below, -np.diff(np.r_[1, beyond]), method="direct")[:cells]
    scale, shift = tensor(weights), tensor(knees)
    return _inputs(count, lambda x: scale @ (x - shift).relu(), threshold, eps, 0.5, probability)


def relu_ridge(rng: Generator) -> Case:
    """`x₀` plus a ReLU network of `x₁` with weights of both signs, so that the best point can lie on a kink."""
    sides, knees, weights = map(tensor, (rng.choice([-1, 1], 6), rng.uniform(0.05, 0.7, 6), rng.normal(0.3, 1, 6)))
    return sum_with(lambda y: (sides * y[..., None] - knees).relu() @ weights, rng)


def in_time(case: Case, rng: Generator) -> Case:
    """The same event of the end of an Ornstein–Uhlenbeck path, whose noise is set to leave it the same law."""
    rate = rng.uniform(0.3, 1.0)
    noise = case.noise * math.sqrt(2 * rate / -math.expm1(-2 * rate))
    return replace(case, drift=lambda x: -rate * x, noise=noise, horizon=1.0, steps=16)


def sum_with(curve: Curve, rng: Generator) -> Case:
    """The event `x₀ + curve(x₁) ≥ 1`."""

    def needed(y: np.ndarray) -> np.ndarray:
        return 1 - curve(tensor(y)).numpy()

    action = _least_action(needed, 2.0)
    eps = draw_eps(action, rng)
    return _inputs(2, lambda x: x[0] + curve(x[1]), 1.0, eps, action, _probability(needed, eps))


def _least_action(needed: Callable[[np.ndarray], np.ndarray], reach: float) -> float:
    """Of the event `x₀ ≥ needed(x₁)`, by a dense scan of `|x₁| ≤ reach`, and another around its best point."""
    centre = 0.0
    for width in (reach, reach / 10_000):
        y = centre + np.linspace(-width, width, 40_001)
        costs = (y**2 + needed(y).clip(0) ** 2) / 2
        centre = y[costs.argmin()]
    return costs.min()


def _probability(needed: Callable[[np.ndarray], np.ndarray], eps: float) -> float:
    y = np.linspace(-12, 12, 48_001)
    return _normal_mean(special.ndtr(-needed(y * eps**0.5) / eps**0.5), y)


def _normal_mean(values: np.ndarray, y: np.ndarray) -> float:
    return values @ np.exp(-(y**2) / 2) * (y[1] - y[0]) / math.sqrt(2 * math.pi)


def _inputs(size: int, observable: Curve, threshold: float, eps: float, action: float, probability: float) -> Case:
    return Case(
        start=tensor([0.0] * size),
        noise=tensor([1.0] * size),
        observable=observable,
        threshold=threshold,
        eps=float(eps),
        action=float(action),
        probability=float(probability),
    )
