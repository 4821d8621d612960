"""Oscillators whose radius moves by itself, seen through a random shear, and an angle between two wells."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from scipy import integrate

import ldtorch as ld
from problem_families.case import Case, tensor


def _oscillator(growth: Callable, rng: Generator) -> tuple[ld.SDE, torch.Tensor]:
    """`ṙ = r·growth(r²)` with a frequency that depends on the radius, and the matrix that shears it."""
    (omega, twist), shear = rng.uniform([0.7, -0.2], [2.5, 0.4]), tensor(np.eye(2) + rng.uniform(-0.4, 0.4, (2, 2)))
    back, turn = shear.inverse(), tensor([[0, -1], [1, 0]])

    def drift(x: torch.Tensor) -> torch.Tensor:
        y = back @ x
        return shear @ (growth(y @ y) * y + (omega + twist * y @ y) * turn @ y)

    return ld.SDE(drift, shear), shear


def _mean_time(potential: Callable, low: float, start: float, end: float, eps: float, power: int) -> float:
    """For one coordinate with the density `x^power exp(−potential/ε)`, from `start` to `end` with `low` behind."""
    x = np.linspace(low, end, 200_001)
    density = np.abs(x) ** power * np.exp(-potential(x) / eps) + 1e-300
    behind = integrate.cumulative_trapezoid(density, x, initial=0)
    return float(2 / eps * np.trapezoid(behind / density * ((x - start) * (end - low) > 0), x))


def from_cycles(rng: Generator) -> Case:
    """From a stable cycle to a state inside or outside it."""
    rate, radius = rng.uniform(0.3, 1.5), rng.choice([rng.uniform(0.2, 0.7), rng.uniform(1.2, 1.6)])
    model, shear = _oscillator(lambda s: rate * (1 - s), rng)
    action = rate * (1 - radius**2) ** 2 / 2
    return Case(ld.find_cycle(model, shear[:, 0]), written=model, end=radius * shear[:, 1], action=action)


def over_cycles(rng: Generator) -> Case:
    """From a focus, over the unstable cycle around it."""
    rate = rng.uniform(0.3, 1.5)
    model, shear = _oscillator(lambda s: rate * (s - 1), rng)
    return Case(tensor([0, 0]), written=model, end=rng.uniform(1.05, 1.5) * shear[:, 0], action=rate / 2)


def cycle_exits(rng: Generator) -> Case:
    """The time to leave a disc, from the stable cycle inside it or from a focus inside an unstable one."""
    rate, sign, radius = rng.uniform(0.5, 1.5), rng.choice([-1, 1]), rng.uniform(1.3, 1.6)
    model, shear = _oscillator(lambda s: sign * rate * (1 - s), rng)
    eps = rate * ((1 - radius**2) ** 2 if sign > 0 else 1) / 2 / rng.uniform(9, 16)
    time = _mean_time(lambda r: sign * rate * (1 - r**2) ** 2 / 2, 0, max(sign, 0), radius, eps, 1)
    start, back = ld.find_cycle(model, shear[:, 0]) if sign > 0 else tensor([0, 0]), shear.inverse()
    return Case(start, written=model, domain=lambda x: (back @ x).norm() - radius, eps=eps, mean_exit_time=time)


def shaken_wells(rng: Generator) -> Case:
    """A double well in a frame that is shaken periodically, which leaves its barrier as it is."""
    depth, amplitude, omega = rng.uniform([0.5, 0.05, 0.5], [2, 0.6, 3])

    def drift(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        y = x - amplitude * torch.sin(omega * t)
        return depth * (y - y**3) + amplitude * omega * torch.cos(omega * t)

    case = Case(tensor([-1]), written=ld.SDE(drift, time_period=2 * math.pi / omega))
    if rng.uniform() < 0.5:
        return replace(case, end=tensor([1]), action=depth / 2)
    eps = depth / 2 / rng.uniform(9, 16)
    time = _mean_time(lambda y: depth * (1 - y**2) ** 2 / 2, -2, -1, 0.9, eps, 0)
    return replace(case, domain=lambda x: x[0] - 0.95, eps=eps, mean_exit_time=time)


def rings(rng: Generator) -> Case:
    """Between the two wells of a tilted ring, whichever way round is lower."""
    tilt, side = rng.uniform(-0.5, 0.5), rng.choice([-1, 1])
    model, well = ld.SDE(lambda x: tilt - torch.sin(2 * x), wrap={0: 2 * math.pi}), math.asin(tilt) / 2
    action = 2 * (math.sqrt(1 - tilt**2) - abs(tilt) * math.acos(abs(tilt)))
    return Case(tensor([well]), written=model, end=tensor([well + side * math.pi]), action=action)
