"""What a training step costs: batches, gradients of the action, and solves that begin from the last."""

from collections.abc import Callable, Iterator
from functools import partial

import torch

import ldtorch as ld
from benchmarks.bench_instantons import lotka_volterra
from benchmarks.measure import Row, timed

_ITEMS, _LOOPED, _REPEATS = 256, 16, 5


def _lotka_volterra(device: torch.device, beta: float | torch.Tensor = 5.0) -> ld.Problem:
    return lotka_volterra(device, beta=beta)


def _double_well(device: torch.device, depth: float | torch.Tensor = 1.0) -> ld.Problem:
    start = torch.tensor([-1.0], dtype=torch.float64, device=device)
    return ld.Problem(ld.SDE(lambda x: depth * x - x**3), lambda x: x[0], start, 3.0)


def _burgers(device: torch.device, viscosity: float | torch.Tensor = 0.5) -> ld.Problem:
    model = ld.SPDE(
        ld.Grid(64), lambda k: -viscosity * k**2, flux=lambda u: u**2 / 2, spectrum=lambda k: (-(k**2)).exp()
    )
    return ld.Problem(model, lambda u: u[0], torch.zeros(64, dtype=torch.float64, device=device), 1.0)


# A name, a problem as a function of one parameter, that parameter, and the question.
_SINGLE: list[tuple[str, Callable[..., ld.Problem], float, dict[str, float]]] = [
    ("Lotka-Volterra", _lotka_volterra, 5.0, {"target": 0.35}),
    ("Lotka-Volterra, multiplier", _lotka_volterra, 5.0, {"multiplier": 0.2}),
    ("double well", _double_well, 1.0, {"target": -0.2}),
    ("Burgers", _burgers, 0.5, {"target": 2.0}),
]


def batch(device: torch.device) -> Iterator[Row]:
    """A batch of 256 small instantons against a loop, which is timed on every sixteenth."""
    for name, problem, kind, low, high in (
        ("Lotka-Volterra targets", _lotka_volterra(device), "target", 0.2, 0.4),
        ("Lotka-Volterra multipliers", _lotka_volterra(device), "multiplier", 0.01, 0.21),
        ("double-well targets", _double_well(device), "target", -0.9, 0.0),
    ):
        levels, rows = torch.linspace(low, high, _ITEMS), range(_LOOPED // 2, _ITEMS, _ITEMS // _LOOPED)
        together, found = timed(partial(ld.find_instanton, problem, batch=True, **{kind: levels}), 2)
        singles = [timed(partial(ld.find_instanton, problem, **{kind: levels[row]})) for row in rows]
        for row, (_, single) in zip(rows, singles, strict=True):
            assert abs(found.action[row] - single.action) <= 2e-6 * single.action
        looped = sum(seconds for seconds, _ in singles) * _ITEMS / _LOOPED
        yield Row(f"{name}: loop / batch", looped / together, at_least=10, detail=f"{looped:.1f} s / {together:.2f} s")


def sweep(device: torch.device) -> Iterator[Row]:
    """The instantons at 64 values of a parameter against one."""
    values = torch.linspace(0.5, 2, 64, dtype=torch.float64, device=device)
    for name, drift, size in (
        ("relaxation", lambda x, k=1.0: -k * x, 1),
        ("Duffing", lambda x, k=1.0: (x[1], -k * x[0] - x[0] ** 3 - x[1] / 2), 2),
    ):
        problem = partial(ld.Problem, ld.SDE(drift), lambda x: x[0], values.new_zeros(size), 2.0)
        (one, _), (many, _) = (
            timed(partial(ld.find_instanton, problem(sweep=s), above=1), 3) for s in (None, {"k": values})
        )
        yield Row(f"{name}: 64 values / one", many / one, at_most=4, detail=f"{many:.2f} s / {one:.2f} s")


def layers(device: torch.device) -> Iterator[Row]:
    """Plain sampling through a recurrent layer, against its own forward pass."""
    gru = torch.nn.GRU(4, 8, batch_first=True, device=device).requires_grad_(False)
    inputs = ld.RandomParameters(torch.distributions.Normal(torch.zeros(8, 4, device=device), 1.0))
    problem = ld.Problem(inputs, lambda x: gru(x)[0][:, -1, 0], batched=True)
    ours, _ = timed(partial(ld.estimate, problem, above=0, method="monte_carlo", guide=False, seed=0), 3)
    native, _ = timed(lambda: problem.observable(torch.randn(10_000, 8, 4, device=device)), 3)
    yield Row("GRU: sampling / forward pass", ours / native, at_most=2, detail=f"{ours:.3f} s / {native:.3f} s")


def gradient(device: torch.device) -> Iterator[Row]:
    """All that a gradient adds, within the call and in backward(), against the solve without one."""
    for name, build, value, question in _SINGLE:
        parameter = torch.tensor(value, dtype=torch.float64, device=device, requires_grad=True)
        solve = partial(ld.find_instanton, build(device, parameter), **question)
        plain = tracked = float("inf")
        for _ in range(_REPEATS):  # in turn, so that a change of load meets both alike
            plain = min(plain, timed(torch.no_grad()(solve))[0])
            tracked = min(tracked, timed(lambda solve=solve: solve().action.backward())[0])
        added = tracked - plain
        yield Row(f"{name}: gradient / solve", added / plain, at_most=0.2, detail=f"{added:.3f} s / {plain:.3f} s")


def warm(device: torch.device) -> Iterator[Row]:
    """A solve from the last result, after a 1% change of a parameter, against one from rest."""
    for name, build, value, question in _SINGLE:
        earlier = ld.find_instanton(build(device, value), **question)
        solve = partial(ld.find_instanton, build(device, 1.01 * value), **question)
        (cold, afresh), (again, resumed) = timed(solve, _REPEATS), timed(partial(solve, guess=earlier), _REPEATS)
        assert abs(afresh.action - resumed.action) <= 2e-6 * afresh.action
        yield Row(f"{name}: warm / cold", again / cold, at_most=0.3, detail=f"{again:.3f} s / {cold:.3f} s")


BENCHMARKS = [batch, gradient, warm, sweep, layers]
