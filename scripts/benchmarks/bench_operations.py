"""What a GPU would be asked to do, counted on the CPU with a GPU's sizes: launches by the host, and its waits."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

import ldtorch as ld
from benchmarks.measure import Row, cpu_only
from benchmarks.operations import Count, as_on_a_gpu, counted

_FEW, _MANY = 256, 512


def _count(prepare: Callable[[], Callable[[], Any]], graphs: bool) -> Count:
    with as_on_a_gpu(graphs):
        call = prepare()
        call(), call()
        return counted(call)


def _steps(name: str, prepare: Callable[[int], Callable[[], Any]], most: float | None = None) -> Iterator[Row]:
    """What each further step adds."""
    plain, replayed = ([_count(partial(prepare, n), graphs) for n in (_FEW, _MANY)] for graphs in (False, True))
    launches, in_graphs = ((many.launches - few.launches) / (_MANY - _FEW) for few, many in (plain, replayed))
    waits = (replayed[1].own_waits - replayed[0].own_waits) / (_MANY - _FEW)
    yield Row(f"{name}: launches", launches, at_most=most, detail=f"{in_graphs:.2g} with graphs, and {waits:.2g} waits")


def _gradient(observable: Any, noise: Any, steps: int) -> Callable[[], Any]:
    model = ld.SPDE(
        ld.Grid(256), lambda k: -(k**2) / 2, lambda u: u - u**3, spectrum=lambda k: k.abs() <= 3, noise=noise
    )
    control = ld.Control(ld.Problem(model, observable, torch.zeros(256, dtype=torch.float64), 1.0, steps))
    return lambda: control().value.backward()


@cpu_only
def fields(device: torch.device) -> Iterator[Row]:
    """One fourth-order step of a gradient on 256 points."""
    yield from _steps("additive noise", partial(_gradient, lambda u: u[0], None), 50)
    yield from _steps("multiplicative noise", partial(_gradient, lambda u: u[0], lambda u: 1 + 0.1 * u), 120)
    yield from _steps("a time integral", partial(_gradient, ld.TimeIntegral(lambda u: u[0]), None), 120)


def _well(steps: int | None = None, observable: Any = lambda x: x[0]) -> ld.Problem:
    model = ld.SDE(lambda x: (x[1], x[0] - x[0] ** 3 - x[1]), noise=[0.0, 1.0])
    return ld.Problem(model, observable, [-1.0, 0.0], 5.0, steps)


@cpu_only
def readme(device: torch.device) -> Iterator[Row]:
    """The README's default solve and its estimate. Waits inside torch.optim are left out."""
    solve = partial(ld.find_instanton, _well(), target=-0.5)
    estimate = partial(ld.estimate, _well(), above=-0.5, eps=0.01, rtol=0.02, seed=0)
    for name, call, launches, waits in (("solve", solve, 15_000, 200), ("estimate", estimate, 40_000, 400)):
        plain, replayed = (_count(lambda call=call: call, graphs) for graphs in (False, True))
        detail = f"{replayed.launches}, and {plain.launches} with no graphs"
        yield Row(f"{name}: launches", replayed.launches, at_most=launches, detail=detail)
        yield Row(f"{name}: waits", replayed.own_waits, at_most=waits)


@cpu_only
def particles(device: torch.device) -> Iterator[Row]:
    """One step of 4000 particles. With graphs, their capture is paid for once and so left out."""
    ask = {"above": -0.5, "eps": 0.1, "samples": 4000, "seed": 0, "starts": 1}
    passage, birth = ld.FirstPassage(lambda x: x[0]), ld.ReactionNetwork([[1], [-1]], lambda x: (50 + 0 * x[0], x[0]))
    for name, call in {
        "plain": lambda n: ld.estimate(_well(n), method="monte_carlo", guide=False, **ask),
        "cloning": lambda n: ld.estimate(_well(n), method=ld.Cloning(torch.sum, 2.0, selections=7), guide=False, **ask),
        "a passage": lambda n: ld.estimate(_well(n, passage), method="monte_carlo", guide=False, **ask),
        "a leap": lambda n: ld.simulate(birth, [50.0], 1.0, steps=n, samples=4000, times=[1.0], seed=0),
    }.items():
        yield from _steps(name, lambda steps, call=call: partial(call, steps))


BENCHMARKS = [fields, readme, particles]
