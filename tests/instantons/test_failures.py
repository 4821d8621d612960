import math

import pytest
import torch

import ldtorch as ld

OU = ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0], [0.0], 1.0)


def problem(drift, noise=1.0, observable=lambda x: x[0], start=(0.0,), horizon=1.0, steps=None):
    return ld.Problem(ld.SDE(drift, noise), observable, start, horizon, steps)


@pytest.mark.parametrize(
    ("asked", "question", "cause"),
    [
        (problem(lambda x: -x, observable=lambda x: x[0].tanh()), {"target": 2}, "out of reach"),
        (problem(lambda x: -x, observable=lambda x: x[0] ** 2), {"below": -1}, "out of reach"),
        (problem(lambda x: -x, [0, 1], start=[0, 0]), {"target": 1}, "which coordinates"),
        (problem(lambda x: -x, [[1], [1]], lambda x: x, [0, 0]), {"target": [1, 2]}, "out of reach"),
        (problem(lambda x: 0 * x, lambda x: x, start=[1]), {"target": -1}, "out of reach"),
        (problem(lambda x: x**2, start=[1], horizon=2), {"target": 1}, "blows up"),
        (problem(lambda x: 0 * x, lambda x: x, start=[1]), {"multiplier": 0.5}, r"ends near 0\.36"),
        (problem(lambda x: -x, observable=lambda x: x[0] ** 2), {"multiplier": 2}, "without bound"),
        (ld.examples.lotka_volterra_problem(), {"multiplier": 0.5}, "branch of minima"),
        (ld.examples.lotka_volterra_problem(), {"target": 0.35, "max_iterations": 2}, "max_iterations"),
    ],
    ids=[
        "saturating",
        "negative",
        "undriven",
        "tied",
        "wrong-sign",
        "blow-up",
        "fold",
        "unbounded",
        "prey",
        "iterations",
    ],
)
def test_a_failed_solve_names_its_cause(asked, question, cause):
    with pytest.raises(ld.ConvergenceError, match=cause) as failure:
        ld.find_instanton(asked, **question)
    assert failure.value.result is None or not failure.value.result.converged


def test_without_strict_the_partial_result_is_marked():
    found = ld.find_instanton(problem(lambda x: -x, observable=lambda x: x[0].tanh()), target=2, strict=False)
    assert (found.converged, found.action_error) == (False, math.inf)
    assert found.value == pytest.approx(1, abs=1e-3)


def test_rate_function_marks_or_reports_the_target_that_fails():
    bounded = problem(lambda x: 0 * x, observable=lambda x: x[0].tanh())
    rates = ld.rate_function(bounded, [0.5, 2.0], strict=False)
    assert rates.actions[0] == pytest.approx(math.atanh(0.5) ** 2 / 2)
    assert rates.actions[1].isnan() and not rates.converged
    with pytest.raises(ld.ConvergenceError, match=r"targets\[1\]") as failure:
        ld.rate_function(bounded, [0.5, 2.0])
    assert failure.value.result.instantons[0].converged


@pytest.mark.parametrize("rate", [160, 1000])
def test_too_few_fixed_steps_for_a_stiff_drift_never_give_an_ordinary_number(rate):
    with pytest.raises(ld.ConvergenceError, match="steps"):
        ld.find_instanton(problem(lambda x: -rate * x, steps=50), target=1)


@pytest.mark.parametrize(
    ("question", "cause"),
    [
        ({}, "exactly one"),
        ({"target": 1, "above": 1}, "exactly one"),
        ({"target": math.nan}, "NaN"),
        ({"target": [1, 2]}, "shape"),
        ({"target": "high"}, "target must be"),
        ({"target": 1, "method": "adam"}, "method must be"),
        ({"target": 1, "engine": "jax"}, "engine must be"),
        ({"target": 1, "rtol": 1e-20}, "rtol"),
        ({"target": 1, "starts": 0}, "starts"),
        ({"target": 1, "guess": torch.zeros(5, 3)}, "guess has shape"),
        ({"target": 1, "callback": 3}, "callback"),
        ({"target": 1, "keep": 0}, "keep"),
    ],
)
def test_bad_arguments(question, cause):
    with pytest.raises(ld.InputError, match=cause):
        ld.find_instanton(OU, **question)


def test_a_grid_too_large_for_memory_is_refused_with_the_limit():
    huge = problem(lambda x: -x, steps=10**12)
    for call in (lambda: ld.find_instanton(huge, target=1), lambda: ld.Control(huge)):
        with pytest.raises(ld.InputError, match=r"limit of .* GiB"):
            call()


def test_steps_too_few_for_a_pulse_warn():
    pulsed = problem(lambda t, x: 500 * torch.exp(-(((t - 0.7041) / 2e-4) ** 2)) + 0 * x, steps=2)
    with pytest.warns(ld.AccuracyWarning, match="pulses in time"):
        ld.find_instanton(pulsed, target=1.5)
