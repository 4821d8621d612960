"""The library's calls, and how far each may be from the exact answer. The allowances are from theory, not from runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

import ldtorch as ld
from problem_families.case import Case

# The relative accuracy that is asked of every action.
_RTOL = 1e-4
# An expansion leaves out O(ε/S), with ε/S ≤ 1/9 here. The manual promises a warning once that changes it by half.
_NEXT_ORDER = math.log(1.5)
# An honest error bar is passed by this many standard errors in one of 16,000 runs.
_DEVIATIONS = 4
# `step_bias` covers the exponent. A second-order step moves the prefactor by O(dt²), or by O(dt) at a peak.
_STEP_PREFACTOR = 0.03
_SAMPLES = 2000


@dataclass(frozen=True)
class Reading:
    """A number against its exact value, with the error that the call stated and what that does not claim to cover."""

    name: str
    value: float
    exact: float
    error: float
    allowance: float

    @property
    def is_right(self) -> bool:
        # An error bar that is infinite or NaN states nothing, and so excuses nothing.
        return abs(self.value - self.exact) <= (self.error if math.isfinite(self.error) else 0) + self.allowance

    def __str__(self) -> str:
        return (
            f"{self.name} {self.value:.6g}, exact {self.exact:.6g}, ± {self.error:.2g} + {self.allowance:.2g} allowed"
        )


def read_action(result: Any, case: Case) -> Reading:
    allowance = (_RTOL + case.accuracy) * case.action
    return Reading("action", float(result.action), case.action, float(result.action_error), allowance)


def read_expansion(result: Any, exact: float) -> Reading:
    return Reading("log value", float(result.log_value), math.log(exact), float(result.log_error), _NEXT_ORDER)


def read_estimate(result: Any, case: Case) -> Reading:
    bias = abs(float(result.step_bias))
    # With no steps given, the error bar covers the time step. The constant also covers the exact value's quadrature.
    allowance = _STEP_PREFACTOR + (bias if case.steps and math.isfinite(bias) else 0)
    error = _DEVIATIONS * float(result.relative_error)
    return Reading("log value", float(result.log_value), math.log(case.probability), error, allowance)


def find_instanton(case: Case, seed: int) -> Reading:
    return read_action(ld.find_instanton(case.problem(), above=case.threshold, rtol=_RTOL), case)


def tail_probability(case: Case, seed: int) -> Reading:
    result = ld.tail_probability(case.problem(), above=case.threshold, eps=case.eps, rtol=_RTOL)
    return read_expansion(result, case.probability)


def estimate(case: Case, seed: int) -> Reading:
    scheme = {"scheme": "second_order"} if case.steps else {}  # Euler's bias on so few steps would hide a lost route
    result = ld.estimate(case.problem(), above=case.threshold, eps=case.eps, samples=_SAMPLES, seed=seed, **scheme)
    return read_estimate(result, case)


def find_transition(case: Case, seed: int) -> Reading:
    return read_action(ld.find_transition(case.model(), case.start, case.end, rtol=_RTOL), case)


def transition_time(case: Case, seed: int) -> Reading:
    result = ld.transition_time(case.model(), case.start, case.end, eps=case.eps, rtol=_RTOL)
    return read_expansion(result, case.mean_exit_time)


def exit_time(case: Case, seed: int) -> Reading:
    result = ld.exit_time(case.model(), case.start, case.domain, eps=case.eps, rtol=_RTOL)
    return read_expansion(result, case.mean_exit_time)


def scgf(case: Case, seed: int) -> Reading:
    """Of the change of a linear observable, in units of the threshold. `action` holds its growth over the horizon."""
    current = ld.Current(torch.func.grad(case.observable)(case.start) / case.threshold)
    result = ld.scgf(case.model(), current, 1.0, eps=case.eps, start=case.start, samples=_SAMPLES // 2, seed=seed)
    value, error = case.horizon * float(result.values), _DEVIATIONS * case.horizon * float(result.errors)
    return Reading("growth", value, case.action, error, case.accuracy * abs(case.action))


def committor(case: Case, seed: int) -> Reading:
    ends = (lambda x: case.observable(x) - case.threshold), case.domain
    return read_estimate(ld.committor(case.model(), *ends, case.start[None], eps=case.eps, rtol=0.1, seed=seed), case)


CALLS: dict[str, Callable[[Case, int], Reading]] = {
    call.__name__: call
    for call in (
        find_instanton,
        tail_probability,
        estimate,
        find_transition,
        transition_time,
        exit_time,
        scgf,
        committor,
    )
}


def calls_for(case: Case) -> list[str]:
    if case.call is not None:
        return [case.call]
    if case.end is not None:
        return ["find_transition"] + ["transition_time"] * (case.mean_exit_time is not None)
    if case.written is not None and case.probability is None and case.domain is None:
        return ["find_instanton"]
    return ["exit_time"] if case.domain is not None else ["find_instanton", "tail_probability", "estimate"]
