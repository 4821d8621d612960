"""An extreme over time, as a final value at the best time.

The optimal control stops at the event, and the path has a corner there. Ending the grid at that moment keeps the
scheme's order, and the moment itself is found from `dS/dτ = −H`.
"""

import math

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.fixed import Horizon
from ldtorch.instantons.horizons.grids import on_breakpoints, spread
from ldtorch.instantons.multistart.evolution import observed_path
from ldtorch.instantons.solver.descent import Failure, Solution
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.repeatable import running_sum
from ldtorch.rollout.peaks import state_at

_SCAN_TIMES, _CANDIDATES = 64, 3
_TIME_STEPS = 40
_EARLIEST = 1e-9
_HIGHER_PEAKS = 5
_HELD_ITERATIONS = 60
_SLIDING = (
    "To hold this extreme back the path must slide along the bound, which the solver cannot do. Penalise the excess "
    "with a TimeIntegral instead, or sample the event with ld.estimate."
)


class FreeHorizon(Horizon):
    """Solves on `[0, τ]`, and searches for τ."""

    @property
    def horizon(self) -> float:
        return self.coarsest.bound.horizon

    def _until(self, moment: float, steps: int) -> ControlProblem:
        coarsest = self.coarsest
        return coarsest.ending_at(on_breakpoints(coarsest.bound, coarsest.stepper.grid(moment, steps)))

    def for_guess(self, times: Tensor, steps: int) -> tuple[ControlProblem, Tensor]:
        problem = self._until(min(float(times[-1] - times[0]), self.horizon), steps)
        return problem, times + (problem.times[-1] - times[-1])

    def from_rest(self, steps: int, tolerance: float) -> Solution:
        found, failure = [], None
        for moment in self._promising_times():
            try:
                found.append(self.settle(self.goal.from_rest(self.search, self._until(moment, steps), tolerance)))
            except Failure as error:
                if error.final:
                    raise
                failure = failure or error
        if failure is not None and not found:
            raise failure
        return min(found, key=lambda solution: solution.point.loss)

    def whole(self, solution: Solution) -> ControlProblem:
        return self.regrid(self.coarsest, max(solution.problem.steps, self.coarsest.steps))

    def from_route(self, problem: ControlProblem, x: Tensor, tolerance: float) -> Solution:
        """The event is put where the control so far scores best."""
        spent = running_sum((problem.split(x)[1] * problem.root_dt).square().sum(1)).sqrt()
        scores = self.goal.scores(None, spent, observed_path(problem, x)[1:])
        moment = problem.times[1:][scores.nan_to_num(math.inf).argmin()]
        cut = self._until(float(moment), problem.steps)
        return self.settle(super().from_route(cut, cut.adopt(problem, x), tolerance))

    def refine(self, solution: Solution, steps: int, tolerance: float) -> Solution:
        return self._best_time(super().refine(solution, steps, tolerance), stride=1e-3)

    def settle(self, solution: Solution) -> Solution:
        """Move to the best time nearby, and on to any other moment at which the path goes further."""
        for _ in range(_HIGHER_PEAKS):
            solution = self._best_time(solution, stride=0.05)
            whole, x = whole_horizon(solution, self.coarsest)
            with torch.no_grad():
                moment, peak = whole.peak(whole.roll_out(x)[2], whole.split(x)[1])
            reached = solution.point.sample.value
            if not whole.functional.extreme * (peak - reached) > 1e-3 * (reached - self.goal.noiseless).abs():
                break
            problem = self._until(max(float(moment), _EARLIEST * self.horizon), solution.problem.steps)
            rival = self.carry(solution, problem, solution.loss.tolerance)
            if not rival.point.loss < solution.point.loss:
                break
            solution = rival
        return solution

    def _promising_times(self) -> list[float]:
        """The best few times for the event according to the linear response, and the end of the horizon."""
        problem = self.coarsest
        keep = spread(problem.steps, _SCAN_TIMES)[1:]
        with autograd_on():
            x = problem.zeros().requires_grad_()
            states = problem.roll_out(x, keep)[2][:, : problem.system.size]
            means = problem.functional.at(problem.times[keep], states)[:, 0]
            variances = torch.stack([pull_back(mean, [x])[0].square().sum() for mean in means])
        losses = self.goal.linear_loss(means.detach(), variances)
        padded = torch.nn.functional.pad(losses, (1, 1), value=math.inf)
        dips = (losses < padded[:-2]) & (losses < padded[2:] - 1e-6 * losses.abs())
        order = [int(n) for n in losses.argsort() if dips[n] and n < len(keep) - 1][:_CANDIDATES]
        return [float(problem.times[keep[n]]) for n in order] + [self.horizon]

    def _best_time(self, solution: Solution, stride: float) -> Solution:
        """Walk downhill in τ until the slope changes sign, then close in on its zero by secants."""
        low, high, earlier = _EARLIEST * self.horizon, self.horizon, None
        tolerance, bounds_tried = solution.loss.tolerance, [False, False]
        for _ in range(_TIME_STEPS):
            moment, slope = float(solution.problem.times[-1]), _slope(solution)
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
            problem = self._until(proposal, solution.problem.steps)
            if (trace := solution.point.sample.trace) is not None:
                problem.engine.expect(problem.times, trace.path)
            solution = self.goal.from_guess(self.search, problem, solution.point.x, tolerance)
        return solution


class HeldHorizon(Horizon):
    """An extreme that is held back. That is a smooth problem only while the path touches its bound at one moment."""

    def from_rest(self, steps: int, tolerance: float) -> Solution:
        problem, size = self.coarsest, self.coarsest.system.size
        states, pieces = problem.roll_out(problem.zeros())[2], problem.split(problem.zeros())[1]
        moment = problem.peak(states, pieces)[0]
        with autograd_on():
            x = state_at(problem.stepper, problem.times, states, pieces, moment[None])[0, :size].requires_grad_()
            (normal,) = pull_back(problem.functional.at(moment, x).sum(), [x])
        # Noise that acts on the function directly would dent a peak at the one moment, and leave its flanks above.
        if 0 < moment < problem.times[-1] and problem.system.optimal_control(moment, x, normal).any():
            raise Failure(_SLIDING, None, final=True)
        self.search.allow(_HELD_ITERATIONS)
        try:
            return super().from_rest(steps, tolerance)
        except Failure as failure:
            is_spent = failure.final and self.search.method.max_iterations > _HELD_ITERATIONS
            raise Failure(_SLIDING if is_spent else str(failure), failure.solution, final=True) from None


def _slope(solution: Solution) -> float:
    """The derivative of the least loss in the time of the event: `−H − λ ∂f/∂t` there."""
    problem, point = solution.problem, solution.point
    solution.rewind()
    with torch.no_grad():
        last = problem.roll_out(point.x, [problem.steps])[2][0, : problem.system.size]
    with autograd_on():
        t, x = problem.times[-1].clone().requires_grad_(), last.clone().requires_grad_()
        by_time, theta = pull_back(point.multiplier @ problem.functional.at(t, x), [t, x])
    with torch.no_grad():
        return -float(problem.system.hamiltonian(t, x, theta) + by_time)


def whole_horizon(solution: Solution, template: ControlProblem) -> tuple[ControlProblem, Tensor]:
    """The solution's grid and control, with the free flow after the event added up to `template`'s horizon."""
    problem = solution.problem
    moment, horizon = float(problem.times[-1]), template.bound.horizon
    density = max(problem.steps, template.steps) / horizon
    count = math.ceil((horizon - moment) * density - 1e-3)
    later = torch.linspace(moment, horizon, count + 1, dtype=problem.times.dtype, device=problem.times.device)
    if template.bound.breakpoints is not None:
        later = torch.cat([later[:1], template.times[template.times > moment * (1 + _EARLIEST)]])
    whole = template.on(torch.cat([problem.times, later[1:]]))
    solution.rewind()
    return whole, whole.adopt(problem, solution.point.x)
