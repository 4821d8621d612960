"""What an estimate can ask beyond one threshold: several components at once, and a weight on the event."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.wrappers import Given, rewritten
from ldtorch.errors import InputError
from ldtorch.problems.observables import NoiseIntegral, Observable
from ldtorch.problems.problem import BoundProblem, Problem
from ldtorch.problems.sweep import entries_of
from ldtorch.sampling.kernels.choice import choose_kernel
from ldtorch.sampling.kernels.kernel import LEAST_STEPS, TRIAL_PARTICLES, MarkovKernel
from ldtorch.sampling.kernels.steps import resolving_step, resolving_steps, time_grid
from ldtorch.sampling.streams import Stream

Weight = Callable[[Tensor, Tensor], Tensor]

# A rounded corner lies at most so many deviations further out.
_ROUNDING = 0.2


def joint(bound: BoundProblem, kind: str, level: Tensor, eps: float, scheme: str) -> list[BoundProblem]:
    """The problem whose observable is past zero just where every component of this one is past its `level`.

    It is their least lead, each in its own standard deviations, so that no choice of units hides one. A second
    problem follows, in which the corners are rounded off. Its instantons are quick to find, and guide as well.
    """
    with torch.no_grad():
        kernel = choose_kernel(bound.system, eps, bound.functional, scheme, bound.steps)
        horizon = bound.horizon if bound.horizon < math.inf else LEAST_STEPS * min(resolving_step(kernel), 1e3)
        kernel, stream = kernel.over(horizon), Stream(0, 4, level)
        steps = (bound.horizon < math.inf and bound.steps) or resolving_steps(kernel, horizon)
        times = time_grid(horizon, steps, level)
        *_, rows = kernel.path(times, horizon / max(steps, 1), kernel.begin(TRIAL_PARTICLES, stream).rows, stream)
        spreads = kernel.observe(times[-1], rows).nan_to_num(0, 0, 0).std(0)
    sign, slack = 1 if kind == "above" else -1, kernel.slack(level.detach())
    spreads = spreads.where(spreads > 0, level.detach().abs().clamp(min=1))

    def margin(softness: float, values: Tensor) -> Tensor:
        leads = (sign * (values - level) + slack) / spreads
        return sign * (-softness * (-leads / softness).logsumexp(-1, True) if softness else leads.amin(-1, True))

    softnesses = 0.0, _ROUNDING / math.log(len(level))
    return [replace(bound, functional=bound.functional.judged_by(partial(margin, each))) for each in softnesses]


def swept_weights(weight: Any, problem: Problem, rows: list[Problem]) -> list[Any]:
    """The argument `weight` in each of the `rows` of a sweep, whose values it takes as the problem's functions do."""
    if weight is problem.observable:
        return [row.observable for row in rows]
    if not (callable(weight) or isinstance(weight, Observable)):
        return [weight] * len(rows)
    return [rewritten(weight, partial(Given, values=values)) for values in entries_of(problem.sweep)]


def read_weight(weight: Any, problem: Problem, kernel: MarkovKernel) -> tuple[Weight, bool]:
    """The argument `weight` as a function of the kept times and the histories, and whether it needs every step."""
    system = kernel.system
    if weight is problem.observable and kernel.functional.margin is None and not kernel.functional.is_final:
        return lambda times, history: kernel.observe(times[-1], history[:, -1])[:, 0], False
    if not (callable(weight) or isinstance(weight, Observable)):
        raise InputError(f"weight must be a function of the state, or an observable of the path, not {weight!r:.60}.")
    functional = problem.prepared(weight).bind(system, False, "weight")
    if functional.size != 1:
        raise InputError(f"weight returned shape {tuple(functional.shape)}. Return one number.")
    if isinstance(weight, NoiseIntegral) or (functional.extreme and not system.is_discrete):
        raise InputError(
            f"A weight is read on the time grid, which does not tell a {type(weight).__name__}. Make it the problem's "
            "observable, and pass that same object as weight."
        )

    def factors(times: Tensor, history: Tensor) -> Tensor:
        if functional.is_final:
            return functional.at(times[-1], history[:, -1, : system.size])[:, 0]
        values = functional.at(times, history[..., : system.size])[..., 0]
        if functional.extreme:
            return functional.extreme * (functional.extreme * values).amax(1)
        return values[:, 1:].sum(1) if system.is_discrete else torch.trapezoid(values, times)

    def checked(times: Tensor, history: Tensor) -> Tensor:
        if not (values := factors(times, history)).isfinite().all():
            raise InputError("weight returned NaN or infinity on a path that reached the event. Make it finite there.")
        return values

    return checked, not functional.is_final
