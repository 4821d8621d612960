"""First passage by splitting, on a double well behind a batched NumPy stepper and as an `SDE`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch

import ldtorch as ld
from benchmarks.measure import Row, timed

# The chance to get from −1 to `LEVEL` within the horizon is then about 1e-8.
EPS, HORIZON, STEPS, LEVEL = 0.027, 10.0, 500, 0.5
RTOL, SAMPLES = 0.05, 2**15


class Stepper:
    """The Euler step. It counts its particle-steps."""

    count = 0

    def __call__(self, t: float, x: np.ndarray, dt: float, rng: np.random.Generator) -> np.ndarray:
        self.count += len(x)
        return x + dt * (x - x * x * x) + math.sqrt(EPS * dt) * rng.standard_normal(x.shape)


def exact_chance(cells: int = 1000) -> float:
    """That of the Euler chain, by its backward equation on a grid."""
    edges, dt = torch.linspace(-2, LEVEL, cells + 1, dtype=torch.float64), HORIZON / STEPS
    x = (edges[:-1] + edges[1:]) / 2
    kernel = (-((x - (x + dt * (x - x**3))[:, None]) ** 2) / (2 * EPS * dt)).exp() * (x[1] - x[0])
    leaving = torch.special.ndtr((x + dt * (x - x**3) - LEVEL) / math.sqrt(EPS * dt))
    chance = torch.zeros_like(x)
    for _ in range(STEPS):
        chance = leaving + kernel @ chance / math.sqrt(2 * math.pi * EPS * dt)
    return float(np.interp(-1, x, chance))


def double_well(device: torch.device) -> Iterator[Row]:
    """The time to a 5% error at 1e-8 against plain sampling, and the cost of a particle-step."""
    start, stepper = torch.tensor([-1.0], dtype=torch.float64, device=device), Stepper()
    ask, reference = {"above": LEVEL, "eps": EPS, "method": "splitting", "guide": False, "seed": 0}, exact_chance()
    for name, model in {"Simulator": ld.Simulator(stepper), "SDE": ld.SDE(lambda x: x - x**3)}.items():
        simulate = partial(ld.simulate, model, start, HORIZON, eps=EPS, samples=SAMPLES, steps=STEPS, times=[HORIZON])
        plain = timed(simulate, 3)[0] / SAMPLES / STEPS
        problem = ld.Problem(model, ld.FirstPassage(lambda x: x[0]), start, HORIZON, STEPS)
        seconds, result = timed(partial(ld.estimate, problem, rtol=RTOL, **ask))
        assert abs(result.value - reference) < 4 * result.std_error
        needed = plain * STEPS / reference / RTOL**2
        detail = f"P = {float(result.value):.2g} in {seconds:.1f} s, against {needed:.2g} s extrapolated"
        yield Row(f"{name}: plain sampling's time to 5% / splitting's", needed / seconds, at_least=100, detail=detail)
        # Each group keeps all its members to the horizon.
        split = timed(partial(ld.estimate, problem, samples=SAMPLES, **ask), 2)[0] / SAMPLES / STEPS
        yield _pace(f"{name}, FirstPassage", split, plain)
        if name == "Simulator":
            problem, stepper.count = replace(problem, observable=ld.TimeMaximum(lambda x: x[0])), 0
            seconds, result = timed(partial(ld.estimate, problem, samples=SAMPLES, **ask))
            assert abs(result.value - reference) < 4 * result.std_error
            yield _pace(f"{name}, TimeMaximum", seconds / stepper.count, plain)


def _pace(name: str, split: float, plain: float) -> Row:
    detail = f"{split * 1e9:.1f} against {plain * 1e9:.1f} ns"
    return Row(f"{name}: splitting / plain particle-step", split / plain, at_most=2, detail=detail)


BENCHMARKS = [double_well]
