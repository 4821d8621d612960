"""Reaction networks: exact simulation, the switch's transition, and the cost of many reactions."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import ldtorch as ld
from benchmarks.baselines.descent_ascent import climb
from benchmarks.measure import Row, timed

HIGH, SADDLE, LOW = [154.896181, 0.192436], [12.170789, 2.277768], [0.005880, 29.824629]
BARRIER = 2.473645


def gillespie(device: torch.device) -> Iterator[Row]:
    """Exact paths of the genetic switch against a numba loop."""
    from benchmarks.baselines.gillespie_loop import switch_paths

    network, start, horizon = ld.examples.genetic_switch(), np.array([155.0, 0.0]), 10.0
    generator = np.random.default_rng(0)
    switch_paths(generator, start, horizon, 1)
    ld.simulate(ld.examples.schlogl(), [1.0], 0.1)
    for samples, times, limit in ((10_000, [horizon], 2.0), (30_000, [horizon], 2.0), (10_000, None, None)):
        loop, (ends, events) = timed(partial(switch_paths, generator, start, horizon, samples), 2)
        run = partial(ld.simulate, network, torch.tensor(start, device=device), horizon, samples=samples, times=times)
        ours, paths = timed(partial(run, seed=0), 2)
        difference = paths.states[-1].mean(0).cpu().numpy() - ends.mean(0)
        assert (abs(difference) < 4 * ends.std(0) * (2 / samples) ** 0.5).all()
        yield Row(
            f"Gillespie, {samples} paths kept {'at the end' if times else 'at 101 times'}: time / numba's",
            ours / loop,
            at_most=limit,
            detail=f"{ours / events * 1e9:.0f} against {loop / events * 1e9:.0f} ns an event",
        )


def switch_transition(device: torch.device) -> Iterator[Row]:
    """The switch's barrier to 1e-5 against the descent–ascent iteration."""
    ld.find_transition(ld.examples.schlogl(), [1.0], [3.0])
    start = torch.tensor(HIGH, dtype=torch.float64, device=device)
    iteration, (action, iterations) = timed(partial(climb, HIGH, SADDLE), 2)
    ours, found = timed(partial(ld.find_transition, ld.examples.genetic_switch(), start, LOW, rtol=1e-5, starts=1), 2)
    assert max(abs(action / BARRIER - 1), abs(float(found.action) / BARRIER - 1)) < 1e-5
    yield Row(
        "switch to 1e-5: descent–ascent's time / ours",
        iteration / ours,
        at_least=5,
        detail=f"{ours:.2f} s against {iteration:.2f} s in {iterations} iterations",
    )


def _ring(reactions: int, device: torch.device) -> ld.ReactionNetwork:
    """Ten species that pass molecules round a ring, by as many parallel routes as it takes."""
    source = torch.arange(reactions, device=device) % 10
    jumps = torch.eye(10, device=device)[(source + 1) % 10] - torch.eye(10, device=device)[source]
    return ld.ReactionNetwork(jumps, lambda x: x[source] * (10 / reactions))


def many_reactions(device: torch.device) -> Iterator[Row]:
    """One process written with 20 and with 200 reactions: a linear cost is at most tenfold."""
    start = torch.ones(10, dtype=torch.float64, device=device)
    tasks = {
        "exact paths": lambda network: ld.simulate(network, start, 1.0, eps=0.05, samples=2000, times=[1.0], seed=0),
        "tau-leaping": lambda network: ld.simulate(network, start, 1.0, eps=0.01, samples=2000, steps=50, seed=0),
        "instanton": lambda network: ld.find_instanton(ld.Problem(network, lambda x: x[0], start, 1.0), target=3.0),
    }
    for name, task in tasks.items():
        (few, small), (many, large) = (timed(partial(task, _ring(count, device)), 2) for count in (20, 200))
        if name == "instanton":
            assert abs(small.action / large.action - 1) < 2e-6
        else:
            assert abs(small.states[-1].var() / large.states[-1].var() - 1) < 0.05
        yield Row(
            f"{name}: time with 200 reactions / with 20", many / few, at_most=10, detail=f"{many:.2f} s, {few:.2f} s"
        )


BENCHMARKS = [gillespie, switch_transition, many_reactions]
