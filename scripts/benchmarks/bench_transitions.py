"""Transitions and the quasipotential."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import torch

import ldtorch as ld
from benchmarks.measure import Row, timed

MAIER_STEIN = 0.3400414
# The best step of the semi-implicit descent: at 0.15 it no longer settles. It is at its limit well within these.
DESCENT_STEP, DESCENT_ITERATIONS = 0.1, 3000


def _maier_stein(device: torch.device, **options: int) -> tuple[float, ld.Transition]:
    start = torch.tensor([-1.0, 0.0], dtype=torch.float64, device=device)
    seconds, found = timed(partial(ld.find_transition, ld.examples.maier_stein(), start, -start, **options), 3)
    assert abs(float(found.action) / MAIER_STEIN - 1) < 1e-6
    return seconds, found


def maier_stein(device: torch.device) -> Iterator[Row]:
    """Maier–Stein to 1e-6 from its end points, against the first solve of a jitted Ritz method in JAX."""
    from benchmarks.baselines.geometric_jax import maier_stein_action

    jitted, action = timed(partial(maier_stein_action, 10.0))
    assert abs(action / MAIER_STEIN - 1) < 1e-6
    for label, options in (("", {}), (", one first path", {"starts": 1})):
        ours = _maier_stein(device, **options)[0]
        detail = f"{ours:.2f} s against {jitted:.2f} s"
        yield Row(f"Maier–Stein{label}: JAX's first solve / ours", jitted / ours, at_least=2, detail=detail)


def many_points(device: torch.device) -> Iterator[Row]:
    """The same path on 2000 and on 20,000 points, in the solver's own grid too."""
    (few, coarse), (many, fine) = (_maier_stein(device, points=points, starts=1) for points in (2000, 20_000))
    yield Row("10× the points: time", many / few, at_most=12, detail=f"{few:.2f} s and {many:.2f} s")
    detail = f"{coarse.iterations} and {fine.iterations}"
    yield Row("10× the points: iterations", fine.iterations / coarse.iterations, at_most=1, detail=detail)


def burgers_huxley(device: torch.device) -> Iterator[Row]:
    """Nucleation on 256 × 100 points to 1e-4, against the semi-implicit descent until it is that near its limit."""
    from benchmarks.baselines.semi_implicit import descent

    model, start = ld.examples.burgers_huxley(), -torch.ones(256, dtype=torch.float64, device=device)
    ours, found = timed(partial(ld.find_transition, model, start, -start, points=100, rtol=1e-4))
    whole, actions = timed(
        lambda: np.array(list(islice(descent(256, 100, 0.25, 0.01, DESCENT_STEP), DESCENT_ITERATIONS)))
    )
    needed = 1 + np.nonzero(np.abs(actions / actions[-1] - 1) > 1e-4)[0][-1]
    theirs, bias = whole * needed / DESCENT_ITERATIONS, actions[-1] / float(found.action) - 1
    assert abs(bias) < 5e-3 and needed < 0.8 * DESCENT_ITERATIONS
    detail = f"{ours:.2f} s against {theirs:.2f} s in {needed} steps, whose limit is off by {bias:.0e}"
    yield Row("Burgers–Huxley: the descent's time / ours", theirs / ours, at_least=5, detail=detail)
    solve = partial(ld.find_transition, model, start, -start, points=100, starts=1)
    ours, alone = timed(partial(solve, rtol=1e-4), 2)
    assert abs(alone.action / found.action - 1) < 1e-4
    yield Row("the same from one first path, as the descent has", theirs / ours, at_least=5, detail=f"{ours:.2f} s")
    # The error bound of ours is some ten times its error.
    ours, rough = timed(partial(solve, rtol=4 * abs(bias)), 2)
    assert abs(rough.action / found.action - 1) < abs(bias)
    yield Row("the same, with ours only as accurate as that limit", theirs / ours, at_least=5, detail=f"{ours:.2f} s")


def landscape(device: torch.device) -> Iterator[Row]:
    """The Maier–Stein quasipotential on 50 × 50 points over both basins, in units of one transition."""
    single = _maier_stein(device)[0]
    x, y = (torch.linspace(-reach, reach, 50, dtype=torch.float64, device=device) for reach in (1.3, 0.6))
    points = torch.cartesian_prod(x, y).view(50, 50, 2)
    seconds, values = timed(partial(ld.quasipotential, ld.examples.maier_stein(), [-1, 0], points))
    assert torch.allclose(values, values.flip(1), rtol=2e-6, atol=0)
    yield Row("50 × 50 landscape / one transition", seconds / single, at_most=100, detail=f"{seconds:.1f} s")


def cycles(device: torch.device) -> Iterator[Row]:
    """Transitions from a cycle and under forcing, to 1e-6, against that of Maier–Stein."""
    plain, like = _maier_stein(device)[0], torch.zeros((), dtype=torch.float64, device=device)
    hopf = ld.SDE(lambda x: ((1 - x @ x) * x[0] - x[1], (1 - x @ x) * x[1] + x[0]))
    forced = ld.SDE(lambda t, x: x - x**3 + 0.3 * torch.cos(t), time_period=2 * np.pi)
    wells = [ld.find_cycle(forced, like.new_tensor([side])) for side in (-1, 1)]
    for name, arguments, exact in (
        ("from a cycle", (hopf, ld.find_cycle(hopf, like.new_tensor([1, 0])), [0.5, 0.0]), 0.28125),
        ("forced well", (forced, *wells), 0.2298503),
    ):
        ours, found = timed(partial(ld.find_transition, *arguments), 3)
        assert abs(float(found.action) / exact - 1) < 1e-6
        yield Row(f"{name} / Maier–Stein", ours / plain, at_most=5, detail=f"{ours:.2f} s / {plain:.2f} s")


BENCHMARKS = [maier_stein, cycles, many_points, burgers_huxley, landscape]
