"""What a prefactor costs beside its instanton, and beside sampling."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch

import ldtorch as ld
from benchmarks.measure import Row, timed

# The expansion is this close to the sampled value at the noise levels below, apart from sampling error.
_EXPANSION_ERROR = 0.1


def _on(device: torch.device, problem: ld.Problem) -> ld.Problem:
    return replace(problem, start=torch.as_tensor(problem.start, dtype=torch.float64, device=device), steps=None)


def _small_cases(device: torch.device) -> dict[str, tuple[ld.Problem, float, float]]:
    return {
        "Lotka–Volterra": (_on(device, ld.examples.lotka_volterra_problem(horizon=1.0)), 0.35, 0.002),
        "SIR": (_on(device, ld.examples.sir_problem()), 0.2, 0.1),
    }


def _beside_instanton(
    name: str, problem: ld.Problem, level: float, eps: float, most: float, repeats: int
) -> Iterator[Row]:
    for label, starts, target in (("prefactor", 1, most), ("with the search for other instantons", None, None)):
        alone, instanton = timed(partial(ld.find_instanton, problem, above=level, starts=starts), repeats)
        whole, tail = timed(partial(ld.tail_probability, problem, above=level, eps=eps, starts=starts), repeats)
        assert abs(tail.action / instanton.action - 1) < 1e-5
        detail = f"{whole - alone:.3g} s beyond the instanton's {alone:.3g} s"
        yield Row(f"{name}: {label} / instanton", (whole - alone) / alone, at_most=target, detail=detail)


def small(device: torch.device) -> Iterator[Row]:
    """The Riccati route beside its instanton."""
    for name, (problem, level, eps) in _small_cases(device).items():
        yield from _beside_instanton(name, problem, level, eps, most=2, repeats=3)


def kdv(device: torch.device) -> Iterator[Row]:
    """The determinant route for a tall wave on 256 points, and its count of products against the grid."""
    yield from _beside_instanton("KdV", _on(device, ld.examples.kdv_problem()), 0.19841, 1.0, most=10, repeats=1)
    coarse, fine = (
        ld.tail_probability(_on(device, ld.examples.kdv_problem(points=points)), above=0.06, eps=0.2, starts=1)
        for points in (128, 512)
    )
    assert abs(fine.log_value - coarse.log_value) < fine.log_error + coarse.log_error
    detail = f"{fine.products} and {coarse.products}"
    yield Row("KdV: Hessian products at 512 points / at 128", fine.products / coarse.products, at_most=1, detail=detail)


def sampled(device: torch.device) -> Iterator[Row]:
    """The whole call beside `estimate` at 1%."""
    cases = {**_small_cases(device), "KdV": (_on(device, ld.examples.kdv_problem()), 0.04, 0.1)}
    for name, (problem, level, eps) in cases.items():
        expanding, tail = timed(partial(ld.tail_probability, problem, above=level, eps=eps))
        sampling, estimate = timed(partial(ld.estimate, problem, above=level, eps=eps, rtol=0.01, seed=0))
        ratio = float((tail.log_value - estimate.log_value + estimate.step_bias).exp())
        assert abs(ratio - 1) < _EXPANSION_ERROR + 3 * estimate.relative_error
        detail = f"{sampling:.3g} s and {expanding:.3g} s; the expansion is {ratio:.3f} of the sampled value"
        yield Row(f"{name}: estimate at 1% / tail_probability", sampling / expanding, detail=detail)


BENCHMARKS = [small, kdv, sampled]
