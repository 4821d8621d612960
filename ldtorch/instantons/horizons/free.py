"""An extreme over time, as a final value at the best time.

The optimal control stops at the event, and the path has a corner there. Ending the grid at that moment keeps the
scheme's order, and the moment itself is found from `dS/dτ = −H`.
"""

import math
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.fixed import Horizon
from ldtorch.instantons.horizons.grids import on_breakpoints, spread
from ldtorch.instantons.solver.descent import Failure, Solution
from ldtorch.instantons.solver.losses import Iterates
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.lockstep import agreed, batched
from ldtorch.numerics.rows import Array, dot, on_host, placed
from ldtorch.rollout.engines.engine import Warm
from ldtorch.rollout.peaks import state_at

_SCAN_TIMES, _CANDIDATES = 64, 3
_TIME_STEPS = 40
_EARLIEST = 1e-9
_HIGHER_PEAKS = 5
_HELD_ITERATIONS = 60
# Another step for the event must lower the action by this share, or by the tolerance if that is less.
_SLIGHT = 1e-4
_SLIDING = (
    "To hold this extreme back the path must slide along the bound, which the solver cannot do. Penalise the excess "
    "with a TimeIntegral instead, or sample the event with ld.estimate."
)


class FreeHorizon(Horizon):
    """Solves on `[0, τ]`, and searches for τ."""

    @property
    def horizon(self) -> float:
        return self.rest.problem.bound.horizon

    def _until(self, moment: float, steps: int) -> ControlProblem:
        whole = self.rest.problem
        return whole.ending_at(whole.times).on_shared(
            ("until", moment, steps), lambda: on_breakpoints(whole.bound, whole.stepper.grid(moment, steps))
        )

    def for_guess(self, times: Tensor, steps: int) -> ControlProblem:
        return self._until(min(float(times[-1]) - float(times[0]), self.horizon), steps)

    async def from_rest(self, steps: int, tolerance: float) -> Solution:
        found, failure = [], None
        for moment in await self._promising_times():
            try:
                problem = self._until(moment, steps)
                found.append(await self.settle(await self.goal.from_rest(self.attempt, problem, None, tolerance)))
            except Failure as error:
                if error.final:
                    raise
                failure = failure or error
        if failure is not None and not found:
            raise failure
        return min(found, key=lambda solution: solution.point.loss)

    def whole(self, solution: Solution) -> ControlProblem:
        return self.regrid(self.rest.problem, max(solution.problem.steps, self.rest.problem.steps))

    async def from_route(self, route: Solution, grid: ControlProblem, steps: int, tolerance: float) -> Solution:
        moment, _ = await batched(_peak, route.problem, *route.control)
        return await self.settle(await self._carry_to(route, moment, steps, tolerance))

    async def _carry_to(self, solution: Solution, moment: float, steps: int, tolerance: float) -> Solution:
        return await self.carry(solution, self._until(max(float(moment), _EARLIEST * self.horizon), steps), tolerance)

    async def refine(self, solution: Solution, steps: int, tolerance: float) -> Solution:
        return await self._best_time(await super().refine(solution, steps, tolerance), stride=1e-3)

    async def settle(self, solution: Solution) -> Solution:
        """Move to the best time nearby, and on to any other moment at which the path goes further."""
        for _ in range(_HIGHER_PEAKS):
            solution = await self._best_time(solution, stride=0.05)
            whole, reached = await whole_horizon(solution, self.rest.problem), solution.point.sample.value
            moment, peak = await batched(_peak, whole, *await batched(whole.adopt, solution.problem, *solution.control))
            if not whole.functional.extreme * (peak - reached) > 1e-3 * abs(reached - self.goal.noiseless):
                break
            other = await self._carry_to(solution, moment, solution.problem.steps, solution.loss.tolerance)
            if not other.point.loss < solution.point.loss:
                break
            solution = other
        return solution

    async def _promising_times(self) -> list[float]:
        """The best few times for the event according to the linear response, and the end of the horizon."""
        times, means, variances = await batched(_linear_response, self.rest.problem, self.rest.warm)
        losses = self.goal.linear_loss(means, variances)
        padded = np.pad(losses, 1, constant_values=math.inf)
        dips = (losses < padded[:-2]) & (losses < padded[2:] - 1e-6 * abs(losses))
        order = [n for n in losses.argsort() if dips[n] and n < len(times) - 1][:_CANDIDATES]
        return [*times[order].tolist(), self.horizon]

    async def _best_time(self, solution: Solution, stride: float) -> Solution:
        """Walk downhill in τ until the slope changes sign, then close in on its zero by secants."""
        low, high, earlier = _EARLIEST * self.horizon, self.horizon, None
        tolerance, bounds_tried = solution.loss.tolerance, [False, False]
        for _ in range(_TIME_STEPS):
            moment, slope = solution.problem.end, float(await batched(_slope, solution.problem, solution.point))
            if abs(slope) * moment <= 2 * tolerance * solution.point.action:
                break
            low, high = (low, moment) if slope > 0 else (moment, high)
            bounds_tried[slope > 0] = True
            if high - low <= 10 * tolerance * moment:
                break
            step = -math.copysign(stride * moment, slope)
            if earlier is not None and (curvature := (slope - earlier[1]) / (moment - earlier[0])) > 0:
                step = math.copysign(min(abs(slope / curvature), 2 * abs(step)), step)
                if abs(step) <= tolerance * moment:
                    break
            proposal = max(moment + step, moment / 2)
            if not low < proposal < high:
                proposal = (low + high) / 2 if all(bounds_tried) else min(max(proposal, low), high)
            earlier, stride = (moment, slope), min(2 * stride, 0.5)
            problem = self._until(float(proposal), solution.problem.steps)
            solution = await self.goal.from_guess(
                self.attempt, problem, await batched(_stretched, *solution.control), tolerance
            )
        return solution


class CountedHorizon(FreeHorizon):
    """The same for a map, whose τ is a whole number."""

    async def _best_time(self, solution: Solution, stride: float) -> Solution:
        """Try leaps both ways, which grow while they gain. Two steps are tried too, for a map that flips sides."""
        leap, tried, tolerance = 2, {round(solution.problem.end)}, solution.loss.tolerance
        while leap:
            end, before = round(solution.problem.end), solution
            for moment in (min(end + leap, round(self.horizon)), max(end - leap, 1)):
                if moment not in tried and solution is before:
                    tried.add(moment)
                    with suppress(Failure):
                        problem, (inputs, pieces) = self._until(moment, moment), before.problem.split(before.point.x)
                        start = problem.join(inputs, torch.nn.functional.pad(pieces, (0, 0, moment - end, 0))), None
                        other = await self.goal.from_direction(self.attempt, problem, start, tolerance)
                        gain = before.point.loss - other.point.loss
                        solution = other if gain > min(tolerance, _SLIGHT) * abs(before.point.action) else before
            leap = leap // 2 if solution is before else 2 * leap
        return solution


class HeldHorizon(Horizon):
    """An extreme that is held back. That is a smooth problem only while the path touches its bound at one moment."""

    async def from_rest(self, steps: int, tolerance: float) -> Solution:
        if await batched(_is_dented, self.rest.problem):
            raise Failure(_SLIDING, None, final=True)
        allowed = self.attempt.iterations_left
        self.attempt.iterations_left = min(allowed, _HELD_ITERATIONS)
        try:
            return await super().from_rest(steps, tolerance)
        except Failure as failure:
            is_spent = failure.final and allowed > _HELD_ITERATIONS
            raise Failure(_SLIDING if is_spent else str(failure), failure.solution, final=True) from None


def _is_dented(problem: ControlProblem) -> Array:
    """Whether noise acts on the function directly. It would dent a peak at one moment, and leave its flanks above."""
    rest = torch.atleast_2d(problem.zeros())
    states, pieces = problem.roll_out(rest).states, problem.split(rest)[1]
    moment = problem.peak(states, pieces)[0]
    with autograd_on():
        x = state_at(problem.stepper, problem.times, states, pieces, moment[:, None])[:, 0, : problem.system.size]
        x = x.detach().requires_grad_()
        (normal,) = pull_back(problem.functional.at(moment, x).sum(), [x])
    is_inner = (moment > 0) & (moment < problem.times[..., -1])
    return on_host((is_inner & problem.system.optimal_control(moment, x, normal).any(1)).to(x))[0] > 0


def _linear_response(problem: ControlProblem, warm: Warm | None) -> tuple[Array, ...]:
    """Some times, and the observed function's mean and variance then, to first order in the noise."""
    keep, rest = spread(problem.steps, _SCAN_TIMES)[1:], torch.atleast_2d(problem.zeros())
    times, warm = problem.times[..., keep].expand(len(rest), -1), warm and warm[: len(rest)]
    with autograd_on():
        x = rest.requires_grad_()
        states = problem.ending_at(problem.times).roll_out(x, keep, warm).states[..., : problem.system.size]
        means = problem.functional.at(times, states)[..., 0]
        variances = torch.stack([pull_back(mean.sum(), [x])[0].square().sum(1) for mean in means.T], 1)
    return tuple(on_host(times, means, variances))


def _peak(problem: ControlProblem, x: Tensor, warm: Warm | None) -> tuple[Array, ...]:
    states = problem.ending_at(problem.times).roll_out(x, None, warm).states
    return tuple(on_host(*problem.peak(states, problem.split(x)[1])))


def _stretched(x: Tensor, warm: Warm | None) -> tuple[Tensor, Warm | None]:
    """The same control and path, as a guess for a grid that is a little longer or shorter."""
    return x, warm and Warm(warm.path)


def _slope(problem: ControlProblem, points: Iterates) -> Array:
    """The derivative of the least loss in the time of the event: `−H − λ ∂f/∂t` there."""
    last = problem.evaluate(points.x, points.sample.warm).states[:, 0, : problem.system.size]
    with autograd_on():
        t, x = problem.times[..., -1].expand(len(last)).clone().requires_grad_(), last.clone().requires_grad_()
        by_time, theta = pull_back(dot(placed(points.multiplier, x), problem.functional.at(t, x)).sum(), [t, x])
    return -on_host(problem.system.hamiltonian(t, x, theta) + by_time)[0]


async def whole_horizon(solution: Solution, template: ControlProblem) -> ControlProblem:
    """The solution's grid, with steps for the free flow after the event added up to `template`'s horizon."""
    problem, horizon = solution.problem, template.bound.horizon
    density = max(problem.steps, template.steps) / horizon
    count = await agreed(math.ceil((horizon - problem.end) * density - 1e-3), factor=math.inf)
    if template.bound.breakpoints is not None or problem.is_exact:
        later = template.times[template.times > problem.end * (1 + _EARLIEST)]
    else:
        later = torch.linspace(problem.end, horizon, count + 1, dtype=problem.times.dtype, device=problem.times.device)[
            1:
        ]
    return template.on(torch.cat([problem.times, later]) if len(later) else problem.times)
