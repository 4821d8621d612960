"""Every call that takes a checkpoint, beside the value that it should have.

The states are large, so that `wall`, which changes each model between 30 and 45, is nowhere near the start.
Files in `release/` were written by these calls: add to them, and change none.
"""

import math
from typing import Any, NamedTuple

import torch
from scipy.stats import norm, poisson

import ldtorch as ld

Z = 50.0
VARIANCE = (1 - math.exp(-2)) / 2
ACTION, EPS = Z**2 / (2 * VARIANCE), Z**2 / (4 * VARIANCE)
TAIL = norm.sf(2)


class Call(NamedTuple):
    run: Any
    read: Any
    expected: float
    rtol: float


def bump(x, wall):
    return wall * ((x - 30) * (45 - x)).clip(0) ** 2 / 300


def relaxing(wall):
    return ld.SDE(lambda x: -x - bump(x, wall))


def wells(wall):
    """At 0 and 2Z, with a barrier of Z²/2 between them."""
    return ld.SDE(lambda x: (x - Z) - (x - Z) ** 3 / Z**2 - bump(x, wall))


def problem(wall, steps=None):
    return ld.Problem(relaxing(wall), lambda x: x[0], [0.0], 1.0, steps)


def field(wall):
    model = ld.SPDE(ld.Grid(8, 1.0), lambda k: -1 - k**2 / 100, lambda u: -bump(u, wall))
    return ld.Problem(model, torch.mean, [0.0] * 8, 1.0)


def births(wall):
    return ld.Problem(ld.ReactionNetwork([[1]], lambda x: 40 + bump(x, wall)), lambda x: x[0], [0.0], 1.0)


def drawn(wall):
    law = torch.distributions.Normal(torch.zeros(1, dtype=torch.float64), 1.0)
    return ld.Problem(ld.RandomParameters(law), lambda p: 20 * p[0] + bump(20 * p[0], wall))


def black_box(wall):
    def step(t, x, dt, rng):
        spread = math.sqrt(EPS * (1 - math.exp(-2 * dt)) / 2)
        return x * math.exp(-dt) - dt * bump(x, wall) + spread * rng.standard_normal(x.shape)

    return ld.Problem(ld.Simulator(step, 0.1), lambda x: x[0], [0.0], 1.0)


def passage(wall):
    return ld.Problem(ld.SDE(lambda x: -bump(x, wall)), ld.FirstPassage(lambda x: x[0]), [0.0], 1.0, 20)


def sampled(build, method, expected=TAIL, **question):
    options = {"above": Z, "eps": EPS, "rtol": 0.04, "seed": 0, "method": method, "starts": 1} | question
    return Call(lambda wall, **more: ld.estimate(build(wall), **options | more), lambda r: r.value, expected, 0.16)


def action(result):
    return result.action


SOLVERS = {
    "find_instanton": Call(
        lambda wall, **more: ld.find_instanton(problem(wall), target=Z, **more), action, ACTION, 1e-6
    ),
    "field": Call(lambda wall, **more: ld.find_instanton(field(wall), target=Z, **more), action, ACTION, 1e-6),
    "guess": Call(
        lambda wall, **more: ld.find_instanton(problem(wall), target=Z, guess=[Z, 0.0], **more), action, ACTION, 1e-6
    ),
    "batch": Call(
        lambda wall, **more: ld.find_instanton(problem(wall), target=[Z, -Z, 5, 10], batch=True, **more),
        lambda batch: batch.action[1],
        ACTION,
        1e-6,
    ),
    "batch_one_by_one": Call(
        lambda wall, **more: ld.find_instanton(problem(wall), target=[Z, -Z], batch=True, **more),
        lambda batch: batch.action[1],
        ACTION,
        1e-6,
    ),
    "rate_function": Call(
        lambda wall, **more: ld.rate_function(problem(wall), [Z / 2, Z], **more), lambda r: r.actions[1], ACTION, 1e-6
    ),
    "tail_probability": Call(
        lambda wall, **more: ld.tail_probability(problem(wall), above=Z, eps=EPS / 9, **more),
        lambda tail: tail.value,
        norm.sf(6),
        1e-4,
    ),
    "exit_time": Call(
        lambda wall, **more: ld.exit_time(relaxing(wall), [0.0], lambda x: x[0] - Z, eps=Z**2 / 20, **more),
        lambda wait: wait.log_value,
        20 + math.log(math.pi / 20) / 2,
        1e-4,
    ),
    "find_fixed_points": Call(
        lambda wall, **more: ld.find_fixed_points(wells(wall), bounds=[(-10, 110)], **more),
        lambda points: points[1].state[0],
        Z,
        1e-9,
    ),
    "find_transition": Call(
        lambda wall, **more: ld.find_transition(wells(wall), [0.0], [2 * Z], **more), action, Z**2 / 2, 1e-6
    ),
    "transition_time": Call(
        lambda wall, **more: ld.transition_time(wells(wall), [0.0], [2 * Z], eps=Z**2 / 20, **more),
        lambda wait: wait.log_value,
        10 + math.log(math.pi * math.sqrt(2)),
        1e-5,
    ),
    "transition_graph": Call(
        lambda wall, **more: ld.transition_graph(wells(wall), [[0.0], [2 * Z]], **more),
        lambda graph: graph.barriers[1, 0],
        Z**2 / 2,
        1e-6,
    ),
    "quasipotential": Call(
        lambda wall, **more: ld.quasipotential(relaxing(wall), [0.0], [[-5.0], [Z]], **more), lambda v: v[1], Z**2, 1e-6
    ),
}

SAMPLERS = {
    **{method: sampled(problem, method) for method in ("auto", "monte_carlo", "importance", "cloning", "splitting")},
    "jumps": sampled(births, "monte_carlo", poisson.sf(49, 40), eps=1.0, guide=False),
    "subsets": sampled(drawn, "splitting", norm.sf(2.5), eps=1.0, guide=False),
    "simulator": sampled(black_box, ld.Cloning(lambda x: x[0])),
    "passage": sampled(passage, "splitting", 2 * TAIL, eps=Z**2 / 4, guide=False, rtol=None, samples=2000),
    "simulate": Call(
        lambda wall, **more: ld.simulate(
            relaxing(wall), [0.0], 1.0, eps=EPS, samples=1500, times=[1.0], seed=0, **more
        ),
        lambda paths: paths.states.std(),
        Z / 2,
        0.07,
    ),
    "scgf": Call(
        lambda wall, **more: ld.scgf(
            relaxing(wall),
            lambda x: x[0],
            [Z],
            eps=EPS,
            start=[0.0],
            horizon=16,
            steps=160,
            samples=256,
            seed=0,
            **more,
        ),
        lambda curve: curve.values[0],
        Z**2 / 2,
        0.02,
    ),
    "sample_exit_time": Call(
        lambda wall, **more: ld.sample_exit_time(
            passage(wall).model, [0.0], lambda x: x[0].abs() - Z, eps=Z**2, samples=512, steps=20, seed=0, **more
        ),
        lambda wait: wait.value,
        1.0,
        0.15,
    ),
}

CALLS = SOLVERS | SAMPLERS
