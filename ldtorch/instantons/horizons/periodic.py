"""The stationary instanton from a cycle: of those with a long finite horizon, the cheapest over its last phase."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from ldtorch.equilibria.cycles.find import read_source
from ldtorch.equilibria.cycles.limit_sets import LimitSet
from ldtorch.equilibria.cycles.loops import Cycle
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.instantons.result import Instanton
from ldtorch.problems.problem import Problem

RELAXATIONS = 12.0
"""A horizon of so many relaxation times stands for an infinite one, unless the instanton is under way at its start."""
# So many phases are tried to that accuracy. The best takes so many secant steps, on a horizon that may double.
_PHASES, _ROUGH, _SECANTS, _DOUBLINGS = 6, 1e-3, 8, 3


def periodic_source(problem: Problem) -> LimitSet | None:
    """The cycle around which a stationary `problem` is posed, if it is posed around one."""
    if problem.horizon != math.inf or not (isinstance(problem.start, Cycle) or problem.model.time_period):
        return None
    bound = replace(problem, horizon=1.0).bind()
    if bound.functional.time_dependent or bound.functional.passage:
        raise InputError(
            "Around a cycle, an infinite horizon needs a plain function of the state. Give a finite horizon."
        )
    source = read_source(bound.system, problem.start)
    return source if source.period else None


def from_phase(problem: Problem, source: LimitSet, phase: float, span: float) -> Problem:
    """The problem that sets out from that `phase` and lasts `span`. Under forcing it begins at time 0 all the same."""
    phase, is_forced = phase % (source.period or 1), bool(source.system.time_period)
    start = source.system.space.unpack(source.at(source.marks.new_tensor(0.0 if is_forced else phase)))
    return replace(problem, start=start, horizon=span + phase * is_forced)


def early_share(times: torch.Tensor, cost: torch.Tensor, source: LimitSet) -> float:
    """The share of a running `cost` that is paid in the first relaxation time."""
    return float(torch.trapezoid(cost * (times - times[0] < 1 / source.slowest), times) / torch.trapezoid(cost, times))


def least_over_phases(
    problem: Problem,
    source: LimitSet,
    solve: Callable[[Problem, torch.Tensor | None, bool, float], Instanton],
    rtol: float,
    multiplier: bool,
) -> Instanton:
    """The best instanton that `solve` finds: from a control, with or without its search, to a tolerance.

    The action's slope in the horizon is `−H`.
    """
    system, period = source.system, source.period

    def at(
        horizon: float, near: Instanton | None = None, searches: bool = False
    ) -> tuple[float, float, float, Instanton]:
        guess, tolerance = (None, max(rtol, _ROUGH)) if near is None else (near.control.detach(), rtol)
        found = solve(from_phase(problem, source, 0.0, horizon), guess, searches, tolerance)
        with torch.no_grad():
            theta = found.momentum[-1].flatten() * system.space.volume
            loss = found.action - (found.multiplier * found.value).sum() * multiplier
            return (
                float(loss),
                -float(system.hamiltonian(found.times[-1], found.path[-1].flatten(), theta)),
                horizon,
                found,
            )

    for doubling in range(_DOUBLINGS):
        span = 2**doubling * RELAXATIONS / source.slowest + period / 2
        best = min((at(span + period * n / _PHASES, searches=not n) for n in range(_PHASES)), key=lambda each: each[0])
        best = at(best[2], best[3], True)
        shift = -math.copysign(period / _PHASES / 3, best[1])
        for _ in range(_SECANTS):
            if abs(shift * best[1]) <= rtol * abs(best[0]):
                break
            trial = at(best[2] + shift, best[3])
            curvature, best = (trial[1] - best[1]) / shift, min(best, trial, key=lambda each: each[0])
            shift = -math.copysign(
                min(period / _PHASES, abs(best[1]) / curvature if curvature > 0 else math.inf), best[1]
            )
        found = best[3]
        cost = found.control.detach().reshape(len(found.times), -1).square().sum(1)
        if not (early := early_share(found.times, cost, source)) > rtol and abs(shift * best[1]) <= 10 * rtol * abs(
            best[0]
        ):
            return replace(
                found,
                action_error=found.action_error + abs(shift * best[1]) + (early * found.action.detach()).nan_to_num(0),
            )
    raise ConvergenceError(
        "The path from the cycle sets out ever earlier, as when it ends beyond the basin. Use ld.find_transition.",
        found,
    )
