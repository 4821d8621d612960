"""Before the measurement: how fast the model forgets, where its tilted paths live, the guide and the time step."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError, InputError
from ldtorch.models.fingerprints import sample_points
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.muting import muted
from ldtorch.numerics.repeatable import median
from ldtorch.runtime.results import Result
from ldtorch.sampling.kernels.gaussian import GaussianKernel
from ldtorch.sampling.kernels.kernel import MarkovKernel
from ldtorch.sampling.scgf.angles import periods_of
from ldtorch.sampling.scgf.growth import Growing
from ldtorch.sampling.scgf.tilted import Tilted
from ldtorch.sampling.scgf.trial import Trial
from ldtorch.sampling.smc.resampling import resample
from ldtorch.sampling.streams import Stream

_PARTICLES = 384
# The windows double from this length, each with at least this many steps, until one would need this many.
_FIRST_WINDOW, _LEAST_STEPS, _MOST_STEPS = 2.0**-12, 8, 20_000
_LONGEST_WINDOW = 2.0**40
# An `f` that has not varied in a window of so many reactions is taken to be constant.
_MOST_EVENTS = 2000
# A period takes this many times the least steps, so that steps twice as long still follow it.
_STEPS_A_PHASE = 4
# A forced model is seen at so many phases, spaced by the golden ratio so that no period hides between them.
_PHASES, _GOLDEN = 24, (5**0.5 - 1) / 2
# `f` is forgotten below this correlation. A coordinate that keeps this one wanders off, and stays out of the guide.
_FORGOTTEN, _WANDERING = 0.3, 0.55
# This share at either end is clipped, so that a few paths in another well do not set the time scale.
_OUTLIERS = 0.1
# The first particles are stirred by up to this many times the noise, to find the wells that selection could not reach.
_HOTTEST = 16.0
# A rival begins no colder than that, and so hot that log weights part by no more than this in a span.
_EASY_SPREAD = 0.25
# How often the guide is fitted again. It is kept only if it leaves this share of the variance of the one before.
_FITS, _IMPROVEMENT = 3, 0.7
# A guide that lowers the growth by this share of its spread over the states does so by more than noise.
_TRAPPED = 0.3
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
    """The settled populations, `(populations, count, size)`: one for each multiplier, and then any rivals."""
    owners: Tensor
    """The index of the multiplier of each."""
    rates: Tensor
    """About how fast each grew."""
    used: Tensor
    """The coordinates that a guide may depend on."""
    periods: dict[int, float]
    """Those of the angles, whose waves it depends on instead."""
    heat: float
    """The factor on ε at which selection is easy, or 1 if the noise cannot be raised."""

    @property
    def dt(self) -> float:
        return self.span / self.steps

    def where(self, chosen: Tensor, other: "Plan") -> "Plan":
        """With these populations where `chosen`, and else the `other`'s."""
        states, rates = self.states.where(chosen[:, None, None], other.states), self.rates.where(chosen, other.rates)
        return replace(self, trial=self.trial.where(chosen, other.trial), states=states, rates=rates)


@dataclass(frozen=True)
class GrowthPilot:
    """Small runs of `kernel`, in steps of at most `longest`. They are shortened where needed, unless `is_fixed`."""

    kernel: MarkovKernel
    multipliers: Tensor
    longest: float
    is_fixed: bool
    stream: Stream
    periods: dict[int, float] = field(default_factory=dict)

    @cached_property
    def tilted(self) -> Tilted:
        return Tilted(self.kernel, self.multipliers, self.periods)

    @property
    def has_generator(self) -> bool:
        return not (isinstance(self.kernel.system.flow, BlackBox) or self.kernel.system.is_discrete)

    def plan(self, span: float | None) -> Plan:
        """The plan for the given `span`, or by default for one that is measured."""
        x = self.tilted.states(self.kernel.begin(_PARTICLES, self.stream).rows)
        span, x = self._forgetting(x) if span is None else (span, x)
        span, steps = self._grid(span)
        x = self._wander(x, span)[-1]
        used, heat = self._memories(x, span) < _WANDERING, self._easy_heat(x, span)
        periods = dict(self.kernel.system.space.wrap)
        if heat > 1:
            # An angle may sit still in its well. A guide in it would pay for slips to the next, and so cancel them.
            hot = self.heated(heat)
            far = hot._wander(x, 2 * span)[-1]
            used &= ~(hot._memories(far, span) > _WANDERING)
            periods = periods_of(self.kernel, far, ~used)
        used[list(periods)] = False
        x, pilot = self._stirred(x, span).expand(len(self.multipliers), -1, -1), replace(self, periods=periods)
        owners, rates = torch.arange(len(x), device=x.device), torch.zeros_like(self.multipliers)
        plan = Plan(span, steps, 1, pilot.tilted.flat(x), x, owners, rates, used, periods, heat)
        return pilot.fitted(plan, _FITS)

    def fitted(self, plan: Plan, fits: int, *others: Tensor) -> Plan:
        """The `plan` once it has settled, with up to so many better guides. They are fitted on `others` too."""
        plan, seen, least = self.settle(plan)
        for _ in range(fits * self.has_generator):
            trial = self.tilted.refitted(plan.trial, torch.cat([seen, *others], 1), plan.used)
            tried, visited, variance = self.settle(replace(plan, trial=trial))
            # Weights are also even in a trap, where the guide holds its paths back from states that gain more.
            is_free = ~(tried.rates < plan.rates - _TRAPPED * least.sqrt())
            if not (is_better := (variance < _IMPROVEMENT * least) & is_free).any():
                break
            seen, least = torch.where(is_better[:, None, None], visited, seen), variance.where(is_better, least)
            plan = self.paced(tried.where(is_better, plan))
        return self.paced(plan)

    def heated(self, heat: float) -> "GrowthPilot":
        """This pilot at `heat` times ε."""
        kernel = self.kernel
        assert isinstance(kernel, GaussianKernel)
        hot = GaussianKernel(kernel.system, heat * kernel.eps, kernel.functional, type(kernel.scheme))
        return replace(self, kernel=hot)

    def _easy_heat(self, x: Tensor, span: float) -> float:
        if not isinstance(self.kernel, GaussianKernel):
            return 1.0
        x = x.expand(len(self.multipliers), -1, -1)
        return max(_HOTTEST, self._spread(self.tilted.flat(x), x) * span / _EASY_SPREAD) ** 2

    def _spread(self, trial: Trial, states: Tensor) -> float:
        """How fast log weights part, at the worst multiplier."""
        return float(self.tilted.growth(trial, states).std(1).nan_to_num(0, 0, 0).max()) / self.kernel.eps

    def _memories(self, x: Tensor, span: float) -> Tensor:
        """How much of each coordinate of `x` is left after two spans."""
        return _memory(x, self._wander(x, 2 * span)[-1]).abs()

    def _grid(self, span: float) -> tuple[float, int]:
        """About `span`, and its steps. It is whole periods, if the model has any."""
        if period := self.kernel.system.time_period:
            span = period * max(round(span / period), 1)
        if self.is_fixed:
            steps = max(round(span / self.longest), 1)
            return span if period else steps * self.longest, steps
        least = _LEAST_STEPS * (1 if self.kernel.exact or not period else _STEPS_A_PHASE * round(span / period))
        return span, least if self.kernel.exact else max(least, math.ceil(span / self.longest))

    def _wander(self, x: Tensor, span: float, heat: Tensor | None = None) -> list[Tensor]:
        """Plain states at a few times in the second half of `span`, under `heat` times more noise."""
        kernel, (span, steps), seen = self.kernel, self._grid(span), []
        particles, dt = kernel.place(x), span / steps
        for left in reversed(range(steps)):
            kicks = None if heat is None else heat * self.stream.increments(len(x), kernel.system.controls)
            tilt = None if kicks is None else kicks * (kernel.eps / dt) ** 0.5
            t = x.new_full((), (steps - 1 - left) * dt * kernel.system.time_dependent)
            particles = kernel.advance(t, dt, particles, self.stream, tilt).rows
            if left <= steps / 2 and left % max(steps // _LEAST_STEPS, 1) == 0:
                seen.append(self.tilted.states(particles))
        return seen

    def _forgetting(self, x: Tensor) -> tuple[float, Tensor]:
        """A time after which plain paths have about forgotten `f`, and their states by then."""
        span = self.kernel.system.time_period or (self.longest if self.is_fixed else _FIRST_WINDOW)
        strongest = Tilted(self.kernel, self.multipliers.abs().max()[None] + (not self.multipliers.any()), {})

        def values(x: Tensor) -> Tensor:
            return strongest.growth(strongest.flat(x[None]), x[None]).T

        if self.tilted.is_current and not values(torch.cat([x[:1], _far_and_near(self.kernel)])).diff(dim=0).any():
            return 1.0, x  # its increments do not depend on the state, so there is nothing to forget
        while self._grid(span)[1] <= _MOST_STEPS and span < _LONGEST_WINDOW:
            seen = self._wander(x, span)
            kept = _memory(values(x).expand(-1, len(seen)), torch.cat([*map(values, seen)], 1)).abs().max()
            if kept < _FORGOTTEN:
                return span / 2, seen[-1]
            if kept.isnan() and span * self._activity(x) > _MOST_EVENTS:
                break
            x, span = _sound(seen[-1]), 2 * span
        raise ConvergenceError(
            f"Over a time of {span:.3g}, f either never varied or never forgot its past, so it may have no long-time "
            "average. If it has one, give a horizon of some fifty relaxation times."
        )

    def _activity(self, x: Tensor) -> float:
        """How many reactions fire in a unit of time. They are the work of an exact kernel, whatever its steps."""
        if not isinstance(process := self.kernel.system.noise, JumpProcess):
            return 0.0
        return float(process.rates(x.new_zeros(()), x).sum(-1).mean()) / self.kernel.eps

    def _stirred(self, x: Tensor, span: float) -> Tensor:
        """States that have been through a hot spell, where the noise can be raised. The limit forgets any start."""
        x = _sound(x)
        if isinstance(self.kernel.system.noise, JumpProcess):
            return self._scattered(x, span)
        if not isinstance(self.kernel.system.noise, GaussianNoise):
            return x
        heat = (_HOTTEST ** self.stream.uniforms(len(x), 1) - 1) * (self.stream.uniforms(len(x), 1) < 0.5)
        cooled = self._wander(self._wander(x, 2 * span, heat)[-1], 4 * span)[-1]
        return torch.where(cooled.isfinite().all(-1, keepdim=True), cooled, x)

    def _scattered(self, x: Tensor, span: float) -> Tensor:
        """The same for a network, in which half the states take a burst of some reactions that can fire."""
        process, eps, t = self.kernel.system.part(JumpProcess), self.kernel.eps, x.new_zeros(())
        size = _HOTTEST ** (2 * self.stream.uniforms(len(x), 1) - 0.5) * max(float(x.abs().mean(0).max()), eps)
        shares = (2 * self.stream.uniforms(len(x), process.controls) - 1).clamp(min=0) * (process.rates(t, x) > 0)
        bursts = (size * shares / eps).round()
        moved = self.tilted.states(x + eps * bursts @ process.jumps)
        is_allowed = process.admissible(t, moved) & ~(process.is_count & (moved < 0)).any(-1)
        moved = moved.where(is_allowed[:, None] & (self.stream.uniforms(len(x), 1) < 0.5), x)
        try:
            with muted():
                cooled = self._wander(moved, 4 * span)[-1]
        except (ConvergenceError, InputError):  # the model need not make sense so far out
            return x
        return torch.where(cooled.isfinite().all(-1, keepdim=True), cooled, x)

    def settle(self, plan: Plan) -> tuple[Plan, Tensor, Tensor]:
        """The plan with the states that its trial leads to, those on the way, and the variance of its growth there."""
        model, seen = Growing(self.tilted, plan.trial, plan.dt, plan.interval, _PARTICLES), []
        particles, steps = model.populate(plan.states, self.stream), plan.steps
        particles = resample(model.grow(particles, 2 * steps, self.stream), _PARTICLES, 1.0, model.scheme, self.stream)
        looks = _PHASES if self.kernel.system.time_period else 0
        stops = sorted({steps, 2 * steps, *(math.ceil(2 * steps * (n * _GOLDEN % 1)) for n in range(1, looks))})
        before = model.reading(particles)[0, :, 0]
        for first, last in zip([0, *stops], stops, strict=False):
            particles = model.grow(particles, last, self.stream, first)
            particles = resample(particles, _PARTICLES, 1.0, model.scheme, self.stream)
            seen.append(self.tilted.timed(model.time(last), model.states(particles)))
        visited = torch.cat(seen, 1)
        visited = visited[:, torch.arange(2 * _PARTICLES, device=visited.device) * len(seen) // 2]
        rates = (model.reading(particles)[0, :, 0] - before) / (2 * plan.span)
        plan = replace(plan, states=model.states(particles), rates=rates)
        return plan, visited, self.tilted.growth(plan.trial, visited).var(1)

    def paced(self, plan: Plan) -> Plan:
        """The plan whose steps resolve the flow at its states, and the parting of their weights."""
        states, steps = plan.states, self._grid(plan.span)[1]
        selections, most = self._spread(plan.trial, states) * plan.span / _SPREAD, _MOST_SHORTENING * steps
        while not self.is_fixed and steps < most and (steps < selections or self._is_coarse(states, plan.span / steps)):
            steps *= 2
        return replace(plan, steps=steps, interval=max(int(steps / max(selections, 2)), 1))

    def _is_coarse(self, states: Tensor, dt: float) -> bool:
        if self.kernel.exact:
            return False
        x, t = states.flatten(0, 1), states.new_zeros(())
        errors = self.kernel.step_error(t, dt, x).norm(dim=-1)
        lengths = (self.kernel.advance(t, dt, self.kernel.place(x), self.stream).rows[:, : x.shape[1]] - x).norm(dim=-1)
        error, length = (median(each.view(len(states), -1), 1) for each in (errors, lengths))
        return bool((error > _STEP_TOLERANCE * length).any())


def _far_and_near(kernel: MarkovKernel) -> Tensor:
    """A few states around the start, at several distances."""
    start = kernel.system.start
    offsets = sample_points(kernel.system)[1] - start
    return start + torch.cat([offsets * _HOTTEST**power for power in range(3)])


def _sound(x: Tensor) -> Tensor:
    """The states `(count, size)`, with those that have failed replaced by others."""
    rows = x[x.isfinite().all(-1)]
    if not len(rows):
        raise ConvergenceError("All paths turned NaN or infinite: the model has no steady state, or needs more steps.")
    return rows[torch.arange(len(x), device=x.device) % len(rows)]


def _memory(first: Tensor, second: Tensor) -> Tensor:
    """How much of each column of a sample `(count, columns)` is left in a later one, or NaN if it does not vary.

    That is their correlation, or while the sample still spreads their slope: fresh noise is not forgetting.
    """
    pair = torch.stack([first, second]).double()
    low, high = pair.nanquantile(pair.new_tensor([_OUTLIERS, 1 - _OUTLIERS]), 1, keepdim=True)
    pair = torch.where(low < high, pair.clamp(low, high), pair)
    pair = pair - low  # so that the rounding of a mean is not taken for variation
    pair = pair - pair.nanmean(1, keepdim=True)
    variances = pair.square().nanmean(1)
    return pair.prod(0).nanmean(0) / (variances[0] * variances.amin(0)).sqrt()
