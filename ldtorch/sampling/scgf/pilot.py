"""Before the measurement: how fast the model forgets, where its tilted paths live, the guide and the time step."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.repeatable import median
from ldtorch.runtime.results import Result
from ldtorch.sampling.kernels.kernel import MarkovKernel
from ldtorch.sampling.scgf.growth import Growing
from ldtorch.sampling.scgf.trial import Trial
from ldtorch.sampling.smc.resampling import resample
from ldtorch.sampling.streams import Stream

_PARTICLES = 384
# The windows double from this length, each with at least this many steps, until one would need this many.
_FIRST_WINDOW, _LEAST_STEPS, _MOST_STEPS = 2.0**-12, 8, 20_000
_LONGEST_WINDOW = 2.0**40
# `f` is forgotten below this correlation. A coordinate that keeps this one wanders off, and stays out of the guide.
_FORGOTTEN, _WANDERING = 0.3, 0.55
# This share at either end is clipped, so that a few paths in another well do not set the time scale.
_OUTLIERS = 0.1
# The first particles are stirred by up to this many times the noise, to find the wells that selection could not reach.
_HOTTEST = 16.0
# How often the guide is fitted again. It is kept only if it leaves this share of the variance of the one before.
_FITS, _IMPROVEMENT = 3, 0.7
# The spread of log weights that may build up between selections, and how much that may shorten the step.
_SPREAD, _MOST_SHORTENING = 0.3, 16
_STEP_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """What a pilot has found. A `span` of time, which about forgets `f`, takes `steps` steps."""

    span: float
    steps: int
    interval: int
    """The steps between selections."""
    trial: Trial
    states: Tensor
    """A settled population for each multiplier, `(multipliers, count, size)`."""

    @property
    def dt(self) -> float:
        return self.span / self.steps


@dataclass(frozen=True)
class GrowthPilot:
    """Small runs of `kernel`, in steps of at most `longest`. They are shortened where needed, unless `is_fixed`."""

    kernel: MarkovKernel
    multipliers: Tensor
    longest: float
    is_fixed: bool
    stream: Stream

    def plan(self, span: float | None) -> Plan:
        """The plan for the given `span`, or by default for one that is measured."""
        x = self.kernel.begin(_PARTICLES, self.stream).rows[:, : self.kernel.size]
        span, x = self._memory(x) if span is None else (span, x)
        span, steps = self._grid(span)
        x = self._wander(x, span)[-1]
        used = _correlation(x, self._wander(x, 2 * span)[-1]).abs() < _WANDERING
        x = self._stirred(x, span).expand(len(self.multipliers), -1, -1)
        plan, seen, least = self._settle(Plan(span, steps, 1, Trial.flat(x), x), Trial.flat(x))
        has_generator = not (isinstance(self.kernel.system.flow, BlackBox) or self.kernel.system.is_discrete)
        for _ in range(_FITS * has_generator):
            trial = plan.trial.refitted(self.kernel, self.multipliers, seen, used)
            tried, visited, variance = self._settle(plan, trial)
            if not (is_better := variance < _IMPROVEMENT * least).any():
                break
            seen, least = torch.where(is_better[:, None, None], visited, seen), variance.where(is_better, least)
            states = torch.where(is_better[:, None, None], tried.states, plan.states)
            plan = self._paced(plan, trial.where(is_better, plan.trial), states)
        return self._paced(plan, plan.trial, plan.states)

    def _grid(self, span: float) -> tuple[float, int]:
        """About `span`, and its steps."""
        if self.is_fixed:
            steps = max(round(span / self.longest), 1)
            return steps * self.longest, steps
        return span, _LEAST_STEPS if self.kernel.exact else max(_LEAST_STEPS, math.ceil(span / self.longest))

    def _wander(self, x: Tensor, span: float, heat: Tensor | None = None) -> list[Tensor]:
        """Plain states at a few times in the second half of `span`, under `heat` times more noise."""
        kernel, (span, steps), seen = self.kernel, self._grid(span), []
        particles, t, dt = kernel.place(x), x.new_zeros(()), span / steps
        for left in reversed(range(steps)):
            kicks = None if heat is None else heat * self.stream.increments(len(x), kernel.system.controls)
            tilt = None if kicks is None else kicks * (kernel.eps / dt) ** 0.5
            particles = kernel.advance(t, dt, particles, self.stream, tilt).rows
            if left <= steps / 2 and left % max(steps // _LEAST_STEPS, 1) == 0:
                seen.append(particles[:, : kernel.size])
        return seen

    def _memory(self, x: Tensor) -> tuple[float, Tensor]:
        """A time after which plain paths have about forgotten `f`, and their states by then."""
        span = self.longest if self.is_fixed else _FIRST_WINDOW
        while self._grid(span)[1] <= _MOST_STEPS and span < _LONGEST_WINDOW:
            seen = self._wander(x, span)
            values = self.kernel.functional.at(x.new_zeros(()), torch.stack([x, *seen]))
            if torch.stack([_correlation(values[0], later) for later in values[1:]]).abs().max() < _FORGOTTEN:
                return span / 2, seen[-1]
            x, span = _sound(seen[-1]), 2 * span
        raise ConvergenceError(
            f"Over a time of {span:.3g}, f either never varied or never forgot its past, so it may have no long-time "
            "average. If it has one, give a horizon of some fifty relaxation times."
        )

    def _stirred(self, x: Tensor, span: float) -> Tensor:
        """States that have been through a hot spell, where the noise can be raised. The limit forgets any start."""
        x = _sound(x)
        if not isinstance(self.kernel.system.noise, GaussianNoise):
            return x
        heat = (_HOTTEST ** self.stream.uniforms(len(x), 1) - 1) * (self.stream.uniforms(len(x), 1) < 0.5)
        cooled = self._wander(self._wander(x, 2 * span, heat)[-1], 4 * span)[-1]
        return torch.where(cooled.isfinite().all(-1, keepdim=True), cooled, x)

    def _settle(self, plan: Plan, trial: Trial) -> tuple[Plan, Tensor, Tensor]:
        """The plan with the states that `trial` leads to, those on the way, and the variance of its growth there."""
        model, seen = Growing(self.kernel, self.multipliers, trial, plan.dt, plan.interval, _PARTICLES), []
        particles = model.populate(plan.states, self.stream)
        for spans in (2, 1, 1):
            particles = model.grow(particles, spans * plan.steps, self.stream)
            seen.append(model.states(particles := resample(particles, _PARTICLES, 1.0, model.scheme, self.stream)))
        visited = torch.cat(seen[1:], 1)
        variance = trial.growth(self.kernel, self.multipliers, visited).var(1)
        return Plan(plan.span, plan.steps, plan.interval, trial, seen[-1]), visited, variance

    def _paced(self, plan: Plan, trial: Trial, states: Tensor) -> Plan:
        """The plan whose steps resolve the flow at `states`, and the parting of the weights under `trial`."""
        kernel, steps = self.kernel, self._grid(plan.span)[1]
        spread = float(trial.growth(kernel, self.multipliers, states).std(1).nan_to_num(0, 0, 0).max())
        selections, most = spread * plan.span / kernel.eps / _SPREAD, _MOST_SHORTENING * steps
        while not self.is_fixed and steps < most and (steps < selections or self._is_coarse(states, plan.span / steps)):
            steps *= 2
        return Plan(plan.span, steps, max(int(steps / max(selections, 2)), 1), trial, states)

    def _is_coarse(self, states: Tensor, dt: float) -> bool:
        if self.kernel.exact:
            return False
        x, t = states.flatten(0, 1), states.new_zeros(())
        errors = self.kernel.step_error(t, dt, x).norm(dim=-1)
        lengths = (self.kernel.advance(t, dt, self.kernel.place(x), self.stream).rows[:, :-1] - x).norm(dim=-1)
        error, length = (median(each.view(len(states), -1), 1) for each in (errors, lengths))
        return bool((error > _STEP_TOLERANCE * length).any())


def _sound(x: Tensor) -> Tensor:
    """The states `(count, size)`, with those that have failed replaced by others."""
    rows = x[x.isfinite().all(-1)]
    if not len(rows):
        raise ConvergenceError("All paths turned NaN or infinite: the model has no steady state, or needs more steps.")
    return rows[torch.arange(len(x), device=x.device) % len(rows)]


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    """Of each column of two samples `(count, columns)`. It is NaN for one that does not vary."""
    pair = torch.stack([first, second]).double()
    low, high = pair.nanquantile(pair.new_tensor([_OUTLIERS, 1 - _OUTLIERS]), 1, keepdim=True)
    pair = torch.where(low < high, pair.clamp(low, high), pair)
    pair = pair - pair.nanmean(1, keepdim=True)
    return pair.prod(0).nanmean(0) / pair.square().nanmean(1).prod(0).sqrt()
