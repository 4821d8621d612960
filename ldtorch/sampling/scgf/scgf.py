"""`scgf`: the scaled cumulant generating function of a long-time average, by cloning."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, positive_number, whole_number
from ldtorch.binding.batching import takes_time
from ldtorch.errors import InputError, warn
from ldtorch.models.fingerprints import sample_points
from ldtorch.models.model import Model, require_model
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.parts.jumps import refuse_events
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.currents import Current
from ldtorch.problems.observables import TimeIntegral
from ldtorch.problems.problem import BoundProblem, Problem, trail_of
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import together
from ldtorch.runtime.storage import PathLike
from ldtorch.sampling.kernels.choice import choose_kernel
from ldtorch.sampling.kernels.kernel import MarkovKernel
from ldtorch.sampling.kernels.steps import own_steps, resolving_step
from ldtorch.sampling.scgf.growth import Growing
from ldtorch.sampling.scgf.guesses import default_start
from ldtorch.sampling.scgf.pilot import GrowthPilot, Plan
from ldtorch.sampling.scgf.result import SCGF, Growth, contest, flaws, summarise
from ldtorch.sampling.scgf.rivals import with_rivals
from ldtorch.sampling.scgf.tilted import Tilted
from ldtorch.sampling.smc.rounds import GROUPS, Batch, Rounds, chunk_size
from ldtorch.sampling.streams import Stream

# A run is a burn-in and two halves that must agree, of so many spans each.
_BURN_IN, _HALF = 8, 12
_SPANS = _BURN_IN + 2 * _HALF
# The step's bias is measured, so it may be this many times as long as one that has to be taken on trust.
_BOLDNESS = 2
# An `f` repeats if a period changes it by less than this share of its size.
_MISMATCH = 1e-3


@with_complex_states("start")
def scgf(
    model: Model,
    f: Callable[..., Any] | TimeIntegral | Current,
    multipliers: Any,
    *,
    eps: float = 1.0,
    start: Any = None,
    horizon: float | None = None,
    samples: int = 4096,
    steps: int | None = None,
    seed: int | None = None,
    scheme: str = "auto",
    group: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> SCGF:
    """`Λ(λ) = lim (ε/T) log E exp(λ∫f dt/ε)` at each of `multipliers`, and its Legendre transform.

    `Λ` is the steady rate at which cloned populations grow, once a burn-in has removed the term in `1/T`. A pilot
    run fits a guide for each multiplier, unless the model is a `Simulator` or a `Map`, and looks for other wells,
    running states and cycles in which the growth is greater. The model needs no gradient. One that depends on time
    needs a `time_period`, and is averaged over whole periods.

    Args:
        f: a function of one state that returns one number, or a `Current`, which then stands for `∫f dt`.
        start: a typical state. By default it is the smallest state of zeros, or else ones, that the model accepts.
        horizon: the length of the run, of which the first quarter is burn-in. By default it is some thirty times the
            time in which `f` is forgotten.
        samples: the particles for each multiplier, in 16 independent groups.
        steps: the number of time steps over the horizon, or without one in a unit of time.
        scheme: "euler" or "second_order". "auto" is the best that the model has.
        seed, group, callback, checkpoint: as for `estimate`.

    Raises:
        ConvergenceError: when `f` has no long-time average that can be seen.
    """
    eps, members = positive_number(eps, "eps"), whole_number(samples, "samples", least=8 * GROUPS) // GROUPS
    with together(group), plain_torch_modes(), torch.no_grad():
        bound = _bind(require_model(model), f, start, horizon, steps, eps)
        system, like = bound.system, bound.system.start.detach()
        given = finite_tensor(multipliers, "multipliers", like.double()).detach()
        kernel, flat = choose_kernel(system, eps, bound.functional, scheme, None), given.flatten()

        def identify() -> dict[str, Any]:
            options = {"eps": eps, "samples": members, "scheme": scheme, "horizon": horizon and bound.horizon}
            return {**bound.identity(), "multipliers": flat, **options}

        trail = trail_of(system, bound.functional)
        with Rounds("scgf", progress, callback, checkpoint, identify, trail, seed, group, like, GROUPS) as rounds:
            pilot = GrowthPilot(kernel, flat, *_longest_step(kernel, bound, horizon), rounds.side_stream(0))
            span = None if horizon is None else bound.horizon / _SPANS
            # A run that was begun with no rivals, as all of release 0.1.0 were, goes on without.
            is_alone = rounds.state is not None and rounds.state[1]["fine"].shape[2] == len(flat)
            plan = rounds.ranks.first(lambda: pilot.plan(span) if is_alone else with_rivals(pilot, pilot.plan(span)))
            tilted = Tilted(kernel, flat[plan.owners], plan.periods)
            run = _Measurement(tilted, plan, members, not (pilot.is_fixed or kernel.exact))
            capacity = max(1, chunk_size(kernel.footprint, like) // (members * len(plan.owners)))
            sizes = [plan.steps, plan.interval]
            found = rounds.collect(run.draw, capacity, lambda found: GROUPS - len(found["fine"]), run.figures, sizes)
        return run.result(found, given, rounds.seed)


def _bind(model: Model, f: Any, start: Any, horizon: float | None, steps: int | None, eps: float) -> BoundProblem:
    if not isinstance(f, (TimeIntegral, Current)):
        takes_time(f, "f")
        f = TimeIntegral(f)
    start = default_start(model.at_noise(eps), f) if start is None and model.evolves else start
    problem = Problem(model, f, start, 1.0 if horizon is None else horizon, steps)
    bound = problem.at_noise(eps).bind(differentiable=False)
    if bound.functional.size != 1:
        raise InputError(f"f returned shape {tuple(bound.functional.shape)}. Return one number.")
    refuse_events(bound.system.noise, "a long-time average", only_timed=True)
    if not (bound.system.controls and _repeats(bound)):
        raise InputError(
            "A long-time average needs noise in time, and a model and an f that do not depend on time, or that repeat "
            "after the model's time_period. Otherwise use ld.estimate on a TimeIntegral, with multiplier=."
        )
    return bound


def _repeats(bound: BoundProblem) -> bool:
    """Whether the model and the observable are steady, or have the model's period."""
    system, functional, period = bound.system, bound.functional, bound.system.time_period
    if period is None:
        return not (system.time_dependent or functional.time_dependent)
    t, x, _ = sample_points(system)
    read = system.drift if functional.is_final else functional.at
    first, second = read(t, x), read(t + period, x)
    return not (second - first).abs().max() > _MISMATCH * first.abs().max()


def _longest_step(kernel: MarkovKernel, bound: BoundProblem, horizon: float | None) -> tuple[float, bool]:
    """The longest time step, and whether it is the user's own."""
    steps = own_steps(kernel.system, math.inf if horizon is None else bound.horizon, bound.steps)
    if steps is not None:
        return bound.horizon / steps, True
    is_fixed = isinstance(kernel.system.flow, BlackBox) or kernel.system.is_discrete
    return resolving_step(kernel) * (1 if is_fixed else _BOLDNESS), is_fixed


@dataclass(frozen=True)
class _Measurement:
    """The measurement. With `checks_step`, each group has a twin that takes steps twice as long."""

    tilted: Tilted
    plan: Plan
    members: int
    checks_step: bool

    def draw(self, groups: int, stream: Stream) -> Batch:
        found = stream.bookmark.keep("fine", dict[str, Tensor]())
        if not found:
            found["fine"], found["failures"] = self._halves(groups, 1, stream)
        return found | ({"coarse": self._halves(groups, 2, stream)[0]} if self.checks_step else {})

    def _halves(self, groups: int, stride: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """The growth in each half of the run, on steps `stride` times as long, and the failures of each population."""
        plan, interval = self.plan, max(self.plan.interval // stride, 1)
        model = Growing(self.tilted, plan.trial, stride * plan.dt, interval, self.members)
        picks = (stream.uniforms(groups * self.members, dtype=torch.float64) * plan.states.shape[1]).long()
        particles, readings = (
            model.populate(plan.states[:, picks], stream),
            stream.bookmark.keep("readings", list[Tensor]()),
        )
        for spans in (_BURN_IN, _HALF, _HALF)[len(readings) :]:
            particles = model.grow(particles, spans * plan.steps // stride, stream)
            readings.append(model.reading(particles))
        failures = particles.origins.new_zeros(1, len(plan.owners)) + particles.failures
        return torch.stack(readings, 1).diff(dim=1) / (_HALF * plan.span), failures

    def figures(self, found: Batch) -> dict[str, Any]:
        values = found["fine"][..., 0].mean((0, 1))[: int(self.plan.owners.max()) + 1]
        return {"samples": len(found["fine"]) * self.members, "values": values.tolist()}

    def result(self, found: Batch, given: Tensor, seed: int) -> SCGF:
        """What the groups have `found`, in the shape of the `given` multipliers. It warns of any flaw."""
        kernel, plan = self.tilted.kernel, self.plan
        fine, coarse = (
            Growth(found[name], 2 * _HALF * plan.span, kernel.eps) if name in found else None
            for name in ("fine", "coarse")
        )
        assert fine is not None
        fields, doubts = summarise(fine, coarse, kernel, self.tilted.multipliers), flaws(fine, plan, found)
        fields, doubts = contest(fine, fields, doubts, plan.owners)
        fields["reliable"] = ~torch.stack(list(doubts.values())).any(0)
        for doubt, where in doubts.items():
            if where.any():
                listed = ", ".join(f"{value:g}" for value in given.flatten()[where].tolist())
                warn(f"At the multipliers {listed}, {doubt}")
        return SCGF(
            multipliers=given,
            **{name: value.reshape(given.shape) for name, value in fields.items()},
            start=kernel.system.space.unpack(kernel.system.start.detach()),
            samples=GROUPS * self.members,
            horizon=_SPANS * plan.span,
            dt=plan.dt,
            seed=seed,
        )
